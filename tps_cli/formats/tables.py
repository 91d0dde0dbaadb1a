"""The one reader and writer of tables, for CSV as people and spreadsheets save it."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.formats.files import read_text, write_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:([,.' \xa0\u202f])\d{3})(?:\1\d{3})*(?!\1)[.,]\d+")
_POINT_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_GROUPED_WHOLE = re.compile(r"[+-]?[1-9]\d{0,2}(?:(['\xa0\u202f])\d{3})+")
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([a-zA-Z]+|°)")
_PLAIN_CHARACTERS = re.compile(r"[0-9.eE+-]*")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf(inity)?|∞)|n/?a|null|none|#[\w/]+[!?]?", re.IGNORECASE)
DELIMITERS = (";", "\t", "|", ",", " ")
_UNITS = {name: name for name in ("m", "cm", "mm", "deg", "rad", "kev", "mev", "mu", "gy", "cgy")}
_UNITS |= {"°": "deg", "degree": "deg", "degrees": "deg"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def parse_number(text: str) -> float | None:
    """A finite number written with a decimal point or a decimal comma, or None."""
    text = text.strip().replace("−", "-")
    if grouped := _GROUPED.fullmatch(text) or _GROUPED_WHOLE.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def column_key(heading: str) -> str:
    """`Depth (cm)` and `depth_cm` name one column."""
    return re.sub(r"[\W_]+", "_", heading.casefold()).strip("_")


def _unit(text: str) -> str | None:
    return _UNITS.get(text.strip("()[] ").casefold())


def _unit_of_column(heading: str) -> str | None:
    return _unit(column_key(heading).rpartition("_")[2])


@dataclass(frozen=True)
class Table:
    path: Path
    headings: list[str]  # as written
    rows: list[Row]  # each as long as the headings
    delimiter: str

    def has(self, column: str) -> bool:
        return column in map(column_key, self.headings)

    def error(self, row: int, cause: str, remedy: str = "") -> InputError:
        return InputError(cause, remedy, file=self.path, line=self.rows[row].line)

    def only(self, chosen: Iterable[bool]) -> "Table":
        """Less the other rows."""
        return replace(self, rows=list(compress(self.rows, chosen)))

    def text(self, column: str | int) -> list[str]:
        index = column if isinstance(column, int) else [*map(column_key, self.headings)].index(column)
        return [row.cells[index] for row in self.rows]

    def numbers(self, column: str | int, low: float = -math.inf, high: float = math.inf) -> np.ndarray:
        """A column of finite numbers from `low` to `high`; anything else is refused by its line."""
        name = self.headings[column] if isinstance(column, int) else column
        cells = self.text(column)
        values = self._plain_numbers(cells)
        if values is not None and (np.isfinite(values) & (low <= values) & (values <= high)).all():
            return values
        values = np.empty(len(self.rows))
        for row, cell in enumerate(cells):
            value = self._number(row, name, cell)
            if not low <= value <= high:
                allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
                raise self.error(
                    row, f"{name} is {cell}", f"It must be {allowed}: check the value and its unit."
                )
            values[row] = value
        return values

    def readings(self, column: int) -> np.ma.MaskedArray:
        """A column of measurements: an empty cell is masked, and `NaN`, `#N/A` and their like are NaN."""
        cells = self.text(column)
        if (plain := self._plain_numbers(cells)) is not None:
            return np.ma.MaskedArray(plain)
        is_number = np.array([bool(cell) and not _NOT_FINITE.fullmatch(cell) for cell in cells])
        values = np.full(len(cells), np.nan)
        for row in np.flatnonzero(is_number):
            values[row] = self._number(int(row), self.headings[column], cells[row])
        return np.ma.MaskedArray(values, [not cell for cell in cells])

    def _plain_numbers(self, cells: list[str]) -> np.ndarray | None:
        """All at once, if no cell needs a closer look."""
        if _PLAIN_CHARACTERS.fullmatch("".join(cells)) and not self._has_commas:
            with suppress(ValueError):
                return np.array(cells, float)
        return None

    def _number(self, row: int, name: str, cell: str) -> float:
        value = parse_number(cell)
        if value is None and (parts := _WITH_UNIT.fullmatch(cell)) and self._agrees(row, name, parts[2]):
            cell, value = parts[1], parse_number(parts[1])
        if value is None:
            found = f"is {cell[:40]!r}, which is no number" if cell else "is empty"
            raise self.error(row, f"{name} {found}", "Write a number there, or remove the row.")
        if _MAYBE_THOUSANDS.fullmatch(cell) and not self._has_decimal_commas:
            raise self.error(
                row, f"the comma in {cell!r} may mark decimals or thousands", "Write it with no comma."
            )
        if _POINT_MAYBE_THOUSANDS.fullmatch(cell) and self._has_commas:
            raise self.error(
                row,
                f"other numbers have commas, so the point in {cell!r} may mark decimals or thousands",
                "Use one decimal mark throughout, and no mark for thousands.",
            )
        return value

    def _agrees(self, row: int, heading: str, text: str) -> bool:
        """Whether `text` is the unit that the heading names. Another unit is refused, never converted."""
        stated, wanted = _unit(text), _unit_of_column(heading)
        if stated and wanted and stated != wanted:
            raise self.error(row, f"{heading} is given in {text}", "Convert it to the unit in its heading.")
        return stated is not None and stated == wanted

    def without_units_row(self) -> "Table":
        """Less a first row that holds no digit and repeats the headings' units."""
        cells = self.rows[0].cells
        if len(self.rows) == 1 or re.search(r"\d", "".join(cells)):
            return self
        agreeing = [self._agrees(0, *pair) for pair in zip(self.headings, cells, strict=True)]
        return replace(self, rows=self.rows[1:]) if any(agreeing) else self

    @cached_property
    def _numbers_with_commas(self) -> list[str]:
        cells = (cell for row in self.rows for cell in row.cells if "," in cell)
        bare = (parts[1] if (parts := _WITH_UNIT.fullmatch(cell)) else cell for cell in cells)
        return [cell for cell in bare if parse_number(cell) is not None]

    @cached_property
    def _has_commas(self) -> bool:
        """Whether any number ends in a comma and digits."""
        return any("." not in cell.rpartition(",")[2] for cell in self._numbers_with_commas)

    @cached_property
    def _has_decimal_commas(self) -> bool:
        cells = [cell for row in self.rows for cell in row.cells if parse_number(cell) is not None]
        if any("." in cell.rpartition(",")[2] for cell in cells):
            return False
        return self.delimiter == ";" or not all(map(_MAYBE_THOUSANDS.fullmatch, self._numbers_with_commas))


