"""Sun Nuclear text, as a file (snctxt) or from the clipboard: label-tab-value lines, in cm."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tps_cli.formats.scans.scan import Scan, ScanAxis, Track, radiation_named, track_of
from tps_cli.formats.scans.text import (
    Labels,
    Line,
    blocks,
    check_count,
    check_open_end,
    ending_with,
    lines_of,
    read_points,
    with_points,
)
from tps_cli.formats.scans.words import (
    detector_width_mm,
    medium_named,
    names_fff,
    shaper_named,
    wedge_of_entry,
)

NAME = "Sun Nuclear text"
SIGNATURE = r"\A\s*(?:Tab-Delimited Scan Output|Delivery System(?:\t|  ))"

_CLIPBOARD_START = "Delivery System"
_GAP = re.compile(r"\t| {2,}")  # an editor may have turned the tabs into spaces
_AXES: dict[str, ScanAxis] = {
    "depth|pdd|percent": "depth",
    "cross": "x",
    "in.?(?:line|plane)": "y",
    "diago": "diagonal",
}


def read(path: Path, text: str) -> Iterator[Scan]:
    lines = lines_of(path, text)
    if lines[0].text.startswith(_CLIPBOARD_START):
        starts = [index for index, line in enumerate(lines) if line.text.startswith(_CLIPBOARD_START)]
        for first, last in zip(starts, [*starts[1:], len(lines)], strict=True):
            yield from (scans := _clipboard_scans(lines[first:last]))
        check_open_end(scans[-1], text, lines, ends_in_empty_line=False)
        return
    with ending_with(lines, "END SCAN"):
        count = 0
        for block in blocks(lines, "BEGIN SCAN", "END SCAN"):
            count += 1
            yield with_points(_scan(block[0], _labels(block)), partial(_file_points, block))
        stated = [_labels([line]).number("File Scan Count") for line in lines if line.text[:9] == "File Scan"]
        check_count(sum(filter(None, stated)) or None, count, "scans", lines[-1])


def _labels(lines: Iterable[Line], column: int = 1) -> Labels:
    """A line with one value serves every column."""
    labels = Labels()
    for line in lines:
        if line.text[0].isalpha() and len(cells := _cells(line)) > 1:
            label = cells[0].removeprefix("Summary ").replace("FieldSize", "Field Size")
            labels.add(label, cells[column if column < len(cells) else 1], line)
    return labels


def _cells(line: Line) -> list[str]:
    return line.text.split("\t") if "\t" in line.text else _GAP.split(line.text)


def _file_points(block: list[Line]) -> tuple[Track, np.ndarray]:
    tables = list(blocks(block, "BEGIN DOSE TABLE", "END DOSE TABLE"))
    latest = tables[-1][1:-1] if tables else []  # each processing step may add one
    rows = [row for row in latest if not row.text.startswith(("Action", "X")) and len(row.text.split()) != 3]
    x, y, depth, dose = read_points(block[0], rows, 4)
    return track_of(x, y, depth), dose


def _clipboard_scans(block: list[Line]) -> list[Scan]:
    """Scans that were copied together stand side by side, each under a name with its depth or field."""
    first = next((i for i, line in enumerate(block) if not line.text[0].isalpha()), len(block))
    names = next((_cells(line) for line in block if "ScanId" in line.text), [""])
    rows = [line for line in block[first:] if "ScanId" not in line.text]
    if not rows:
        raise block[-1].cut_short("its points")
    table = [(row, row.text.split("\t") if "\t" in row.text else row.text.split()) for row in rows]
    if wide := next((row for row, cells in table if len(cells) > len(names) + 1), None):
        raise wide.error("there are more readings than scans", "Copy them again, or export them as snctxt.")
    scans = []
    for column, name in enumerate(names, 1):
        labels = _labels(block[:first], column)
        if len(names) > 1:
            labels.add(
                "Field" if re.search(r"cm ?x", name) else "Depth", name.partition(":")[0], block[first]
            )
        own = [  # a reading is blank where the detector did not go
            row._replace(text=f"{cells[0]} {cells[column]}")
            for row, cells in table
            if column < len(cells) and cells[column].strip()
        ]
        scans.append(with_points(_scan(block[0], labels), partial(_clipboard_points, block[0], labels, own)))
    return scans


def _clipboard_points(start: Line, labels: Labels, rows: list[Line]) -> tuple[Track, np.ndarray]:
    position_cm, dose = read_points(start, rows, 2)
    kind = labels.text("Scan Type").casefold()
    axis: ScanAxis = next((axis for words, axis in _AXES.items() if re.match(words, kind)), "other")
    return Track(axis, position_cm, None if axis == "depth" else labels.number("Depth")), dose


def _scan(start: Line, labels: Labels) -> Scan:
    field_x, field_y = (labels.number(f"Field Size {axis} (cm)") for axis in "XY")
    energy_labels = ("Energy (MV / MeV)", "Energy (MV/MeV)", "Energy")
    energy, beam_type = labels.text(*energy_labels), labels.text("Beam Type")
    machine, comment = labels.text("Delivery System"), labels.text("Comments")
    collimation, detector = labels.text("Collimation Type", "Field"), labels.text("Field Detector Model #")
    in_air = re.search(r"(?i)^air$|\bin.air\b", comment)
    scan = Scan(
        start.file,
        start.number,
        NAME,
        field_cm=(field_x, field_y) if field_x and field_y else labels.field("Field"),
        ssd_cm=labels.number("Source to Surface Distance (cm)"),
        radiation=radiation_named(
            beam_type.replace("FFF", "").strip() or ("electron" if "MeV" in energy else "photon")
        ),
        energy=labels.number(*energy_labels),
        fff=names_fff(energy, beam_type, machine, comment),
        # An open field may state a wedge angle.
        wedge=wedge_of_entry(labels.text("Wedge Type", "Wedge"), labels.number("Wedge Angle (degrees)")),
        shaped="cone" in collimation.casefold(),
        medium=medium_named(labels.text("Scan Medium") or ("air" if in_air else ""), detector),
        gantry_deg=labels.number("Gantry Angle (degrees)"),
        collimator_deg=labels.number("Collimator Angle (degrees)"),
        machine=machine,
        detector=detector,
        detector_mm=detector_width_mm(detector),
        shaped_by=shaper_named(collimation),
    )
    return _with_collimators(scan, labels)


def _with_collimators(scan: Scan, labels: Labels) -> Scan:
    jaws, leaves = (
        [[abs(labels.number(f"Collimator Position {part} {a}{n} (cm)") or 0) for n in "12"] for a in "XY"]
        for part in ("Jaws", "MLC")
    )
    by_leaves = scan.shaped_by == "leaves"
    edges = [own if by_leaves and any(own) else behind for own, behind in zip(leaves, jaws, strict=True)]
    x_cm, y_cm = map(sum, jaws)
    return replace(
        scan,
        field_offset_cm=math.hypot(*(first - second for first, second in edges)) / 2,
        jaws_cm=(x_cm, y_cm) if by_leaves and x_cm and y_cm else None,
    )
