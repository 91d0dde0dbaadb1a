"""Opening any DICOM file, and taking values from it so that every fault becomes an InputError."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.multival import MultiValue
from pydicom.tag import Tag

from tps_cli.core.errors import InputError
from tps_cli.core.grid import MAX_VOXELS
from tps_cli.core.notices import warn
from tps_cli.formats.dicom.archives import archive_of, read_member
from tps_cli.formats.files import read_bytes

MAX_FILE_BYTES = 2_000_000_000
EXPORT_AGAIN = "Export it again."
_FIRST_TAG = re.compile(  # little or big endian, then a VR or a short length
    rb"(\x02\0[\0-\x02]\0|\x08\0[\0-\x60]\0|\0\x08\0[\0-\x60])([A-Z]{2}|.\0\0\0)", re.DOTALL
)
_UNDEFINED_LENGTH = 0xFFFFFFFF
_PLAIN_SYNTAXES = {  # and how their PixelData starts, up to its length
    uid.ImplicitVRLittleEndian: b"\xe0\x7f\x10\x00",
    uid.ExplicitVRLittleEndian: b"\xe0\x7f\x10\x00OW\x00\x00",
}
_MAX_MAGNITUDE = 1e30
_tag = cache(Tag)
_usual_vr = cache(pydicom.datadict.dictionary_VR)


@dataclass(frozen=True)
class Item:
    """A dataset or an item of a sequence, which knows where it stands. An empty value counts as absent."""

    dataset: Dataset
    path: Path
    place: str = ""
    pixels_at: int = 0  # where in its file a header ends

    def error(self, cause: str, remedy: str = EXPORT_AGAIN) -> InputError:
        return InputError(f"{self.place}: {cause}" if self.place else cause, remedy, file=self.path)

    def named(self, place: str) -> "Item":
        return Item(self.dataset, self.path, place)

    def has(self, keyword: str) -> bool:
        value = self._value(keyword)
        return value is not None and not (hasattr(value, "__len__") and len(value) == 0)

    def text(self, keyword: str) -> str:
        """The value as text, or "" without one."""
        kind, raw = self._undecoded(keyword)
        if kind in ("CS", "UI") and raw.isascii():
            return raw.decode().strip(" \0")
        value = self._value(keyword)
        parts = value if isinstance(value, MultiValue) else [] if value is None else [value]
        with self._decoding(keyword):
            return "\\".join(map(str, parts)).strip(" \0")

    def numbers(self, keyword: str, count: int | None = None) -> np.ndarray:
        """Finite numbers that must be there, `count` of them if that is given."""
        values = self.numbers_or_none(keyword, count)
        if values is None:
            raise self.error(f"{keyword} is missing")
        return values

    def numbers_or_none(self, keyword: str, count: int | None = None) -> np.ndarray | None:
        if self._lacks(keyword):
            return None
        with self._decoding(keyword):
            values = np.array(self._numerals(keyword), float).ravel()
        if not values.size:
            return None
        if not np.abs(values).max() < _MAX_MAGNITUDE:
            raise self.error(f"{keyword} holds a value that is no finite number")
        if count is not None and values.size != count:
            raise self.error(f"{keyword} holds {values.size} values where {count} are needed")
        return values

    def number(self, keyword: str, default: float | None = None) -> float:
        """One number, which must be there unless it has a default."""
        value = self.number_or_none(keyword)
        value = default if value is None else value
        if value is None:
            raise self.error(f"{keyword} is missing")
        return value

    def number_or_none(self, keyword: str) -> float | None:
        values = self.numbers_or_none(keyword, 1)
        return None if values is None else float(values[0])

    def integer(self, keyword: str, default: int | None = None) -> int:
        value = self.number(keyword, default)
        if value != int(value):
            raise self.error(f"{keyword} is {value:g}, which is no whole number")
        return int(value)

    def items(self, keyword: str) -> list["Item"]:
        """The items of a sequence; none without it."""
        value = self._value(keyword)
        if value is not None and not isinstance(value, pydicom.Sequence):
            raise self.error(f"{keyword} is no sequence")
        return [Item(dataset, self.path, self.place) for dataset in value or ()]

    def words(self, keyword: str) -> np.ndarray:
        """Unsigned 16-bit values, whether they are stored as numbers or as bytes."""
        value = self._value(keyword)
        return (
            np.frombuffer(value, "<u2", len(value) // 2)
            if isinstance(value, bytes)
            else self.numbers(keyword)
        )

    def pixels(self, frames: Sequence[int] = ()) -> np.ndarray:
        """The stored values as [frame, row, column], before any rescaling; by default of all frames."""
        shape = (self.integer("NumberOfFrames", 1), self.integer("Rows"), self.integer("Columns"))
        if min(shape) < 1 or shape[0] * shape[1] * shape[2] > MAX_VOXELS:
            raise self.error(f"{' x '.join(map(str, shape))} pixels are outside 1 to {MAX_VOXELS:,}")
        if not self.has("PixelData"):
            raise self.error("it holds no pixel data")
        syntax = self.dataset.file_meta.TransferSyntaxUID
        try:
            with quietly():
                if frames:
                    return np.array([pydicom.pixels.pixel_array(self.dataset, index=n) for n in frames])
                values = pydicom.pixels.pixel_array(self.dataset).reshape(shape)
        except Exception as error:  # pydicom and its decoders raise many kinds
            if syntax not in uid.UncompressedTransferSyntaxes:
                raise self.error(
                    f"its pixels, stored as {getattr(syntax, 'name', syntax)}, cannot be decoded",
                    "Export it uncompressed, or install pylibjpeg[all].",
                ) from None
            raise self.error(f"its pixels cannot be decoded ({_brief(error)})") from None
        if syntax in uid.UncompressedTransferSyntaxes:
            spare = self.dataset.PixelData[values.nbytes :]
            if len(spare) >= min(shape[1:]) * values.itemsize and any(spare):
                cause = f"it holds more pixels than its {shape[1]} rows and {shape[2]} columns"
                raise self.error(cause, "Export it again.")
        return values

    def _lacks(self, keyword: str) -> bool:
        return _tag(keyword) not in self.dataset

    def _undecoded(self, keyword: str) -> tuple[str, bytes]:
        """The VR and the bytes of a value that pydicom has not decoded. The plain ones read faster here."""
        raw = self.dataset.get_item(_tag(keyword), keep_deferred=True)
        if isinstance(raw, RawDataElement):
            return raw.VR or _usual_vr(keyword), raw.value or b""
        return "", b""

    def _numerals(self, keyword: str) -> Any:
        kind, raw = self._undecoded(keyword)
        if kind in ("DS", "IS"):
            text = raw.strip(b" \0")
            return text.split(b"\\") if text else []
        value = self._value(keyword)
        if isinstance(value, bytes):  # explicit VR stores a decimal string over 64 kB as unknown bytes
            return value.strip(b" \0").split(b"\\")
        return [] if value is None or value == "" else value

    def _value(self, keyword: str) -> Any:
        if self._lacks(keyword):
            return None
        with self._decoding(keyword), quietly():
            return self.dataset[_tag(keyword)].value

    @contextmanager
    def _decoding(self, keyword: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # pydicom decodes on first use, and raises many kinds
            raise self.error(f"{keyword} is damaged ({_brief(error)})") from None


def open_dicom(path: Path, modality: str | Sequence[str] = ()) -> Item:
    """Read a whole file, with or without preamble and file meta. It must have one of the modalities given."""
    archive = archive_of(path)
    content = read_member(archive, path, MAX_FILE_BYTES) if archive else read_bytes(path, MAX_FILE_BYTES)
    if not _starts_like_dicom(content):
        raise InputError("this is no DICOM file", "Name a file exported as DICOM.", file=path)
    item = _parse(io.BytesIO(content), path)
    for element in item.dataset.values():
        declared = element.length if isinstance(element, RawDataElement) else _UNDEFINED_LENGTH
        if declared != _UNDEFINED_LENGTH and len(element.value or b"") < declared:
            name = pydicom.datadict.keyword_for_tag(element.tag) or element.tag
            raise item.error(f"the file is cut short within {name}", "Copy or export it again.")
    found, wanted = modality_of(item), [modality] if isinstance(modality, str) else modality
    if not found:
        raise item.error("the file is cut short or is no DICOM object: it has no Modality")
    if wanted and found not in wanted:
        names = " or ".join(wanted)
        raise item.error(f"its modality is {found[:20]}, not {names}", f"Name a file of modality {names}.")
    return item


def open_header(path: Path) -> Item | None:
    """A file up to its pixels, or None where it is no DICOM file."""
    archive = archive_of(path)
    try:
        with io.BytesIO(read_member(archive, path, MAX_FILE_BYTES)) if archive else path.open("rb") as file:
            if not _starts_like_dicom(file.read(132)):
                if path.suffix.lower() == ".dcm":
                    warn(f"{path} is empty, damaged or no DICOM file, and is passed over.")
                return None
            file.seek(0)
            return _parse(file, path, stop_before_pixels=True)
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror})", file=path) from None


def stored_pixels(header: Item) -> np.ndarray:
    """The `pixels` of a header's file. One plain 16-bit frame is read without parsing the file again."""
    syntax = header.dataset.file_meta.TransferSyntaxUID
    if header.pixels_at and syntax in _PLAIN_SYNTAXES and header.integer("BitsAllocated", 0) == 16:
        shape = header.integer("NumberOfFrames", 1), header.integer("Rows"), header.integer("Columns")
        size, bits = 2 * shape[1] * shape[2], header.integer("BitsStored", 0)
        signed = header.integer("PixelRepresentation", -1)
        if shape[0] == 1 and 0 < size < 2**26 and 8 <= bits <= 16 and signed in (0, 1):
            start = _PLAIN_SYNTAXES[syntax] + size.to_bytes(4, "little")
            with suppress(OSError), header.path.open("rb") as file:
                file.seek(header.pixels_at)
                if file.read(len(start)) == start and len(content := file.read(size)) == size:
                    values = np.frombuffer(content, "<i2" if signed else "<u2").reshape(shape)
                    return values if bits == 16 else values << (16 - bits) >> (16 - bits)
    return open_dicom(header.path).pixels()


