"""Sheets as clinics keep them: the cells of a workbook or a CSV file, and the setup in their titles."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from tps_cli.core.errors import InputError
from tps_cli.formats.files import decode
from tps_cli.formats.tables import DELIMITERS, Row, parse_number, split_rows
from tps_cli.physics.measurements import LIMITS

MAX_FILE_BYTES = 20_000_000
MAX_ROWS, MAX_COLUMNS, MAX_TITLE_ROWS = 20_000, 200, 40

_IN_TITLE = {
    "ssd_cm": r"(?<![a-z])(?:ssd|spd|source\W+(?:to\W+)?(?:surface|phantom)\W+distance)",
    "depth_cm": r"(?<![a-z])(?:depth|d(?= ?=))",
}
_LENGTH = r"(?<![\d.])(?P<value>\d++(?:[.,]\d++)?+)"
_OF_ANOTHER_KIND = r" ?(?:cm ?)?[x×*] ?\d|x\b| ?(?:mv|fff|mu)\b|[-/.]\d"  # a field size, an energy or a date


class Sheet(NamedTuple):
    file: Path
    name: str  # of a worksheet, else empty
    comments: str  # the # lines of a text file, parted by semicolons
    rows: list[Row]
    delimiter: str = ""

    def error(self, line: int, cause: str, remedy: str) -> InputError:
        place = f"in the sheet {self.name!r}, " if self.name else ""
        return InputError(place + cause, remedy, file=self.file, line=line)

    def require_whole(self) -> None:
        """Refuse a worksheet of which only a part was read."""
        if not self.delimiter and (
            self.rows[-1].line > MAX_ROWS or max(len(r.cells) for r in self.rows) > MAX_COLUMNS
        ):
            cause = f"there are over {MAX_ROWS} rows or {MAX_COLUMNS} columns"
            raise self.error(self.rows[-1].line, cause, "Split the sheet.")


def is_zip(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def text_sheets(path: Path, content: bytes) -> Iterator[Sheet]:
    """The text as each delimiter splits it. The caller takes the first that makes sense."""
    text = decode(content)
    comments = "; ".join(re.findall(r"(?m)^ *#[ #]*(.+)", text[:5000]))
    for delimiter in DELIMITERS if "\0" not in text else ():
        try:
            rows = split_rows(text, delimiter, path) if delimiter in text else []
        except InputError:
            continue
        if rows and (delimiter != " " or any(map(_is_all_numbers, rows))):  # and not prose
            yield Sheet(path, "", comments, rows, delimiter)


def _is_all_numbers(row: Row) -> bool:
    return len(row.cells) > 1 and all(parse_number(cell) is not None for cell in row.cells)


@lru_cache(maxsize=1)  # a workbook is searched for scans, and then for factors
def worksheets(path: Path, content: bytes) -> list[Sheet]:
    """Those that hold something; none for another kind of zip file."""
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
                values = islice(sheet.iter_rows(max_col=MAX_COLUMNS + 1, values_only=True), MAX_ROWS + 1)
                rows = [Row(line, cells) for line, cells in enumerate(map(_cells, values), 1) if cells]
                sheets += [Sheet(path, sheet.title, "", rows)] if rows else []
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"this workbook is truncated or damaged ({error})", "Save it again, as xlsx or CSV.", file=path
        ) from None
    return sheets


def _cells(values: tuple[object, ...]) -> list[str]:
    cells = ["" if value is None else str(value).strip() for value in values]
    while cells and not cells[-1]:
        cells.pop()
    return cells


@lru_cache
def length_in_title(title: str, name: str) -> float | None:
    """`ssd_cm` or `depth_cm`, from `SSD 90` or else `90 cm SSD`. A title with several values gives none."""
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
