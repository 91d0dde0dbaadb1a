"""Pencil beam's convolution: each Gaussian term along y and then along x, plane by plane."""

import numpy as np
from numpy import float32, uint64

from tps_cli.core.jit import inline, kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.formulas import ROWS_PER_CM, locate, mix, tap_counts
from tps_cli.engines.matrix import Matrix


def convolve(
    matrix: Matrix, fluence: np.ndarray, pencil_gy: np.ndarray, taps: np.ndarray, *, open_sides: bool
) -> np.ndarray:
    dose = np.empty_like(matrix.depth_cm)
    tables = np.ascontiguousarray(pencil_gy, float32), np.ascontiguousarray(taps, float32)
    for_ranges(_convolve_planes, matrix.lattice.planes, matrix.depth_cm, fluence, *tables, open_sides, dose)
    return dose


@inline
def _blur_rows(
    source: np.ndarray, target: np.ndarray, width: int, taps: np.ndarray, open_sides: bool
) -> None:
    """Convolve a flat array of rows, each `width` long, across its rows."""
    rows, reach = source.size // width, 1
    while reach < min(taps.size, rows) and tap_counts(taps[reach]):
        reach += 1
    for n in range(source.size):
        target[n] = taps[0] * source[n]
    for distance in range(1, reach):
        tap, shift = taps[distance], uint64(distance * width)
        for n in range(uint64(source.size) - shift):
            target[n] += tap * source[n + shift]
        for n in range(uint64(source.size) - shift):
            target[n + shift] += tap * source[n]
    if open_sides:
        beyond = float32(0)
        for distance in range(reach - 1, 0, -1):
            beyond += taps[distance]
            top, bottom, last = (
                uint64((distance - 1) * width),
                uint64((rows - distance) * width),
                (rows - 1) * width,
            )
            for n in range(uint64(width)):
                target[top + n] += beyond * source[n]
                target[bottom + n] += beyond * source[uint64(last) + n]


@kernel
def _convolve_planes(
    first: int,
    stop: int,
    depth_cm: np.ndarray,
    fluence: np.ndarray,
    pencil_gy: np.ndarray,
    taps: np.ndarray,
    open_sides: bool,
    dose: np.ndarray,
) -> None:
    _, rows, columns = dose.shape
    size = rows * columns
    source, target, total, shares = np.empty((4, size), float32)
    table_rows, fluence = np.empty(size, np.uint32), fluence.reshape(size)
    for k in range(first, stop):
        depths_cm = depth_cm[k].reshape(size)
        for n in range(size):
            table_rows[n], shares[n] = locate(depths_cm[n] * ROWS_PER_CM, pencil_gy.shape[1])
        total[:] = 0
        for term in range(pencil_gy.shape[0]):
            for n in range(size):  # weighted before the convolution: each ray keeps its own depth
                row = uint64(table_rows[n])
                source[n] = fluence[n] * mix(
                    pencil_gy[term, row], pencil_gy[term, row + uint64(1)], shares[n]
                )
            _blur_rows(source, target, columns, taps[k, term], open_sides)
            for j in range(rows):
                for i in range(columns):
                    source[uint64(i * rows + j)] = target[uint64(j * columns + i)]
            _blur_rows(source, target, rows, taps[k, term], open_sides)
            for n in range(total.size):
                total[n] += target[n]
        for j in range(rows):
            for i in range(columns):
                dose[k, j, i] = total[uint64(i * rows + j)]
