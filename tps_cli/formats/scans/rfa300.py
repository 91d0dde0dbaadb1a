"""IBA RFA300 ASCII: %tags, and points of inline, crossline, depth and dose, in mm."""

from pathlib import Path

from tps_cli.formats.scans.scan import Scan, names_fff, radiation_named, track_of
from tps_cli.formats.scans.text import Labels, Line, check_count, lines_of, read_points

NAME = "IBA RFA300 ASCII"
SIGNATURE = r"\A(?:\s*#.*\n)*+\s*:MSR"

_WEDGED_MEASUREMENTS = (5, 6)
_SHAPED_FIELDS = (0, 2)  # circular and irregular


def read(path: Path, text: str) -> list[Scan]:
    lines = lines_of(path, text, comment="#")
    if not lines[-1].text.startswith(":EOF"):
        raise lines[-1].cut_short(":EOF")
    scans, announced = [], 0.0
    block: list[Line] = []
    for line in lines:
        if line.text.startswith(":MSR"):
            announced += line.value(line.text[4:])
        elif line.text.startswith(":EOM"):
            scans.append(_scan([*block, line]))
            block = []
        elif line.text.startswith(":EOF") and block:
            raise line.error("the last curve has no :EOM")
        elif not line.text.startswith(":"):
            block.append(line)
    check_count(announced, len(scans), "curves", lines[-1])
    return scans


def _scan(block: list[Line]) -> Scan:
    labels = Labels()
    for line in block:
        if line.text.startswith("%"):
            labels.add(line.text[1:4], line.text[4:], line)
    rows = [line for line in block if line.text.startswith("=")]
    inline, crossline, depth, dose = read_points(block[0], rows, 4)
    check_count(labels.number("PTS"), len(rows), "points", block[-1])
    beam = labels.text("BMT").split()
    return Scan(
        block[0].file,
        block[0].number,
        NAME,
        *track_of(crossline / 10, inline / 10, depth / 10),
        dose,
        field_cm=labels.field("FSZ", scale=0.1),
        ssd_cm=labels.number("SSD", scale=0.1),
        radiation=radiation_named(beam[0]) if beam else None,
        energy=labels.number("BMT") if len(beam) > 1 else None,
        fff=names_fff(*beam, *(line.text for line in block if line.text.startswith("!"))),
        wedged=bool(labels.number("WEG")) or labels.number("MEA") in _WEDGED_MEASUREMENTS,
        shaped=labels.number("FSH") in _SHAPED_FIELDS,
        gantry_deg=labels.number("GPO"),
        collimator_deg=labels.number("CPO"),
    )
