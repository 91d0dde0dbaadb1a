"""The fan-line matrix: nodes on rays from the source, in planes across the central axis.

Arrays are [plane, y, x] in the beam frame, source side first.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.plane import Plane

MAX_NODES = 200_000_000
MIN_SOURCE_DISTANCE_CM = 20.0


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
        """For kernels: the first node and the step of the x tangent, the y tangent and the distance."""
        (x, y), pitch = np.divide(self.rays.origin_cm, self.sad_cm), self.rays.pixel_cm[0] / self.sad_cm
        return np.array([[x, pitch], [y, pitch], [self.first_cm, self.step_cm]])

    def merged(self, count: int) -> "FanGrid":
        """With one plane in the middle of every `count`."""
        first_cm = self.distances_cm[:count].mean()
        return replace(self, first_cm=first_cm, step_cm=self.step_cm * count, planes=self.planes // count)


@dataclass(frozen=True, eq=False)
class Matrix:
    """A patient on a matrix. Each node stands for the cell around it."""

    fan: FanGrid
    density: np.ndarray
    depth_cm: np.ndarray  # radiological, along the ray
    inside: np.ndarray  # whether the node lies in the body

    def planes(self, first: int, stop: int) -> "Matrix":
        fan = replace(self.fan, first_cm=self.fan.distances_cm[first], planes=stop - first)
        return Matrix(fan, self.density[first:stop], self.depth_cm[first:stop], self.inside[first:stop])


@dataclass(frozen=True, eq=False)
class MatrixDose:
    """One beam's dose in Gy on its window, if any, and its outer matrix; negative outside the body."""

    geometry: BeamGeometry
    fans: tuple[FanGrid, ...]
    nodes: tuple[np.ndarray, ...]

    @cached_property
    def flat(self) -> np.ndarray:
        """All the nodes in one array, if they lie in the CPU's memory."""
        return np.concatenate([nodes.ravel() for nodes in self.nodes])

    @cached_property
    def scales(self) -> np.ndarray:
        """The frames inverted: (factor, offset, count) for the first matrix's x and y, the last's, and w."""
        first, last = (
            np.column_stack([1 / frame[:, 1], -frame[:, 0] / frame[:, 1], shape[::-1]])
            for frame, shape in ((self.fans[n].frame, self.fans[n].shape) for n in (0, -1))
        )
        return np.vstack([first[:2], last]).astype(np.float32)

    def voxel_frame(self, grid: Grid) -> np.ndarray:
        """In the beam frame: the step per voxel along x, y and z, and the first voxel."""
        per_voxel = self.geometry.axes * grid.spacing_cm
        return np.vstack([per_voxel.T, self.geometry.to_beam(np.array(grid.origin_cm))]).astype(np.float32)


def seen_from_source(bounds_cm: tuple[np.ndarray, np.ndarray], geometry: BeamGeometry) -> np.ndarray:
    """[x, y or distance; low or high]: the extent of a box, with x and y projected to the isocentre plane."""
    corners = geometry.to_beam(np.array(list(product(*zip(*bounds_cm, strict=True)))))
    corners[:, 2] = np.maximum(corners[:, 2], MIN_SOURCE_DISTANCE_CM)
    corners[:, :2] *= geometry.sad_cm / corners[:, 2:]
    return np.stack([corners.min(axis=0), corners.max(axis=0)], axis=1)
