"""From a direction's matrices to points and grids."""

import math

import numpy as np
from numpy import float32, uint64

from tps_cli.core.grid import Grid
from tps_cli.core.jit import kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.convolution.cpu import lanes
from tps_cli.engines.convolution.formulas import formula, mix
from tps_cli.engines.convolution.interpolation import Square, bilinear, dose_at, holds, indices_of, lowest
from tps_cli.engines.convolution.matrix import FanGrid, MatrixDose

_NOWHERE = np.array([[1.0, 0, 0, 1e9]])  # the `faces` of what holds no voxel
_LEAST_SLOPE = 1e-12  # for a face that runs along the rows


def sample_points(dose: MatrixDose, points_cm: np.ndarray) -> np.ndarray:
    values = np.zeros(len(points_cm), float32)
    in_beam_cm = np.ascontiguousarray(dose.geometry.to_beam(points_cm), float32)
    for fan, nodes, inside, layer in reversed(dose.matrices):
        _sample_points(in_beam_cm, fan.to_index, nodes, inside, layer, values)
    return values


def add_to_grid(dose: MatrixDose, grid: Grid, body: np.ndarray, total: np.ndarray, slices: slice) -> None:
    to_beam, taken = dose.voxel_frame(grid), _NOWHERE
    for fan, *arrays in dose.matrices:
        faces = _faces(fan, to_beam)
        places = slices.start, faces, taken, to_beam.astype(float32), fan.to_index
        for_ranges(_add_slices, slices.stop - slices.start, *places, *arrays, body, total, parts_per_thread=2)
        taken = faces


def _faces(fan: FanGrid, to_beam: np.ndarray) -> np.ndarray:
    """[face, 4]: whether a row of voxels enters the fan grid there, and at which column.

    The column is a sum over the row's index, the slice's index and 1.
    """
    (x, y, w), (first, step) = to_beam.T, fan.frame.T
    last, one = first + step * (np.array(fan.shape[::-1]) - 1), np.array([0, 0, 0, 1])
    within = np.array(  # each is positive within, and linear in the voxel's column, row, slice and 1
        [
            x - first[0] * w,
            last[0] * w - x,
            y - first[1] * w,
            last[1] * w - y,
            w - first[2] * one,
            last[2] * one - w,
        ]
    )
    slopes = np.where(np.abs(within[:, :1]) < _LEAST_SLOPE, _LEAST_SLOPE, within[:, :1])
    return np.hstack([slopes > 0, -within[:, 1:] / slopes])


@kernel
def _sample_points(
    points: np.ndarray,
    to_index: np.ndarray,
    nodes: np.ndarray,
    inside: np.ndarray,
    layer: np.ndarray,
    values: np.ndarray,
) -> None:
    for n in range(values.size):
        plane, row, column = indices_of(points[n, 0], points[n, 1], points[n, 2], to_index)
        if holds(nodes, plane, row, column):
            values[n] = dose_at(nodes, inside, layer, plane, row, column)


@formula
def _span(faces: np.ndarray, k: int, j: int, columns: int) -> tuple[int, int]:
    """A row's first voxel within the faces, and the one after its last."""
    low, high = 0.0, float(columns)
    for face in range(len(faces)):
        column = j * faces[face, 1] + k * faces[face, 2] + faces[face, 3]
        low, high = (max(low, column), high) if faces[face, 0] else (low, min(high, column))
    return (math.ceil(low), math.ceil(high)) if low < high else (columns, columns)


@formula
def _squares(nodes: np.ndarray, places: float32, offset: int) -> Square:
    return lanes.gather_pairs(nodes, places, offset) + lanes.gather_pairs(
        nodes, places, offset + nodes.shape[2]
    )


@kernel
def _add_slices(
    first: int,
    stop: int,
    first_slice: int,
    faces: np.ndarray,
    taken: np.ndarray,
    to_beam: np.ndarray,
    to_index: np.ndarray,
    nodes: np.ndarray,
    inside: np.ndarray,
    layer: np.ndarray,
    body: np.ndarray,
    total: np.ndarray,
) -> None:
    """To the voxels within `faces` and not within `taken`: by lanes, and near the skin singly."""
    (planes, rows, columns), width = nodes.shape, total.shape[2]
    ramp, doses = np.empty(lanes.WIDTH, float32), np.empty(width + lanes.WIDTH, float32)
    for lane in range(lanes.WIDTH):
        ramp[lane] = lane
    for k in range(first_slice + first, first_slice + stop):
        for j in range(total.shape[1]):
            low, high = _span(faces, k, j, width)
            if low == high:
                continue
            hole = _span(taken, k, j, width)
            x = to_beam[3, 0] + float32(k) * to_beam[2, 0] + float32(j) * to_beam[1, 0]
            y = to_beam[3, 1] + float32(k) * to_beam[2, 1] + float32(j) * to_beam[1, 1]
            w = to_beam[3, 2] + float32(k) * to_beam[2, 2] + float32(j) * to_beam[1, 2]
            dx, dy, dw = to_beam[0, 0], to_beam[0, 1], to_beam[0, 2]
            for left, right in ((low, min(high, hole[0])), (max(low, hole[1]), high)):
                while left < right and not body[k, j, left]:
                    left += 1
                while left < right and not body[k, j, right - 1]:
                    right -= 1
                for i in range(left, right, lanes.WIDTH):
                    n = float32(i) + lanes.load(ramp, 0)
                    plane, row, column = indices_of(x + n * dx, y + n * dy, w + n * dw, to_index)
                    (plane, down), (row, along) = lanes.locate(plane, planes), lanes.locate(row, rows)
                    column, across = lanes.locate(column, columns)
                    places = lanes.places_in(nodes, (plane, row, column))
                    upper, lower = _squares(nodes, places, 0), _squares(nodes, places, rows * columns)
                    lanes.store(
                        doses, i, mix(bilinear(upper, along, across), bilinear(lower, along, across), down)
                    )
                    near_skin = lanes.negatives(min(lowest(upper), lowest(lower)))
                    while near_skin:
                        voxel, near_skin = i + lanes.lowest_bit(near_skin), near_skin & (near_skin - 1)
                        if voxel < right and body[k, j, voxel]:
                            m = float32(voxel)
                            place = indices_of(x + m * dx, y + m * dy, w + m * dw, to_index)
                            doses[voxel] = dose_at(nodes, inside, layer, *place)
                for i in range(left, right):
                    total[k, j, uint64(i)] += doses[uint64(i)] * float32(body[k, j, uint64(i)])
