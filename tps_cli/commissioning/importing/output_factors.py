"""Output factors as clinics keep them: a list or an X-by-Y table, in CSV or in the sheets of an xlsx file."""

import io
import re
import warnings
import zipfile
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.files import decode, read_bytes
from tps_cli.formats.tables import DELIMITERS, Row, column_key, parse_number, split_rows
from tps_cli.physics.measurements import LIMITS, OutputFactor

MAX_FILE_BYTES = 20_000_000
MAX_ROWS, MAX_COLUMNS = 5000, 100
_MAX_TITLE_ROWS = 40

_HEADINGS = {  # matched against a heading's key, less its unit
    "x": r"(field|size|field_size|fs|jaws?|f)?_?x(_jaws?|_size|_field|_field_size)?|width",
    "y": r"(field|size|field_size|fs|jaws?|f)?_?y(_jaws?|_size|_field|_field_size)?|length",
    "side": r"(square_)?(field|size|field_?size|field_side|side|fs)",
    "ssd": r"ssd|spd",
    "depth": r"depth",
    "factor": r"(output_?|total_scatter_|relative_output_)?factors?|(relative_)?output|r?of|s_?c_?p",
    "energy": r"energy(_mv)?",
}
_IN_TITLE = {
    "ssd_cm": r"\b(?:ssd|spd|source\W+(?:to\W+)?(?:surface|phantom)\W+distance)",
    "depth_cm": r"\bdepth",
}
_LENGTH = r"(?<![\d.])(?P<value>\d++(?:[.,]\d++)?+)"
_OF_ANOTHER_KIND = r" ?(?:cm ?)?[x×*] ?\d|x\b| ?(?:mv|fff|mu)\b|[-/.]\d"  # a field size, an energy or a date
_NOT_OPEN_PHOTONS = re.compile(
    r"(?<!no.)(?<!non.)(?<!un)(?<!without.)wedge(?!\W*(?:no|open|0))|electron|\dmev|\bmev|in.air", re.I
)
_SCATTER = {
    "total": re.compile(r"(?<![a-z])s.?c\W?p(?![a-z])|total", re.I),
    "collimator": re.compile(r"(?<![a-z])sc(?![a-z])|(?:collimator|head).scatter", re.I),
    "phantom": re.compile(r"(?<![a-z])sp(?![a-z])|phantom.scatter", re.I),
}


class StatedFactor(NamedTuple):
    field_cm: tuple[float, float]
    ssd_cm: float | None
    depth_cm: float | None
    factor: float
    energy: str  # as written, if the row states one
    line: int


@dataclass(frozen=True)
class FactorSheet:
    file: Path
    name: str  # of the worksheet, else empty
    title: str  # the text above the headings
    factors: tuple[StatedFactor, ...]
    heading: str = ""  # of a list's factors

    @property
    def is_open_photon_beam(self) -> bool:
        """Whether nothing says that these are other factors than the total scatter of open photon fields."""
        name = (self.name or self.file.stem).replace("_", " ")
        if any(_NOT_OPEN_PHOTONS.search(text) for text in (name, self.title)):
            return False
        for text in (self.heading.replace("_", " "), self.title, name):  # the nearest to the numbers decides
            if kinds := [kind for kind, pattern in _SCATTER.items() if pattern.search(text)]:
                return kinds not in (["collimator"], ["phantom"])
        return True

    def error(self, line: int, cause: str, remedy: str) -> InputError:
        place = f"in the sheet {self.name!r}, " if self.name else ""
        return InputError(place + cause, remedy, file=self.file, line=line)

    def completed(self, stated: StatedFactor, ssd_cm: float | None, depth_cm: float | None) -> OutputFactor:
        """The factor with the SSD and depth of its row, else those given, else those of the title."""
        setup = []
        for name, own, given in (("ssd_cm", stated.ssd_cm, ssd_cm), ("depth_cm", stated.depth_cm, depth_cm)):
            known = [value for value in (own, given, _in_title(self.title, name)) if value is not None]
            if not known:
                raise self.error(
                    stated.line,
                    "the output factors do not say at which SSD and depth they were measured",
                    "Give both, as in `factor_ssd_cm=90` `factor_depth_cm=10`.",
                )
            setup.append(known[0])
        values = (*stated.field_cm, *setup, stated.factor)
        for name, value in zip(
            ("field_x_cm", "field_y_cm", "ssd_cm", "depth_cm", "factor"), values, strict=True
        ):
            if not LIMITS[name].holds(value):
                raise self.error(stated.line, f"{name} is {value:g}", LIMITS[name].remedy)
        return OutputFactor(stated.field_cm, setup[0], setup[1], stated.factor)


@lru_cache
def _in_title(title: str, name: str) -> float | None:
    """In cm, from `SSD 90` or else `90 cm SSD`. A title that gives several values gives none."""
    label = _IN_TITLE[name]
    for pattern in (
        rf"{label}[\W_]{{0,4}}(?:mm|cm)?\W{{0,6}}{_LENGTH}(?!{_OF_ANOTHER_KIND}) ?(?:mm|cm)?",
        rf"(?<![x×*])(?<![x×*] ){_LENGTH} ?(?:mm|cm) {label}",
    ):
        found = {
            float(match["value"].replace(",", ".")) / (10 if "mm" in match[0] else 1)
            for match in re.finditer(pattern, title.casefold())
        }
        if possible := set(filter(LIMITS[name].holds, found)):
            return possible.pop() if len(possible) == 1 else None
    return None


