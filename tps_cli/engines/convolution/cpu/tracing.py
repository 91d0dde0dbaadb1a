"""Ray tracing: the patient on a fan grid, with lanes of rays walking in step."""

import math

import numpy as np
from numpy import float32

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.jit import kernel
from tps_cli.core.patient import Patient
from tps_cli.core.threads import for_ranges
from tps_cli.engines.convolution.cpu import lanes
from tps_cli.engines.convolution.formulas import EMPTY, HALF, ONE, ZERO, formula
from tps_cli.engines.convolution.matrix import FanGrid, Matrix
from tps_cli.engines.convolution.ray_walk import (
    TIE_CM,
    Course,
    RayFrame,
    course_of,
    span_of,
    travelled,
    voxel_after,
)
from tps_cli.engines.convolution.skin import find_skin

_ENTRY, _EXIT, _SLANT = 15, 16, 17  # the rows of a block's table, after the three courses


def trace(patient: Patient, geometry: BeamGeometry, fan: FanGrid) -> Matrix:
    voxels = np.ascontiguousarray(patient.density, float32), np.ascontiguousarray(patient.body, bool)
    density, depth_cm, inside = (np.empty(fan.shape, kind) for kind in (float32, float32, bool))
    matrix = Matrix(fan, density, depth_cm, inside, np.empty((2, *fan.rays.shape), float32))
    blocks, rays = -(-inside[0].size // lanes.WIDTH), RayFrame.of(patient.grid, geometry, fan)
    for_ranges(_trace_blocks, blocks, *voxels, *rays, density, depth_cm, inside, matrix.skin)
    return matrix


def round_matter(matrix: Matrix) -> Matrix:
    return matrix.round_planes(matrix.density.max(axis=(1, 2)) > EMPTY)


@formula
def _row(table: np.ndarray, row: int) -> float32:
    return lanes.load(table, row * lanes.WIDTH)


@formula
def _course(table: np.ndarray, row: int) -> Course:
    return (
        _row(table, row),
        _row(table, row + 1),
        _row(table, row + 2),
        _row(table, row + 3),
        _row(table, row + 4),
    )


@formula
def _voxels_at(
    voxels: np.ndarray, x: Course, y: Course, z: Course, at_cm: float32
) -> tuple[float32, float32]:
    """The places of the voxels that lanes of rays are in, and where they leave them."""
    i, past_x = voxel_after(x, lanes.floor(travelled(x, at_cm)), voxels.shape[2])
    j, past_y = voxel_after(y, lanes.floor(travelled(y, at_cm)), voxels.shape[1])
    k, past_z = voxel_after(z, lanes.floor(travelled(z, at_cm)), voxels.shape[0])
    return lanes.places_in(voxels, (k, j, i)), min(min(past_x, past_y), past_z)


@kernel
def _trace_blocks(
    first: int,
    stop: int,
    voxels: np.ndarray,
    body: np.ndarray,
    frame: np.ndarray,
    x_tangents: np.ndarray,
    y_tangents: np.ndarray,
    top_cm: float32,
    step_cm: float32,
    density: np.ndarray,
    depth_cm: np.ndarray,
    inside: np.ndarray,
    skin: np.ndarray,
) -> None:
    columns, rays = x_tangents.size, x_tangents.size * y_tangents.size
    table = np.empty((_SLANT + 1, lanes.WIDTH), float32)
    for start in range(first * lanes.WIDTH, stop * lanes.WIDTH, lanes.WIDTH):
        for lane in range(lanes.WIDTH):
            j, i = divmod(min(start + lane, rays - 1), columns)
            u, v = x_tangents[i], y_tangents[j]
            x, y = course_of(frame, 0, u, v, top_cm), course_of(frame, 1, u, v, top_cm)
            z, half_slant = course_of(frame, 2, u, v, top_cm), HALF * float32(math.sqrt(ONE + u * u + v * v))
            for row, value in enumerate(x + y + z + span_of(x, y, z, voxels.shape, top_cm) + (half_slant,)):
                table[row, lane] = value

        xs, ys, zs = _course(table, 0), _course(table, 5), _course(table, 10)
        entry_cm, exit_cm = _row(table, _ENTRY), _row(table, _EXIT)
        at_cm, above = entry_cm, ZERO * entry_cm
        for plane in range(-1, len(density)):  # the first pass takes in what lies above the top
            bottom_cm = float32(plane + 1) * step_cm
            end_cm, mass = min(max(entry_cm, bottom_cm), exit_cm), ZERO * entry_cm
            while lanes.negatives(at_cm - end_cm):
                places, past_cm = _voxels_at(voxels, xs, ys, zs, at_cm + TIE_CM)
                past_cm = min(max(past_cm, at_cm + TIE_CM), end_cm)
                mass, at_cm = mass + lanes.gather(voxels, places) * (past_cm - at_cm), past_cm
            if plane >= 0:
                node, node_cm = plane * rays + start, bottom_cm - HALF * step_cm - TIE_CM
                within = min(node_cm - entry_cm, exit_cm - node_cm)
                if lanes.negatives(ZERO - within):
                    within = within * lanes.gather(
                        body, _voxels_at(voxels, xs, ys, zs, max(entry_cm, node_cm))[0]
                    )
                lanes.store_first(inside, node, within, rays - start)
                lanes.store_first(density, node, mass * (ONE / step_cm), rays - start)
                lanes.store_first(depth_cm, node, _row(table, _SLANT) * (above + above + mass), rays - start)
            above = above + mass
        for ray in range(start, min(start + lanes.WIDTH, rays)):
            j, i = divmod(ray, columns)
            skin[0, j, i], skin[1, j, i] = find_skin(density, depth_cm, inside, j, i, top_cm, step_cm)
