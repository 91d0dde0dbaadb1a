"""Varian W2CAD: %tags, and points of <crossline inline depth dose>, in mm. It stores no energy."""

from pathlib import Path

from tps_cli.formats.scans.scan import Scan, radiation_named, track_of
from tps_cli.formats.scans.text import Labels, Line, blocks, check_count, lines_of, read_points

NAME = "Varian W2CAD"
SIGNATURE = r"\A(?:\s*#.*\n)*+\s*\$(?:NUMS|STOM)"

_OPEN_TYPES = ("", "OPD", "OPP", "DPR")
_WEDGED_TYPES = ("WDD", "WDP", "WLP")


def read(path: Path, text: str) -> list[Scan]:
    lines = lines_of(path, text, comment="#")
    if not lines[-1].text.startswith("$ENOF"):
        raise lines[-1].cut_short("$ENOF")
    scans = [_scan(block) for block in blocks(lines, "$STOM", "$ENOM")]
    if counts := [line.value(line.text[5:]) for line in lines if line.text.startswith("$NUMS")]:
        check_count(sum(counts), len(scans), "curves", lines[-1])
    return scans


def _scan(block: list[Line]) -> Scan:
    labels = Labels()
    for line in block:
        if line.text.startswith("%"):
            label = line.text.split()[0]
            labels.add(label[1:], line.text[len(label) :], line)
    rows = [line for line in block if line.text.startswith("<")]
    crossline, inline, depth, dose = read_points(block[0], rows, 4)
    check_count(labels.number("PNTS"), len(rows), "points", block[-1])
    track = track_of(crossline / 10, inline / 10, depth / 10)
    if track.depth_cm == 0:  # some writers leave a profile's depth to its tag
        track = track._replace(depth_cm=labels.number("DPTH", scale=0.1) or 0.0)
    curve_type = labels.text("TYPE").upper()
    wedged = curve_type.startswith(_WEDGED_TYPES) or bool(labels.number("WDGL"))
    radiation = radiation_named(labels.text("BMTY"))
    if curve_type not in _OPEN_TYPES and not wedged and radiation in (None, "photon"):
        track = track._replace(axis="other")  # under a block or a tray, for example
    return Scan(
        block[0].file,
        block[0].number,
        NAME,
        *track,
        dose,
        field_cm=labels.field("FLSZ", scale=0.1),
        ssd_cm=labels.number("SSD", scale=0.1) or labels.number("SPD"),
        radiation=radiation,
        wedged=wedged,
    )