def split_rows(text: str, delimiter: str, path: Path) -> list[Row]:
    """The rows that hold something, trimmed. Lines that start with # are comments."""
    lines = ["" if line.lstrip().startswith("#") else line for line in text.split("\n")]
    reader = csv.reader(
        (line.strip(" ") + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True
    )
    rows, line = [], 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"this is no table ({error})", "Save it as CSV.", file=path, line=line) from None
    return rows


def read_table(path: Path, required: Sequence[str], text: str | None = None) -> Table:
    """Read the table whose heading row holds the `required` columns, in any order, below any title."""
    text = _read_samples(path, text)
    header = ",".join(required)
    if not text.strip():
        raise InputError(
            "the file is empty", f"It needs the heading row {header} and data.", file=path, line=1
        )
    text = with_heading_row(text, required)
    closest: tuple[list[str], int] = (list(required), 1)
    for delimiter in DELIMITERS:
        if delimiter not in text and len(required) > 1:
            continue
        rows = split_rows(text, delimiter, path)
        for index, row in enumerate(rows[:100]):
            missing = [column for column in required if column not in map(column_key, row.cells)]
            if not missing:
                return _table_below(path, row, rows[index + 1 :], delimiter, required)
            if len(missing) < len(closest[0]):
                closest = (missing, row.line)
    raise InputError(
        f"there is no column {', '.join(closest[0])}",
        f"The heading row needs {header}.",
        file=path,
        line=closest[1],
    )


def _read_samples(path: Path, text: str | None = None) -> str:
    """The text of a table in which a row must not pass for a comment because a formula failed."""
    text = read_text(path) if text is None else text
    if found := re.search(r"(?m)^#(N/A|[A-Z]+(/0)?[!?])(?=[,;\t]|$)", text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"{found[0]} is no number", "Write one there, or remove the row.", file=path, line=line
        )
    return text


