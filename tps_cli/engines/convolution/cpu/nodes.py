"""Work on each node by itself: the terma before the convolution, and the dose after it."""

import numpy as np
from numpy import float32

from tps_cli.core.jit import kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.convolution.finishing import Finishing
from tps_cli.engines.convolution.formulas import TINY, at_depth, contamination, finished, steepest_rise
from tps_cli.engines.convolution.matrix import Matrix


def release(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray) -> np.ndarray:
    terma = np.empty_like(matrix.depth_cm)
    for_ranges(_release, matrix.fan.planes, matrix.depth_cm, fluence, terma_gy.astype(float32), terma)
    return terma


def steepest_steps(dose: np.ndarray, matrix: Matrix) -> np.ndarray:
    steps = np.zeros(dose.shape[1:], float32)
    _steepest_steps(dose, matrix.inside, steps)
    return steps / max(dose.max(), TINY)


def finish(dose: np.ndarray, matrix: Matrix, finishing: Finishing, maps: np.ndarray) -> None:
    for_ranges(_finish, matrix.fan.planes, dose, matrix.depth_cm, matrix.inside, maps, *finishing)


@kernel
def _release(
    first: int, stop: int, depth_cm: np.ndarray, fluence: np.ndarray, table: np.ndarray, terma: np.ndarray
) -> None:
    for k in range(first, stop):
        for j in range(terma.shape[1]):
            for i in range(terma.shape[2]):
                terma[k, j, i] = fluence[j, i] * at_depth(table, depth_cm[k, j, i])


@kernel
def _steepest_steps(dose: np.ndarray, inside: np.ndarray, steps: np.ndarray) -> None:
    for k in range(dose.shape[0]):
        for j in range(1, dose.shape[1] - 1):
            for i in range(1, dose.shape[2] - 1):
                steps[j, i] = max(steps[j, i], steepest_rise(dose, inside, k, j, i))


@kernel
def _finish(
    first: int,
    stop: int,
    dose: np.ndarray,
    depth_cm: np.ndarray,
    inside: np.ndarray,
    maps: np.ndarray,
    scale: np.ndarray,
    off_axis: np.ndarray,
    contamination_gy: np.ndarray,
) -> None:
    for k in range(first, stop):
        for j in range(dose.shape[1]):
            for i in range(dose.shape[2]):
                depth = depth_cm[k, j, i]
                value = dose[k, j, i] + contamination(depth, maps, contamination_gy, j, i)
                dose[k, j, i] = finished(value, depth, inside[k, j, i], scale[k], off_axis, j, i)
