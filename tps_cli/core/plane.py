"""Maps on the isocentre plane, in the beam frame: arrays are [y, x], along the Y and X jaws, ascending."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from tps_cli.core.errors import InputError, require_range

MAX_JAW_CM = 30.0


@dataclass(frozen=True)
class Plane:
    origin_cm: tuple[float, float]  # x, y of the first pixel's centre
    pixel_cm: tuple[float, float]  # x, y
    counts: tuple[int, int]  # x, y

    @classmethod
    def covering(cls, x1_cm: float, x2_cm: float, y1_cm: float, y2_cm: float, pixel_cm: float) -> "Plane":
        """The smallest plane over a rectangle whose pixel centres are whole multiples of `pixel_cm`."""
        x1, y1 = (math.floor(edge / pixel_cm + 0.5 + 1e-9) for edge in (x1_cm, y1_cm))
        x2, y2 = (math.ceil(edge / pixel_cm - 0.5 - 1e-9) for edge in (x2_cm, y2_cm))
        return cls((x1 * pixel_cm, y1 * pixel_cm), (pixel_cm, pixel_cm), (x2 - x1 + 1, y2 - y1 + 1))

    def scaled(self, factor: float) -> "Plane":
        (x, y), (dx, dy) = self.origin_cm, self.pixel_cm
        return Plane((factor * x, factor * y), (factor * dx, factor * dy), self.counts)

    @property
    def shape(self) -> tuple[int, int]:
        return self.counts[::-1]

    @property
    def bounds_cm(self) -> tuple[float, float, float, float]:
        """x1, x2, y1, y2 of the outer pixels' edges."""
        x1, y1 = (self.origin_cm[axis] - self.pixel_cm[axis] / 2 for axis in (0, 1))
        return x1, x1 + self.pixel_cm[0] * self.counts[0], y1, y1 + self.pixel_cm[1] * self.counts[1]

    @cached_property
    def x_cm(self) -> np.ndarray:
        return self.origin_cm[0] + self.pixel_cm[0] * np.arange(self.counts[0])

    @cached_property
    def y_cm(self) -> np.ndarray:
        return self.origin_cm[1] + self.pixel_cm[1] * np.arange(self.counts[1])

    def box_cm(self, pixels: np.ndarray) -> np.ndarray:
        """[x or y, low or high]: round the centres of some pixels."""
        return np.array([self.x_cm[pixels.any(axis=0)][[0, -1]], self.y_cm[pixels.any(axis=1)][[0, -1]]])


@dataclass(frozen=True, eq=False)
class FluenceMap:
    """Mean fluence per pixel in relative MU: the centre of an open 10x10 field reads its MU."""

    plane: Plane
    values: np.ndarray

    def on(self, plane: Plane) -> "FluenceMap":
        """The mean over each pixel of another plane. There is no fluence beyond this one."""
        across = _shares(plane.x_cm, plane.pixel_cm[0], self.plane.x_cm, self.plane.pixel_cm[0])
        along = _shares(plane.y_cm, plane.pixel_cm[1], self.plane.y_cm, self.plane.pixel_cm[1])
        return FluenceMap(plane, along @ self.values.astype(np.float32, copy=False) @ across.T)


@dataclass(frozen=True)
class Jaws:
    """The positions `x1_cm`, `x2_cm`, `y1_cm` and `y2_cm` at the isocentre. X1 and Y1 open to below 0."""

    x1_cm: float
    x2_cm: float
    y1_cm: float
    y2_cm: float

    def __post_init__(self) -> None:
        for name, position in vars(self).items():
            require_range(f"the jaw {name[:2].upper()}", position, -MAX_JAW_CM, MAX_JAW_CM, "cm")
        if min(self.size_cm) < 0:
            positions = ":".join(f"{position:g}" for position in vars(self).values())
            raise InputError(
                f"the jaws {positions} cross", "X1 must lie below X2 and Y1 below Y2, as in -5:5:-5:5."
            )

    @classmethod
    def centred(cls, x_cm: float, y_cm: float) -> "Jaws":
        return cls(-x_cm / 2, x_cm / 2, -y_cm / 2, y_cm / 2)

    @classmethod
    def of(cls, given: "Jaws | Sequence[float]") -> "Jaws":
        """Jaws, their four positions, or the two sides of a centred field."""
        if isinstance(given, Jaws):
            return given
        if np.shape(given) not in ((2,), (4,)) or not all(isinstance(cm, Real) for cm in given):
            raise InputError(f"the jaws are {given!r}", "Give the sides (x, y), or (x1, x2, y1, y2), in cm.")
        return (cls.centred if len(given) == 2 else cls)(*map(float, given))

    @classmethod
    def around(cls, boxes: Sequence["Jaws"]) -> "Jaws":
        x1, x2, y1, y2 = zip(*map(astuple, boxes), strict=True) if boxes else [(0.0,)] * 4
        return cls(min(x1), max(x2), min(y1), max(y2))

    @property
    def size_cm(self) -> tuple[float, float]:
        return self.x2_cm - self.x1_cm, self.y2_cm - self.y1_cm

    @property
    def centre_cm(self) -> tuple[float, float]:
        return (self.x1_cm + self.x2_cm) / 2, (self.y1_cm + self.y2_cm) / 2


def covered_share(
    centres: np.ndarray, width: float, low: np.ndarray | float, high: np.ndarray | float
) -> np.ndarray:
    """The share of each pixel that lies between `low` and `high`: an anti-aliased edge."""
    overlap = np.minimum(centres + width / 2, high) - np.maximum(centres - width / 2, low)
    return np.maximum(overlap, 0) / width


def _shares(centres: np.ndarray, width: float, source: np.ndarray, source_width: float) -> np.ndarray:
    """[pixel, source pixel]: `covered_share`, in fewer passes."""
    ratio, apart = source_width / width, np.abs(np.subtract.outer(centres / width, source / width))
    return ((1 + ratio) / 2 - apart).astype(np.float32).clip(0, float(min(ratio, 1)))
