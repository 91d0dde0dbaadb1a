"""RTSTRUCT: contours in cm, each plane of them given the slab that it stands for."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tps_cli.core.notices import warn
from tps_cli.core.outlines import area_cm2
from tps_cli.core.reslicing import resliced
from tps_cli.core.structures import MAX_SLICE_CM, Contours, ContourSlab, Roi, StructureSet, slabs_of
from tps_cli.formats.dicom.dataset import Item, open_dicom

_OFF_PLANE_CM = (0.06, 0.03, 0.015, 0.005)  # how far one plane's contours may scatter, tried in turn
_LEVEL_CM = 0.02  # planes that rise by less across their ROI are transverse
_PARALLEL = np.cos(np.radians(2))
_MAX_REACH_CM = 10_000.0


@dataclass
class _Drawing:
    """An ROI's contours before they have a thickness."""

    planes: Contours = field(default_factory=dict)
    axes: np.ndarray | None = None  # rows: the x, y and z of planes that are not transverse
    points: list[list[float]] = field(default_factory=list)
    even_odd: bool = False
    stated_cm: float | None = None  # ContourSlabThickness

    def slabs(self, slices_cm: np.ndarray | None, unbroken: bool) -> tuple[ContourSlab, ...]:
        usual_cm = None if slices_cm is None else float(np.quantile(np.diff(slices_cm), 0.5, method="lower"))
        if self.stated_cm or self.axes is not None:
            slices_cm = None
        slabs = slabs_of(
            self.planes, self.stated_cm or usual_cm, slices_cm, unbroken=unbroken, even_odd=self.even_odd
        )
        return slabs if self.axes is None else resliced(slabs, self.axes)


def read_structures(path: Path, slices_cm: np.ndarray | None = None) -> StructureSet:
    """`slices_cm`, the z of the CT's slices, tells a break in an ROI from a wide gap between slices."""
    item = open_dicom(path, "RTSTRUCT")
    if not item.has("ROIContourSequence") or not item.has("StructureSetROISequence"):
        raise item.error("it holds no ROIs, or is cut short")
    drawn = defaultdict(list)
    for entry in item.items("ROIContourSequence"):
        drawn[entry.integer("ReferencedROINumber")].append(entry)
    observed = defaultdict(list)
    for entry in item.items("RTROIObservationsSequence"):
        observed[entry.integer("ReferencedROINumber")].append(entry)
    if not observed:
        warn(f"{path}: it has no ROI observations, so no ROI has a type or an assigned density.")

    listed = {entry.integer("ROINumber"): entry for entry in item.items("StructureSetROISequence")}
    if len(listed) < len(item.items("StructureSetROISequence")):
        raise item.error("two ROIs have the same number")
    names = {number: entry.text("ROIName") or f"ROI {number}" for number, entry in listed.items()}
    counts = Counter(names.values())
    names = {number: f"{name} ({number})" if counts[name] > 1 else name for number, name in names.items()}
    drawings = {number: _drawing(drawn[number], name) for number, name in names.items()}
    kinds = {
        number: next(filter(None, (o.text("RTROIInterpretedType").upper() for o in observed[number])), "")
        for number in names
    }
    witness = _slices_witness(drawings, kinds)

    rois = []
    for number, drawing in drawings.items():
        known_cm = slices_cm
        if known_cm is None and witness not in (None, number):
            known_cm = np.array(list(drawings[witness].planes))
        slabs = drawing.slabs(known_cm, unbroken=kinds[number] == "EXTERNAL")
        if len(drawing.planes) == 1 and known_cm is None and not drawing.stated_cm:
            warn(f"{path}: nothing shows how thick the one plane of {names[number]} is; 1 mm is taken.")
        properties = {
            entry.text("ROIPhysicalProperty").upper(): entry.number_or_none("ROIPhysicalPropertyValue")
            for observation in observed[number]
            for entry in observation.named(f"ROI {names[number]}").items("ROIPhysicalPropertiesSequence")
        }
        rois.append(
            Roi(
                names[number],
                slabs,
                number=number,
                kind=kinds[number],
                colour=_colour(drawn[number]),
                points_cm=tuple((x, y, z) for x, y, z in drawing.points),
                electron_density=properties.get("REL_ELEC_DENSITY"),
                mass_density=properties.get("REL_MASS_DENSITY"),
                frame_uid=listed[number].text("ReferencedFrameOfReferenceUID"),
            )
        )
    return StructureSet(tuple(rois), path, item.text("SOPInstanceUID"))


def _slices_witness(drawings: dict[int, _Drawing], kinds: dict[int, str]) -> int | None:
    """The ROI whose planes stand in for a missing CT's slices: the body, else the longest with no break."""
    ranks = {}
    for number, drawing in drawings.items():
        gaps = np.diff(list(drawing.planes))
        if (
            gaps.size
            and drawing.axes is None
            and gaps.max() <= min(1.05 * MAX_SLICE_CM, 2.5 * np.median(gaps))
        ):
            ranks[number] = kinds[number] == "EXTERNAL", gaps.sum().round(2), np.median(gaps)
    return max(ranks, key=ranks.__getitem__, default=None)


