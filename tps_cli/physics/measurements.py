"""What was measured on one beam. Field sizes are (x, y) at the isocentre."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from tps_cli.core.energy import Energy

FieldSize = tuple[float, float]
Side = TypeVar("Side", float, np.ndarray)
ProfileAxis = Literal["x", "y", "diagonal"]


class Limit(NamedTuple):
    low: float
    high: float
    unit: str = "in cm, not mm"

    @property
    def remedy(self) -> str:
        return f"It must be from {self.low:g} to {self.high:g}, {self.unit}."

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


LIMITS = {
    "field_x_cm": Limit(0.3, 60),
    "field_y_cm": Limit(0.3, 60),
    "ssd_cm": Limit(40, 250),
    "distance_cm": Limit(40, 250),
    "depth_cm": Limit(-5, 70),
    "position_cm": Limit(-70, 70),
    "dose": Limit(-1e30, 1e30, "in any one unit"),
    "ratio": Limit(0, 1e30, "in any one unit"),
    "factor": Limit(0.05, 2, "as a ratio to the reference field, not in per cent"),
}


@dataclass(frozen=True, eq=False)
class DepthDose:
    field_cm: FieldSize
    ssd_cm: float
    depth_cm: np.ndarray  # strictly ascending
    dose: np.ndarray  # any normalisation


@dataclass(frozen=True, eq=False)
class Profile:
    field_cm: FieldSize
    ssd_cm: float
    depth_cm: float
    axis: ProfileAxis
    position_cm: np.ndarray  # signed distance from the axis at that depth, strictly ascending
    dose: np.ndarray  # any normalisation


@dataclass(frozen=True)
class OutputFactor:
    field_cm: FieldSize
    ssd_cm: float
    depth_cm: float
    factor: float  # total scatter factor


@dataclass(frozen=True)
class Calibration:
    field_side_cm: float
    ssd_cm: float
    depth_cm: float
    cgy_per_mu: float


@dataclass(frozen=True, eq=False)
class InAirRatio:
    tangent: np.ndarray  # off-axis position over distance from the source, ascending from 0
    ratio: np.ndarray


@dataclass(frozen=True)
class Measurements:
    energy: Energy
    sad_cm: float
    calibration: Calibration
    depth_doses: tuple[DepthDose, ...]
    profiles: tuple[Profile, ...] = ()
    output_factors: tuple[OutputFactor, ...] = ()
    in_air: InAirRatio | None = None


def equivalent_square_cm(field_cm: tuple[Side, Side]) -> Side:
    """The side of the square with the same ratio of area to perimeter."""
    return 2 * field_cm[0] * field_cm[1] / (field_cm[0] + field_cm[1])


def field_name(field_cm: FieldSize) -> str:
    return f"{field_cm[0]:g}x{field_cm[1]:g}"
