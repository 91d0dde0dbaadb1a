"""Water-tank exports, told apart by content. A text format is a module with NAME, SIGNATURE and `read`."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from tps_cli.core.arguments import AnyPath
from tps_cli.core.errors import InputError
from tps_cli.formats import sheets
from tps_cli.formats.files import decode, read_bytes
from tps_cli.formats.scans import mcc, omnipro, own_csv, rfa300, rfb, sheet, sun_nuclear, w2cad
from tps_cli.formats.scans.scan import Scan
from tps_cli.formats.scans.sides import with_sides_checked

__all__ = ["FORMAT_NAMES", "Scan", "UnknownFormatError", "is_scan_file", "read_scans", "salvage_scans"]

MAX_SCAN_BYTES = 100_000_000
_HEAD_BYTES = 20_000
_TEXT_FORMATS = (mcc, rfa300, w2cad, sun_nuclear, omnipro, own_csv)
FORMAT_NAMES = ", ".join(sorted(module.NAME for module in (rfb, sheet, *_TEXT_FORMATS)))


class UnknownFormatError(InputError):
    """The file is of no format that we read, as opposed to a damaged file of one that we do."""


def is_scan_file(path: Path, *, or_sheet: bool = True) -> bool:
    """Whether the file starts as a tank's export does, or holds a sheet of scans."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    text = decode(head)
    if rfb.recognises(head) or any(re.search(f.SIGNATURE, text, re.MULTILINE) for f in _TEXT_FORMATS):
        return True
    if not or_sheet or path.stat().st_size > sheets.MAX_FILE_BYTES:
        return False
    return bool(_scan_sheets(path, read_bytes(path) if sheets.is_zip(head) else head))


def read_scans(path: AnyPath) -> list[Scan]:
    """Every curve of the tank export at `path`, in its order. A damaged file is refused whole."""
    scans = salvage_scans(Path(path))
    for scan in scans:
        if scan.damage:
            raise scan.damage
    return scans


def salvage_scans(path: Path) -> list[Scan]:
    """The same, but a curve carries its `damage`, so that one which nobody wants need stop nothing.

    Damage to the file as a whole is that of every curve, or of a blank one where none could be read.
    """
    scans: list[Scan] = []
    try:
        for scan in _read(path, read_bytes(path, MAX_SCAN_BYTES)):
            scans.append(scan)
        if not scans:
            raise InputError("the file holds no curves", "Export the scans again.", file=path, line=1)
    except InputError as error:
        return [replace(scan, damage=error) for scan in scans or [Scan(path, None, "")]]
    # Under a turned collimator a label that gives the jaws is right, though the tank's axes are not theirs.
    is_turned = any(round(scan.collimator_deg or 0) % 180 == 90 for scan in scans)
    return scans if is_turned else with_sides_checked(scans, lambda scan: scan.file)


def _read(path: Path, content: bytes) -> Iterator[Scan]:
    head = decode(content[:_HEAD_BYTES])
    if rfb.recognises(content):
        yield from rfb.read(path, content)
    elif module := next((f for f in _TEXT_FORMATS if re.search(f.SIGNATURE, head, re.MULTILINE)), None):
        yield from module.read(path, decode(content))
    elif found := _scan_sheets(path, content):
        for table, heading in found:
            table.require_whole()
            yield from sheet.read(path, table, heading)
    else:
        cause = "this is no scan file of a known format" if head.strip() else "the file is empty"
        raise UnknownFormatError(cause, f"Export the scans as one of: {FORMAT_NAMES}.", file=path, line=1)


def _scan_sheets(path: Path, content: bytes) -> list[tuple[sheets.Sheet, int]]:
    """Each with the index of its heading row."""
    is_workbook = sheets.is_zip(content)
    tables = sheets.worksheets(path, content) if is_workbook else sheets.text_sheets(path, content)
    found = [(table, row) for table in tables if (row := sheet.heading_row(table)) is not None]
    return found if is_workbook else found[:1]
