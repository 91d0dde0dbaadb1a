"""The fan-line matrix: nodes on rays from the source, in planes across the central axis.

Arrays are [plane, y, x] in the beam frame, source side first.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.plane import Plane
from tps_cli.fluence.maps import interpolation_weights, linear_weights

MAX_NODES = 200_000_000
MIN_SOURCE_DISTANCE_CM = 20.0
_SPARE_PLANES = 2  # for a body that bulges between the rays


@dataclass(frozen=True)
class FanGrid:
    rays: Plane  # where the rays cross the isocentre plane
    sad_cm: float
    first_cm: float  # from the source to the first plane
    step_cm: float
    planes: int
    skin_cm: float = 100.0  # from the source to where the beam enters the body

    def __post_init__(self) -> None:
        if math.prod(self.shape) > MAX_NODES:
            raise InputError(
                f"the matrix would have {math.prod(self.shape):,} nodes, over the limit of {MAX_NODES:,}",
                "Use a larger `spacing_cm`.",
            )

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.planes, *self.rays.shape

    @cached_property
    def distances_cm(self) -> np.ndarray:
        return self.first_cm + self.step_cm * np.arange(self.planes)

    @property
    def pitches_cm(self) -> np.ndarray:
        """The distance between neighbouring rays in each plane."""
        return self.rays.pixel_cm[0] * self.distances_cm / self.sad_cm

    @property
    def frame(self) -> np.ndarray:
        """The first node and the step of the x tangent, the y tangent and the distance."""
        (x, y), pitch = np.divide(self.rays.origin_cm, self.sad_cm), self.rays.pixel_cm[0] / self.sad_cm
        return np.array([[x, pitch], [y, pitch], [self.first_cm, self.step_cm]])

    @property
    def to_index(self) -> np.ndarray:
        """[x tangent, y tangent or distance; factor or offset]: from these to a fractional index."""
        first, step = self.frame.T
        return np.column_stack([1 / step, -first / step]).astype(np.float32)

    def weights_from(self, other: "FanGrid", blur: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`linear_weights` from another grid's planes, rows and columns, less a `blur` across the beam."""
        down = linear_weights(self.distances_cm, other.first_cm, other.step_cm, other.planes)
        return down, *interpolation_weights(other.rays, self.rays, blur)


@dataclass(frozen=True, eq=False)
class Matrix:
    """A patient on a fan grid. Each node stands for the cell around it."""

    fan: FanGrid
    density: np.ndarray
    depth_cm: np.ndarray  # radiological, along the ray
    inside: np.ndarray  # whether the node lies in the body
    skin: np.ndarray  # [2, y, x]: `skin.find_skin` of each ray

    def round_planes(self, filled: np.ndarray) -> "Matrix":
        """From just before the first plane that is `filled` to just after the last."""
        low, high = np.flatnonzero(filled)[[0, -1]].tolist() if filled.any() else (0, 0)
        first, stop = max(low - _SPARE_PLANES, 0), min(high + 1 + _SPARE_PLANES, self.fan.planes)
        fan = replace(self.fan, first_cm=self.fan.distances_cm[first], planes=stop - first)
        nodes = (values[first:stop] for values in (self.density, self.depth_cm, self.inside))
        return Matrix(fan, *nodes, self.skin)  # type: ignore[call-arg]


class NodeDose(NamedTuple):
    """The dose in Gy on one matrix, as `interpolation.dose_at` reads it."""

    fan: FanGrid
    nodes: np.ndarray  # without the build-up layer; negative in that layer and outside the body
    inside: np.ndarray
    layer: np.ndarray  # [y, x, entry]: what the build-up layer adds along each ray


@dataclass(frozen=True, eq=False)
class MatrixDose:
    """One direction's dose. A place gets that of the first matrix that holds it."""

    geometry: BeamGeometry
    matrices: tuple[NodeDose, ...]

    def voxel_frame(self, grid: Grid) -> np.ndarray:
        """In the beam frame: the step per voxel along x, y and z, and the first voxel."""
        per_voxel = self.geometry.axes * grid.spacing_cm
        return np.vstack([per_voxel.T, self.geometry.to_beam(np.array(grid.origin_cm))])


def seen_from_source(bounds_cm: tuple[np.ndarray, np.ndarray], geometry: BeamGeometry) -> np.ndarray:
    """[x, y or distance; low or high]: the extent of a box, with x and y projected to the isocentre plane."""
    corners = geometry.to_beam(np.array(list(product(*zip(*bounds_cm, strict=True)))))
    corners[:, 2] = np.maximum(corners[:, 2], MIN_SOURCE_DISTANCE_CM)
    corners[:, :2] *= geometry.sad_cm / corners[:, 2:]
    return np.stack([corners.min(axis=0), corners.max(axis=0)], axis=1)
