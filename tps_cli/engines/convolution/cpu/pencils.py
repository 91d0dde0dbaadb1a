"""Pencil beam's convolution: each Gaussian term along x and then along y, plane by plane."""

import numpy as np
from numpy import float32

from tps_cli.core.jit import kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.convolution.cpu import lanes
from tps_cli.engines.convolution.formulas import ROWS_PER_CM, formula, mix, tap_counts
from tps_cli.engines.convolution.matrix import Matrix


def convolve(
    matrix: Matrix, fluence: np.ndarray, pencil_gy: np.ndarray, taps: np.ndarray, *, open_sides: bool
) -> np.ndarray:
    dose = np.empty_like(matrix.depth_cm)
    tables = np.ascontiguousarray(pencil_gy, float32), np.ascontiguousarray(taps, float32)
    fluence = np.ascontiguousarray(fluence, float32)
    for_ranges(_convolve_planes, matrix.fan.planes, matrix.depth_cm, fluence, *tables, open_sides, dose)
    return dose


@formula
def _reach(taps: np.ndarray, count: int) -> int:
    """How many taps count, the central one included, along an axis of `count` nodes."""
    reach = 1
    while reach < min(taps.size, count) and tap_counts(taps[reach]):
        reach += 1
    return reach


@formula
def _blurred(values: np.ndarray, first: int, stride: int, taps: np.ndarray, reach: int) -> float32:
    """Lanes of a flat array from `first` on, convolved with the values that lie whole strides away."""
    total = taps[0] * lanes.load(values, first)
    for distance in range(1, reach):
        both = lanes.load(values, first - distance * stride) + lanes.load(values, first + distance * stride)
        total = total + taps[distance] * both
    return total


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
    """Each pass reads a map with a margin on its two sides, which is empty unless they are open."""
    (_, rows, columns), margin = dose.shape, taps.shape[2]
    width = lanes.rounded_up(columns)
    source = np.zeros((rows, width + 2 * margin), float32)
    halfway = np.zeros((rows + 2 * margin, width), float32)
    total, by_ray = np.empty((rows, width), float32), np.empty((3, rows, width), float32)
    for k in range(first, stop):
        for j in range(rows):
            for i in range(0, width, lanes.WIDTH):
                depth, n = (
                    lanes.load_first(depth_cm, (k * rows + j) * columns + i, columns - i),
                    j * width + i,
                )
                row, share = lanes.locate(depth * ROWS_PER_CM, pencil_gy.shape[1])
                lanes.store(by_ray, n, lanes.load_first(fluence, j * columns + i, columns - i))
                lanes.store(by_ray, total.size + n, lanes.places_in(pencil_gy, (row,)))
                lanes.store(by_ray, 2 * total.size + n, share)
        total[:] = 0
        for term in range(pencil_gy.shape[0]):
            own = taps[k, term]
            across, along = _reach(own, columns), _reach(own, rows)
            for j in range(rows):
                for i in range(0, width, lanes.WIDTH):  # weighted first, so that each ray keeps its own depth
                    n = j * width + i
                    places, share = lanes.load(by_ray, total.size + n), lanes.load(by_ray, 2 * total.size + n)
                    lower, upper = lanes.gather_pairs(pencil_gy, places, term * pencil_gy.shape[1])
                    weighted = lanes.load(by_ray, n) * mix(lower, upper, share)
                    lanes.store(source, j * source.shape[1] + margin + i, weighted)
                for beyond in range(1, across if open_sides else 0):
                    source[j, margin - beyond] = source[j, margin]
                    source[j, margin + columns - 1 + beyond] = source[j, margin + columns - 1]
            for j in range(rows):
                for i in range(0, width, lanes.WIDTH):
                    blurred = _blurred(source, j * source.shape[1] + margin + i, 1, own, across)
                    lanes.store(halfway, (margin + j) * width + i, blurred)
            for beyond in range(1, along if open_sides else 0):
                for i in range(width):
                    halfway[margin - beyond, i] = halfway[margin, i]
                    halfway[margin + rows - 1 + beyond, i] = halfway[margin + rows - 1, i]
            for n in range(0, total.size, lanes.WIDTH):
                blurred = _blurred(halfway, margin * width + n, width, own, along)
                lanes.store(total, n, lanes.load(total, n) + blurred)
        for j in range(rows):
            for i in range(columns):
                dose[k, j, i] = total[j, i]
