"""Turning a function over numbered items into a CUDA kernel, and starting it. `stream.launch` calls that.

Such a function takes its thread's `Items` first. Its annotations give the types that reach the device,
so no float64 can arrive by accident. Neighbouring items go to neighbouring threads.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Annotated, Any, TypeVar, get_type_hints

import numba
import numpy as np
from numba import cuda

from tps_cli.core import jit
from tps_cli.engines.convolution.devices import is_simulated

Items = Annotated[tuple[int, int, int], numba.types.UniTuple(numba.int64, 3)]  # the arguments of a `range`
Int = Annotated[int, numba.int64]
Flag = Annotated[bool, numba.boolean]
Float = Annotated[np.float32, numba.float32]
Floats1 = Annotated[np.ndarray, numba.float32[::1]]
Floats2 = Annotated[np.ndarray, numba.float32[:, ::1]]
Floats3 = Annotated[np.ndarray, numba.float32[:, :, ::1]]
Floats4 = Annotated[np.ndarray, numba.float32[:, :, :, ::1]]
Ints1 = Annotated[np.ndarray, numba.int32[::1]]
Ints2 = Annotated[np.ndarray, numba.int32[:, ::1]]
Flags3 = Annotated[np.ndarray, numba.boolean[:, :, ::1]]

Work = Callable[..., None]
W = TypeVar("W", bound=Work)

KERNELS: list[Work] = []
_THREADS, _MAX_BLOCKS = 128, 65_535
_MIN_BLOCKS = 128  # Numba warns of fewer
_SIMULATED = 1, 2  # blocks and threads: the simulator starts a Python thread for each


def device_kernel(work: W) -> W:
    KERNELS.append(work)
    return work


def start(work: Work, count: int, arguments: tuple[Any, ...]) -> None:
    blocks = min(max(math.ceil(count / _THREADS), _MIN_BLOCKS), _MAX_BLOCKS)
    kernel_of(work)[_SIMULATED if is_simulated() else (blocks, _THREADS)](count, arguments)


@cache
def argument_types(work: Work) -> tuple[Any, ...]:
    _, *hints, _ = get_type_hints(work, include_extras=True).values()  # less the items and the result
    return tuple(hint.__metadata__[0] for hint in hints)


@cache
def kernel_of(work: Work) -> Any:
    run = _for_simulator(work) if is_simulated() else _for_device(work)

    def kernel(count: int, arguments: tuple[Any, ...]) -> None:
        run((cuda.grid(1), count, cuda.gridsize(1)), *arguments)

    kernel.__name__ = kernel.__qualname__ = work.__name__.strip("_")  # for profilers
    return jit.cached(partial(cuda.jit, fastmath=True), kernel, _for_device)


def _for_device(work: Work) -> Work:
    """Let kernels call `work`. It stays a plain function, which Numba's cache knows again by its name."""
    from numba.cuda.extending import overload

    @overload(work, jit_options={"fastmath": True, "forceinline": True}, strict=False)
    def implementation(*_: Any) -> Work:
        jit.announce_compiling()
        return work

    return work


def _for_simulator(work: Work) -> Work:
    """Each thread's work is compiled for the CPU: interpreted, the smallest dose would take many minutes.

    It keeps the GIL, which makes its additions atomic.
    """
    signature = numba.void(Items.__metadata__[0], *argument_types(work))  # type: ignore[attr-defined]
    compiled = jit.cached(partial(numba.njit, error_model="numpy", boundscheck=True), work)
    compiled.compile(signature)
    compiled.disable_compile()
    return lambda items, *values: compiled(items, *(np.asarray(v) if np.ndim(v) else v for v in values))


def as_declared(value: Any, declared: Any) -> Any:
    if declared == numba.boolean:
        return bool(value)
    if not isinstance(declared, numba.types.Array):
        return np.dtype(declared.name).type(value)
    return np.array(value, declared.dtype.name, order="C") if isinstance(value, np.ndarray) else value


@jit.inline
def node_of(item: int, shape: tuple[int, ...]) -> tuple[int, int, int]:
    """The indices of an item in a three-dimensional array. 32 bits divide far faster on a GPU."""
    rows, columns = np.uint32(shape[1]), np.uint32(shape[2])
    row = np.uint32(np.uint32(item) // columns)
    plane = np.int64(np.uint32(row // rows))
    return plane, np.int64(row) - plane * shape[1], item - np.int64(row) * shape[2]  # type: ignore[return-value]


if is_simulated():

    @jit.inline
    def atomic_add(values: np.ndarray, index: tuple[int, ...], value: np.float32) -> None:
        values[index] += value

else:

    @jit.inline
    def atomic_add(values: np.ndarray, index: tuple[int, ...], value: np.float32) -> None:
        cuda.atomic.add(values, index, value)
