"""From a beam's matrices to points and grids, with a thread for each point or voxel."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import float32, int32

from tps_cli.core.grid import Grid
from tps_cli.core.jit import inline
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
from tps_cli.engines.convolution.formulas import ZERO, Scales, Square, eight_corners, place, read_scales
from tps_cli.engines.convolution.matrix import MatrixDose

_POINT_BYTES, _VOXEL_BYTES = 16, 5


def sample_points(dose: MatrixDose, points_cm: np.ndarray) -> np.ndarray:
    values, in_beam_cm = np.zeros(len(points_cm), float32), dose.geometry.to_beam(points_cm).T
    for layer in _layers(dose) if values.size else ():
        for chosen in memory.pieces(values.size, _POINT_BYTES, memory.piece_bytes() / 2):
            with memory.written(values, chosen) as piece:
                launch(_add_to_points, piece.size, in_beam_cm[:, chosen], *layer, piece)
    return values


def add_to_grid(dose: MatrixDose, grid: Grid, body: np.ndarray, total: np.ndarray, slices: slice) -> None:
    count, frame = slices.stop - slices.start, dose.voxel_frame(grid)
    pieces = [slice(0, count)]
    if memory.on_host(total) or memory.on_host(body):
        pieces = memory.pieces(count, _VOXEL_BYTES * total.size / grid.shape[0], memory.piece_bytes() / 2)
    for layer in _layers(dose):
        for slab in (slice(slices.start + piece.start, slices.start + piece.stop) for piece in pieces):
            with memory.written(total, slab) as part:
                launch(_add_to_voxels, part.size, frame, slab.start, memory.part(body, slab), *layer, part)


def _layers(dose: MatrixDose) -> Iterator[tuple[Any, ...]]:
    """The cells between planes in as few layers as fit: the scales, the first plane, window and outer."""
    plane_bytes = memory.FLOAT_BYTES * sum(nodes.size / nodes.shape[0] for nodes in dose.nodes)
    for cells in memory.pieces(dose.fans[0].planes - 1, plane_bytes, memory.piece_bytes() / 2 - plane_bytes):
        nodes = [memory.part(values, slice(cells.start, cells.stop + 1)) for values in dose.nodes]
        yield dose.scales, cells.start, nodes[0], nodes[-1]


@inline
def _square(nodes: np.ndarray, k: int, j: int, i: int) -> Square:
    return nodes[k, j, i], nodes[k, j, i + 1], nodes[k, j + 1, i], nodes[k, j + 1, i + 1]


@inline
def _dose_at(
    x: float32, y: float32, w: float32, scales: Scales, first: int, window: np.ndarray, outer: np.ndarray
) -> float32:
    held, fine, down, along, across = place(x, y, w, scales)
    if not (held and float32(first) <= down < float32(first + outer.shape[0] - 1)):
        return ZERO
    nodes, k, j, i = window if fine else outer, int(int32(down)), int(int32(along)), int(int32(across))
    upper, lower = _square(nodes, k - first, j, i), _square(nodes, k - first + 1, j, i)
    return eight_corners(upper, lower, down - float32(k), along - float32(j), across - float32(i))


@device_kernel
def _add_to_points(
    items: Items,
    points_cm: Floats2,
    to_index: Floats2,
    first: Int,
    window: Floats3,
    outer: Floats3,
    total: Floats1,
) -> None:
    scales = read_scales(to_index)
    for n in range(*items):
        total[n] += _dose_at(points_cm[0, n], points_cm[1, n], points_cm[2, n], scales, first, window, outer)


@inline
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
    to_index: Floats2,
    first: Int,
    window: Floats3,
    outer: Floats3,
    total: Floats3,
) -> None:
    scales = read_scales(to_index)
    for voxel in range(*items):
        k, j, i = node_of(voxel, total.shape)
        if body[k, j, i]:
            z = first_slice + k
            x, y, w = _in_beam(frame, 0, z, j, i), _in_beam(frame, 1, z, j, i), _in_beam(frame, 2, z, j, i)
            total[k, j, i] += _dose_at(x, y, w, scales, first, window, outer)