def modality_of(item: Item) -> str:
    """The Modality, or without one what the SOP class implies."""
    implied: dict[str, str] = {
        uid.CTImageStorage: "CT",
        uid.RTDoseStorage: "RTDOSE",
        uid.RTImageStorage: "RTIMAGE",
        uid.RTIonPlanStorage: "RTPLAN",
        uid.RTPlanStorage: "RTPLAN",
        uid.RTStructureSetStorage: "RTSTRUCT",
    }
    return item.text("Modality").upper() or implied.get(item.text("SOPClassUID"), "")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence pydicom on breaches of form, such as an overlong string: nearly every export has some."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield


def _starts_like_dicom(content: bytes) -> bool:
    """By the magic word, or else by a first tag in the file meta group or the identifying group."""
    return content[128:132] == b"DICM" or bool(_FIRST_TAG.match(content))


def _parse(file: Any, path: Path, *, stop_before_pixels: bool = False) -> Item:
    try:
        with quietly():
            dataset = pydicom.dcmread(file, force=True, stop_before_pixels=stop_before_pixels)
            dataset.file_meta = getattr(dataset, "file_meta", None) or FileMetaDataset()
            if not dataset.file_meta.get("TransferSyntaxUID"):
                implicit, little_endian = dataset.original_encoding
                explicit = uid.ExplicitVRLittleEndian if little_endian else uid.ExplicitVRBigEndian
                dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    except Exception as error:  # pydicom raises many kinds
        raise InputError(
            f"the file is cut short or damaged ({_brief(error)})", "Copy or export it again.", file=path
        ) from None
    dataset.buffer = None  # or the file's content stays in memory twice
    return Item(dataset, path, pixels_at=file.tell() if stop_before_pixels else 0)


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:120] or type(error).__name__
