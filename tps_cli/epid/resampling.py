"""Cubic convolution (Catmull-Rom) on a turned grid. Linear interpolation would widen a penumbra."""

import math

import numpy as np

from tps_cli.core.jit import inline, kernel

_PAD = 3


def resampled(values: np.ndarray, first: np.ndarray, steps: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """`values` at the indices `first + (row, column) @ steps`, with 0 beyond them."""
    out = np.zeros(shape, np.float32)
    _resample(np.pad(values.astype(np.float32), _PAD), first + _PAD, np.ascontiguousarray(steps), out)
    return out


@inline
def _cubic(a: float, b: float, c: float, d: float, share: float) -> float:
    """At `share` of the way from b to c."""
    return b + share * (c - a + share * (2 * a - 5 * b + 4 * c - d + share * (3 * (b - c) + d - a))) / 2


@inline
def _along_row(values: np.ndarray, row: int, column: int, share: float) -> float:
    return _cubic(
        values[row, column - 1], values[row, column], values[row, column + 1], values[row, column + 2], share
    )


@kernel
def _resample(values: np.ndarray, first: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            down = first[0] + row * steps[0, 0] + column * steps[1, 0]
            on = first[1] + row * steps[0, 1] + column * steps[1, 1]
            if 1 <= down < values.shape[0] - 2 and 1 <= on < values.shape[1] - 2:
                j, i = math.floor(down), math.floor(on)
                out[row, column] = _cubic(
                    _along_row(values, j - 1, i, on - i),
                    _along_row(values, j, i, on - i),
                    _along_row(values, j + 1, i, on - i),
                    _along_row(values, j + 2, i, on - i),
                    down - j,
                )
