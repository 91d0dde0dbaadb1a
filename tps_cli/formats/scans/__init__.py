"""Water-tank exports, told apart by content. A text format is a module with NAME, SIGNATURE and `read`."""

import re
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.formats.files import decode, read_bytes
from tps_cli.formats.scans import mcc, omnipro, own_csv, rfa300, rfb, sun_nuclear, w2cad
from tps_cli.formats.scans.scan import Scan

__all__ = ["FORMAT_NAMES", "Scan", "UnknownFormatError", "is_scan_file", "read_scans"]

MAX_SCAN_BYTES = 100_000_000
_HEAD_BYTES = 20_000
_TEXT_FORMATS = (mcc, rfa300, w2cad, sun_nuclear, omnipro, own_csv)
FORMAT_NAMES = ", ".join(sorted(module.NAME for module in (rfb, *_TEXT_FORMATS)))


class UnknownFormatError(InputError):
    """The file is of no format that we read, as opposed to a damaged file of one that we do."""


def is_scan_file(path: Path) -> bool:
    """Whether the file starts as a scan file does."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    text = decode(head)
    return rfb.recognises(head) or any(re.search(f.SIGNATURE, text, re.MULTILINE) for f in _TEXT_FORMATS)


def read_scans(path: Path) -> list[Scan]:
    """Every curve in the file, in file order, whatever its radiation. A damaged file is refused whole."""
    content = read_bytes(path, MAX_SCAN_BYTES)
    scans = rfb.read(path, content) if rfb.recognises(content) else _read_text(path, content)
    if not scans:
        raise InputError("the file holds no curves", "Export the scans again.", file=path, line=1)
    return scans


def _read_text(path: Path, content: bytes) -> list[Scan]:
    head = decode(content[:_HEAD_BYTES])
    for module in _TEXT_FORMATS:
        if re.search(module.SIGNATURE, head, re.MULTILINE):
            scans: list[Scan] = module.read(path, decode(content))
            return scans
    cause = "this is no scan file of a known format" if head.strip() else "the file is empty"
    raise UnknownFormatError(cause, f"Export the scans as one of: {FORMAT_NAMES}.", file=path, line=1)
