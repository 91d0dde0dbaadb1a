"""PTW mcc: KEY=value lines and rows of position and reading, in mm."""

import math
from pathlib import Path

from tps_cli.formats.scans.scan import Scan, ScanAxis, Track, names_fff, radiation_named
from tps_cli.formats.scans.text import Labels, Line, blocks, lines_of, read_points

NAME = "PTW mcc"
SIGNATURE = r"\A\s*BEGIN_SCAN_DATA"

_AXES: dict[str, ScanAxis] = {"PDD": "depth", "CROSSPLANE_PROFILE": "x", "INPLANE_PROFILE": "y"}


def read(path: Path, text: str) -> list[Scan]:
    files = list(blocks(lines_of(path, text), "BEGIN_SCAN_DATA", "END_SCAN_DATA"))
    return [_scan(block) for lines in files for block in blocks(lines, "BEGIN_SCAN", "END_SCAN")]


def _scan(block: list[Line]) -> Scan:
    labels = Labels()
    for line in block:
        if "=" in line.text:
            label, _, value = line.text.partition("=")
            labels.add(label, value, line)
    rows = [row for data in blocks(block, "BEGIN_DATA", "END_DATA") for row in data[1:-1]]
    position_mm, dose = read_points(block[0], rows, 2)

    def cm(label: str) -> float | None:
        return labels.number(label, scale=0.1)

    axis = _AXES.get(labels.text("SCAN_CURVETYPE").upper(), "other")
    beside = {"x": cm("SCAN_OFFAXIS_CROSSPLANE") or 0.0, "y": cm("SCAN_OFFAXIS_INPLANE") or 0.0}
    off_axis_cm = math.hypot(*(offset for name, offset in beside.items() if name != axis))
    reversed_axes = {
        "x": labels.text("CROSSPLANE_AXIS_DIR") == "RIGHT_LEFT",
        "y": labels.text("INPLANE_AXIS_DIR") == "TARGET_GUN",
    }
    position_cm = position_mm / (-10 if reversed_axes.get(axis) else 10)
    if axis in beside:
        turn_deg = (labels.number("SCAN_ANGLE") or 0) % 180
        if labels.text("SCAN_DIAGONAL").upper() not in ("", "NOT_DIAGONAL") or turn_deg in (45, 135):
            axis = "diagonal"
        elif turn_deg:
            axis = "other"
    track = Track(axis, position_cm, None if axis == "depth" else cm("SCAN_DEPTH"), off_axis_cm)
    field_x, field_y = cm("FIELD_CROSSPLANE"), cm("FIELD_INPLANE")
    flattening = {"FF": False, "FFF": True}.get(labels.text("FILTER").upper())
    return Scan(
        block[0].file,
        block[0].number,
        NAME,
        *track,
        dose,
        field_cm=(field_x, field_y) if field_x and field_y else None,
        field_offset_cm=math.hypot(cm("COLL_OFFSET_CROSSPLANE") or 0, cm("COLL_OFFSET_INPLANE") or 0),
        ssd_cm=cm("SSD"),
        sad_cm=cm("ISOCENTER"),
        radiation=radiation_named(labels.text("MODALITY")),
        energy=labels.number("ENERGY"),
        fff=names_fff(labels.text("COMMENT"), labels.text("LINAC")) if flattening is None else flattening,
        wedged=bool(labels.number("WEDGE_ANGLE")),  # WEDGE is a free name, which open fields have too
        shaped=labels.text("FIELD_TYPE").upper().startswith(("CIRC", "IRREG")) or labels.text("BLOCK") == "1",
        medium=labels.text("MEAS_MEDIUM").lower() or ("a detector array" if "#" in rows[0].text else "water"),
        gantry_deg=labels.number("GANTRY"),
        collimator_deg=labels.number("COLL_ANGLE"),
        machine=labels.text("LINAC"),
    )
