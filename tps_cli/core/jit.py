"""Compiling with Numba: once, into a cache that can be written and never goes stale."""

import hashlib
import inspect
import logging
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted

from tps_cli.core.cache import cache_folder, is_writable
from tps_cli.core.timing import pauses

F = TypeVar("F", bound=Callable[..., Any])

# Reordering and fused multiply-add let loops vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, so `core.threads` can spread it."""
    return cast(F, cached(partial(numba.njit, **_OPTIONS), function))


def cached(
    compiler: Callable[..., Any], function: Callable[..., Any], source: Callable[..., Any] | None = None
) -> Any:
    """`compiler(cache=...)(function)`, kept for as long as the code that `source` reaches stays the same."""
    root = _cache_root()
    if root is None:
        return compiler(cache=False)(function)
    folder = root / _source_digest(function, source or function)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return compiler(cache=True)(function)
    finally:
        numba.config.CACHE_DIR = previous


def inline(function: F) -> F:
    """Compile a small function into the kernels that call it, on the CPU or on a GPU."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


@cache
def _cache_root() -> Path | None:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen) if chosen and is_writable(Path(chosen)) else cache_folder("compiled")


def _source_digest(*functions: Callable[..., Any]) -> str:
    """A hash of every file whose code can end up in `functions`. Numba itself watches only the first."""
    files, modules, pending = {__file__}, set(), list(functions)
    while pending:
        current = pending.pop()
        if (file := inspect.getfile(current)) not in files:
            files.add(file)
            names = list(current.__globals__.values())
            ours = [name for name in names if isinstance(name, ModuleType) and "tps_cli" in name.__name__]
            modules |= {inspect.getfile(module) for module in ours}
            names += [name for module in ours for name in vars(module).values()]
            pending += [name.py_func for name in names if is_jitted(name)]
    code = b"".join(Path(file).read_bytes() for file in sorted(files | modules))
    digest = hashlib.sha256(code).hexdigest()[:12]
    return f"{digest}-checked" if numba.config.BOUNDSCHECK else digest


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
