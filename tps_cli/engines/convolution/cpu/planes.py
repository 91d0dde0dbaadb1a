"""Moving values between planes, and between the rays of two matrices."""

import numpy as np
from numpy import float32, uint64

from tps_cli.core.jit import kernel
from tps_cli.engines.convolution.formulas import EMPTY, locate, mix
from tps_cli.engines.convolution.matrix import Matrix
from tps_cli.fluence.maps import band


def merge_planes(matrix: Matrix, count: int) -> Matrix:
    fan = matrix.fan.merged(count)
    density, depth_cm = (
        values.reshape(fan.planes, count, *fan.rays.shape).sum(axis=1) / float32(count)
        for values in (matrix.density, matrix.depth_cm)
    )
    return Matrix(fan, density, depth_cm, density > 0)


def filled_planes(matrix: Matrix) -> np.ndarray:
    return np.flatnonzero(_filled(matrix.density.reshape(matrix.fan.planes, -1)))


def interpolate_planes(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    result = np.empty((positions.size, *values.shape[1:]), float32)
    _interpolate(values.reshape(len(values), -1), positions.astype(float32), result.reshape(len(result), -1))
    return result


def add_maps(
    dose: np.ndarray, values: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
) -> None:
    if weights is None:
        dose += values
    else:
        _add_maps(values, *band(weights[0]), *band(weights[1]), dose)


@kernel
def _filled(density: np.ndarray) -> np.ndarray:
    filled = np.zeros(len(density), np.bool_)
    for k in range(len(density)):
        for n in range(density.shape[1]):
            if density[k, n] > EMPTY:
                filled[k] = True
                break
    return filled


@kernel
def _interpolate(values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
    for k in range(positions.size):
        plane, share = locate(positions[k], values.shape[0])
        for n in range(values.shape[1]):
            result[k, n] = mix(values[plane, n], values[plane + 1, n], share)


@kernel
def _add_maps(
    values: np.ndarray,
    first_rows: np.ndarray,
    along: np.ndarray,
    first_columns: np.ndarray,
    across: np.ndarray,
    dose: np.ndarray,
) -> None:
    planes, rows, columns = dose.shape
    spread = np.empty((values.shape[1], columns), float32)  # on the new columns, and still on the old rows
    for k in range(planes):
        for row in range(first_rows[0], first_rows[-1] + len(along)):
            spread[row] = 0
            for tap in range(len(across)):
                for i in range(columns):
                    spread[row, i] += across[tap, i] * values[k, row, uint64(first_columns[i] + tap)]
        for j in range(rows):
            for tap in range(len(along)):
                row, weight = first_rows[j] + tap, along[tap, j]
                for i in range(columns):
                    dose[k, j, i] += weight * spread[row, i]
