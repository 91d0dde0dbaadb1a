"""From a beam's matrices to points and grids, by eight-corner interpolation."""

from collections.abc import Sequence

import numpy as np
from numpy import float32, uint32, uint64

from tps_cli.core.grid import Grid
from tps_cli.core.jit import inline, kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.formulas import HALF, ONE, ZERO, mix
from tps_cli.engines.matrix import MatrixDose


def sample_points(dose: MatrixDose, points_cm: np.ndarray) -> np.ndarray:
    values = np.zeros(len(points_cm), float32)
    _sample_points(dose.geometry.to_beam(points_cm).astype(float32), *_matrices(dose), values)
    return values


def add_to_grid(doses: Sequence[MatrixDose], grid: Grid, body: np.ndarray, total: np.ndarray) -> None:
    """Add the doses, in order, to the voxels of `total` that lie in `body`."""
    beams = []
    for dose in doses:
        corner, per_voxel = (
            dose.geometry.to_beam(np.array(grid.origin_cm)),
            dose.geometry.axes * grid.spacing_cm,
        )
        beams.append((np.vstack([per_voxel.T, corner]).astype(float32), *_matrices(dose)))

    def add_slices(first: int, stop: int) -> None:
        for beam in beams:
            _add_slices(first, stop, *beam, body, total)

    for_ranges(add_slices, grid.shape[0], parts_per_thread=4)


def _matrices(dose: MatrixDose) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The window's nodes, the outer ones, and their frames inverted: [matrix, axis, scale or offset]."""
    frames = np.array([lattice.frame for lattice in dose.lattices])
    to_index = np.stack([1 / frames[..., 1], -frames[..., 0] / frames[..., 1]], axis=-1)
    return dose.nodes[0], dose.nodes[-1], to_index[[0, -1]].astype(float32)


@inline
def _holds(nodes: np.ndarray, z: float32, y: float32, x: float32) -> bool:
    planes, rows, columns = nodes.shape
    within_sides = (x >= 0) & (x < float32(columns - 1)) & (y >= 0) & (y < float32(rows - 1))
    return bool(within_sides & (z >= 0) & (z < float32(planes - 1)))


@kernel
def _near_skin(nodes: np.ndarray, z: float32, y: float32, x: float32) -> float32:
    """The corners in the body (the positive ones) are enough if they have over half the weight.

    In a sharp corner of the body they may not; the dose just outside it then counts too.
    """
    k, j, i = int(z), int(y), int(x)
    weight_inside = dose_inside = dose_all = ZERO
    for dk, dj, di in np.ndindex(2, 2, 2):
        weight = (
            (ONE - abs(z - float32(k + dk)))
            * (ONE - abs(y - float32(j + dj)))
            * (ONE - abs(x - float32(i + di)))
        )
        value = nodes[k + dk, j + dj, i + di]
        dose_all += weight * abs(value)
        if value > 0:
            weight_inside, dose_inside = weight_inside + weight, dose_inside + weight * value
    return dose_inside / weight_inside if weight_inside > HALF else dose_all


@inline
def _interpolate(nodes: np.ndarray, z: float32, y: float32, x: float32) -> float32:
    k, j, i, one = uint64(uint32(z)), uint64(uint32(y)), uint64(uint32(x)), uint64(1)
    a, b, c, d = nodes[k, j, i], nodes[k, j, i + one], nodes[k, j + one, i], nodes[k, j + one, i + one]
    k += one
    e, f, g, h = nodes[k, j, i], nodes[k, j, i + one], nodes[k, j + one, i], nodes[k, j + one, i + one]
    if (a < 0) | (b < 0) | (c < 0) | (d < 0) | (e < 0) | (f < 0) | (g < 0) | (h < 0):
        return _near_skin(nodes, z, y, x)
    down, along, across = z - float32(uint32(z)), y - float32(uint32(y)), x - float32(uint32(x))
    upper, lower = (
        mix(mix(a, b, across), mix(c, d, across), along),
        mix(mix(e, f, across), mix(g, h, across), along),
    )
    return mix(upper, lower, down)


@inline
def _dose_at(
    window: np.ndarray, outer: np.ndarray, to_index: np.ndarray, x_cm: float32, y_cm: float32, w_cm: float32
) -> float32:
    per_cm = ONE / w_cm
    u, v, z = x_cm * per_cm, y_cm * per_cm, w_cm * to_index[0, 2, 0] + to_index[0, 2, 1]
    x, y = u * to_index[0, 0, 0] + to_index[0, 0, 1], v * to_index[0, 1, 0] + to_index[0, 1, 1]
    if _holds(window, z, y, x):
        return _interpolate(window, z, y, x)
    x, y = u * to_index[1, 0, 0] + to_index[1, 0, 1], v * to_index[1, 1, 0] + to_index[1, 1, 1]
    return _interpolate(outer, z, y, x) if _holds(outer, z, y, x) else ZERO


@kernel
def _sample_points(
    points_cm: np.ndarray, window: np.ndarray, outer: np.ndarray, to_index: np.ndarray, values: np.ndarray
) -> None:
    for n in range(values.size):
        values[n] = _dose_at(window, outer, to_index, points_cm[n, 0], points_cm[n, 1], points_cm[n, 2])


@kernel
def _add_slices(
    first: int,
    stop: int,
    to_beam: np.ndarray,
    window: np.ndarray,
    outer: np.ndarray,
    to_index: np.ndarray,
    body: np.ndarray,
    total: np.ndarray,
) -> None:
    dx, dy, dw = to_beam[0, 0], to_beam[0, 1], to_beam[0, 2]
    for k in range(first, stop):
        for j in range(total.shape[1]):
            x_cm = to_beam[3, 0] + float32(k) * to_beam[2, 0] + float32(j) * to_beam[1, 0]
            y_cm = to_beam[3, 1] + float32(k) * to_beam[2, 1] + float32(j) * to_beam[1, 1]
            w_cm = to_beam[3, 2] + float32(k) * to_beam[2, 2] + float32(j) * to_beam[1, 2]
            for i in range(total.shape[2]):
                if body[k, j, i]:
                    n = float32(i)
                    total[k, j, i] += _dose_at(
                        window, outer, to_index, x_cm + n * dx, y_cm + n * dy, w_cm + n * dw
                    )
