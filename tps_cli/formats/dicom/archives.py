"""A zipped export, read where it lies. Its files have paths below the archive's, as in a folder."""

import zipfile
from functools import lru_cache
from pathlib import Path

from tps_cli.core.errors import InputError

MAX_UNPACKED_BYTES = 8_000_000_000
_UNPACK = "Unpack it, and name its folder."


def is_archive(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError:
        return False


def files_in_archive(archive: Path) -> list[Path]:
    return sorted(_opened(archive)[1])


def archive_of(path: Path) -> Path | None:
    """The archive that a path leads into, if any."""
    try:
        found = next((parent for parent in path.parents if parent.exists()), None)
    except OSError:
        return None
    return found if found and is_archive(found) else None


def read_member(archive: Path, path: Path, limit: int) -> bytes:
    file, members = _opened(archive)
    if path not in members:
        raise InputError("the archive holds no such file", "Check its name.", file=path)
    if members[path].file_size > limit:
        raise InputError(f"it is larger than the limit of {limit / 1e6:g} MB", file=path)
    try:
        with file.open(members[path]) as member:
            return member.read(members[path].file_size + 1)  # never more than it declares
    except Exception as error:  # each way of packing raises its own kinds
        cause = "it needs a password" if members[path].flag_bits & 1 else f"it cannot be unpacked ({error})"
        raise InputError(cause, _UNPACK, file=path) from None


def _opened(archive: Path) -> tuple[zipfile.ZipFile, dict[Path, zipfile.ZipInfo]]:
    status = archive.stat()
    return _listed(archive, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=2)
def _listed(archive: Path, state: tuple[int, ...]) -> tuple[zipfile.ZipFile, dict[Path, zipfile.ZipInfo]]:
    try:
        file = zipfile.ZipFile(archive)
    except Exception:
        raise InputError("the archive is cut short or damaged", "Copy it again.", file=archive) from None
    members: dict[Path, zipfile.ZipInfo] = {}
    for info in file.infolist():
        parts = [part for part in info.filename.replace("\\", "/").split("/") if part not in ("", ".", "..")]
        if parts and not info.is_dir() and not any(part.startswith((".", "__MACOSX")) for part in parts):
            path = archive.joinpath(*parts)
            members[path.with_name(f"{path.name}~{len(members)}") if path in members else path] = info
    if sum(info.file_size for info in members.values()) > MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to over {MAX_UNPACKED_BYTES / 1e9:g} GB", _UNPACK, file=archive)
    return file, members