def read_factor_sheets(path: Path) -> list[FactorSheet]:
    """The file's lists and tables of output factors; none if it holds something else."""
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith(b"PK\x03\x04"):
        found = (_factors(FactorSheet(path, name, "", ()), rows) for name, rows in _worksheets(path, content))
        return [sheet for sheet in found if sheet]
    text = decode(content)
    if "\0" in text:
        return []
    comments = " ".join(re.findall(r"(?m)^ *#.*", text[:5000]))
    for delimiter in DELIMITERS:
        try:
            rows = split_rows(text, delimiter, path) if delimiter in text else []
        except InputError:
            continue
        if delimiter == " " and not any(_is_all_numbers(row) for row in rows):
            continue  # prose
        if sheet := _factors(FactorSheet(path, "", comments, ()), rows):
            *_, previous, last = text.split("\n")
            if last.strip() and last.count(delimiter) < previous.count(delimiter) and last[0].isdigit():
                raise sheet.error(rows[-1].line, "the file is truncated in this row", "Save it again.")
            return [sheet]
    return []


def _is_all_numbers(row: Row) -> bool:
    return len(row.cells) > 1 and all(parse_number(cell) is not None for cell in row.cells)


def _worksheets(path: Path, content: bytes) -> list[tuple[str, list[Row]]]:
    from openpyxl import load_workbook

    sheets = []
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                return []
            if sum(entry.file_size for entry in archive.infolist()) > 10 * MAX_FILE_BYTES:
                raise ValueError(f"it unpacks to more than {10 * MAX_FILE_BYTES / 1e6:g} MB")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we do not read
            for sheet in load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                values = islice(sheet.iter_rows(max_col=MAX_COLUMNS, values_only=True), MAX_ROWS + 1)
                cells = (["" if value is None else str(value).strip() for value in row] for row in values)
                sheets.append((sheet.title, [Row(n, row) for n, row in enumerate(cells, 1) if any(row)]))
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"this workbook is truncated or damaged ({error})", "Save it again, as xlsx or CSV.", file=path
        ) from None
    return sheets


def _factors(sheet: FactorSheet, rows: list[Row]) -> FactorSheet | None:
    width = max((len(row.cells) for row in rows[: 2 * _MAX_TITLE_ROWS]), default=0)
    for index, header in enumerate(rows[:_MAX_TITLE_ROWS]):
        if width > MAX_COLUMNS or not (_list_columns(header) or _is_table_heading(rows[index : index + 3])):
            continue
        if rows[-1].line > MAX_ROWS:
            raise sheet.error(
                rows[-1].line, f"there are over {MAX_ROWS} rows", "Keep only the output factors."
            )
        title = " ".join([sheet.title, *(cell for row in rows[:index] for cell in row.cells if cell)])
        sheet = replace(sheet, title=title.strip()[:2000])
        below = [row for row in rows[index + 1 :] if row.cells != header.cells]
        while below and not any(re.match(r"[\d.,]+( ?[xX×*].*)?$", cell) for cell in below[-1].cells):
            below.pop()  # a note under the table
        if columns := _list_columns(header):
            sheet = replace(sheet, heading=header.cells[columns["factor"]])
        factors = _read_list(sheet, header, below, columns) if columns else _read_table(sheet, header, below)
        if not factors:
            raise sheet.error(header.line, "there are no factors below the headings", "Add the data.")
        return replace(sheet, factors=_in_our_units(sheet, factors))
    return None


def _list_columns(header: Row) -> dict[str, int] | None:
    keys = [re.sub(r"_(in_)?[cm]m2?$", "", column_key(cell)) for cell in header.cells]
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
    for row in rows:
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
        factors.append(StatedFactor((x, y), ssd, depth, factor, energy, row.line))
    return factors


def _sizes_across(header: Row) -> dict[int, float]:
    """The numbers that end the row, by their columns."""
    numbers = {index: parse_number(cell) for index, cell in enumerate(header.cells) if cell}
    last_text = max((index for index, number in numbers.items() if number is None), default=0)
    return {index: number for index, number in numbers.items() if index > last_text and number is not None}


def _is_table_heading(rows: list[Row]) -> bool:
    """Sizes in order along a row, and below them rows that start with a size."""
    across = _sizes_across(rows[0])
    sizes = list(across.values())
    if len(sizes) < 2 or len(rows) < 3 or min(sizes) <= 0 or max(sizes) < 5:
        return False
    margin = min(across) - 1
    down = [parse_number(row.cells[margin]) if len(row.cells) > margin else None for row in rows[1:]]
    corner = rows[0].cells[margin]
    in_order = sizes in (sorted(sizes), sorted(sizes, reverse=True))
    return in_order and any(down) and not parse_number(corner) and "depth" not in corner.casefold()


def _read_table(sheet: FactorSheet, header: Row, rows: list[Row]) -> list[StatedFactor]:
    across = _sizes_across(header)
    margin = min(across) - 1
    corner = header.cells[margin].casefold()
    letters = re.findall(r"(?<![a-z])[xy](?![a-z])", corner)
    x_down = "y across" in corner or (letters[:1] == ["x"] and "x across" not in corner)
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
    if len(letters) < 2:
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
