"""IBA OmniPro text, versions 6 to 8: label-tab-value lines, then a table of inline, crossline and depth."""

import math
import re
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from tps_cli.formats.scans.scan import Scan, Track, radiation_named, track_of
from tps_cli.formats.scans.text import (
    Labels,
    Line,
    check_count,
    check_open_end,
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
from tps_cli.formats.tables import parse_number

NAME = "IBA OmniPro text"
SIGNATURE = r"\A\s*(?:Clinic:|Measurement time:)|^Rad(?:iation)? [Dd]evice:?[\t ]"

_CM_PER_UNIT = {"mm": 0.1, "cm": 1.0}
_UNIT = re.compile(r"\[(mm|cm)[^\]]{0,9}\]|(?<![a-z])(mm|cm)$")
# A label ends at a tab, a colon or a gap. Where single spaces stand for the tabs, the known ones end anyway.
_LABEL = re.compile(
    r"(?:Rad(?:iation)? [Dd]evice|Energy|Gantry|Collimator)(?= [^A-Za-z\[(]| (?<=ice ))|.*?(?=\t|:|  |$)"
)
_COORDINATES = ("inline", "crossline", "depth")
_DEVICE = ("Radiation device", "Rad Device")
_ENERGY = ("Energy", "Radiation type and energy")


class _Header(Labels):
    """Labels without their brackets, and the unit of each."""

    def __init__(self) -> None:
        super().__init__()
        self._units: dict[int, float] = {}

    def read(self, line: Line) -> None:
        label = found[0] if (found := _LABEL.match(line.text)) else ""
        value = line.text[len(label) :].lstrip(": \t")
        self.add(re.split(r"[\[(]", label)[0], value, line)
        if unit := _UNIT.search(label) or _UNIT.search(value):
            self._units[line.number] = _CM_PER_UNIT[unit[1] or unit[2]]

    def cm_per_unit(self, line: Line) -> float:
        if line.number not in self._units:
            raise line.error("this length has no unit of mm or cm")
        return self._units[line.number]

    def lengths_cm(self, label: str, count: int) -> list[float] | None:
        line = self.line(label)
        return self.numbers(label, count=count, scale=self.cm_per_unit(line)) if line else None


def read(path: Path, text: str) -> Iterator[Scan]:
    lines = lines_of(path, text)
    scan = None
    header, counted = _Header(), False
    above: list[Line] = []  # the lines since the last table
    for is_numeric, group in groupby(lines, _is_row):
        run = list(group)
        table = next((line for line in above[-2:] if line.text.startswith("Points [")), None)
        if is_numeric and table:
            if any(line.text.casefold().startswith(tuple(map(str.casefold, _DEVICE))) for line in above):
                header = _Header()  # otherwise the curve shares the beam of the one before
            header.add("Number Of Points", "", table)
            for line in above:
                header.read(line)
            points = partial(_points, header, table, run, _headings(above[-1]))
            yield (scan := with_points(_scan(header, above[0]), points))
            counted, above = bool(header.line("Number Of Points")), []
        elif is_numeric and len(run) > 2:
            raise run[0].error("these points stand below no `Points [unit]` line")
        else:
            above += run
    if not scan or any(not line.text.startswith("Scan Angle") for line in above):
        raise lines[-1].cut_short("its table of points")
    if not above and not counted:
        check_open_end(scan, text, lines, ends_in_empty_line=True)


def _is_row(line: Line) -> bool:
    """A row with one damaged value still counts, so that it is refused by its own line."""
    numeric = [parse_number(word) is not None for word in line.text.split()[:4]]
    return numeric[0] or numeric[1:] == [True] * 3


def _headings(line: Line) -> list[str]:
    """Of the table below this line: the coordinates as it orders them, then the readings."""
    text = re.sub(r"^points \[.*?\]:?", "", line.text.casefold()).strip()
    names = [name.strip() for name in text.split("\t")] if "\t" in text else text.split()[:4]
    return names if sorted(names[:3]) == sorted(_COORDINATES) else list(_COORDINATES)


def _points(header: _Header, table: Line, rows: list[Line], headings: list[str]) -> tuple[Track, np.ndarray]:
    points = read_points(table, rows, max(len(headings), 4))
    check_count(header.number("Number Of Points"), len(rows), "points", rows[-1])
    inline, crossline, depth = points[[*map(headings.index, _COORDINATES)]] * header.cm_per_unit(table)
    track = track_of(crossline, inline, depth)
    if re.search(r"T[MP]R", header.text("CurveType", "Scan type")):
        track = track._replace(axis="other")
    return track, points[3]


def _scan(header: _Header, start: Line) -> Scan:
    distances: dict[str, float] = {}
    for label in ("SSD", "SAD", "SSD, SAD", "SAD, SSD"):
        names = label.split(", ")
        distances.update(zip(names, header.lengths_cm(label, len(names)) or (), strict=False))
    sides, offset_cm = header.lengths_cm("Field size", 2), 0.0
    x, y = (header.lengths_cm(f"Field position {axis}", 2) for axis in ("crossline", "inline"))
    if x and y:
        sides = [round(abs(high - low), 6) for low, high in (x, y)]
        offset_cm = math.hypot(sum(x), sum(y)) / 2
    energy, machine = header.text(*_ENERGY), header.text(*_DEVICE)
    named = re.search(r"photon|electron|proton|cobalt", energy, re.IGNORECASE)
    remarks = header.text("Measurement comment"), header.text("Setup comment")
    detector = header.text("Field detector", "Detector Type")
    radius = re.search(r"Radius: ?(\d+[.,]?\d*) ?([cm]m)", detector)
    radius_mm = (parse_number(radius[1]) or 0) * 10 * _CM_PER_UNIT[radius[2]] if radius else None
    return Scan(
        start.file,
        start.number,
        NAME,
        field_cm=(sides[0], sides[1]) if sides else None,
        field_offset_cm=offset_cm,
        ssd_cm=distances.get("SSD"),
        sad_cm=distances.get("SAD"),
        radiation=radiation_named(named[0] if named else "electron" if "MeV" in energy else "photon"),
        energy=header.number(*_ENERGY),
        fff=names_fff(energy, machine, *remarks),
        wedge=wedge_of_entry(header.text("Wedge")),
        medium=medium_named(
            header.text("Medium", "Measurement medium"), header.text("Measurement device"), detector
        ),
        gantry_deg=header.number("Gantry", "Gantry angle"),
        collimator_deg=header.number("Collimator", "Collimator angle"),
        machine=machine,
        detector=re.split(r"\t|  ", detector)[0].strip(),
        detector_mm=detector_width_mm(detector, radius_mm),
        shaped_by=shaper_named(*remarks),
    )
