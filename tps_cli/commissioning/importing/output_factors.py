"""Output factors as clinics keep them: a list or an X-by-Y table, in CSV or in the sheets of an xlsx file."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from tps_cli.commissioning.importing import eclipse_tables
from tps_cli.commissioning.importing.factor_sheet import FactorSheet, StatedFactor
from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.beam_tables import Conditions, read_conditions
from tps_cli.formats.files import decode, read_bytes
from tps_cli.formats.scans.sheet import heading_row
from tps_cli.formats.scans.words import wedge_of_entry
from tps_cli.formats.sheets import (
    MAX_COLUMNS,
    MAX_FILE_BYTES,
    MAX_TITLE_ROWS,
    Sheet,
    is_zip,
    text_sheets,
    worksheets,
)
from tps_cli.formats.tables import Row, Table, column_key, parse_number

MAX_ROWS = 5000

_HEADINGS = {  # matched against a heading's key, less its unit
    "x": r"(field|size|field_size|fs|jaws?|f)?_?x(_jaws?|_size|_field|_field_size)?|width",
    "y": r"(field|size|field_size|fs|jaws?|f)?_?y(_jaws?|_size|_field|_field_size)?|length",
    "side": r"(square_)?(field|size|field_?size|field_side|side|fs)",
    "ssd": r"ssd|spd",
    "depth": r"depth",
    "factor": r"(output_?|total_scatter_|relative_output_|wedge_)?factors?|(relative_)?output|r?of|s_?c_?p"
    r"|wedged_over_open|wf",
    "energy": r"energy(_mv)?",
    "wedge": r"wedge(_angle)?(_deg)?",
}
_AXIS_LETTER = re.compile(r"(?<![a-z\d])(?<!\d )[xy](?![a-z\d])")


def read_factor_sheets(path: Path) -> list[FactorSheet]:
    """The file's lists and tables of factors, each with its `damage` if it has any; none for another file."""
    content = read_bytes(path, MAX_FILE_BYTES)
    if is_zip(content):
        return [found for sheet in worksheets(path, content) if (found := _factors(sheet))]
    for sheet in text_sheets(path, content):
        if found := _factors(sheet):
            *_, previous, last = f"\n{decode(content)}".split("\n")
            if last[:1].isdigit() and last.count(sheet.delimiter) < previous.count(sheet.delimiter):
                cut = sheet.error(sheet.rows[-1].line, "the file is truncated in this row", "Save it again.")
                return [replace(found, damage=found.damage or cut, factors=())]
            return [found]
    return []


def _factors(sheet: Sheet) -> FactorSheet | None:
    if eclipse_tables.is_eclipse_table(sheet):
        is_ours = eclipse_tables.holds_output_factors(sheet)
        return (
            _guarded(eclipse_tables.titled(sheet), partial(eclipse_tables.read, sheet)) if is_ours else None
        )
    rows = sheet.rows
    if heading_row(sheet) is not None or any(
        len(row.cells) > MAX_COLUMNS for row in rows[: 2 * MAX_TITLE_ROWS]
    ):
        return None
    for index, header in enumerate(rows[:MAX_TITLE_ROWS]):
        if (columns := _list_columns(header)) or _is_table_heading(rows, index):
            lines = (" ".join(filter(None, row.cells)) for row in rows[:index])
            title = "; ".join(filter(None, (sheet.comments, *lines)))[:2000]
            heading = header.cells[columns["factor"]] if columns else ""
            return _guarded(
                FactorSheet(sheet.file, sheet.name, title, heading=heading), partial(_read, rows, index)
            )
    return None


def _guarded(sheet: FactorSheet, read: Callable[[FactorSheet], FactorSheet]) -> FactorSheet:
    try:
        return read(sheet)
    except InputError as error:
        return replace(sheet, damage=error)


