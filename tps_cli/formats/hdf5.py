"""Versioned HDF5 files.

Every byte that is read lies under a checksum. The 1.10 file format sees to the structure and the attributes,
and Fletcher-32 to the datasets. Text has a fixed length, because HDF5 keeps other text in a heap that has no
checksum, and where one flipped bit sends the library into an endless loop.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.version import VERSION


def create(target: Path | BinaryIO) -> h5py.File:
    """With no chunk cache, a write fails where it is made. One that fails on closing crashes HDF5."""
    return h5py.File(target, "w", libver=("v110", "v110"), locking=False, rdcc_nbytes=0)


def mark(file: h5py.File, kind: str, version: int) -> None:
    set_attributes(file, format=kind, format_version=version, written_by=f"tps {VERSION}")


def set_attributes(node: h5py.HLObject, **values: object) -> None:
    for name, value in values.items():
        node.attrs[name] = np.bytes_(value.encode()) if isinstance(value, str) else value


def text_attribute(node: h5py.HLObject, name: str) -> str:
    value = node.attrs[name]
    return value.decode() if isinstance(value, bytes) else str(value)


def write_json(group: h5py.Group, name: str, value: object) -> None:
    """As an array of one string, since a scalar can have no checksum."""
    group.create_dataset(name, data=np.array([json.dumps(value).encode()]), fletcher32=True)


def read_json(dataset: h5py.Dataset) -> Any:
    return json.loads(np.asarray(dataset[()]).item())


def _opened(path: Path) -> h5py.File:
    """Without a lock, which network shares refuse.

    Where the caller's own program has the file open, HDF5 insists on the way it was locked there.
    """
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        for locking in (None, True, "best-effort"):
            with suppress(OSError):
                return h5py.File(path, "r", locking=locking)
        raise


def kind_of(path: Path) -> str | None:
    """What one of our files says that it is; None for any other file."""
    try:
        with _opened(path) as file:
            return text_attribute(file, "format")
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        return None


@contextmanager
def reading(path: Path, kind: str, version: int, remedy: str) -> Iterator[h5py.File]:
    """Open a file of this kind and at most this version. Damage found within the block is bad input."""
    try:
        with _opened(path) as file:
            if "format" not in file.attrs or text_attribute(file, "format") != kind:
                raise InputError(f"this is no {kind}", remedy, file=path)
            if (found := int(file.attrs["format_version"])) > version:
                raise InputError(
                    f"its format version is {found}, and this release reads up to {version}",
                    "Upgrade tps.",
                    file=path,
                )
            yield file
    except InputError as error:
        if error.file is None:
            raise InputError(f"this {kind} is damaged ({error.cause})", remedy, file=path) from None
        raise
    except FileNotFoundError:
        raise InputError("there is no such file", remedy, file=path) from None
    except (
        OSError,
        LookupError,
        ValueError,
        TypeError,
        RuntimeError,
        AttributeError,
        OverflowError,
    ) as error:
        raise InputError(f"this {kind} is damaged ({error})", remedy, file=path) from None
