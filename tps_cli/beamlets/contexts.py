"""Contexts are boxes of a beam's matrix. Many are packed side by side into one composite matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tps_cli.engines.convolution.matrix import Matrix

Box = tuple[slice, slice]  # rows and columns


def boxes_about(centres: np.ndarray, size: int, shape: Sequence[int]) -> list[Box]:
    """Squares of `size` nodes about fractional [n, (row, column)], moved or cut to lie within `shape`."""
    sizes = np.minimum(size, shape)
    height, width = sizes.tolist()
    corners = np.clip(np.rint(centres - (sizes - 1) / 2), 0, shape - sizes).astype(int)
    return [(slice(j, j + height), slice(i, i + width)) for j, i in corners.tolist()]


def shape_of(box: Box) -> tuple[int, int]:
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def cut_out(whole: Matrix, box: Box) -> Matrix:
    """One box, in its true place."""
    rays, matrix = whole.fan.rays, Pack.of([box], 0).matrix(whole)
    rays = replace(matrix.fan.rays, origin_cm=(rays.x_cm[box[1].start], rays.y_cm[box[0].start]))
    return replace(matrix, fan=replace(whole.fan, rays=rays))


@dataclass(frozen=True, eq=False)
class Pack:
    """Boxes of one size, and their places in the composite."""

    boxes: Sequence[Box]
    places: Sequence[Box]
    shape: tuple[int, int]

    @classmethod
    def of(cls, boxes: Sequence[Box], gap: int) -> "Pack":
        (height, width), abreast = shape_of(boxes[0]), math.ceil(math.sqrt(len(boxes)))
        corners = [(n // abreast * (height + gap), n % abreast * (width + gap)) for n in range(len(boxes))]
        places = [(slice(j, j + height), slice(i, i + width)) for j, i in corners]
        return cls(boxes, places, (places[-1][0].stop, abreast * (width + gap) - gap))

    def fill(self, parts: Sequence[np.ndarray], between: float = 0) -> np.ndarray:
        """[..., y, x]: each part in its place."""
        packed = np.full(parts[0].shape[:-2] + self.shape, between, parts[0].dtype)
        for place, part in zip(self.places, parts, strict=True):
            packed[..., *place] = part
        return packed

    def cut(self, whole: np.ndarray, between: float = 0) -> np.ndarray:
        """The boxes of an array [..., y, x], packed."""
        return self.fill([whole[..., *box] for box in self.boxes], between)

    def matrix(self, whole: Matrix, wall_density: float = 0) -> Matrix:
        fan = replace(whole.fan, rays=replace(whole.fan.rays, counts=self.shape[::-1]))
        density = self.cut(whole.density, wall_density)
        return Matrix(fan, density, self.cut(whole.depth_cm), self.cut(whole.inside), self.cut(whole.skin))

    def unpack(self, packed: np.ndarray) -> list[np.ndarray]:
        return [packed[..., *place] for place in self.places]