def _read(rows: list[Row], index: int, sheet: FactorSheet) -> FactorSheet:
    if rows[-1].line > MAX_ROWS:
        raise sheet.error(rows[-1].line, f"there are over {MAX_ROWS} rows", "Keep only the output factors.")
    header = rows[index]
    below = [row for row in rows[index + 1 :] if row.cells != header.cells]
    while below and not any(re.match(r"[\d.,]+( ?[xX×*].*)?$", cell) for cell in below[-1].cells):
        below.pop()  # a note under the table
    if columns := _list_columns(header):
        factors = _read_list(sheet, header, below, columns)
    else:
        factors = _read_table(sheet, header, below, rows[index - 1].cells if index else [])
    if not factors:
        raise sheet.error(header.line, "there are no factors below the headings", "Add the data.")
    return replace(sheet, factors=_in_our_units(sheet, factors))


def _list_columns(header: Row) -> dict[str, int] | None:
    keys = [re.sub(r"_(in_)?[cm]m2?$", "", column_key(cell)) for cell in header.cells]
    if any(re.fullmatch(r"field_(x|y|side)|side|field_size", key) for key in keys):
        keys = [key * (not key.startswith("jaws_")) for key in keys]  # they stand behind a field of leaves
    columns = {
        name: index
        for name, pattern in _HEADINGS.items()
        for index, key in reversed(list(enumerate(keys)))
        if re.fullmatch(pattern, key)
    }
    is_prose = len(list(filter(None, keys))) > len(columns) + 4 and not {"x", "y"} <= set(columns)
    has_field = {"x", "y"} <= set(columns) or "side" in columns
    return columns if "factor" in columns and has_field and not is_prose else None


def _read_list(
    sheet: FactorSheet, header: Row, rows: list[Row], columns: dict[str, int]
) -> list[StatedFactor]:
    if [*map(column_key, header.cells)].count(column_key(sheet.heading)) > 1:
        remedy = "Keep one, or give each beam a sheet or a file of its own."
        raise sheet.error(header.line, f"several columns are named {sheet.heading}", remedy)

    def cell(row: Row, name: str) -> str:
        return row.cells[columns[name]] if columns.get(name, len(row.cells)) < len(row.cells) else ""

    def length_cm(row: Row, name: str, text: str | None = None) -> float:
        in_mm = column_key(header.cells[columns[name]]).endswith("_mm")
        return _number(sheet, row, cell(row, name) if text is None else text) / (10 if in_mm else 1)

    factors, energy = [], ""
    for row, conditions in zip(rows, _conditions(sheet, header, rows, columns), strict=True):
        energy = cell(row, "energy") or energy  # a merged cell stands in its first row alone
        if any(row.cells[len(header.cells) :]):
            remedy = "With decimal commas, separate the values by semicolons."
            raise sheet.error(row.line, "there are more values than headings", remedy)
        if {"x", "y"} <= set(columns):
            x, y = length_cm(row, "x"), length_cm(row, "y")
        else:
            sides = re.split("[xX×*]", cell(row, "side").removesuffix("cm"), maxsplit=1)
            x, y = length_cm(row, "side", sides[0]), length_cm(row, "side", sides[-1])
        ssd, depth = (length_cm(row, name) if name in columns else None for name in ("ssd", "depth"))
        factor = _number(sheet, row, cell(row, "factor"))
        factors.append(StatedFactor((x, y), ssd, depth, factor, energy, row.line, conditions))
    return factors


def _conditions(
    sheet: FactorSheet, header: Row, rows: list[Row], columns: dict[str, int]
) -> list[Conditions]:
    """A beam folder's own files keep their wedges' names, and in others `W45` and `45°` are one wedge."""
    used = {index for name, index in columns.items() if name != "wedge"}
    headings = [
        "wedge" if n == columns.get("wedge") else cell * (n not in used)
        for n, cell in enumerate(header.cells)
    ]
    padded = [Row(row.line, row.cells + [""] * len(headings)) for row in rows]
    stated = read_conditions(Table(sheet.file, headings, padded, ","))
    if "field_x_cm" in header.cells:
        return stated
    return [own._replace(wedge=own.wedge and (wedge_of_entry(own.wedge) or own.wedge)) for own in stated]


def _sizes_across(header: Row) -> dict[int, float]:
    """The numbers that end the row, by their columns."""
    numbers = {index: parse_number(cell) for index, cell in enumerate(header.cells) if cell}
    last_text = max((index for index, number in numbers.items() if number is None), default=0)
    return {index: number for index, number in numbers.items() if index > last_text and number is not None}


