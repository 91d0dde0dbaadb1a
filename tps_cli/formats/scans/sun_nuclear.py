"""Sun Nuclear text, as a file (snctxt) or from the clipboard: label-tab-value lines, in cm."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tps_cli.formats.scans.scan import Scan, ScanAxis, Track, names_fff, radiation_named, track_of
from tps_cli.formats.scans.text import (
    Labels,
    Line,
    blocks,
    check_count,
    check_open_end,
    lines_of,
    names_wedge,
    read_points,
)

NAME = "Sun Nuclear text"
SIGNATURE = r"\A\s*(?:Tab-Delimited Scan Output|Delivery System\t)"

_CLIPBOARD_START = "Delivery System"
_AXES: dict[str, ScanAxis] = {"depth": "depth", "cross": "x", "inlin": "y", "diago": "diagonal"}


def read(path: Path, text: str) -> list[Scan]:
    lines = lines_of(path, text)
    if lines[0].text.startswith(_CLIPBOARD_START):
        starts = [index for index, line in enumerate(lines) if line.text.startswith(_CLIPBOARD_START)]
        scans = [_clipboard_scan(lines[a:b]) for a, b in zip(starts, [*starts[1:], len(lines)], strict=True)]
        check_open_end(scans[-1], text, lines, ends_in_empty_line=False)
        return scans
    if not lines[-1].text.startswith("END SCAN"):
        raise lines[-1].cut_short("END SCAN")
    scans = [_file_scan(block) for block in blocks(lines, "BEGIN SCAN", "END SCAN")]
    counts = [
        _labels([line]).number("File Scan Count") for line in lines if line.text.startswith("File Scan")
    ]
    check_count(sum(filter(None, counts)) or None, len(scans), "scans", lines[-1])
    return scans


def _labels(lines: Iterable[Line]) -> Labels:
    labels = Labels()
    for line in lines:
        if line.text[0].isalpha() and "\t" in line.text:
            label, _, value = line.text.partition("\t")
            labels.add(label.removeprefix("Summary ").replace("FieldSize", "Field Size"), value, line)
    return labels


def _file_scan(block: list[Line]) -> Scan:
    tables = list(blocks(block, "BEGIN DOSE TABLE", "END DOSE TABLE"))
    latest = tables[-1][1:-1] if tables else []  # each processing step may add one
    x, y, depth, dose = read_points(
        block[0], [r for r in latest if not r.text.startswith(("Action", "X"))], 4
    )
    return _scan(block[0], _labels(block), track_of(x, y, depth), dose)


def _clipboard_scan(block: list[Line]) -> Scan:
    labels = _labels(block)
    first = next((i for i, line in enumerate(block) if not line.text[0].isalpha()), len(block))
    rows = [line for line in block[first:] if "ScanId" not in line.text]
    if not rows:
        raise block[-1].cut_short("its points")
    if wide := next((row for row in rows if len(row.text.split()) > 2), None):
        raise wide.error("several scans stand side by side", "Copy one at a time, or export them as snctxt.")
    position_cm, dose = read_points(block[0], rows, 2)
    axis = _AXES.get(labels.text("Scan Type")[:5].casefold(), "other")
    depth_cm = None if axis == "depth" else labels.number("Depth")
    return _scan(block[0], labels, Track(axis, position_cm, depth_cm), dose)


def _scan(start: Line, labels: Labels, track: Track, dose: np.ndarray) -> Scan:
    field_x, field_y = (labels.number(f"Field Size {axis} (cm)") for axis in "XY")
    jaws = [[labels.number(f"Collimator Position Jaws {axis}{n} (cm)") or 0 for n in "12"] for axis in "XY"]
    energy_labels = ("Energy (MV / MeV)", "Energy (MV/MeV)", "Energy")
    energy, beam_type = labels.text(*energy_labels), labels.text("Beam Type")
    machine = labels.text("Delivery System")
    return Scan(
        start.file,
        start.number,
        NAME,
        *track,
        dose,
        field_cm=(field_x, field_y) if field_x and field_y else labels.field("Field"),
        field_offset_cm=math.hypot(*(abs(first) - abs(second) for first, second in jaws)) / 2,
        ssd_cm=labels.number("Source to Surface Distance (cm)"),
        radiation=radiation_named(
            beam_type.replace("FFF", "").strip() or ("electron" if "MeV" in energy else "photon")
        ),
        energy=labels.number(*energy_labels),
        fff=names_fff(energy, beam_type, machine, labels.text("Comments")),
        wedged=names_wedge(labels.text("Wedge Type", "Wedge")),  # open fields may state a wedge angle
        shaped="cone" in labels.text("Collimation Type").casefold(),
        medium=labels.text("Scan Medium").lower() or "water",
        gantry_deg=labels.number("Gantry Angle (degrees)"),
        collimator_deg=labels.number("Collimator Angle (degrees)"),
        machine=machine,
    )
