"""PTW mcc: KEY=value lines and rows of position and reading, in mm."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tps_cli.formats.scans.scan import Scan, ScanAxis, Track, radiation_named
from tps_cli.formats.scans.text import Labels, Line, blocks, ending_with, lines_of, read_points, with_points
from tps_cli.formats.scans.words import (
    detector_width_mm,
    medium_named,
    names_fff,
    shaper_named,
    wedge_in_name,
    wedge_of_entry,
)

NAME = "PTW mcc"
SIGNATURE = r"\A\s*BEGIN_SCAN_DATA"

_AXES: dict[str, ScanAxis] = {"PDD": "depth", "CROSSPLANE_PROFILE": "x", "INPLANE_PROFILE": "y"}
_DEVICES = ("SCAN_DEVICE", "DETECTOR", "DETECTOR_NAME", "ELECTROMETER")


def read(path: Path, text: str) -> Iterator[Scan]:
    for file in blocks(lines_of(path, text), "BEGIN_SCAN_DATA", "END_SCAN_DATA"):
        with ending_with(file, "END_SCAN_DATA"):
            yield from map(_scan, blocks(file, "BEGIN_SCAN", "END_SCAN"))


def _scan(block: list[Line]) -> Scan:
    labels = Labels()
    for line in block:
        if "=" in line.text:
            label, _, value = line.text.partition("=")
            labels.add(label, value, line)
    cm = partial(labels.number, scale=0.1)
    field_x, field_y = cm("FIELD_CROSSPLANE"), cm("FIELD_INPLANE")
    flattening = {"FF": False, "FFF": True}.get(labels.text("FILTER").upper())
    names_chambers = any(line.text[0] in "+-0123456789" and "#" in line.text for line in block)
    medium = labels.text("MEAS_MEDIUM") or ("a detector array" if names_chambers else "")
    detector = labels.text("DETECTOR_NAME", "DETECTOR_SUBCODE", "DETECTOR")
    models = f"{detector} {labels.text('DETECTOR_SUBCODE')} {labels.text('DETECTOR')}"
    scan = Scan(
        block[0].file,
        block[0].number,
        NAME,
        field_cm=(field_x, field_y) if field_x and field_y else None,
        field_offset_cm=math.hypot(cm("COLL_OFFSET_CROSSPLANE") or 0, cm("COLL_OFFSET_INPLANE") or 0),
        ssd_cm=cm("SSD"),
        sad_cm=cm("ISOCENTER"),
        radiation=radiation_named(labels.text("MODALITY")),
        energy=labels.number("ENERGY"),
        fff=names_fff(labels.text("COMMENT"), labels.text("LINAC")) if flattening is None else flattening,
        wedge=_wedge(labels),
        shaped=labels.text("FIELD_TYPE").upper().startswith(("CIRC", "IRREG")) or labels.text("BLOCK") == "1",
        medium=medium_named(medium, *map(labels.text, _DEVICES)),
        gantry_deg=labels.number("GANTRY"),
        collimator_deg=labels.number("COLL_ANGLE"),
        machine=labels.text("LINAC"),
        detector=detector,
        detector_mm=detector_width_mm(models, labels.number("DETECTOR_RADIUS")),
        shaped_by=shaper_named(labels.text("FIELD_TYPE"), labels.text("COMMENT")),
    )
    return with_points(scan, partial(_points, block, labels))


def _wedge(labels: Labels) -> str | None:
    """WEDGE is a free name, which open fields have too."""
    name, angle_deg = labels.text("WEDGE"), labels.number("WEDGE_ANGLE")
    if angle_deg is None:
        return wedge_in_name(name) or None
    return wedge_of_entry(f"{angle_deg:g} {name}", angle_deg)


def _points(block: list[Line], labels: Labels) -> tuple[Track, np.ndarray]:
    rows = [row for data in blocks(block, "BEGIN_DATA", "END_DATA") for row in data[1:-1]]
    position_mm, dose = read_points(block[0], rows, 2)
    cm = partial(labels.number, scale=0.1)
    axis = _AXES.get(labels.text("SCAN_CURVETYPE").upper(), "other")
    beside = {"x": cm("SCAN_OFFAXIS_CROSSPLANE") or 0.0, "y": cm("SCAN_OFFAXIS_INPLANE") or 0.0}
    off_axis_cm = math.hypot(*(offset for name, offset in beside.items() if name != axis))
    reversed_axes = {
        "x": labels.text("CROSSPLANE_AXIS_DIR") == "RIGHT_LEFT",
        "y": labels.text("INPLANE_AXIS_DIR") == "TARGET_GUN",
    }
    position_cm = position_mm / (-10 if reversed_axes.get(axis) else 10)
    if axis in beside:
        # A scan that is turned by right angles still runs along a side of the field; its width shows which.
        turn_deg = round(labels.number("SCAN_ANGLE") or 0) % 90
        if labels.text("SCAN_DIAGONAL").upper() not in ("", "NOT_DIAGONAL") or turn_deg == 45:
            axis = "diagonal"
        elif turn_deg:
            axis = "other"
    return Track(axis, position_cm, None if axis == "depth" else cm("SCAN_DEPTH"), off_axis_cm), dose
