"""Compiling with Numba: once, into a cache that can be written and never goes stale."""

import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import event
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from tps_cli.core.cache import cache_folder, is_writable
from tps_cli.core.fingerprint import fingerprint
from tps_cli.core.timing import pauses

F = TypeVar("F", bound=Callable[..., Any])

# Reordering and fused multiply-add let loops vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, so `core.threads` can spread it."""
    return cast(F, cached(partial(numba.njit, **_OPTIONS), function))


def bare_kernel(function: F) -> F:
    """A `kernel` that makes no array. It counts no references, so its helpers can take arrays for nothing."""
    return cast(F, cached(partial(numba.njit, _nrt=False, **_OPTIONS), function))


def cached(compiler: Callable[..., Any], function: Callable[..., Any], *also: object) -> Any:
    """`compiler(cache=...)(function)`, kept for as long as all that it and `also` reach stays the same.

    The compiler must wait for the first call, so it takes no signature.
    """
    root = _cache_root()
    if root is None:
        return compiler(cache=False)(function)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(root)
    try:
        dispatcher = compiler(cache=True)(function)
    finally:
        numba.config.CACHE_DIR = previous
    if hasattr(dispatcher, "_cache"):  # a simulator has none
        assert not dispatcher.overloads, "it was compiled into Numba's own cache, which can go stale"
        dispatcher._cache._cache_file = _Store(root, dispatcher, also)
        if isinstance(dispatcher, CPUDispatcher):
            dispatcher._cache.load_overload = partial(_load, dispatcher._cache)
    return dispatcher


def _load(numba_cache: Any, signature: Any, context: Any) -> Any:
    """Numba would first import all that it can compile, and SciPy with it. Compiled code needs neither."""
    rtsys.initialize(context)
    return numba_cache._load_overload(signature, context)


def inline(function: F) -> F:
    """Compile a small function into the kernels that call it, on the CPU or on a GPU."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


@cache
def _cache_root() -> Path | None:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen) if chosen and is_writable(Path(chosen)) else cache_folder("compiled")


class _Store:
    """In place of Numba's index, which watches one source file and trusts what it reads.

    Each compiled function is a file that is named by its fingerprint and starts with its checksum, so
    processes and installations can share the folder, and a damaged file is compiled again.
    """

    def __init__(self, root: Path, dispatcher: Any, also: tuple[object, ...]) -> None:
        self._root, self._dispatcher, self._also = root, dispatcher, also
        self._index = dispatcher._cache._cache_file

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, *target = key
        tools = sys.version, np.__version__, llvmlite.__version__, numba.__version__
        switches = numba.config.BOUNDSCHECK, int(numba.config.OPT), numba.config.ENABLE_CUDASIM
        digest = fingerprint(self._dispatcher, self._also, signature, repr(target), tools, switches)
        return self._root / f"{self._dispatcher.py_func.__name__}-{digest[:24]}.nbc"

    def load(self, key: tuple[Any, ...]) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(data) if hashlib.sha256(data).digest() == checksum else None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        path, data = self._path(key), self._index._dump(compiled)
        with suppress(OSError), self._index._open_for_write(str(path)) as file:  # a full disk only costs time
            file.write(hashlib.sha256(data).digest() + data)


class _PauseClock(event.Listener):
    """Compiling, and loading compiled code, are no part of a calculation's time."""

    def on_start(self, _: event.Event) -> None:
        pauses.begin()

    def on_end(self, _: event.Event) -> None:
        pauses.end()


@cache
def announce_compiling() -> None:
    """Say so, the first time only."""
    fate = "This happens once." if _cache_root() else "Set TPS_CACHE_DIR to a writable folder to keep them."
    logging.getLogger("tps_cli").info("Compiling kernels for this computer. %s", fate)


class _Announce(event.Listener):
    def on_start(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"].py_func.__module__.startswith("tps_cli"):
            announce_compiling()

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compiler_lock", _PauseClock())
event.register("numba:compile", _Announce())
