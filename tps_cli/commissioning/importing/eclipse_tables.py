"""Eclipse's tables of output factors: X across with no corner cell, and Y down.

The setup stands in %tags and in mm, or in older files in a first line that gives the energy, the wedge's
angle, the source's distances from the phantom and the detector in cm, the reference field and the unit.
"""

import re
from dataclasses import replace

from tps_cli.commissioning.importing.factor_sheet import FactorSheet, StatedFactor
from tps_cli.formats.scans.words import wedge_in_name
from tps_cli.formats.sheets import Sheet
from tps_cli.formats.tables import Row, parse_number

_UNITS = re.compile(r"c?gy/mu|mu/c?gy", re.IGNORECASE)
_OUTPUT_FACTORS = ("", "outputfactortable")


def is_eclipse_table(sheet: Sheet) -> bool:
    return sheet.delimiter == "," and bool(
        _old_heading(sheet) or "sourcephantomdistance" in _tags(sheet) or _tags(sheet).get("type")
    )


def holds_output_factors(sheet: Sheet) -> bool:
    return _tags(sheet).get("type", "").casefold() in _OUTPUT_FACTORS


def _old_heading(sheet: Sheet) -> list[float] | None:
    cells = sheet.rows[0].cells
    numbers = [number for number in map(parse_number, cells[1:6]) if number is not None]
    return numbers if len(cells) == 7 and len(numbers) == 5 and _UNITS.fullmatch(cells[6]) else None


def _tags(sheet: Sheet) -> dict[str, str]:
    found = (re.match(r"%(\w+)\s*(.*)", row.cells[0]) for row in sheet.rows[:100])
    return {match[1].casefold(): match[2] for match in found if match}


def titled(sheet: Sheet) -> FactorSheet:
    """With what the header says of the beam, in the words of any other title."""
    tags, words = _tags(sheet), [sheet.comments]
    if old := _old_heading(sheet):
        words += [sheet.rows[0].cells[0], f"wedge {old[0]:g}" * bool(old[0])]
    if energy := parse_number(tags.get("energy", "")):
        words.insert(0, f"{energy:g} MV")
    if "wdgl" in tags and not wedge_in_name(sheet.comments):
        words.append(f"wedge {tags['wdgl']}")
    if tags.get("bmty", "").upper().startswith("ELE"):
        words.append("electrons")
    return FactorSheet(sheet.file, title="; ".join(filter(None, words)), heading="total output")


def read(sheet: Sheet, stated: FactorSheet) -> FactorSheet:
    tags, old = _tags(sheet), _old_heading(sheet)
    rows = [row for row in sheet.rows[bool(old) :] if not row.cells[0].startswith(("%", "$"))]
    if len(rows) < 2:
        raise sheet.error(sheet.rows[-1].line, "the table has no factors", "Export it again.")
    lengths_mm = (parse_number(tags.get(tag, "")) for tag in ("sourcephantomdistance", "detectordepth"))
    ssd_cm, depth_cm = (old[1], round(old[2] - old[1], 6)) if old else (mm and mm / 10 for mm in lengths_mm)
    across, factors = [size for size in _numbers(sheet, rows[0]) if size], []
    for row in rows[1:]:
        down, *values = _numbers(sheet, row)
        if len(values) > len(across) or not down:
            raise sheet.error(row.line, "this row does not fit the field sizes", "Export the table again.")
        pairs = zip(across, values, strict=False)
        factors += [
            StatedFactor((x, down), ssd_cm, depth_cm, value, "", row.line) for x, value in pairs if value
        ]
    if old and sheet.rows[0].cells[6].casefold().startswith("mu"):
        factors = [factor._replace(factor=1 / factor.factor) for factor in factors]
    # An open field's table may hold doses. A wedge's is scaled later, where its level is the wedge factor.
    reference = next((f.factor for f in factors if f.field_cm == (10, 10)), 1.0)
    if stated.wedge is None or not 0.05 < reference < 2:
        factors = [factor._replace(factor=factor.factor / reference) for factor in factors]
    return replace(stated, factors=tuple(factors))


def _numbers(sheet: Sheet, row: Row) -> list[float]:
    """Zero stands for a field that was not measured."""
    numbers = [parse_number(cell or "0") for cell in row.cells]
    if None in numbers:
        cause = f"{row.cells[numbers.index(None)][:40]!r} is no number"
        raise sheet.error(row.line, cause, "Write one there, or export the table again.")
    return [number or 0.0 for number in numbers]
