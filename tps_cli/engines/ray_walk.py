"""The exact path of a fan line through the patient's voxels, for the CPU and the GPU alike."""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32, int32, uint64

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.jit import inline
from tps_cli.engines.formulas import HALF, ONE, ZERO
from tps_cli.engines.matrix import Lattice

_NEVER = float32(1e20)
_TIE_CM = float32(1e-4)  # a node on a voxel's face belongs to the voxel before it, however it is rounded


class Fan(NamedTuple):
    """A lattice's rays in a grid's voxels. Distances count from the lattice's top, which keeps digits."""

    frame: np.ndarray  # [the beam's x, y and w per cm, then its axis at the top; x, y or z], in voxels
    x_tangents: np.ndarray
    y_tangents: np.ndarray
    top_cm: float32  # from the source
    step_cm: float32

    @classmethod
    def of(cls, grid: Grid, geometry: BeamGeometry, lattice: Lattice) -> "Fan":
        top_cm = lattice.first_cm - lattice.step_cm / 2
        centre_cm = geometry.source_cm + top_cm * geometry.axes[2] - grid.bounds_cm[0]
        frame = np.vstack([geometry.axes, centre_cm]) / grid.spacing_cm
        rays = lattice.rays  # rounded, so that a ray along a face of the voxels stays exactly on it
        x, y = (
            (places_cm / lattice.sad_cm).round(12).astype(float32) for places_cm in (rays.x_cm, rays.y_cm)
        )
        return cls(frame.astype(float32), x, y, float32(top_cm), float32(lattice.step_cm))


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
    """Along one axis: the first voxel, and the way on. A voxel is left at (voxel + lead) x every."""
    voxel = int(int32(min(max(start + direction * at_cm, ZERO), float32(count - 1))))
    if direction == ZERO:
        return voxel, 0, ONE, _NEVER
    return voxel, 1 if direction > ZERO else -1, (ONE if direction > ZERO else ZERO) - start, ONE / direction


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
    x, way_x, lead_x, every_x = _enter(sx, dx, nx, face)
    y, way_y, lead_y, every_y = _enter(sy, dy, ny, face)
    z, way_z, lead_z, every_z = _enter(sz, dz, nz, face)
    next_y, next_z = (float32(y) + lead_y) * every_y, (float32(z) + lead_z) * every_z
    if face >= min(min(x1, y1), z1):
        face = _NEVER
    x, next_x = x - way_x, face  # the ray enters its first voxel as it does any other

    half_slant, per_cm = HALF * float32(math.sqrt(ONE + u * u + v * v)), ONE / step_cm
    here = rho = total = above = ZERO
    in_body = False
    for mark in range(2 * density.shape[0] + 1):  # cell faces and nodes in turn
        mark_cm = float32(mark) * (HALF * step_cm) - (_TIE_CM if mark & 1 else ZERO)
        while face <= mark_cm:
            total, here = total + rho * (face - here), face
            if next_x <= face:
                x += way_x
                next_x = (float32(x) + lead_x) * every_x
            elif next_y <= face:
                y += way_y
                next_y = (float32(y) + lead_y) * every_y
            else:
                z += way_z
                next_z = (float32(z) + lead_z) * every_z
            if 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
                face, voxel = max(min(min(next_x, next_y), next_z), here), (uint64(z), uint64(y), uint64(x))
                rho, in_body = voxels[voxel], body[voxel]
            else:
                face, rho, in_body = _NEVER, ZERO, False
        if mark & 1:
            inside[mark >> 1, row, column] = in_body
        else:
            below = total + rho * (mark_cm - here)
            if mark:
                density[(mark >> 1) - 1, row, column] = max(below - above, ZERO) * per_cm
                depth_cm[(mark >> 1) - 1, row, column] = half_slant * (above + below)
            above = below
