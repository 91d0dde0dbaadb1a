"""Beams' doses on disk, each under a hash of all that it depends on. Losing one only costs time."""

import hashlib
import json
import math
import os
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Self

import numba
import numpy as np
import scipy

import beamdata
from tps_cli.core.cache import cache_folder, is_writable
from tps_cli.core.errors import InputError
from tps_cli.core.timing import untimed

FOLDER_VARIABLE, LIMIT_VARIABLE = "TPS_DOSE_CACHE_DIR", "TPS_DOSE_CACHE_MB"
DEFAULT_LIMIT_MB = 2000
_ENTRY, _SCRATCH = ".dose.npz", ".dose.part"
_ABANDONED_SECONDS = 3600


@dataclass(frozen=True, eq=False)
class CachedDose:
    values_gy: np.ndarray
    points_gy: np.ndarray
    warnings: tuple[str, ...]  # that its calculation raised
    missed: bool = False  # whether the beam missed the body
    used: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class DoseCache:
    """Several runs may share the folder: entries appear whole, and may vanish at any time."""

    folder: Path
    limit_bytes: float

    @classmethod
    def of_user(cls) -> Self | None:
        """None where there is no folder to write to, or the limit is 0."""
        text = os.environ.get(LIMIT_VARIABLE) or DEFAULT_LIMIT_MB
        try:
            limit_mb = float(text)
        except ValueError:
            limit_mb = math.nan
        if not limit_mb >= 0:
            raise InputError(f"{LIMIT_VARIABLE} is {text!r}", "Set it to a number of megabytes.")
        with untimed():
            chosen = os.environ.get(FOLDER_VARIABLE)
            folder = Path(chosen) if chosen else cache_folder("doses")
            return cls(folder, 1e6 * limit_mb) if limit_mb and folder and is_writable(folder) else None

    def get(self, key: str) -> CachedDose | None:
        """None also for a damaged entry, which the archive's checksums give away."""
        path = self.folder / f"{key}{_ENTRY}"
        # A damaged archive raises errors of many kinds, and all mean the same.
        with untimed(), suppress(Exception), path.open("rb") as file, np.load(file) as entry:
            if entry.zip.testzip() is None and entry["key"] == key:
                warnings, missed, used = json.loads(entry["facts"].item())
                found = CachedDose(entry["values_gy"], entry["points_gy"], tuple(warnings), missed, used)
                with suppress(OSError):
                    path.touch()
                return found
        return None

    def put(self, key: str, dose: CachedDose) -> None:
        scratch = self.folder / f"{uuid.uuid4().hex}{_SCRATCH}"
        with untimed(), suppress(OSError):
            try:
                if dose.values_gy.nbytes + dose.points_gy.nbytes <= self.limit_bytes:
                    with scratch.open("wb") as file:
                        facts = json.dumps([dose.warnings, dose.missed, dict(dose.used)], default=float)
                        np.savez(
                            file, key=key, values_gy=dose.values_gy, points_gy=dose.points_gy, facts=facts
                        )
                    scratch.replace(self.folder / f"{key}{_ENTRY}")
            finally:
                scratch.unlink(missing_ok=True)
                self._trim()

    def _trim(self) -> None:
        """Keep what was used last. Files that are not the cache's own are left alone."""
        entries = []
        for path in self.folder.iterdir():
            with suppress(OSError):
                if path.name.endswith(_ENTRY):
                    entries.append((path.stat(), path))
                elif path.name.endswith(_SCRATCH) and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()
        kept = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            if (kept := kept + status.st_size) > self.limit_bytes:
                with suppress(OSError):
                    path.unlink()


def digest(*values: object) -> str:
    """A hash of this program and of values: dataclasses, arrays, mappings, sequences, numbers and text.

    Anything else is refused, since what a function or a plain object depends on cannot be seen.
    """
    state = hashlib.sha256(_program_digest())
    _feed(state, values, {})
    return state.hexdigest()


def _feed(state: "hashlib._Hash", value: object, seen: dict[int, tuple[object, bytes]]) -> None:
    """An arc's directions share their model and their leaves, which are hashed once and kept in `seen`."""
    state.update(type(value).__name__.encode())
    if isinstance(value, np.ndarray):
        state.update(f"{value.dtype}{value.shape}".encode())
        state.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    elif is_dataclass(value):
        if id(value) not in seen:
            own = hashlib.sha256(_salt(type(value)))
            _feed(own, [getattr(value, entry.name) for entry in fields(value) if entry.compare], seen)
            seen[id(value)] = value, own.digest()
        state.update(seen[id(value)][1])
    elif isinstance(value, Mapping):
        _feed(state, list(value.items()), seen)
    elif isinstance(value, list | tuple):
        state.update(f"[{len(value)}]".encode())
        for part in value:
            _feed(state, part, seen)
    elif value is None or isinstance(value, str | int | float | np.generic):
        state.update(f"({value!r})".encode())
    else:
        raise TypeError(f"a {type(value).__name__} has no digest")


def _salt(kind: type) -> bytes:
    """A user's own class may change between runs unseen, so nothing that holds one matches an earlier key."""
    return b"" if kind.__module__.startswith("tps_cli.") else uuid.uuid4().bytes


@cache
def _program_digest() -> bytes:
    """The code, its packaged physical data and the numerical libraries. It covers the entries' format too."""
    state = hashlib.sha256(f"{np.__version__} {scipy.__version__} {numba.__version__}".encode())
    with untimed():
        data = (path for name in ("water", "materials") for path in (beamdata.FOLDER / name).glob("*.*"))
        for path in sorted([*Path(__file__).parents[1].rglob("*.py"), *data]):
            state.update(path.read_bytes())
    return state.digest()
