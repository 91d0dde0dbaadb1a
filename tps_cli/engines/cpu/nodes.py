"""Work on each node by itself: the terma before the convolution, and the dose after it."""

import numpy as np
from numpy import float32

from tps_cli.core.jit import kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.formulas import ROWS_PER_CM, at_depth, locate, mix
from tps_cli.engines.matrix import Matrix
from tps_cli.physics.model import OFF_AXIS_DEPTH_STEP_CM

_TINY = float32(1e-30)


def release(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray) -> np.ndarray:
    """The terma, from each ray's fluence and a table over depth."""
    terma = np.empty_like(matrix.depth_cm)
    for_ranges(_release, matrix.lattice.planes, matrix.depth_cm, fluence, terma_gy.astype(float32), terma)
    return terma


def steepest_steps(dose: np.ndarray, matrix: Matrix) -> np.ndarray:
    """[y, x]: the steepest rise from each ray to a neighbour within the body, over the maximum dose."""
    steps = np.zeros(dose.shape[1:], float32)
    _steepest_steps(dose, matrix.inside, steps)
    return steps / max(dose.max(), _TINY)


def finish(
    dose: np.ndarray,
    matrix: Matrix,
    scale: np.ndarray,
    off_axis: np.ndarray,
    contamination_maps: np.ndarray,
    contamination_gy: np.ndarray,
) -> None:
    """Add the contamination, then apply each plane's `scale` and each ray's `off_axis` [y, x, depth].

    Nodes outside the body get a minus sign, which is how interpolation knows them.
    """
    tables = scale.astype(float32), off_axis, contamination_maps, contamination_gy.astype(float32)
    for_ranges(_finish, matrix.lattice.planes, dose, matrix.depth_cm, matrix.inside, *tables)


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
                along = max(dose[k, j - 1, i] * inside[k, j - 1, i], dose[k, j + 1, i] * inside[k, j + 1, i])
                across = max(dose[k, j, i - 1] * inside[k, j, i - 1], dose[k, j, i + 1] * inside[k, j, i + 1])
                steps[j, i] = max(steps[j, i], (max(along, across) - dose[k, j, i]) * inside[k, j, i])


@kernel
def _finish(
    first: int,
    stop: int,
    dose: np.ndarray,
    depth_cm: np.ndarray,
    inside: np.ndarray,
    scale: np.ndarray,
    off_axis: np.ndarray,
    maps: np.ndarray,
    contamination_gy: np.ndarray,
) -> None:
    terms, rows = contamination_gy.shape
    for k in range(first, stop):
        for j in range(dose.shape[1]):
            for i in range(dose.shape[2]):
                value, depth = dose[k, j, i], depth_cm[k, j, i]
                if depth * ROWS_PER_CM < rows - 1:
                    row, share = locate(depth * ROWS_PER_CM, rows)
                    for term in range(terms):
                        table = contamination_gy
                        value += maps[term, j, i] * mix(table[term, row], table[term, row + 1], share)
                row, share = locate(depth * float32(1 / OFF_AXIS_DEPTH_STEP_CM), off_axis.shape[2])
                value = max(
                    value * scale[k] * mix(off_axis[j, i, row], off_axis[j, i, row + 1], share), _TINY
                )
                dose[k, j, i] = value if inside[k, j, i] else -value