def with_heading_row(text: str, names: Sequence[str]) -> str:
    """The headings may stand in a comment, as numpy.savetxt writes them, or behind a first one of `#`."""
    named = f"(?:{'|'.join(names).replace('_', '[ _(/[]+')})"
    if re.search(rf"(?im)^(?![ \t]*#).*{named}", text):
        return text
    comments = [*re.finditer(rf"(?im)^# ?(?=(?:.*[,;\t])? *{named}[)\]]?(?:[,;\t ]|$))", text)]
    return text[: comments[-1].start()] + text[comments[-1].end() :] if comments else text


def _require_full_rows(path: Path, header: Row, rows: list[Row]) -> None:
    """Between spaces an empty cell leaves no trace, and the values after it would change columns."""
    if short := next((row for row in rows if len(row.cells) < len(header.cells)), None):
        cause = f"{len(short.cells)} values stand under {len(header.cells)} headings, all parted by spaces"
        raise InputError(cause, "Part them by commas or tabs.", file=path, line=short.line)


def read_keyed_table(path: Path, keys: Sequence[str], remedy: str = "") -> tuple[Table, int]:
    """Read a table of freely named columns, and find the one that has any of the names in `keys`."""
    text = with_heading_row(_read_samples(path), keys)
    for delimiter in filter(text.__contains__, DELIMITERS):
        try:
            rows = split_rows(text, delimiter, path)
        except InputError:  # split at the wrong delimiter, a wide row is one overlong cell
            continue
        for index, row in enumerate(rows[:100]):
            found = [column_key(cell) for cell in row.cells]
            if (key := next((key for key in keys if key in found), None)) and len(found) > 1:
                if delimiter == " ":
                    _require_full_rows(path, row, rows[index + 1 :])
                return _table_below(path, row, rows[index + 1 :], delimiter, [key]), found.index(key)
    raise InputError(
        f"there is no column {keys[0]} with data beside it" if text.strip() else "the file is empty",
        remedy or f"The heading row needs {keys[0]}, then a name for each further column.",
        file=path,
        line=1,
    )


def read_matrix(path: Path) -> np.ndarray:
    """Read a table of finite numbers that has no heading row, as [row, column]."""
    text = _read_samples(path)
    body = re.sub(r"(?m)^\s*#.*", "", text)
    delimiter = next(filter(body.__contains__, DELIMITERS), ",")
    rows = split_rows(text, delimiter, path)
    if not rows:
        raise InputError("the file is empty", "It needs rows of numbers.", file=path, line=1)
    header = Row(1, [f"column {column + 1}" for column in range(len(rows[0].cells))])
    table = _table_below(path, header, rows, delimiter, [])
    return np.column_stack([table.numbers(column) for column in range(len(header.cells))])


def _table_below(path: Path, header: Row, rows: list[Row], delimiter: str, required: Sequence[str]) -> Table:
    keys = [column_key(cell) for cell in header.cells]
    for column in required:
        if keys.count(column) > 1:
            raise InputError(f"two columns are named {column}", "Keep one.", file=path, line=header.line)
    rows = [row for row in rows if row.cells != header.cells]  # files joined end to end repeat it
    if not rows:
        raise InputError("there are no rows below the heading", "Add the data.", file=path, line=header.line)
    for row in rows:
        if len(row.cells) > len(keys):
            raise InputError(
                f"{len(row.cells)} values stand under {len(keys)} headings",
                "Remove the extra ones; with decimal commas, separate the values by semicolons.",
                file=path,
                line=row.line,
            )
        row.cells.extend([""] * (len(keys) - len(row.cells)))
    return Table(path, header.cells, rows, delimiter).without_units_row()


def as_text(cell: str) -> str:
    """A cell that would pass for a formula or a comment gets a leading apostrophe."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@", "#")) else cell


def format_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> object:
        if isinstance(value, str):
            return as_text(value)
        return f"{value:.10g}" if isinstance(value, float | np.floating) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (headings, *rows))
    return text.getvalue()


def write_table(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_text(path, format_table(headings, rows))
