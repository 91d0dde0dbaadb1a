"""Ray tracing: the exact path of every fan line through the patient's voxels."""

import math

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.jit import inline, kernel
from tps_cli.core.patient import Patient
from tps_cli.core.threads import for_ranges
from tps_cli.engines.matrix import Lattice, Matrix

_NEVER = 1e30


def trace(patient: Patient, geometry: BeamGeometry, lattice: Lattice) -> Matrix:
    grid = patient.grid
    source = (geometry.source_cm - grid.bounds_cm[0]) / grid.spacing_cm  # in voxels from the low corner
    axes = geometry.axes / grid.spacing_cm
    voxels = np.ascontiguousarray(patient.density, np.float32), np.ascontiguousarray(patient.body, bool)
    nodes = (
        np.empty(lattice.shape, np.float32),
        np.empty(lattice.shape, np.float32),
        np.empty(lattice.shape, bool),
    )
    for_ranges(_trace_rows, lattice.shape[1], *voxels, source, axes, lattice.frame, *nodes)
    return Matrix(lattice, *nodes)


@inline
def _slab(start: float, direction: float, count: int) -> tuple[float, float]:
    """The distances between which a ray is within the grid along one axis."""
    if direction == 0:
        return (-_NEVER, _NEVER) if 0 <= start < count else (_NEVER, -_NEVER)
    low, high = -start / direction, (count - start) / direction
    return min(low, high), max(low, high)


@inline
def _enter(start: float, direction: float, count: int, distance: float) -> tuple[int, int, float, float]:
    """Along one axis: the first voxel, the way on, the distance of the next face, and that between faces."""
    voxel = min(max(int(start + direction * distance), 0), count - 1)
    if direction == 0:
        return voxel, 0, _NEVER, _NEVER
    way = 1 if direction > 0 else -1
    return voxel, way, (voxel + (way > 0) - start) / direction, way / direction


@kernel
def _trace_rows(
    first: int,
    stop: int,
    voxels: np.ndarray,
    body: np.ndarray,
    source: np.ndarray,
    axes: np.ndarray,
    frame: np.ndarray,
    density: np.ndarray,
    depth_cm: np.ndarray,
    inside: np.ndarray,
) -> None:
    planes, _, columns = density.shape
    nz, ny, nx = voxels.shape
    half_cm, top_cm = frame[2, 1] / 2, frame[2, 0] - frame[2, 1] / 2
    marks = 2 * planes + 1  # cell faces and nodes in turn
    mass, in_body = np.empty((columns, marks), np.float32), np.empty((columns, marks), np.bool_)
    slant = np.empty(columns, np.float32)
    for row in range(first, stop):
        for column in range(columns):
            u, v = frame[0, 0] + column * frame[0, 1], frame[1, 0] + row * frame[1, 1]
            slant[column] = math.sqrt(1 + u * u + v * v)
            dx = u * axes[0, 0] + v * axes[1, 0] + axes[2, 0]
            dy = u * axes[0, 1] + v * axes[1, 1] + axes[2, 1]
            dz = u * axes[0, 2] + v * axes[1, 2] + axes[2, 2]
            (x0, x1), (y0, y1), (z0, z1) = (
                _slab(source[0], dx, nx),
                _slab(source[1], dy, ny),
                _slab(source[2], dz, nz),
            )
            here, end = max(x0, y0, z0, 0.0), min(x1, y1, z1)
            mark, total = 0, 0.0
            if here < end:
                while mark < marks and top_cm + mark * half_cm < here:
                    mass[column, mark], in_body[column, mark] = 0.0, False
                    mark += 1
                x, way_x, next_x, every_x = _enter(source[0], dx, nx, here)
                y, way_y, next_y, every_y = _enter(source[1], dy, ny, here)
                z, way_z, next_z, every_z = _enter(source[2], dz, nz, here)
                mark_cm = top_cm + mark * half_cm
                while 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
                    face, rho, is_body = min(next_x, next_y, next_z), voxels[z, y, x], body[z, y, x]
                    while mark_cm < face and mark < marks:
                        mass[column, mark], in_body[column, mark] = total + rho * (mark_cm - here), is_body
                        mark, mark_cm = mark + 1, mark_cm + half_cm
                    total, here = total + rho * (face - here), face
                    if next_x == face:
                        x, next_x = x + way_x, next_x + every_x
                    elif next_y == face:
                        y, next_y = y + way_y, next_y + every_y
                    else:
                        z, next_z = z + way_z, next_z + every_z
            for rest in range(mark, marks):
                mass[column, rest], in_body[column, rest] = total, False
        per_cm = np.float32(1 / frame[2, 1])
        for plane in range(planes):
            for column in range(columns):
                above, below = mass[column, 2 * plane], mass[column, 2 * plane + 2]
                density[plane, row, column] = max(below - above, np.float32(0)) * per_cm
                depth_cm[plane, row, column] = slant[column] * np.float32(0.5) * (above + below)
                inside[plane, row, column] = in_body[column, 2 * plane + 1]