def _is_table_heading(rows: list[Row], index: int) -> bool:
    """Sizes in order along a row, and below them rows that start with a size.

    A row of readings is none, though it may look so: it has a position before it or its like above it.
    """
    across = _sizes_across(rows[index])
    sizes = list(across.values())
    if len(sizes) < 2 or len(rows) < index + 3 or min(sizes) <= 0 or max(sizes) < 5:
        return False
    margin = min(across) - 1
    down = [
        parse_number(r.cells[margin]) if len(r.cells) > margin else None for r in rows[index + 1 : index + 3]
    ]
    corner = rows[index].cells[margin]
    is_under_its_like = (
        index > 0 and len(rows[index - 1].cells) > max(across) and all(rows[index - 1].cells[margin:])
    )
    if any(parse_number(cell) is not None for cell in rows[index].cells[:margin]) or (
        parse_number(corner) == 0 and is_under_its_like
    ):
        return False
    in_order = sizes in (sorted(sizes), sorted(sizes, reverse=True))
    return in_order and any(down) and not parse_number(corner) and "depth" not in corner.casefold()


def _read_table(sheet: FactorSheet, header: Row, rows: list[Row], above: list[str]) -> list[StatedFactor]:
    across = _sizes_across(header)
    margin = min(across) - 1
    # The sides are named in the corner, rows first, or else beside the rows and above the columns.
    beside = (cell for row in (header, *rows) for cell in row.cells[:margin])
    over = (cell for cell in above[margin + 1 :] if _AXIS_LETTER.search(cell.casefold()))
    corner = " ".join([*beside, header.cells[margin], *over]).casefold()
    letters = _AXIS_LETTER.findall(corner)
    only_above = len(letters) == 1 and not _AXIS_LETTER.search(
        " ".join([*header.cells, *rows[0].cells]).casefold()
    )
    x_down = "y across" in corner or (
        letters[:1] == ["y" if only_above else "x"] and "x across" not in corner
    )
    scale = 0.1 if re.search(r"(?<![a-z])mm", corner) else 1
    factors = []
    for row in rows:
        if any(parse_number(cell) is not None for cell in row.cells[:margin]):
            raise sheet.error(
                header.line, f"{header.cells[margin][:40]!r} is no field size", "Give each column its size."
            )
        cells = dict(enumerate(row.cells))
        down = _number(sheet, row, cells.get(margin, ""))
        if any(row.cells[max(across) + 1 :]):
            remedy = (
                "Give each column its field size; with decimal commas, separate the values by semicolons."
            )
            raise sheet.error(row.line, "there are more factors than field sizes", remedy)
        for index, size in across.items():
            if cells.get(index, "") not in ("", "-"):
                x, y = (down, size) if x_down else (size, down)
                factor = _number(sheet, row, cells[index])
                factors.append(StatedFactor((x * scale, y * scale), None, None, factor, "", row.line))
    if len(set(letters)) < 2:
        layout = "Y is taken to run across and X down" if x_down else "X is taken to run across and Y down"
        warn(f"{sheet.file}: {layout}. To settle it, write Y\\X (rows\\columns) or X\\Y into the corner.")
    return factors


def _number(sheet: FactorSheet, row: Row, text: str) -> float:
    if (value := parse_number(text)) is None:
        found = f"{text[:40]!r} is no number" if text else "a value is missing"
        raise sheet.error(row.line, found, "Write a number there, or remove the row.")
    return value


def _in_our_units(sheet: FactorSheet, factors: list[StatedFactor]) -> tuple[StatedFactor, ...]:
    """Convert from mm and per cent where every value shows it, and say so."""
    sides = [side for stated in factors for side in stated.field_cm]
    if min(sides) >= 5 and max(sides) >= 100:
        warn(f"{sheet.file}: the field sizes reach {max(sides):g}, so they are taken as mm.")
        factors = [f._replace(field_cm=(f.field_cm[0] / 10, f.field_cm[1] / 10)) for f in factors]
    if all(stated.factor > 20 for stated in factors) and any(stated.factor == 100 for stated in factors):
        warn(f"{sheet.file}: the reference field reads 100, so the factors are taken as per cent.")
        factors = [stated._replace(factor=stated.factor / 100) for stated in factors]
    return tuple(factors)
