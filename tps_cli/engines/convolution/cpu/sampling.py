"""From a beam's matrices to points and grids, by eight-corner interpolation.

Points go in batches, through buffers of four parts that stay in the nearest cache. A batch's `work` holds
x, y and w in the beam frame, and gets the dose in its last part.
"""

import numpy as np
from numpy import float32, int32, uint32, uint64

from tps_cli.core.grid import Grid
from tps_cli.core.jit import inline, kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.convolution.cpu import lanes
from tps_cli.engines.convolution.formulas import (
    ZERO,
    Square,
    bilinear,
    eight_corners,
    mix,
    place,
    read_scales,
)
from tps_cli.engines.convolution.matrix import MatrixDose

_BATCH = 16 * lanes.WIDTH
_SECOND, _THIRD, _LAST = _BATCH, 2 * _BATCH, 3 * _BATCH  # where the parts start


def sample_points(dose: MatrixDose, points_cm: np.ndarray) -> np.ndarray:
    values = np.empty(len(points_cm), float32)
    in_beam_cm = np.ascontiguousarray(dose.geometry.to_beam(points_cm), float32)
    _sample_points(in_beam_cm, dose.flat, dose.scales, values)
    return values


def add_to_grid(dose: MatrixDose, grid: Grid, body: np.ndarray, total: np.ndarray, slices: slice) -> None:
    beam = dose.voxel_frame(grid), dose.flat, dose.scales

    def add_slices(first: int, stop: int) -> None:
        _add_slices(slices.start + first, slices.start + stop, *beam, body, total)

    for_ranges(add_slices, slices.stop - slices.start, parts_per_thread=2)


@inline
def _find_cells(count: int, work: np.ndarray, nodes: int, to_index: np.ndarray, cells: np.ndarray) -> None:
    """`cells` gets the first nodes of each cell's four edges along x.

    `work` gets the way across, along and down the cell, and 1 if a matrix holds the point or else 0.
    """
    scales = read_scales(to_index)
    (_, _, columns), (_, _, rows), (_, _, outer_columns), (_, _, outer_rows), (_, _, planes) = scales
    outer_start = int32(nodes - int(planes) * int(outer_rows) * int(outer_columns))
    for n in range(count):
        held, fine, k, j, i = place(work[n], work[_SECOND + n], work[_THIRD + n], scales)
        k, j, i = (k, j, i) if held else (ZERO, ZERO, ZERO)
        width, height = (columns, rows) if fine else (outer_columns, outer_rows)
        i0, j0, k0 = np.floor(i), np.floor(j), np.floor(k)
        row, plane = int32(width), int32(int32(width) * int32(height))
        cell = int32(int32(int32(k0 * height + j0) * row) + int32(i0))
        cell = cell if fine else int32(cell + outer_start)
        cells[n], cells[_SECOND + n] = cell, cell + row
        cells[_THIRD + n], cells[_LAST + n] = cell + plane, cell + plane + row
        work[n], work[_SECOND + n], work[_THIRD + n], work[_LAST + n] = i - i0, j - j0, k - k0, float32(held)


@inline
def _square(nodes: np.ndarray, cells: np.ndarray, n: int) -> Square:
    near, far = cells[n], cells[n + _BATCH]
    return nodes[near], nodes[near + 1], nodes[far], nodes[far + 1]


@inline
def _squares(nodes: np.ndarray, cells: np.ndarray, first: int) -> Square:
    """`_square` for lanes of cells."""
    (a, b), (c, d) = lanes.gather_pairs(nodes, cells, first), lanes.gather_pairs(nodes, cells, first + _BATCH)
    return a, b, c, d


@inline
def _lowest(corners: Square) -> float32:
    return lanes.least(lanes.least(corners[0], corners[1]), lanes.least(corners[2], corners[3]))


@inline
def _sample(count: int, work: np.ndarray, nodes: np.ndarray, to_index: np.ndarray, cells: np.ndarray) -> None:
    """Cells within the body go by lanes, and the few at its skin one by one."""
    _find_cells(lanes.rounded_up(count), work, nodes.size, to_index, cells)
    for first in range(0, count, lanes.WIDTH):
        across, along = lanes.load(work, first), lanes.load(work, _SECOND + first)
        down, held = lanes.load(work, _THIRD + first), lanes.load(work, _LAST + first)
        upper, lower = _squares(nodes, cells, first), _squares(nodes, cells, _THIRD + first)
        dose = mix(bilinear(upper, along, across), bilinear(lower, along, across), down)
        lanes.store(work, _LAST + first, held * dose)
        skin = lanes.negatives(held * lanes.least(_lowest(upper), _lowest(lower)))
        while skin:
            n, skin = first + lanes.lowest_bit(skin), skin & (skin - 1)
            above, below = _square(nodes, cells, n), _square(nodes, cells, _THIRD + n)
            work[_LAST + n] = eight_corners(above, below, work[_THIRD + n], work[_SECOND + n], work[n])


@kernel
def _sample_points(points: np.ndarray, nodes: np.ndarray, to_index: np.ndarray, values: np.ndarray) -> None:
    work, cells = np.zeros(4 * _BATCH, float32), np.empty(4 * _BATCH, uint32)
    for first in range(0, values.size, _BATCH):
        count = min(_BATCH, values.size - first)
        for n in range(count):
            work[n], work[_SECOND + n], work[_THIRD + n] = points[first + n]
        _sample(count, work, nodes, to_index, cells)
        for n in range(count):
            values[first + n] = work[_LAST + n]


@inline
def _span(body: np.ndarray, k: int, j: int) -> tuple[int, int]:
    """A row's first voxel in the body, and the one after its last."""
    left, right = 0, body.shape[2]
    while left < right and not body[k, j, left]:
        left += 1
    while left < right and not body[k, j, right - 1]:
        right -= 1
    return left, right


@kernel
def _add_slices(
    first: int,
    stop: int,
    to_beam: np.ndarray,
    nodes: np.ndarray,
    to_index: np.ndarray,
    body: np.ndarray,
    total: np.ndarray,
) -> None:
    work, cells = np.zeros(4 * _BATCH, float32), np.empty(4 * _BATCH, uint32)
    ramp = np.arange(total.shape[2] + lanes.WIDTH).astype(float32)
    for k in range(first, stop):
        for j in range(total.shape[1]):
            left, right = _span(body, k, j)
            for i in range(left, right, _BATCH):
                count = min(_BATCH, right - i)
                for axis in range(3):
                    start = to_beam[3, axis] + float32(k) * to_beam[2, axis] + float32(j) * to_beam[1, axis]
                    for n in range(0, count, lanes.WIDTH):
                        lanes.store(
                            work, axis * _BATCH + n, start + to_beam[0, axis] * lanes.load(ramp, i + n)
                        )
                _sample(count, work, nodes, to_index, cells)
                for n in range(count):
                    total[k, j, uint64(i + n)] += work[_LAST + n] * float32(body[k, j, uint64(i + n)])
