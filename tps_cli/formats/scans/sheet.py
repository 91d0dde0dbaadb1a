"""Scans side by side, as in Varian's representative data: notes, a heading row, and a curve a column."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.formats.scans.scan import MAX_MAGNITUDE, Scan, ScanAxis, Track
from tps_cli.formats.scans.words import (
    detector_width_mm,
    medium_named,
    names_fff,
    shaper_named,
    wedge_in_name,
)
from tps_cli.formats.sheets import MAX_TITLE_ROWS, Sheet, length_in_title
from tps_cli.formats.tables import Row, parse_number
from tps_cli.physics.measurements import FieldSize

NAME = "sheets of scans (xlsx or CSV)"

_POSITIONS = re.compile(
    r"(?:(?P<depth>depth)|off.?axis(?: position| distance)?|position|distance)\W*(?P<unit>[cm]m)?\W*", re.I
)
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_FIELD = re.compile(rf"(?<![\d.,]){_NUMBER} ?([cm]m)? ?[x×*] ?{_NUMBER}(?! ?(?:mv|fff)) ?([cm]m)?", re.I)
_DEPTH_DOSES = re.compile(r"depth.?dose|pdd", re.I)
_NO_DOSE_IN_A_TANK = re.compile(r"(?<![a-z])t[mpa]r(?![a-z])|tissue|factors", re.I)
_DIRECTIONS: dict[str, ScanAxis] = {
    "diagonal": "diagonal",
    r"cross.?(?:line|plane)": "x",
    r"in.?(?:line|plane)|longitudinal": "y",
}


def heading_row(sheet: Sheet) -> int | None:
    """The index of the row that names the positions and then the curves."""
    for index, row in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        first, *names = [cell for cell in row.cells if cell]
        if _POSITIONS.fullmatch(first) and names and index + 3 < len(sheet.rows):
            notes = _notes(sheet, index)
            numbered = all(
                parse_number(_first_cell(below)) is not None for below in sheet.rows[index + 1 :][:3]
            )
            if numbered and (_DEPTH_DOSES.search(notes) or any(map(_FIELD.search, (notes, *names)))):
                return index
    return None


def _first_cell(row: Row) -> str:
    return next(filter(None, row.cells))


def _notes(sheet: Sheet, heading: int) -> str:
    rows = (" ".join(filter(None, row.cells)) for row in sheet.rows[:heading])
    return "; ".join(filter(None, (sheet.comments, *rows, sheet.name)))[:2000]


def read(path: Path, sheet: Sheet, heading: int) -> Iterator[Scan]:
    header, notes = sheet.rows[heading], _notes(sheet, heading)
    rows = sheet.rows[heading + 1 :]
    while len([*filter(None, rows[-1].cells)]) == 1 and parse_number(_first_cell(rows[-1])) is None:
        rows = rows[:-1]  # a note under the table
    for column, name in enumerate(header.cells):
        if found := _POSITIONS.fullmatch(name):  # each curve may have positions of its own
            key, positions = column, found
        elif name:
            scan = _stated(Scan(path, header.line, NAME), name, notes, is_depth_dose=bool(positions["depth"]))
            try:
                points = _points(sheet, rows, key, column)
            except InputError as error:
                yield replace(scan, damage=error)
            else:
                scale = 0.1 if (positions["unit"] or "").lower() == "mm" else 1
                if points.size:
                    yield replace(scan, position_cm=points[:, 0] * scale, dose=points[:, 1])


def _points(sheet: Sheet, rows: list[Row], key: int, column: int) -> np.ndarray:
    """Cells beyond a curve's ends are empty."""
    points = []
    for row in rows:
        if column < len(row.cells) and row.cells[column] not in ("", "-"):
            for cell in (row.cells[key], row.cells[column]):
                if (value := parse_number(cell)) is None or abs(value) > MAX_MAGNITUDE:
                    cause = f"{cell[:40]!r} stands where a number should"
                    raise sheet.error(row.line, cause, "Write one there, or remove the row.")
                points.append(value)
    return np.reshape(points, (-1, 2))


def _stated(scan: Scan, name: str, notes: str, *, is_depth_dose: bool) -> Scan:
    """A curve's own name comes before the notes."""
    texts = (name, *notes.split("; "))
    bare = parse_number(name.removesuffix("cm"))  # a side above a depth dose, and a depth above a profile
    track = Track("depth", scan.position_cm)
    if _NO_DOSE_IN_A_TANK.search(notes):
        track = track._replace(axis="other")
    elif not is_depth_dose:
        depths_cm = (length_in_title(name, "depth_cm"), bare, length_in_title(notes, "depth_cm"))
        track = Track(
            _direction(texts), scan.position_cm, next((d for d in depths_cm if d is not None), None)
        )
    detector = next((text for text in texts if text.casefold().startswith("detector")), "")
    return replace(
        scan,
        **track._asdict(),
        title="; ".join(texts),
        field_cm=(bare, bare) if bare and is_depth_dose else next(filter(None, map(_field_cm, texts)), None),
        ssd_cm=length_in_title(name, "ssd_cm") or length_in_title(notes, "ssd_cm"),
        fff=names_fff(*texts),
        wedge=max(
            (wedge_in_name(text) for text in texts), key=lambda wedge: (wedge is not None, bool(wedge))
        ),
        medium=medium_named("air" if re.search(r"(?i)\bin.air\b", notes) else "", detector),
        detector=detector.partition(":")[2].strip(),
        detector_mm=detector_width_mm(detector),
        shaped_by=shaper_named(*texts),
    )


def _direction(texts: tuple[str, ...]) -> ScanAxis:
    """A line about the scanning direction comes before a title, unless that says diagonal."""
    stated = [text for text in texts if re.search(r"(?i)direction|diagonal", text)]
    for text in (texts[0], " ".join(stated), *texts):
        for pattern, axis in _DIRECTIONS.items():
            if re.search(pattern, text, re.IGNORECASE):
                return axis
    return "x"


def _field_cm(text: str) -> FieldSize | None:
    if not (found := _FIELD.search(text)):
        return None
    unit = found[4] or found[2] or ("mm" if re.search(r"[\[(]mm", text) else "cm")
    x, y = (float(found[n].replace(",", ".")) / (10 if unit.lower() == "mm" else 1) for n in (1, 3))
    return x, y
