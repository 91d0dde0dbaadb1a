"""IBA RFA300 ASCII: %tags, and points of inline, crossline, depth and dose, in mm."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tps_cli.formats.scans.scan import Scan, Track, radiation_named, track_of
from tps_cli.formats.scans.text import (
    Labels,
    Line,
    check_count,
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
    wedge_in_name,
)

NAME = "IBA RFA300 ASCII"
SIGNATURE = r"\A(?:\s*#.*\n)*+\s*:MSR"

_WEDGED_MEASUREMENTS = (5, 6)
_SHAPED_FIELDS = (0, 2)  # circular and irregular
_DETECTORS = {"SEM": "diode", "ION": "chamber"}


def read(path: Path, text: str) -> Iterator[Scan]:
    lines = lines_of(path, text, comment="#")
    count, announced = 0, 0.0
    block: list[Line] = []
    with ending_with(lines, ":EOF"):
        for line in lines:
            if line.text.startswith(":MSR"):
                announced += line.value(line.text[4:])
            elif line.text.startswith(":EOM"):
                yield _scan([*block, line])
                count, block = count + 1, []
            elif line.text.startswith(":EOF") and block:
                break
            elif not line.text.startswith(":"):
                block.append(line)
        if block:
            yield _scan(block)
            raise line.error("the last curve has no :EOM")
        check_count(announced, count, "curves", lines[-1])


def _scan(block: list[Line]) -> Scan:
    labels = Labels()
    for line in block:
        if line.text.startswith("%"):
            labels.add(line.text[1:4], line.text[4:], line)
    beam, remarks = labels.text("BMT").split(), " ".join(line.text for line in block if line.text[0] == "!")
    wedge = None
    if (angle_deg := labels.number("WEG")) or labels.number("MEA") in _WEDGED_MEASUREMENTS:
        wedge = wedge_in_name(f"wedge {angle_deg:g} {remarks}" if angle_deg else remarks) or ""
    detector = _DETECTORS.get(labels.text("FLD").upper(), "")
    scan = Scan(
        block[0].file,
        block[0].number,
        NAME,
        field_cm=labels.field("FSZ", scale=0.1),
        ssd_cm=labels.number("SSD", scale=0.1),
        radiation=radiation_named(beam[0]) if beam else None,
        energy=labels.number("BMT") if len(beam) > 1 else None,
        fff=names_fff(*beam, remarks),
        wedge=wedge,
        shaped=labels.number("FSH") in _SHAPED_FIELDS,
        medium=medium_named("", remarks),
        gantry_deg=labels.number("GPO"),
        collimator_deg=labels.number("CPO"),
        detector=detector,
        detector_mm=detector_width_mm(f"{remarks} {detector}"),
        shaped_by=shaper_named(remarks),
    )
    return with_points(scan, partial(_points, block, labels))


def _points(block: list[Line], labels: Labels) -> tuple[Track, np.ndarray]:
    rows = [line for line in block if line.text.startswith("=")]
    inline, crossline, depth, dose = read_points(block[0], rows, 4)
    check_count(labels.number("PTS"), len(rows), "points", block[-1])
    return track_of(crossline / 10, inline / 10, depth / 10), dose
