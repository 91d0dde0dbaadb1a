"""The exact path of a fan line through the patient's voxels, for the CPU and the GPU alike."""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32, int32, uint64

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.jit import inline
from tps_cli.engines.convolution.formulas import HALF, ONE, ZERO
from tps_cli.engines.convolution.matrix import FanGrid

_NEVER = float32(1e20)
_TIE_CM = float32(1e-4)  # a node on a voxel's face belongs to the voxel before it, however it is rounded


class RayFrame(NamedTuple):
    """A matrix's rays in a grid's voxels. Distances count from the matrix's top, which keeps digits."""

    frame: np.ndarray  # [the beam's x, y and w per cm, then its axis at the top; x, y or z], in voxels
    x_tangents: np.ndarray
    y_tangents: np.ndarray
    top_cm: float32  # from the source
    step_cm: float32

    @classmethod
    def of(cls, grid: Grid, geometry: BeamGeometry, fan: FanGrid) -> "RayFrame":
        top_cm = fan.first_cm - fan.step_cm / 2
        centre_cm = geometry.source_cm + top_cm * geometry.axes[2] - grid.bounds_cm[0]
        frame = np.vstack([geometry.axes, centre_cm]) / grid.spacing_cm
        rays = fan.rays  # rounded, so that a ray along a face of the voxels stays exactly on it
        x, y = ((places_cm / fan.sad_cm).round(12).astype(float32) for places_cm in (rays.x_cm, rays.y_cm))
        return cls(frame.astype(float32), x, y, float32(top_cm), float32(fan.step_cm))


@inline
def _line(frame: np.ndarray, axis: int, u: float32, v: float32, top_cm: float32) -> tuple[float32, float32]:
    """Along one axis: where the ray is at the top, and how far it moves per cm."""
    aside = u * frame[0, axis] + v * frame[1, axis]
    return frame[3, axis] + top_cm * aside, frame[2, axis] + aside


@inline
def _slab(start: float32, direction: float32, count: int) -> tuple[float32, float32]:
    """The distances between which a ray is within the grid along one axis."""
    if direction == ZERO:
        return (-_NEVER, _NEVER) if ZERO <= start < float32(count) else (_NEVER, -_NEVER)
    low, high = -start / direction, (float32(count) - start) / direction
    return min(low, high), max(low, high)


@inline
def _enter(
    start: float32, direction: float32, count: int, at_cm: float32
) -> tuple[int, int, float32, float32]:
    """Along one axis: the first voxel, the way on, its far face in voxels from `start`, and cm per voxel."""
    voxel = int(int32(min(max(start + direction * at_cm, ZERO), float32(count - 1))))
    if direction == ZERO:
        return voxel, 0, ONE, _NEVER
    way = 1 if direction > ZERO else -1
    return voxel, way, float32(way) * (float32(voxel + (way > 0)) - start), ONE / abs(direction)


@inline
def walk(
    voxels: np.ndarray,
    body: np.ndarray,
    frame: np.ndarray,
    u: float32,
    v: float32,
    top_cm: float32,
    step_cm: float32,
    row: int,
    column: int,
    density: np.ndarray,
    depth_cm: np.ndarray,
    inside: np.ndarray,
) -> None:
    """Fill the nodes of the ray with tangents `u` and `v`. Neighbouring rays keep in step, plane by plane."""
    nz, ny, nx = voxels.shape
    (sx, dx), (sy, dy) = _line(frame, 0, u, v, top_cm), _line(frame, 1, u, v, top_cm)
    sz, dz = _line(frame, 2, u, v, top_cm)
    (x0, x1), (y0, y1), (z0, z1) = _slab(sx, dx, nx), _slab(sy, dy, ny), _slab(sz, dz, nz)
    face = max(max(x0, y0), max(z0, -top_cm))
    x, way_x, faces_x, every_x = _enter(sx, dx, nx, face)
    y, way_y, faces_y, every_y = _enter(sy, dy, ny, face)
    z, way_z, faces_z, every_z = _enter(sz, dz, nz, face)
    next_y, next_z = faces_y * every_y, faces_z * every_z
    if face >= min(min(x1, y1), z1):
        face = _NEVER
    x, faces_x, next_x = x - way_x, faces_x - ONE, face  # the ray enters its first voxel like any other

    half_slant, per_cm = HALF * float32(math.sqrt(ONE + u * u + v * v)), ONE / step_cm
    here = rho = total = above = ZERO
    within = False
    for mark in range(2 * density.shape[0] + 1):  # cell faces and nodes in turn
        mark_cm = float32(int32(mark)) * (HALF * step_cm) - (_TIE_CM if mark & 1 else ZERO)
        while face <= mark_cm:
            total, here = total + rho * (face - here), face
            if next_x <= face:
                x, faces_x = x + way_x, faces_x + ONE
                next_x = faces_x * every_x
            elif next_y <= face:
                y, faces_y = y + way_y, faces_y + ONE
                next_y = faces_y * every_y
            else:
                z, faces_z = z + way_z, faces_z + ONE
                next_z = faces_z * every_z
            within = bool(uint64(x) < uint64(nx) and uint64(y) < uint64(ny) and uint64(z) < uint64(nz))
            if within:
                face = max(min(min(next_x, next_y), next_z), here)
                rho = voxels[uint64(z), uint64(y), uint64(x)]
            else:
                face, rho = _NEVER, ZERO
        if mark & 1:
            in_body = within and body[uint64(z), uint64(y), uint64(x)]
            inside[uint64(mark >> 1), uint64(row), uint64(column)] = in_body
        else:
            below = total + rho * (mark_cm - here)
            if mark:
                node = uint64((mark >> 1) - 1), uint64(row), uint64(column)
                density[node], depth_cm[node] = (
                    max(below - above, ZERO) * per_cm,
                    half_slant * (above + below),
                )
            above = below
