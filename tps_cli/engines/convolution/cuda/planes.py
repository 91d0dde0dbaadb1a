"""Moving values between planes, and between the rays of two matrices."""

import numpy as np
from numpy import float32

from tps_cli.engines.convolution.cuda.launching import (
    Flags3,
    Floats1,
    Floats2,
    Floats3,
    Int,
    Ints1,
    Items,
    device_kernel,
    launch,
    node_of,
)
from tps_cli.engines.convolution.cuda.memory import empty_beside, part, plane_pieces, to_host, upload, written
from tps_cli.engines.convolution.formulas import EMPTY, ZERO, locate, mix
from tps_cli.engines.convolution.matrix import Matrix
from tps_cli.fluence.maps import band


def merge_planes(matrix: Matrix, count: int) -> Matrix:
    fan = matrix.fan.merged(count)
    nodes = [empty_beside(matrix.density, fan.shape, kind) for kind in (float32, float32, np.bool_)]
    for planes in plane_pieces(fan.shape, 2 * count + 3):
        thin = slice(planes.start * count, planes.stop * count)
        with (
            written(nodes[0], planes, fresh=True) as density,
            written(nodes[1], planes, fresh=True) as depth_cm,
            written(nodes[2], planes, fresh=True) as inside,
        ):
            launch(
                _merge,
                density.size,
                part(matrix.density, thin),
                part(matrix.depth_cm, thin),
                count,
                density,
                depth_cm,
                inside,
            )
    return Matrix(fan, *nodes)


def filled_planes(matrix: Matrix) -> np.ndarray:
    filled, rays = upload(np.zeros(matrix.fan.planes, np.int32)), np.prod(matrix.fan.rays.counts)
    for planes in plane_pieces(matrix.fan.shape, 1):
        launch(
            _mark_filled,
            (planes.stop - planes.start) * rays,
            part(matrix.density, planes),
            planes.start,
            filled,
        )
    return np.flatnonzero(to_host(filled))


def interpolate_planes(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    result, last = empty_beside(values, (positions.size, *values.shape[1:])), values.shape[0] - 1
    for planes in plane_pieces(result.shape, 3):
        first = int(np.clip(positions[planes.start], 0, last - 1))
        needed = slice(first, int(np.clip(positions[planes.stop - 1] + 1, first + 1, last)) + 1)
        with written(result, planes, fresh=True) as piece:
            launch(_interpolate, piece.size, part(values, needed), positions[planes] - first, piece)
    return result


def add_maps(
    dose: np.ndarray, values: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
) -> None:
    along, across = weights or map(np.eye, dose.shape[1:])
    bands = *band(along), *band(across)
    for planes in plane_pieces(dose.shape, 1 + values.size / dose.size):
        with written(dose, planes) as piece:
            launch(_add_maps, piece.size, part(values, planes), *bands, piece)


@device_kernel
def _merge(
    items: Items,
    thin_density: Floats3,
    thin_depth_cm: Floats3,
    count: Int,
    density: Floats3,
    depth_cm: Floats3,
    inside: Flags3,
) -> None:
    for node in range(*items):
        k, j, i = node_of(node, density.shape)
        densities = depths_cm = ZERO
        for plane in range(k * count, (k + 1) * count):
            densities += thin_density[plane, j, i]
            depths_cm += thin_depth_cm[plane, j, i]
        density[k, j, i], depth_cm[k, j, i] = densities / float32(count), depths_cm / float32(count)
        inside[k, j, i] = densities > ZERO


@device_kernel
def _mark_filled(items: Items, density: Floats3, first: Int, filled: Ints1) -> None:
    for node in range(*items):
        k, j, i = node_of(node, density.shape)
        if density[k, j, i] > EMPTY:
            filled[first + k] = 1  # all the threads that race here write the same


@device_kernel
def _interpolate(items: Items, values: Floats3, positions: Floats1, result: Floats3) -> None:
    for node in range(*items):
        k, j, i = node_of(node, result.shape)
        plane, share = locate(positions[k], values.shape[0])
        result[k, j, i] = mix(values[plane, j, i], values[plane + 1, j, i], share)


@device_kernel
def _add_maps(
    items: Items,
    values: Floats3,
    first_rows: Ints1,
    along: Floats2,
    first_columns: Ints1,
    across: Floats2,
    dose: Floats3,
) -> None:
    for node in range(*items):
        k, j, i = node_of(node, dose.shape)
        total = ZERO
        for row in range(along.shape[0]):
            for column in range(across.shape[0]):
                value = values[k, first_rows[j] + row, first_columns[i] + column]
                total += along[row, j] * across[column, i] * value
        dose[k, j, i] += total
