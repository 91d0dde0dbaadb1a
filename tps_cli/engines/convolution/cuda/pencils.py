"""Pencil beam's convolution: each Gaussian term along y and then along x, with a thread for each node."""

import numpy as np

from tps_cli.engines.convolution.cuda.launching import (
    Flag,
    Floats2,
    Floats3,
    Int,
    Items,
    device_kernel,
    launch,
    node_of,
)
from tps_cli.engines.convolution.cuda.memory import empty, empty_beside, part, plane_pieces, upload, written
from tps_cli.engines.convolution.formulas import ROWS_PER_CM, ZERO, locate, mix, tap_counts
from tps_cli.engines.convolution.matrix import Matrix


def convolve(
    matrix: Matrix, fluence: np.ndarray, pencil_gy: np.ndarray, taps: np.ndarray, *, open_sides: bool
) -> np.ndarray:
    dose = empty_beside(matrix.depth_cm, matrix.fan.shape)
    tables = upload(fluence, np.float32), upload(pencil_gy, np.float32)
    for planes in plane_pieces(dose.shape, 4):
        with written(dose, planes, fresh=True) as piece:
            _convolve(
                part(matrix.depth_cm, planes), tables, upload(taps[planes], np.float32), open_sides, piece
            )
    return dose


def _convolve(
    depth_cm: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray],
    taps: np.ndarray,
    open_sides: bool,
    dose: np.ndarray,
) -> None:
    weighted, halfway = empty(dose.shape), empty(dose.shape)
    for term in range(taps.shape[1]):
        launch(_weigh, dose.size, depth_cm, *tables, term, weighted)
        launch(_blur, dose.size, weighted, taps, term, 1, 0, open_sides, False, halfway)
        launch(_blur, dose.size, halfway, taps, term, 0, 1, open_sides, term > 0, dose)


@device_kernel
def _weigh(
    items: Items, depth_cm: Floats3, fluence: Floats2, pencil_gy: Floats2, term: Int, result: Floats3
) -> None:
    """Before the convolution, so that each ray keeps its own depth."""
    for node in range(*items):
        k, j, i = node_of(node, result.shape)
        row, share = locate(depth_cm[k, j, i] * ROWS_PER_CM, pencil_gy.shape[1])
        result[k, j, i] = fluence[j, i] * mix(pencil_gy[term, row], pencil_gy[term, row + 1], share)


@device_kernel
def _blur(
    items: Items,
    source: Floats3,
    taps: Floats3,
    term: Int,
    dj: Int,
    di: Int,
    open_sides: Flag,
    add: Flag,
    target: Floats3,
) -> None:
    """Along the direction (`dj`, `di`)."""
    _, rows, columns = source.shape
    for node in range(*items):
        k, j, i = node_of(node, source.shape)
        total = (target[k, j, i] if add else ZERO) + taps[k, term, 0] * source[k, j, i]
        for distance in range(1, min(taps.shape[2], rows * dj + columns * di)):
            tap = taps[k, term, distance]
            if not tap_counts(tap):
                break
            for way in range(-1, 2, 2):
                y, x = j + way * distance * dj, i + way * distance * di
                if open_sides or (0 <= y < rows and 0 <= x < columns):
                    total += tap * source[k, min(max(y, 0), rows - 1), min(max(x, 0), columns - 1)]
        target[k, j, i] = total
