"""From a direction's matrices to points and grids, with a thread for each point or voxel.

The CPU samples matrices that are too large to stay on the device.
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
    launch,
    node_of,
)
from tps_cli.engines.convolution.formulas import ZERO, formula
from tps_cli.engines.convolution.interpolation import dose_at, holds, indices_of
from tps_cli.engines.convolution.matrix import MatrixDose, NodeDose

_POINT_BYTES, _VOXEL_BYTES = 16, 5


def sample_points(dose: MatrixDose, points_cm: np.ndarray) -> np.ndarray:
    if not _on_device(dose):
        return cpu.sample_points(_to_host(dose), points_cm)
    values, in_beam_cm = np.zeros(len(points_cm), float32), dose.geometry.to_beam(points_cm).T
    for chosen in memory.pieces(values.size, _POINT_BYTES) if values.size else ():
        with memory.written(values, chosen, fresh=True) as piece:
            launch(_sample_points, piece.size, in_beam_cm[:, chosen], *_both(dose), piece)
    return values


def add_to_grid(dose: MatrixDose, grid: Grid, body: np.ndarray, total: np.ndarray, slices: slice) -> None:
    if not _on_device(dose):
        cpu.add_to_grid(_to_host(dose), grid, memory.to_host(body), summed := memory.to_host(total), slices)
        if not memory.on_host(total):
            total.copy_to_device(summed)  # type: ignore[attr-defined]
        return
    count, frame = slices.stop - slices.start, dose.voxel_frame(grid)
    pieces = [slice(0, count)]
    if memory.on_host(total) or memory.on_host(body):
        pieces = memory.pieces(count, _VOXEL_BYTES * total.size / grid.shape[0])
    for slab in (slice(slices.start + piece.start, slices.start + piece.stop) for piece in pieces):
        with memory.written(total, slab) as part:
            launch(_add_to_voxels, part.size, frame, slab.start, memory.part(body, slab), *_both(dose), part)


def _on_device(dose: MatrixDose) -> bool:
    return not any(memory.on_host(matrix.nodes) for matrix in dose.matrices)


def _to_host(dose: MatrixDose) -> MatrixDose:
    matrices = (NodeDose(fan, *map(memory.to_host, arrays)) for fan, *arrays in dose.matrices)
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
        if body[k, j, i]:
            z = first_slice + k
            x, y, w = _in_beam(frame, 0, z, j, i), _in_beam(frame, 1, z, j, i), _in_beam(frame, 2, z, j, i)
            held, dose = _held_dose(x, y, w, to_window, window, window_inside, window_layer)
            total[k, j, i] += (
                dose if held else _held_dose(x, y, w, to_outer, outer, outer_inside, outer_layer)[1]
            )
