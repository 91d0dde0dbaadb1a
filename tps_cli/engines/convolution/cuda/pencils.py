"""Pencil beam's convolution: each Gaussian term along y and then along x, with a thread for each node."""

import numpy as np

from tps_cli.engines.convolution import cpu
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import (
    Flag,
    Floats2,
    Floats3,
    Floats4,
    Items,
    device_kernel,
    node_of,
)
from tps_cli.engines.convolution.cuda.stream import alone, beside, empty, launch
from tps_cli.engines.convolution.formulas import ROWS_PER_CM, ZERO, formula, locate, mix, tap_counts
from tps_cli.engines.convolution.matrix import Matrix


@alone
def convolve(
    matrix: Matrix, fluence: np.ndarray, pencil_gy: np.ndarray, taps: np.ndarray, *, open_sides: bool
) -> np.ndarray:
    shape = matrix.fan.shape
    if not memory.nodes_fit(shape):
        return cpu.convolve(matrix, fluence, pencil_gy, taps, open_sides=open_sides)
    halfway, dose = empty((taps.shape[1], *shape)), empty(shape)
    launch(_blur_along, dose.size, matrix.depth_cm, fluence, pencil_gy, taps, open_sides, halfway)
    launch(_blur_across, dose.size, halfway, taps, open_sides, dose)
    return beside(matrix.depth_cm, dose)


@formula
def _reach(taps: np.ndarray, k: int, term: int, count: int) -> int:
    """The distance of the last tap that counts, along an axis of `count` nodes."""
    reach = 0
    while reach + 1 < min(taps.shape[2], count) and tap_counts(taps[k, term, reach + 1]):
        reach += 1
    return reach


@device_kernel
def _blur_along(
    items: Items,
    depth_cm: Floats3,
    fluence: Floats2,
    pencil_gy: Floats2,
    taps: Floats3,
    open_sides: Flag,
    halfway: Floats4,
) -> None:
    """Each ray is weighted first, so that it keeps its own depth."""
    rows = depth_cm.shape[1]
    for node in range(*items):
        k, j, i = node_of(node, depth_cm.shape)
        for term in range(taps.shape[1]):
            total, reach = ZERO, _reach(taps, k, term, rows)
            for other in range(j - reach, j + reach + 1):
                if open_sides or 0 <= other < rows:
                    y = min(max(other, 0), rows - 1)
                    row, share = locate(depth_cm[k, y, i] * ROWS_PER_CM, pencil_gy.shape[1])
                    weight = mix(pencil_gy[term, row], pencil_gy[term, row + 1], share)
                    total += taps[k, term, abs(other - j)] * fluence[y, i] * weight
            halfway[term, k, j, i] = total


@device_kernel
def _blur_across(items: Items, halfway: Floats4, taps: Floats3, open_sides: Flag, dose: Floats3) -> None:
    columns = dose.shape[2]
    for node in range(*items):
        (k, j, i), total = node_of(node, dose.shape), ZERO
        for term in range(taps.shape[1]):
            reach = _reach(taps, k, term, columns)
            for other in range(i - reach, i + reach + 1):
                if open_sides or 0 <= other < columns:
                    total += (
                        taps[k, term, abs(other - i)] * halfway[term, k, j, min(max(other, 0), columns - 1)]
                    )
        dose[k, j, i] = total
