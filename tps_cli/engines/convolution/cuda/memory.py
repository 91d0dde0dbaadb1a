"""The GPU's memory: its budget, and one pool from which the arrays over nodes are cut.

The pool is allocated once, and all threads share it. What is too large for it is left to the CPU.
"""

import math
import os
import threading
import weakref
from bisect import insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numba import cuda

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.workers import GPU_SHARERS_VARIABLE
from tps_cli.engines.convolution.devices import is_simulated

LIMIT_VARIABLE = "TPS_CUDA_MEMORY_MB"
FLOAT_BYTES = 4
ALIGNMENT_BYTES = 128  # of one memory transaction
_POOL_SHARE, _VOXELS_SHARE, _MOST_POOL_BYTES = 1 / 2, 1 / 10, 2**30  # the shares are of the budget
_ARRAYS_IN_POOL = 32  # over one matrix's nodes: twice what a direction holds at once
_OUT_OF_MEMORY = 2  # the driver's error code


def budget_bytes() -> float:
    """This process's share of most of what was free at the first use, or of the user's limit if less."""
    try:
        limit_mb = float(os.environ.get(LIMIT_VARIABLE) or 1e9)
    except ValueError:
        raise InputError(f"{LIMIT_VARIABLE} is not a number", "Give megabytes, as in 2000.") from None
    whole = min(0.8 * _free_bytes(), 1e6 * require_range(LIMIT_VARIABLE, limit_mb, 0.1, 1e9, "MB"))
    return whole / int(os.environ.get(GPU_SHARERS_VARIABLE, 1))


@cache
def _free_bytes() -> float:
    return float(cuda.current_context().get_memory_info().free)


def too_little(need: str) -> InputError:
    return InputError(
        f"the GPU's {budget_bytes() / 1e6:.4g} MB are too little for {need}",
        f"Use a larger `spacing_cm` or `device=cpu`, or free its memory ({LIMIT_VARIABLE} may limit it too).",
    )


def pool_bytes() -> int:
    return int(min(_POOL_SHARE * budget_bytes(), _MOST_POOL_BYTES))


def nodes_fit(shape: Sequence[int]) -> bool:
    return _ARRAYS_IN_POOL * FLOAT_BYTES * math.prod(shape) <= pool_bytes()


def on_host(values: Any) -> bool:
    return isinstance(values, np.ndarray)


def keep(values: np.ndarray) -> np.ndarray:
    """An array over voxels, in an allocation of its own if it fits."""
    return upload(values) if FLOAT_BYTES * values.size <= _VOXELS_SHARE * budget_bytes() else values


def upload(values: np.ndarray) -> Any:
    # A copy has the plain strides even along axes of length 1, and can be written.
    return _allocate(cuda.to_device, np.array(values, order="C"))


def allocate(shape: Sequence[int], kind: type = np.float32) -> Any:
    return _allocate(cuda.device_array, tuple(map(int, shape)), kind)


def _allocate(allocator: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return allocator(*arguments)
    except Exception as error:
        if getattr(error, "code", None) == _OUT_OF_MEMORY:  # another program has taken it meanwhile
            raise too_little("this calculation") from error
        raise


@dataclass(frozen=True, eq=False)
class PoolArray:
    """A part of the pool, which is free again once nothing refers to this."""

    buffer: Any
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def stop(self) -> int:
        return self.start + self.size * self.dtype.itemsize

    def on_device(self) -> Any:
        """As a kernel takes it."""
        if is_simulated():
            return self.buffer[self.start : self.stop].view(self.dtype).reshape(self.shape)
        strides = tuple(self.dtype.itemsize * math.prod(self.shape[n + 1 :]) for n in range(len(self.shape)))
        data = self.buffer.gpu_data.view(self.start, max(self.stop, self.start + 1))
        return cuda.devicearray.DeviceNDArray(self.shape, strides, self.dtype, gpu_data=data)

    def copy_to_host(self) -> np.ndarray:
        return self.buffer[self.start : self.stop].copy_to_host().view(self.dtype).reshape(self.shape)

    def copy_to_device(self, values: np.ndarray) -> None:
        self.buffer[self.start : self.stop].copy_to_device(values.ravel().view(np.uint8))


class Pool:
    """Its first quarter takes the tables of the launches that start together."""

    def __init__(self, size_bytes: int) -> None:
        self._buffer, self._size, self._lock = allocate((size_bytes,), np.uint8), size_bytes, threading.Lock()
        self._taken: list[tuple[int, int, weakref.ref[PoolArray]]] = []

    def for_tables(self, size_bytes: int) -> PoolArray:
        buffer = self._buffer if size_bytes <= self._size // 4 else allocate((size_bytes,), np.uint8)
        return PoolArray(buffer, 0, (size_bytes,), np.dtype(np.uint8))

    def take(self, shape: Sequence[int], kind: type) -> PoolArray | None:
        """In the first gap that is wide enough."""
        size = aligned(math.prod(shape) * np.dtype(kind).itemsize)
        with self._lock:
            self._taken, start = [part for part in self._taken if part[2]()], aligned(self._size // 4)
            for low, high, _ in self._taken:
                if low - start >= size:
                    break
                start = high
            if start + size > self._size:
                return None
            array = PoolArray(self._buffer, start, tuple(map(int, shape)), np.dtype(kind))
            insort(self._taken, (start, start + size, weakref.ref(array)), key=lambda part: part[0])
            return array


def aligned(size_bytes: int) -> int:
    return ALIGNMENT_BYTES * max(-(-size_bytes // ALIGNMENT_BYTES), 1)


pool_of = lru_cache(maxsize=1)(Pool)
