"""Launches wait here in their order until a result is needed, so that all their tables go up in one copy."""

import threading
from collections.abc import Sequence
from functools import wraps
from typing import Any, NamedTuple, cast

import numpy as np

from tps_cli.core.jit import F
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import Work, argument_types, as_declared, start
from tps_cli.engines.convolution.cuda.memory import PoolArray

_MOST_WAITING, _TABLES_SHARE = 32, 1 / 8  # launches, and the share of the pool that their tables may take


class _Launch(NamedTuple):
    work: Work
    items: int
    arguments: list[Any]


_waiting: list[_Launch] = []
_lock = threading.RLock()


def launch(work: Work, count: int, *arguments: Any) -> None:
    """Do `count` items. NumPy arrays are copied to the device and not back, so they serve as input only."""
    declared = [as_declared(*pair) for pair in zip(arguments, argument_types(work), strict=True)]
    with _lock:
        _waiting.append(_Launch(work, int(count), declared))
        tables_bytes = sum(table.nbytes for table in _tables(_waiting))
        if len(_waiting) >= _MOST_WAITING or tables_bytes > _TABLES_SHARE * memory.pool_bytes():
            flush()


def _tables(launches: Sequence[_Launch]) -> list[np.ndarray]:
    return [value for one in launches for value in one.arguments if memory.on_host(value)]


def flush() -> None:
    with _lock:
        launches, _waiting[:] = list(_waiting), []
        staged = _staged(_tables(launches))
        for work, count, arguments in launches:
            values = (staged.get(id(value), value) for value in arguments)
            start(work, count, tuple(v.on_device() if isinstance(v, PoolArray) else v for v in values))


def _staged(tables: Sequence[np.ndarray]) -> dict[int, PoolArray]:
    """Each table's place on the device, by its identity. Later copies and launches wait for these."""
    if not tables:
        return {}
    starts = np.cumsum([0, *(memory.aligned(table.nbytes) for table in tables)]).tolist()
    block, packed = memory.pool_of(memory.pool_bytes()).for_tables(starts[-1]), np.zeros(starts[-1], np.uint8)
    staged = {}
    for table, first in zip(tables, starts, strict=False):
        packed[first : first + table.nbytes] = table.ravel().view(np.uint8)
        staged[id(table)] = PoolArray(block.buffer, first, table.shape, table.dtype)
    block.copy_to_device(packed)
    return staged


def empty(shape: Sequence[int], kind: type = np.float32) -> Any:
    """From the pool. Launches that wait hold on to their arrays, so a full pool first lets them go."""
    with _lock:
        pool = memory.pool_of(memory.pool_bytes())
        if (array := pool.take(shape, kind)) is None:
            flush()
            if (array := pool.take(shape, kind)) is None:
                raise memory.too_little("this calculation")
        return array


def to_host(values: Any) -> np.ndarray:
    if memory.on_host(values):
        return values
    with _lock:
        flush()
        return values.copy_to_host()


def alone(function: F) -> F:
    """One thread at a time takes a convolution's arrays from the pool."""

    @wraps(function)
    def locked(*arguments: Any, **options: Any) -> Any:
        with _lock:
            return function(*arguments, **options)

    return cast(F, locked)


def beside(other: np.ndarray, values: Any) -> np.ndarray:
    """`values` in the same memory as `other`."""
    return to_host(values) if memory.on_host(other) else values
