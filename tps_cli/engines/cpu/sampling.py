"""From a beam's matrices to points and grids, by eight-corner interpolation."""

import numpy as np
from numpy import float32, uint32, uint64

from tps_cli.core.grid import Grid
from tps_cli.core.jit import kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.formulas import eight_corners, place, read_scales
from tps_cli.engines.matrix import MatrixDose

_NOWHERE = uint32(2**32 - 1)


def sample_points(dose: MatrixDose, points_cm: np.ndarray) -> np.ndarray:
    values = np.zeros(len(points_cm), float32)
    x_cm, y_cm, w_cm = np.ascontiguousarray(dose.geometry.to_beam(points_cm).T, float32)
    _add_row(x_cm, y_cm, w_cm, dose.flat, dose.scales, np.empty((2, values.size), uint32), values)
    return values


def add_to_grid(dose: MatrixDose, grid: Grid, body: np.ndarray, total: np.ndarray, slices: slice) -> None:
    beam = dose.voxel_frame(grid), dose.flat, dose.scales

    def add_slices(first: int, stop: int) -> None:
        _add_slices(slices.start + first, slices.start + stop, *beam, body, total)

    for_ranges(add_slices, slices.stop - slices.start, parts_per_thread=2)


@kernel
def _add_row(
    x: np.ndarray,
    y: np.ndarray,
    w: np.ndarray,
    nodes: np.ndarray,
    to_index: np.ndarray,
    cells: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add the dose at points in the beam frame. The first loop, which finds their cells, vectorises."""
    scales = read_scales(to_index)
    columns, rows, outer_columns, outer_rows, planes = to_index[:, 2]
    outer_start = uint32(nodes.size - int(planes) * int(outer_rows) * int(outer_columns))
    for n in range(total.size):
        held, fine, z, j, i = place(x[n], y[n], w[n], scales)
        width, height = (columns, rows) if fine else (outer_columns, outer_rows)
        i0, j0, k0 = np.floor(i), np.floor(j), np.floor(z)
        cell = uint32(
            np.int32(k0 * height + j0) * np.int32(width) + np.int32(i0) + (0 if fine else outer_start)
        )
        cells[0, n], cells[1, n] = cell if held else _NOWHERE, fine
        x[n], y[n], w[n] = i - i0, j - j0, z - k0
    strides = (
        uint64(outer_columns),
        uint64(outer_columns * outer_rows),
        uint64(columns),
        uint64(columns * rows),
    )
    for n in range(total.size):
        if cells[0, n] != _NOWHERE:
            row, plane = strides[2:] if cells[1, n] else strides[:2]
            upper, one = uint64(cells[0, n]), uint64(1)
            lower = upper + plane
            total[n] += eight_corners(
                (nodes[upper], nodes[upper + one], nodes[upper + row], nodes[upper + row + one]),
                (nodes[lower], nodes[lower + one], nodes[lower + row], nodes[lower + row + one]),
                w[n],
                y[n],
                x[n],
            )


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
    _, rows, columns = total.shape
    points, cells = np.empty((3, rows * columns), float32), np.empty((2, rows * columns), uint32)
    for k in range(first, stop):
        for j in range(rows):
            for axis in range(3):
                start = to_beam[3, axis] + float32(k) * to_beam[2, axis] + float32(j) * to_beam[1, axis]
                step, base = to_beam[0, axis], uint64(j * columns)
                for i in range(columns):  # a point at the source lies in no matrix
                    points[axis, base + uint64(i)] = (start + float32(np.int32(i)) * step) * float32(
                        body[k, j, i]
                    )
        _add_row(points[0], points[1], points[2], nodes, to_index, cells, total[k].reshape(-1))
