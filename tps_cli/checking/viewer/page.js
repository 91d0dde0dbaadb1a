// Three planes through a check's volumes, and its histograms. Places are DICOM (x, y, z) in mm.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// A plane by its axes, with the patient's sides at its left, right, top and bottom.
const VIEWS = [
  { name: "Transverse", across: 0, down: 1, normal: 2, sign: 1, sides: "RLAP" },
  { name: "Coronal", across: 0, down: 2, normal: 1, sign: -1, sides: "RLSI" },
  { name: "Sagittal", across: 1, down: 2, normal: 0, sign: -1, sides: "APSI" },
];
const WIDTH = 720, HEIGHT = 600;
const state = { place: [...data.worst], centre: [...data.worst], shown: new Set() };
const volumes = {};

// Reading the data

async function inflate(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// Each 16-bit number is stored as its step from the one before: all low bytes, then all high bytes.
async function unpack(base64) {
  const bytes = await inflate(base64), count = bytes.length / 2, numbers = new Uint16Array(count);
  for (let i = 0, sum = 0; i < count; i++) {
    const folded = bytes[i] | (bytes[count + i] << 8);
    numbers[i] = sum = (sum + ((folded >> 1) ^ -(folded & 1))) & 0xffff;
  }
  return numbers;
}

// Code 0 stands for no value. The others are evenly spaced, or look their value up in a table.
async function readVolume(packed) {
  const codes = await unpack(packed.codes), [nx, ny] = packed.counts;
  const value = (code) => (code ? (packed.table ? packed.table[code - 1] : (code - 1) * packed.step) : NaN);
  return { ...packed, strides: [1, nx, nx * ny], at: (index) => value(codes[index]) };
}

async function readContours(roi) {
  const numbers = await unpack(roi.vertices), half = numbers.length / 2;
  let next = 0;
  const vertex = () => [roi.corner[0] + roi.step * numbers[next], roi.corner[1] + roi.step * numbers[half + next++]];
  roi.slabs = roi.slabs.map(([low, high, counts]) => (
    { low, high, polygons: counts.map((length) => Array.from({ length }, vertex)) }));
}

function planeIndex(volume, axis, mm) {
  const index = Math.round((mm - volume.origin[axis]) / volume.spacing[axis]);
  return index >= 0 && index < volume.counts[axis] ? index : NaN;
}

function valueAt(volume, place) {
  return volume ? volume.at(place.reduce((sum, mm, a) => sum + planeIndex(volume, a, mm) * volume.strides[a], 0)) : NaN;
}

// Colours: each layer maps a value from `low` to `high` onto evenly spaced stops of (red, green, blue, opacity).

const DOSE_STOPS = [[40, 60, 220, 0], [40, 90, 255, 90], [0, 190, 220, 120], [30, 190, 80, 135],
  [240, 220, 0, 150], [255, 130, 0, 160], [255, 20, 20, 170]];
const DIFFERENCE_STOPS = [[20, 70, 255, 235], [60, 150, 255, 150], [200, 200, 200, 0], [255, 140, 50, 150], [240, 20, 20, 235]];
const PASSING_STOPS = [[120, 190, 255, 25], [30, 110, 220, 150]], FAILING_STOPS = [[255, 190, 40, 220], [220, 10, 30, 235]];

function blend(stops, share) {
  const position = clamp(share, 0, 1) * (stops.length - 1), first = Math.min(Math.floor(position), stops.length - 2);
  return stops[first].map((part, i) => part + (stops[first + 1][i] - part) * (position - first));
}

const doseLayer = { low: 0, high: data.full_gy, unit: " Gy", colour: (share) => blend(DOSE_STOPS, share) };
const LAYERS = {
  reference: doseLayer,
  evaluated: doseLayer,
  difference: { low: -data.span_percent, high: data.span_percent, unit: "%", colour: (share) => blend(DIFFERENCE_STOPS, share) },
  gamma: {
    low: 0, high: 2, unit: "", blocky: true,
    colour: (share) => (share <= 0.5 ? blend(PASSING_STOPS, 2 * share) : blend(FAILING_STOPS, 2 * share - 1)),
  },
};
const chosenLayer = () => document.querySelector("#layers :checked").value;

function greyLayer() {
  const [low, high] = byId("window").value.split(",").map(Number);
  return { low, high, colour: (share) => blend([[0, 0, 0, 255], [255, 255, 255, 255]], share) };
}

// An odd number of steps puts the middle of the range, such as gamma 1, exactly on one.
const STEPS = 401;
const palette = (layer) => new Uint32Array(Uint8ClampedArray.from(
  Array.from({ length: STEPS }, (_, i) => layer.colour(i / (STEPS - 1))).flat()).buffer);

// Drawing a plane

// The picture's scale in pixels a mm, and the mm at its centre. A zoomed picture stays inside the box.
function framing(view) {
  const [low, high] = data.box, size = (axis) => high[axis] - low[axis];
  const scale = byId("zoom").value * Math.min(WIDTH / size(view.across), HEIGHT / size(view.down));
  const middle = (axis, pixels) => {
    const half = Math.min(pixels / scale, size(axis)) / 2;
    return clamp(state.centre[axis], low[axis] + half, high[axis] - half);
  };
  return { scale, u: middle(view.across, WIDTH), v: middle(view.down, HEIGHT) };
}

function paint(context, view, volume, layer) {
  const plane = volume ? planeIndex(volume, view.normal, state.place[view.normal]) : NaN;
  if (Number.isNaN(plane)) return;
  const { across, down } = view, columns = volume.counts[across], rows = volume.counts[down];
  const image = new ImageData(columns, rows), pixels = new Uint32Array(image.data.buffer), colours = palette(layer);
  for (let row = 0; row < rows; row++) {
    const start = plane * volume.strides[view.normal] + row * volume.strides[down];
    for (let column = 0; column < columns; column++) {
      const share = (volume.at(start + column * volume.strides[across]) - layer.low) / (layer.high - layer.low);
      if (!Number.isNaN(share)) pixels[row * columns + column] = colours[Math.round(clamp(share, 0, 1) * (STEPS - 1))];
    }
  }
  const sheet = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  sheet.getContext("2d").putImageData(image, 0, 0);
  const edge = (axis) => volume.origin[axis] - volume.spacing[axis] / 2;
  context.imageSmoothingEnabled = !layer.blocky;
  context.drawImage(sheet, edge(across), edge(down), columns * volume.spacing[across], rows * volume.spacing[down]);
}

// Where a slab's contours cross a coronal or a sagittal plane.
function crossings(slab, view, mm) {
  const found = [], { normal, across } = view;
  for (const polygon of slab.polygons) {
    polygon.forEach((a, i) => {
      const b = polygon[(i + 1) % polygon.length];
      if ((a[normal] <= mm) !== (b[normal] <= mm)) {
        found.push(a[across] + ((mm - a[normal]) / (b[normal] - a[normal])) * (b[across] - a[across]));
      }
    });
  }
  return found;
}

function outline(roi, view) {
  const path = new Path2D(), mm = state.place[view.normal];
  if (view.normal === 2) {
    for (const polygon of roi.slabs.find((slab) => slab.low <= mm && mm < slab.high)?.polygons ?? []) {
      polygon.forEach(([x, y], i) => (i ? path.lineTo(x, y) : path.moveTo(x, y)));
      path.closePath();
    }
    return path;
  }
  // Between two slabs, the outline runs where just one of them is inside.
  const level = (ends, z) => ends.sort((a, b) => a - b).forEach((u, i) => (i % 2 ? path.lineTo(u, z) : path.moveTo(u, z)));
  let below = [], top = -Infinity;
  for (const slab of roi.slabs) {
    const ends = crossings(slab, view, mm);
    if (slab.low - top > 0.02) level(below.splice(0), top);
    level([...below, ...ends], slab.low);
    for (const u of ends) { path.moveTo(u, slab.low); path.lineTo(u, slab.high); }
    [below, top] = [ends, slab.high];
  }
  level(below, top);
  return path;
}

function drawView(view) {
  const context = view.canvas.getContext("2d"), { scale, u, v } = framing(view), layer = chosenLayer();
  context.resetTransform();
  context.clearRect(0, 0, WIDTH, HEIGHT);
  context.setTransform(scale, 0, 0, view.sign * scale, WIDTH / 2 - scale * u, HEIGHT / 2 - view.sign * scale * v);
  paint(context, view, volumes.density, greyLayer());
  paint(context, view, volumes[layer], LAYERS[layer]);
  context.lineWidth = 2.5 / scale;
  for (const roi of state.shown) {
    context.strokeStyle = roi.colour;
    context.stroke(outline(roi, view));
  }
  const mark = context.getTransform().transformPoint({ x: state.place[view.across], y: state.place[view.down] });
  context.resetTransform();
  context.fillStyle = "white";
  for (const side of [-1, 1]) {
    context.fillRect(mark.x + side * 10, mark.y - 1, side * 18, 2);
    context.fillRect(mark.x - 1, mark.y + side * 10, 2, side * 18);
  }
  Object.assign(context, { font: "22px sans-serif", textAlign: "center", textBaseline: "middle" });
  [[16, HEIGHT / 2], [WIDTH - 16, HEIGHT / 2], [WIDTH / 2, 18], [WIDTH / 2, HEIGHT - 16]]
    .forEach(([x, y], i) => context.fillText(view.sides[i], x, y));
  view.label.textContent = `${view.name}, ${"xyz"[view.normal]} = ${state.place[view.normal].toFixed(1)} mm`;
  view.slider.value = state.place[view.normal];
}

function drawScale() {
  const layer = LAYERS[chosenLayer()], canvas = byId("scale").querySelector("canvas"), context = canvas.getContext("2d");
  byId("scale").style.visibility = layer ? "visible" : "hidden";
  if (!layer) return;
  context.clearRect(0, 0, canvas.width, canvas.height);
  for (let x = 0; x < canvas.width; x++) {
    const [red, green, blue, opacity] = layer.colour(x / (canvas.width - 1));
    context.fillStyle = `rgb(${red} ${green} ${blue} / ${opacity / 255})`;
    context.fillRect(x, 0, 1, canvas.height);
  }
  for (const end of ["low", "high"]) byId(`scale-${end}`).textContent = Number(layer[end].toPrecision(3)) + layer.unit;
}

function showValues(place) {
  const [reference, evaluated, difference, gamma, density] = ["reference", "evaluated", "difference", "gamma", "density"]
    .map((name) => valueAt(volumes[name], place));
  const text = (value, digits, unit = "") => (Number.isFinite(value) ? value.toFixed(digits) + unit : "–");
  const signed = (percent) => (percent > 0 ? "+" : "") + text(percent, 1, "%"), digits = data.full_gy < 10 ? 3 : 2;
  const rows = [
    ["place", "x, y, z (mm)", place.map((mm) => mm.toFixed(1)).join(", ")],
    ["reference", data.names[0], text(reference, digits, " Gy")],
    ["evaluated", data.names[1], text(evaluated, digits, " Gy")],
    ["difference", `Difference, of ${data.full_gy.toPrecision(3)} Gy`, signed(difference)],
    ["local", "Of this dose", signed(reference > 0.02 * data.full_gy ? 100 * (evaluated / reference - 1) : NaN)],
    ["gamma", "Gamma", text(gamma, 2)],
    ...(volumes.density ? [["density", "Electron density", text(density, 2)]] : []),
  ];
  byId("readout").replaceChildren(...rows.map(([key, name, value]) => (
    element("div", {}, element("dt", {}, name), element("dd", { id: `value-${key}` }, value)))));
}

function draw() {
  VIEWS.forEach(drawView);
  drawScale();
  showValues(state.place);
}

function goTo(place, { recentre = false } = {}) {
  state.place = place.map((mm, axis) => clamp(mm, data.box[0][axis], data.box[1][axis]));
  if (recentre) state.centre = [...state.place];
  draw();
}

// Building the page

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function addView(view) {
  const axis = view.normal, step = volumes.reference.spacing[axis];
  const fineStep = volumes.density ? step / Math.max(Math.round(step / volumes.density.spacing[axis]), 1) : step;
  const moveTo = (mm) => goTo(state.place.map((old, a) => (a === axis ? mm : old)));
  const pointed = (event) => {
    const { scale, u, v } = framing(view), bounds = view.canvas.getBoundingClientRect(), place = [...state.place];
    place[view.across] = u + (((event.clientX - bounds.left) / bounds.width - 0.5) * WIDTH) / scale;
    place[view.down] = v + (view.sign * ((event.clientY - bounds.top) / bounds.height - 0.5) * HEIGHT) / scale;
    return place;
  };
  view.canvas = element("canvas", {
    id: view.name.toLowerCase(), width: WIDTH, height: HEIGHT,
    onpointerdown: (event) => goTo(pointed(event)),
    onpointermove: (event) => (event.buttons ? goTo(pointed(event)) : showValues(pointed(event))),
    onpointerleave: () => showValues(state.place),
  });
  view.canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    moveTo(state.place[axis] - Math.sign(event.deltaY) * fineStep);
  }, { passive: false });
  view.label = element("span", {});
  view.slider = element("input", {
    type: "range", min: data.box[0][axis], max: data.box[1][axis], step: "any", ariaLabel: `${view.name} plane`,
    oninput: () => moveTo(Number(view.slider.value)),
  });
  byId("planes").append(element("figure", {}, view.canvas, element("figcaption", {}, view.label, view.slider)));
}

