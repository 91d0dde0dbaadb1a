"""Reading text however it was saved, and writing so that an output appears whole or not at all."""

import codecs
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from tps_cli.core.errors import InputError

MAX_TEXT_BYTES = 200_000_000
MAX_FOLDER_FILES = 20_000
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
RESOURCES_POINTER, BEAM_DATA_POINTER = "rlresources.dir.loc", "BeamData.loc"
ALGORITHM_FILE, SPACING_FILE = "DefaultDoseAlgorithm.txt", "DefaultCalculationMatrixSpacing.txt"
_SETTINGS_FILES = (RESOURCES_POINTER, BEAM_DATA_POINTER, ALGORITHM_FILE, SPACING_FILE, "machine.toml")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    try:
        if path.is_dir():
            raise InputError("this is a folder", "Name a file.", file=path)
        with path.open("rb") as file:  # a read sets aside all that it asks for, and a pipe has no size
            size = path.stat().st_size
            content = file.read(-1 if size else limit + 1) if size <= limit else None
    except FileNotFoundError:
        raise InputError("there is no such file", "Check its name.", file=path) from None
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror})", file=path) from None
    if content is None or len(content) > limit:
        raise InputError(f"it is larger than the limit of {limit / 1e6:g} MB", file=path)
    return content


def decode(content: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending in a plain newline."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    head = content[:400]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode(encoding or "cp1252", errors="replace")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def files_in(path: Path) -> list[Path]:
    """The file itself, or the files in and below the folder, less hidden ones, lock files and backups."""
    if path.is_file():
        return [path]
    if not path.is_dir():
        cause = "this is no ordinary file" if path.exists() else "there is no such file or folder"
        raise InputError(cause, "Check its name.", file=path)
    found: list[Path] = []
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith((".", "__MACOSX")))
        shown = (name for name in sorted(names) if not name.startswith((".", "~$")) and name[-4:] != ".bak")
        found += filter(Path.is_file, (Path(folder, name) for name in shown))
        if len(found) > MAX_FOLDER_FILES:
            raise InputError(f"it holds over {MAX_FOLDER_FILES} files", "Name a smaller folder.", file=path)
    return found


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Before any work, refuse outputs that would replace an input, settings, a folder or one another."""
    existing_inputs = [path for path in inputs if path and path.exists()]
    seen: set[Path] = set()
    for path in filter(None, outputs):
        if path.is_dir():
            raise InputError("this is a folder", "Name a file for the output.", file=path)
        if path.exists() and any(path.samefile(other) for other in existing_inputs):
            raise InputError("the output would replace an input", "Give it another name.", file=path)
        target = _followed(path)
        if target.name.casefold() in map(str.casefold, _SETTINGS_FILES):
            raise InputError(
                "settings are read from a file of this name", "Give the output another.", file=path
            )
        if not next((folder for folder in target.parents if folder.exists()), Path()).is_dir():
            raise InputError("a file stands where its folder would be", "Give it another name.", file=path)
        if target in seen:
            raise InputError("two outputs have this name", "Give each its own.", file=path)
        seen.add(target)


def _followed(path: Path) -> Path:
    """Unlike Path.resolve, this does not raise on a loop of links."""
    return Path(os.path.realpath(path))


def check_plot_name(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(
            "this is no kind of plot", f"End its name with {', '.join(PLOT_SUFFIXES)}.", file=path
        )


def check_report_name(path: Path | None, endings: Sequence[str] = (".pdf",)) -> None:
    if path is not None and path.suffix.lower() not in endings:
        cause = "the report is a PDF" + " or an HTML page" * (".html" in endings)
        raise InputError(cause, f"End its name with {' or '.join(endings)}.", file=path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write, which takes the place of `path` only when the block succeeds."""
    target = _followed(path)
    if target.exists() and not target.is_file():
        raise InputError("this is no ordinary file", "Name a file for the output.", file=path)
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        remedy = "Check the folder's permissions and free space, and that no other program has the file open."
        raise InputError(f"it cannot be written ({cause})", remedy, file=path) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
