"""Declared layouts of HDF5 files: each entry says what stands under one name, and reads and writes it.

A layout names what a file holds, so a class may gain a field and its stored files still open.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import h5py
import numpy as np

from tps_cli.formats import hdf5

MAX_VALUES = 50_000_000  # in one array


class Entry(Protocol):
    def read(self, group: h5py.Group, name: str) -> Any: ...

    def write(self, group: h5py.Group, name: str, value: Any) -> None: ...


class Array:
    """A dataset of finite numbers."""

    def read(self, group: h5py.Group, name: str) -> np.ndarray:
        if group[name].size > MAX_VALUES:
            raise ValueError(f"{name} is too large")
        return _finite(name, group[name][()])

    def write(self, group: h5py.Group, name: str, value: np.ndarray) -> None:
        checked = {"compression": "gzip", "fletcher32": True} if value.size else {}
        group.create_dataset(name, data=value, **checked)


@dataclass(frozen=True)
class Number:
    """A finite attribute."""

    kind: type = float

    def read(self, group: h5py.Group, name: str) -> Any:
        return _finite(name, self.kind(group.attrs[name]))

    def write(self, group: h5py.Group, name: str, value: float) -> None:
        hdf5.set_attributes(group, **{name: value})


@dataclass(frozen=True)
class Json:
    """A dataset of one string, which holds text or plain values."""

    kind: type

    def read(self, group: h5py.Group, name: str) -> Any:
        return self.kind(hdf5.read_json(group[name]))

    def write(self, group: h5py.Group, name: str, value: object) -> None:
        hdf5.write_json(group, name, value)


@dataclass(frozen=True)
class Optional:
    """An entry that may be absent, so that its field keeps its default. None is not written."""

    entry: Entry

    def read(self, group: h5py.Group, name: str) -> Any:
        return self.entry.read(group, name) if name in group or name in group.attrs else None

    def write(self, group: h5py.Group, name: str, value: object) -> None:
        if value is not None:
            self.entry.write(group, name, value)


class Record:
    """A group. Its entries are the keyword arguments of `make`, and the attributes of what that gives."""

    def __init__(self, make: Callable[..., Any], /, **entries: Entry) -> None:
        self.make, self.entries = make, entries

    def read(self, group: h5py.Group, name: str) -> Any:
        values = {key: entry.read(group[name], key) for key, entry in self.entries.items()}
        return self.make(**{key: value for key, value in values.items() if value is not None})

    def write(self, group: h5py.Group, name: str, value: object) -> None:
        for key, entry in self.entries.items():
            entry.write(group.require_group(name), key, getattr(value, key))


@dataclass(frozen=True)
class ByName:
    """A mapping from any text to like entries: a group that holds `names`, and the entries as 0, 1, 2..."""

    entry: Entry

    def read(self, group: h5py.Group, name: str) -> dict[str, Any]:
        names = hdf5.read_json(group[name]["names"])
        return {str(key): self.entry.read(group[name], str(n)) for n, key in enumerate(names)}

    def write(self, group: h5py.Group, name: str, value: Mapping[str, Any]) -> None:
        own = group.create_group(name)
        hdf5.write_json(own, "names", list(value))
        for n, item in enumerate(value.values()):
            self.entry.write(own, str(n), item)


ARRAY, NUMBER = Array(), Number()


def _finite(name: str, value: Any) -> Any:
    if not np.isfinite(value).all():
        raise ValueError(f"{name} is not finite")
    return value
