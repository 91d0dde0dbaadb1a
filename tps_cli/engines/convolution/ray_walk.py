"""The exact path of a fan line through the patient's voxels, for the CPU and the GPU alike.

A ray's voxel along each axis follows from the number of faces that it has crossed. That needs no branch,
so neighbouring rays can walk in step.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.engines.convolution.formulas import ONE, ZERO, formula
from tps_cli.engines.convolution.matrix import FanGrid

TIE_CM = float32(1e-4)  # over a distance's rounding. A node on a voxel's face belongs to the voxel before it
_CREEPING = float32(1e-12)  # voxels per cm, for a ray that runs along the faces

# Along one axis: the voxel at the top, the way on (1 or -1), the share of that voxel behind the ray, the
# voxels per cm, and its inverse.
Course = tuple[float32, float32, float32, float32, float32]


class RayFrame(NamedTuple):
    """A fan grid's rays in a grid's voxels. Distances count from the fan grid's top, which keeps digits."""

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
        return cls(frame.round(12).astype(float32), x, y, float32(top_cm), float32(fan.step_cm))


@formula
def course_of(frame: np.ndarray, axis: int, u: float32, v: float32, top_cm: float32) -> Course:
    """Of the ray with the tangents `u` and `v`."""
    aside = u * frame[0, axis] + v * frame[1, axis]
    direction = frame[2, axis] + aside
    way = ONE if direction >= ZERO else -ONE
    ahead = way * (frame[3, axis] + top_cm * aside)
    faces, speed = float32(math.floor(ahead)), max(abs(direction), _CREEPING)
    return faces if way > ZERO else -ONE - faces, way, ahead - faces, speed, ONE / speed


@formula
def span_of(
    x: Course, y: Course, z: Course, shape: tuple[int, ...], top_cm: float32
) -> tuple[float32, float32]:
    """The distances between which a ray is within the voxels; both 0 if it misses them."""
    (x0, x1), (y0, y1), (z0, z1) = _between(x, shape[2]), _between(y, shape[1]), _between(z, shape[0])
    entry_cm, exit_cm = max(max(x0, y0), max(z0, -top_cm)), min(min(x1, y1), z1)
    return (entry_cm, exit_cm) if entry_cm < exit_cm else (ZERO, ZERO)


@formula
def _between(course: Course, count: int) -> tuple[float32, float32]:
    voxel, way, behind, _, cm_per_voxel = course
    faces = -voxel if way > ZERO else voxel + ONE - float32(count)
    return (faces - behind) * cm_per_voxel, (faces + float32(count) - behind) * cm_per_voxel


@formula
def travelled(course: Course, at_cm: float32) -> float32:
    """In voxels. Its floor is the number of faces crossed."""
    return course[2] + at_cm * course[3]


@formula
def voxel_after(course: Course, faces: float32, count: int) -> tuple[float32, float32]:
    """The voxel beyond so many faces, held within the grid, and the distance at which the ray leaves it."""
    voxel = min(max(course[0] + course[1] * faces, ZERO), float32(count - 1))
    return voxel, (faces + ONE - course[2]) * course[4]
