"""What stays in the GPU's memory, and how the rest goes through it piece by piece.

The shares of the budget add up to less than the whole: under a half for the dozen arrays over nodes
that a beam holds at once, a quarter for the patient and the summed dose, and a quarter for the pieces.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numba import cuda

from tps_cli.core.errors import InputError, require_range

LIMIT_VARIABLE = "TPS_CUDA_MEMORY_MB"
_NODES_SHARE, _VOXELS_SHARE, _PIECE_SHARE = 1 / 32, 1 / 10, 1 / 4
_OUT_OF_MEMORY = 2  # the driver's error code
FLOAT_BYTES = 4


def budget_bytes() -> float:
    """Most of what was free at the first use, or the user's limit if that is less."""
    try:
        limit_mb = float(os.environ.get(LIMIT_VARIABLE) or 1e9)
    except ValueError:
        raise InputError(f"{LIMIT_VARIABLE} is not a number", "Give megabytes, as in 2000.") from None
    return min(0.8 * _free_bytes(), 1e6 * require_range(LIMIT_VARIABLE, limit_mb, 0.1, 1e9, "MB"))


@cache
def _free_bytes() -> float:
    return float(cuda.current_context().get_memory_info().free)


def too_little(need: str) -> InputError:
    return InputError(
        f"the GPU's {budget_bytes() / 1e6:.4g} MB are too little for {need}",
        f"Use a larger `spacing_cm` or `device=cpu`, or free its memory ({LIMIT_VARIABLE} may limit it too).",
    )


def nodes_fit(shape: Sequence[int]) -> bool:
    """Whether a matrix's arrays may stay on the device."""
    return FLOAT_BYTES * math.prod(shape) <= _NODES_SHARE * budget_bytes()


def piece_bytes() -> float:
    return _PIECE_SHARE * budget_bytes()


def pieces(count: int, bytes_each: float, room_bytes: float | None = None) -> list[slice]:
    """`range(count)` in as few parts as the memory allows."""
    size = min(int((piece_bytes() if room_bytes is None else room_bytes) // bytes_each), count)
    if size < 1:
        raise too_little("one plane of this calculation")
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def plane_pieces(shape: Sequence[int], arrays: float) -> list[slice]:
    """For work that holds so many `arrays` of that shape at once."""
    return pieces(shape[0], arrays * FLOAT_BYTES * math.prod(shape[1:]))


def on_host(values: Any) -> bool:
    return isinstance(values, np.ndarray)


def keep(values: np.ndarray) -> np.ndarray:
    return upload(values) if FLOAT_BYTES * values.size <= _VOXELS_SHARE * budget_bytes() else values


def to_host(values: Any) -> np.ndarray:
    return values if on_host(values) else values.copy_to_host()


def upload(values: np.ndarray, kind: type | None = None) -> Any:
    if not on_host(values):
        return values
    # A copy has the plain strides even along axes of length 1, and can be written.
    return _allocate(cuda.to_device, np.array(values, kind, order="C"))


def empty(shape: Sequence[int], kind: type = np.float32) -> Any:
    return _allocate(cuda.device_array, tuple(map(int, shape)), kind)


def empty_beside(other: np.ndarray, shape: Sequence[int], kind: type = np.float32) -> np.ndarray:
    """In the same memory as `other`."""
    return np.empty(shape, kind) if on_host(other) else empty(shape, kind)


def part(values: np.ndarray, planes: slice) -> Any:
    """Some planes of an array, on the device."""
    return upload(values if planes.stop - planes.start == values.shape[0] else values[planes])


@contextmanager
def written(values: np.ndarray, planes: slice, *, fresh: bool = False) -> Iterator[Any]:
    """The same for a kernel to change, or if `fresh` to fill."""
    skip_upload = fresh and on_host(values)
    piece = empty(values[planes].shape, values.dtype.type) if skip_upload else part(values, planes)
    yield piece
    if on_host(values):
        values[planes] = piece.copy_to_host()


def _allocate(allocator: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return allocator(*arguments)
    except Exception as error:
        if getattr(error, "code", None) == _OUT_OF_MEMORY:  # another program has taken it meanwhile
            raise too_little("this calculation") from error
        raise