function drawHistograms() {
  const svg = byId("dvh"), left = 48, right = 745, top = 10, bottom = 338;
  const highest = Math.max(...data.rois.map((roi) => roi.highest_gy));
  const x = (gy) => left + ((right - left) * gy) / highest, y = (percent) => bottom - ((bottom - top) * percent) / 100;
  const add = (tag, attributes, ...children) => {
    const made = document.createElementNS(svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    made.append(...children);
    return svg.appendChild(made);
  };
  svg.replaceChildren();
  const decade = 10 ** Math.floor(Math.log10(highest / 10)), tick = decade * [1, 2, 5, 10].find((n) => highest / (n * decade) <= 10);
  for (let gy = 0; gy <= highest; gy += tick) {
    add("line", { class: "grid", x1: x(gy), x2: x(gy), y1: top, y2: bottom });
    add("text", { x: x(gy), y: bottom + 16, "text-anchor": "middle" }, String(Number(gy.toPrecision(3))));
  }
  for (let percent = 0; percent <= 100; percent += 20) {
    add("line", { class: "grid", x1: left, x2: right, y1: y(percent), y2: y(percent) });
    add("text", { x: left - 6, y: y(percent) + 4, "text-anchor": "end" }, String(percent));
  }
  add("text", { x: (left + right) / 2, y: bottom + 36, "text-anchor": "middle" }, "Dose (Gy)");
  add("text", { transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, "Volume (%)");
  for (const roi of state.shown) {
    for (const dose of ["reference", "evaluated"]) {
      const points = roi[dose].map((percent, i, all) => `${x((roi.highest_gy * i) / (all.length - 1))},${y(percent)}`);
      add("polyline", { class: dose, stroke: roi.colour, points: points.join(" ") }, add("title", {}, roi.name));
    }
  }
}

function addRois() {
  byId("histograms").hidden = !data.rois.length;
  if (!data.rois.length) return;
  const boxes = data.rois.map((roi) => element("input", { type: "checkbox", checked: roi.shown, onchange: update }));
  function update() {
    state.shown = new Set(data.rois.filter((_, i) => boxes[i].checked));
    drawHistograms();
    draw();
  }
  byId("rois").append(...data.rois.map((roi, i) => (
    element("label", {}, boxes[i], element("i", { style: `background: ${roi.colour}` }), roi.name))));
  for (const [id, checked] of [["all-rois", true], ["no-rois", false]]) {
    byId(id).onclick = () => { boxes.forEach((box) => (box.checked = checked)); update(); };
  }
  update();
}

function addControls() {
  document.querySelector(`#layers [value=${data.layer}]`).checked = true;
  byId("layers").onchange = byId("window").onchange = draw;
  byId("zoom").oninput = () => goTo(state.place, { recentre: true });
  byId("worst").onclick = () => goTo(data.worst, { recentre: true });
  for (const row of document.querySelectorAll("tr[data-place]")) {
    row.onclick = () => {
      goTo(JSON.parse(row.dataset.place), { recentre: true });
      byId("viewer").scrollIntoView({ block: "nearest" });
    };
    row.onkeydown = (event) => event.key === "Enter" && row.click();
  }
}

async function start() {
  for (const [name, packed] of Object.entries(data.volumes)) volumes[name] = await readVolume(packed);
  const { reference, evaluated } = volumes;
  volumes.difference = { ...reference, at: (i) => (100 * (evaluated.at(i) - reference.at(i))) / data.full_gy };
  await Promise.all(data.rois.map(readContours));
  addControls();
  VIEWS.forEach(addView);
  addRois();
  draw();
  byId("status").textContent = `Scroll through a plane, and click to move the others. ${data.resolution}`;
  document.body.dataset.ready = "yes";
}

start().catch((error) => (byId("status").textContent = `This browser cannot show the planes: ${error}`));
