"""Moving values between planes, and between the rays of two lattices."""

import numpy as np
from numpy import float32

from tps_cli.core.jit import kernel
from tps_cli.engines.formulas import EMPTY, locate, mix
from tps_cli.engines.matrix import Matrix


def merge_planes(matrix: Matrix, count: int) -> Matrix:
    lattice = matrix.lattice.merged(count)
    density, depth_cm = (
        values.reshape(lattice.planes, count, *lattice.rays.shape).sum(axis=1) / float32(count)
        for values in (matrix.density, matrix.depth_cm)
    )
    return Matrix(lattice, density, depth_cm, density > 0)


def filled_planes(matrix: Matrix) -> np.ndarray:
    return np.flatnonzero(matrix.density.max(axis=(1, 2)) > EMPTY)


def interpolate_planes(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    result = np.empty((positions.size, *values.shape[1:]), float32)
    _interpolate(values.reshape(len(values), -1), positions.astype(float32), result.reshape(len(result), -1))
    return result


def add_maps(
    dose: np.ndarray, values: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
) -> None:
    if weights is not None:  # across the columns, one product serves all the planes
        across = values.reshape(-1, values.shape[2]) @ weights[1].T
        values = weights[0] @ across.reshape(*values.shape[:2], -1)
    dose += values


@kernel
def _interpolate(values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
    for k in range(positions.size):
        plane, share = locate(positions[k], values.shape[0])
        for n in range(values.shape[1]):
            result[k, n] = mix(values[plane, n], values[plane + 1, n], share)