def _drawing(entries: list[Item], name: str) -> _Drawing:
    drawing, outlines, lines = _Drawing(), [], 0
    for contour in (c for entry in entries for c in entry.named(f"ROI {name}").items("ContourSequence")):
        vertices, kind = _vertices_cm(contour), contour.text("ContourGeometricType").upper()
        if kind == "POINT":
            drawing.points += vertices.tolist()
        elif len(vertices) >= 3 and (not kind.startswith("OPEN") or np.allclose(vertices[0], vertices[-1])):
            outlines.append(vertices)
            drawing.even_odd |= kind.endswith("XOR")
            stated_cm = contour.number("ContourSlabThickness", 0) / 10
            drawing.stated_cm = stated_cm if 0.01 <= stated_cm <= MAX_SLICE_CM else drawing.stated_cm
        else:
            lines += len(vertices) >= 3
    if outlines:
        drawing.axes = _tilted_axes(outlines)
        turned = outlines if drawing.axes is None else [outline @ drawing.axes.T for outline in outlines]
        flat = [p for p in turned if np.ptp(p[:, 2]) <= max(0.05, 0.04 * np.ptp(p[:, :2], axis=0).max())]
        if left_out := lines + len(turned) - len(flat):
            cause = "are open or not parallel to its others"
            warn(f"{entries[0].path}: {left_out} contours of {name} {cause}, and are left out of its volume.")
        drawing.planes, drawing.axes = _by_plane(flat), drawing.axes if flat else None
    return drawing


def _vertices_cm(contour: Item) -> np.ndarray:
    values = contour.numbers_or_none("ContourData")
    if values is None:
        return np.empty((0, 3))
    count = contour.integer("NumberOfContourPoints", values.size // 3)
    if values.size % 3 or values.size < 3 * count:
        raise contour.error(f"a contour of {count} points holds {values.size} coordinates")
    if np.abs(values).max() > 10 * _MAX_REACH_CM:
        raise contour.error(f"a contour lies over {_MAX_REACH_CM / 100:g} m from the origin")
    return values.reshape(-1, 3) / 10


def _tilted_axes(outlines: list[np.ndarray]) -> np.ndarray | None:
    """Rows: a level x, a rising y and the normal of the planes with the most area; None if transverse."""
    if all(np.ptp(outline[:, 2]) < 1e-6 for outline in outlines):
        return None
    normals = np.array([np.cross(p - p[0], np.roll(p, -1, axis=0) - p[0]).sum(axis=0) for p in outlines])
    areas = np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
    units = normals / areas[:, None]
    cosines = units[np.argsort(-areas)[:50]] @ units.T
    cosines = cosines[((np.abs(cosines) > _PARALLEL) @ areas).argmax()]
    normal = (np.sign(cosines) * (np.abs(cosines) > _PARALLEL)) @ normals
    normal /= np.copysign(max(float(np.linalg.norm(normal)), 1e-12), normal[2])
    if np.abs(normal[:2]) @ np.ptp(np.vstack(outlines)[:, :2], axis=0) <= _LEVEL_CM:
        return None
    level = np.cross((0, 0, 1), normal) / np.hypot(*normal[:2])
    return np.array([level, np.cross(normal, level), normal])


def _by_plane(outlines: list[np.ndarray]) -> Contours:
    """Contours share a plane where they lie much closer to one another than to the next plane."""
    if not outlines:
        return {}
    z = np.array([outline[:, 2].mean() for outline in outlines])
    order = np.argsort(z)
    z, gaps = z[order], np.diff(z[order])
    for scatter_cm in _OFF_PLANE_CM:
        starts = np.flatnonzero(gaps > scatter_cm) + 1
        widest = (z[np.r_[starts, 0] - 1] - z[np.r_[0, starts]]).max()
        if widest <= min(scatter_cm, min(gaps[starts - 1], default=0.1) / 4):
            break
    planes: Contours = {}
    for members in np.split(order, starts):
        # An exact copy would cancel its original where contours combine even-odd.
        own = list({outlines[k][:, :2].tobytes(): outlines[k] for k in members}.values())
        outer = max(own, key=lambda outline: area_cm2(outline[:, :2])) if len(own) > 1 else own[0]
        planes[round(float(outer[:, 2].mean()), 6)] = [np.ascontiguousarray(p[:, :2]) for p in own]
    return planes


def _colour(entries: list[Item]) -> tuple[int, int, int] | None:
    parts = entries[0].text("ROIDisplayColor").split("\\") if entries else []
    if len(parts) != 3 or not all(part.strip().isdecimal() for part in parts):
        return None
    red, green, blue = (min(int(part), 255) for part in parts)
    return red, green, blue
