"""Varian W2CAD: %tags, and points of <crossline inline depth dose>, in mm.

A tank's own files state no energy. Those that Eclipse exports do, and name the beam in their comments.
"""

import re
from collections.abc import Iterator
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from tps_cli.formats.scans.scan import Scan, Track, radiation_named, track_of
from tps_cli.formats.scans.text import (
    Labels,
    Line,
    blocks,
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
    wedge_of_entry,
)

NAME = "Varian W2CAD"
SIGNATURE = r"\A(?:\s*#.*\n)*+\s*\$(?:NUMS|STOM)"

_OPEN_TYPES = ("", "OPD", "OPP", "DPR")
_WEDGED_TYPES = ("WDD", "WDP", "WLP")
_TYPE = re.compile(r"(?P<kind>.*?)(?:_SSD(?P<ssd>\d{2,3}))?(?:_(?P<state>PROCESSED|MEASURED|CALCULATED))?")
_DETECTORS = {"DIO": "diode", "DIA": "diamond", "CHA": "chamber"}
_TOES = {"L": "-x", "R": "+x"}


def read(path: Path, text: str) -> Iterator[Scan]:
    lines, whole = lines_of(path, text, comment="#"), text.split("\n")
    with ending_with(lines, "$ENOF"):
        count = start = 0
        opening = [*takewhile(lambda line: not line.lstrip().startswith("$STOM"), whole)]
        for block in blocks(lines, "$STOM", "$ENOM"):
            yield _scan(block, _comments([*opening, *whole[start : block[-1].number]]))
            count, start = count + 1, block[-1].number
        if counts := [line.value(line.text[5:]) for line in lines if line.text.startswith("$NUMS")]:
            check_count(sum(counts), count, "curves", lines[-1])


def _comments(lines: list[str]) -> dict[str, str]:
    """Those of the form `# label: value`, the last of each."""
    found = (re.match(r"\s*#\s*([\w ]{1,30}):(.{0,200})", line) for line in lines)
    return {match[1].strip().casefold(): match[2].strip() for match in found if match}


def _scan(block: list[Line], comments: dict[str, str]) -> Scan:
    labels = Labels()
    for line in block:
        if line.text.startswith("%"):
            label = line.text.split()[0]
            labels.add(label[1:], line.text[len(label) :], line)
    stated = _TYPE.fullmatch(labels.text("TYPE").upper()[:100])
    assert stated
    machine, _, beam = comments.get("machine", "").partition(",")
    add_on, remark = comments.get("add on", ""), comments.get("comment", "")
    wedge = wedge_of_entry(labels.text("WDGL")) or wedge_in_name(add_on)
    if wedge is None and stated["kind"] in _WEDGED_TYPES:
        wedge = wedge_in_name(remark) or ""
    detector = comments.get("detector") or _DETECTORS.get(labels.text("DETY").upper()[:3], "")
    scan = Scan(
        block[0].file,
        block[0].number,
        NAME,
        title=beam.strip(),
        field_cm=labels.field("FLSZ", scale=0.1),
        ssd_cm=labels.number("SSD", scale=0.1) or labels.number("SPD") or float(stated["ssd"] or 0) or None,
        radiation=radiation_named(labels.text("BMTY")),
        energy=labels.number("ENERGY") or None,
        fff=names_fff(labels.text("ENERGY"), machine, beam, remark),
        wedge=wedge,
        wedge_toe=_TOES.get(labels.text("WDGD").upper()[:1]),
        calculated=stated["state"] == "CALCULATED" or "calculated" in comments.get("data", "").casefold(),
        medium=medium_named("", detector),
        machine=machine.strip(),
        detector=detector,
        detector_mm=detector_width_mm(detector) or detector_width_mm(_DETECTORS.get(labels.text("DETY"), "")),
        shaped_by=shaper_named(add_on, remark),
    )
    is_usual = stated["kind"] in _OPEN_TYPES + _WEDGED_TYPES or scan.radiation not in (None, "photon")
    return with_points(scan, partial(_points, block, labels, stated["kind"] if is_usual else None))


def _points(block: list[Line], labels: Labels, kind: str | None) -> tuple[Track, np.ndarray]:
    rows = [line for line in block if line.text.startswith("<")]
    crossline, inline, depth, dose = read_points(block[0], rows, 4)
    check_count(labels.number("PNTS"), len(rows), "points", block[-1])
    track = track_of(crossline / 10, inline / 10, depth / 10)
    if track.depth_cm == 0:  # some writers leave a profile's depth to its tag
        track = track._replace(depth_cm=labels.number("DPTH", scale=0.1) or 0.0)
    if kind is None:  # under a block or a tray, for example
        track = track._replace(axis="other")
    elif track.axis == "x":  # Eclipse keeps the distance along any profile in its first column
        track = track._replace(axis="diagonal" if kind == "DPR" else "y" if kind == "WLP" else "x")
    return track, dose
