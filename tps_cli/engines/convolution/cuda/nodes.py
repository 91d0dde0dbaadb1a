"""Work on each node by itself: the terma before the convolution, and the dose after it."""

import numpy as np

from tps_cli.engines.convolution.cuda.launching import (
    Flags3,
    Floats1,
    Floats2,
    Floats3,
    Items,
    device_kernel,
    launch,
    node_of,
)
from tps_cli.engines.convolution.cuda.memory import empty_beside, part, plane_pieces, to_host, upload, written
from tps_cli.engines.convolution.finishing import Finishing
from tps_cli.engines.convolution.formulas import TINY, at_depth, contamination, finished, steepest_rise
from tps_cli.engines.convolution.matrix import Matrix


def release(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray) -> np.ndarray:
    terma = empty_beside(matrix.depth_cm, matrix.fan.shape)
    for planes in plane_pieces(terma.shape, 2):
        with written(terma, planes, fresh=True) as piece:
            launch(_release, piece.size, part(matrix.depth_cm, planes), fluence, terma_gy, piece)
    return terma


def steepest_steps(dose: np.ndarray, matrix: Matrix) -> np.ndarray:
    _, rows, columns = dose.shape
    maxima = upload(np.zeros((2, rows, columns), np.float32))
    for planes in plane_pieces(dose.shape, 2):
        launch(_steepest_steps, rows * columns, part(dose, planes), part(matrix.inside, planes), maxima)
    steps, doses = to_host(maxima)
    return steps / max(doses.max(), TINY)


def finish(dose: np.ndarray, matrix: Matrix, finishing: Finishing, maps: np.ndarray) -> None:
    scale, off_axis, contamination_gy = finishing
    tables = [upload(table, np.float32) for table in (off_axis, maps, contamination_gy)]
    for planes in plane_pieces(dose.shape, 3):
        with written(dose, planes) as piece:
            depth_cm, inside = part(matrix.depth_cm, planes), part(matrix.inside, planes)
            launch(_finish, piece.size, piece, depth_cm, inside, scale[planes], *tables)


@device_kernel
def _release(items: Items, depth_cm: Floats3, fluence: Floats2, table: Floats1, terma: Floats3) -> None:
    for node in range(*items):
        k, j, i = node_of(node, terma.shape)
        terma[k, j, i] = fluence[j, i] * at_depth(table, depth_cm[k, j, i])


@device_kernel
def _steepest_steps(items: Items, dose: Floats3, inside: Flags3, maxima: Floats3) -> None:
    """`maxima` holds each ray's steepest step and its highest dose."""
    planes, rows, columns = dose.shape
    for ray in range(*items):
        _, j, i = node_of(ray, dose.shape)
        steepest, highest = maxima[0, j, i], maxima[1, j, i]
        for k in range(planes):
            highest = max(highest, dose[k, j, i])
            if 0 < j < rows - 1 and 0 < i < columns - 1:
                steepest = max(steepest, steepest_rise(dose, inside, k, j, i))
        maxima[0, j, i], maxima[1, j, i] = steepest, highest


@device_kernel
def _finish(
    items: Items,
    dose: Floats3,
    depth_cm: Floats3,
    inside: Flags3,
    scale: Floats1,
    off_axis: Floats3,
    maps: Floats3,
    contamination_gy: Floats2,
) -> None:
    for node in range(*items):
        k, j, i = node_of(node, dose.shape)
        depth = depth_cm[k, j, i]
        value = dose[k, j, i] + contamination(depth, maps, contamination_gy, j, i)
        dose[k, j, i] = finished(value, depth, inside[k, j, i], scale[k], off_axis, j, i)
