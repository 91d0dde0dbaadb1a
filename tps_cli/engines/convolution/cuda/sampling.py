"""From a direction's matrices to points and grids, with a thread for each point or voxel.

The CPU samples where a matrix or the grid is too large to stay on the device.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import float32

from tps_cli.core.grid import Grid
from tps_cli.engines.convolution import cpu
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import (
    Flags3,
    Floats1,
    Floats2,
    Floats3,
    Int,
    Items,
    device_kernel,
    node_of,
)
from tps_cli.engines.convolution.cuda.stream import empty, launch, to_host
from tps_cli.engines.convolution.formulas import ZERO, formula
from tps_cli.engines.convolution.interpolation import dose_at, holds, indices_of
from tps_cli.engines.convolution.matrix import MatrixDose, NodeDose


def sample_points(dose: MatrixDose, points_cm: np.ndarray) -> np.ndarray:
    if not (_on_device(dose) and memory.nodes_fit(points_cm.shape[:1])):
        return cpu.sample_points(_to_host(dose), points_cm)
    values = empty((len(points_cm),))
    launch(_sample_points, values.size, dose.geometry.to_beam(points_cm).T, *_both(dose), values)
    return to_host(values)


def add_to_grid(dose: MatrixDose, grid: Grid, body: np.ndarray, total: np.ndarray, slices: slice) -> None:
    if _on_device(dose) and not memory.on_host(total):
        count = (slices.stop - slices.start) * total.size // grid.shape[0]
        launch(_add_to_voxels, count, dose.voxel_frame(grid), slices.start, body, *_both(dose), total)
        return
    cpu.add_to_grid(_to_host(dose), grid, to_host(body), summed := to_host(total), slices)
    if not memory.on_host(total):
        total.copy_to_device(summed)  # type: ignore[attr-defined]


def _on_device(dose: MatrixDose) -> bool:
    return not any(memory.on_host(matrix.nodes) for matrix in dose.matrices)


def _to_host(dose: MatrixDose) -> MatrixDose:
    matrices = (NodeDose(fan, *map(to_host, arrays)) for fan, *arrays in dose.matrices)
    return replace(dose, matrices=tuple(matrices))


def _both(dose: MatrixDose) -> list[Any]:
    """The arguments of the window and of the outer matrix. A single matrix stands for both."""
    return [
        part for fan, *arrays in (dose.matrices[0], dose.matrices[-1]) for part in (fan.to_index, *arrays)
    ]


@formula
def _held_dose(
    x: float32,
    y: float32,
    w: float32,
    to_index: np.ndarray,
    nodes: np.ndarray,
    inside: np.ndarray,
    layer: np.ndarray,
) -> tuple[bool, float32]:
    """Whether a matrix holds a place in the beam frame, and its dose there."""
    plane, row, column = indices_of(x, y, w, to_index)
    if holds(nodes, plane, row, column):
        return True, dose_at(nodes, inside, layer, plane, row, column)
    return False, ZERO


@device_kernel
def _sample_points(
    items: Items,
    points_cm: Floats2,
    to_window: Floats2,
    window: Floats3,
    window_inside: Flags3,
    window_layer: Floats3,
    to_outer: Floats2,
    outer: Floats3,
    outer_inside: Flags3,
    outer_layer: Floats3,
    values: Floats1,
) -> None:
    for n in range(*items):
        x, y, w = points_cm[0, n], points_cm[1, n], points_cm[2, n]
        held, dose = _held_dose(x, y, w, to_window, window, window_inside, window_layer)
        values[n] = dose if held else _held_dose(x, y, w, to_outer, outer, outer_inside, outer_layer)[1]


@formula
def _in_beam(frame: np.ndarray, axis: int, k: int, j: int, i: int) -> float32:
    return (
        frame[3, axis]
        + float32(k) * frame[2, axis]
        + float32(j) * frame[1, axis]
        + float32(i) * frame[0, axis]
    )


@device_kernel
def _add_to_voxels(
    items: Items,
    frame: Floats2,
    first_slice: Int,
    body: Flags3,
    to_window: Floats2,
    window: Floats3,
    window_inside: Flags3,
    window_layer: Floats3,
    to_outer: Floats2,
    outer: Floats3,
    outer_inside: Flags3,
    outer_layer: Floats3,
    total: Floats3,
) -> None:
    for voxel in range(*items):
        k, j, i = node_of(voxel, total.shape)
        k += first_slice
        if body[k, j, i]:
            x, y, w = _in_beam(frame, 0, k, j, i), _in_beam(frame, 1, k, j, i), _in_beam(frame, 2, k, j, i)
            held, dose = _held_dose(x, y, w, to_window, window, window_inside, window_layer)
            total[k, j, i] += (
                dose if held else _held_dose(x, y, w, to_outer, outer, outer_inside, outer_layer)[1]
            )
