"""What was measured on one beam. Field sizes are (x, y) at the isocentre."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from tps_cli.core.accessories import Cone, Wedge
from tps_cli.core.energy import Energy
from tps_cli.core.machine import Machine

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
    "cone_mm": Limit(3, 60, "as the diameter at the isocentre in mm"),
    "ssd_cm": Limit(40, 250),
    "distance_cm": Limit(40, 250),
    "depth_cm": Limit(-5, 70),
    "position_cm": Limit(-70, 70),
    "dose": Limit(-1e30, 1e30, "in any one unit"),
    "tmr": Limit(0, 1e30, "in any one unit"),
    "ratio": Limit(0, 1e30, "in any one unit"),
    "factor": Limit(0.05, 2, "as a ratio to the reference field, not in per cent"),
}


@dataclass(frozen=True)
class LeafField:
    """A rectangle that leaves shape, within jaws that stand further out."""

    size_cm: FieldSize
    jaws_cm: FieldSize
    machine: Machine = field(default_factory=Machine, compare=False, repr=False)
    sweep_cm: float = 0.0  # how far it travels along X while the beam is on
    centre_cm: float = 0.0  # its mean place along X


@dataclass(frozen=True)
class AccessoryField:
    """A rectangle behind a hard wedge, or a cone and the square round its opening."""

    size_cm: FieldSize
    accessory: Wedge | Cone


TankField = FieldSize | LeafField | AccessoryField


def opening_cm(shape: TankField) -> FieldSize:
    """The sides of what is open, at some time, at the isocentre."""
    if isinstance(shape, LeafField):
        return shape.size_cm[0] + shape.sweep_cm, shape.size_cm[1]
    return shape.size_cm if isinstance(shape, AccessoryField) else shape


class _InField:
    field_cm: FieldSize
    leaves: LeafField | None
    accessory: Wedge | Cone | None

    @property
    def field(self) -> TankField:
        if self.accessory:
            return AccessoryField(self.field_cm, self.accessory)
        return self.leaves or self.field_cm


@dataclass(frozen=True, eq=False)
class DepthDose(_InField):
    field_cm: FieldSize
    ssd_cm: float
    depth_cm: np.ndarray  # strictly ascending
    dose: np.ndarray  # any normalisation
    detector_cm: float | None = None  # its sensitive width, where that is stated
    leaves: LeafField | None = None  # None where the jaws shape the field
    accessory: Wedge | Cone | None = None


@dataclass(frozen=True, eq=False)
class Profile(_InField):
    field_cm: FieldSize
    ssd_cm: float
    depth_cm: float
    axis: ProfileAxis
    position_cm: np.ndarray  # signed distance from the axis at that depth, strictly ascending
    dose: np.ndarray  # any normalisation
    detector_cm: float | None = None  # its sensitive width, where that is stated
    leaves: LeafField | None = None  # None where the jaws shape the field
    accessory: Wedge | Cone | None = None


@dataclass(frozen=True)
class OutputFactor(_InField):
    field_cm: FieldSize
    ssd_cm: float
    depth_cm: float
    factor: float  # total scatter factor
    leaves: LeafField | None = None
    accessory: Wedge | Cone | None = None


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
class AccessoryMeasurements:
    """Those of one hard wedge or one cone."""

    accessory: Wedge | Cone
    depth_doses: tuple[DepthDose, ...]
    profiles: tuple[Profile, ...]
    # Over the open beam in the same setup: a wedge's over the same field, and a cone's over 10x10.
    factors: tuple[OutputFactor, ...]
    output_factors: tuple[OutputFactor, ...] = ()  # a wedge's fields over one another
    tissue_ratios: tuple[DepthDose, ...] = ()  # a cone's TMR, with its detector at the isocentre
    jaws_cm: FieldSize | None = None  # behind a cone, where that is stated


@dataclass(frozen=True)
class Measurements:
    energy: Energy
    sad_cm: float
    calibration: Calibration
    depth_doses: tuple[DepthDose, ...]
    profiles: tuple[Profile, ...] = ()
    output_factors: tuple[OutputFactor, ...] = ()
    in_air: InAirRatio | None = None
    sweeping_gaps: tuple[OutputFactor, ...] = ()  # the open field, the closed leaves, then each gap
    machine: Machine = field(default_factory=Machine)
    accessories: tuple[AccessoryMeasurements, ...] = ()


def equivalent_square_cm(field_cm: tuple[Side, Side]) -> Side:
    """The side of the square with the same ratio of area to perimeter."""
    return 2 * field_cm[0] * field_cm[1] / (field_cm[0] + field_cm[1])


def field_name(shape: TankField) -> str:
    if isinstance(shape, AccessoryField):
        return (
            f"{shape.size_cm[0]:g} round" if isinstance(shape.accessory, Cone) else field_name(shape.size_cm)
        )
    if not isinstance(shape, LeafField):
        return f"{shape[0]:g}x{shape[1]:g}"
    if shape.sweep_cm or not shape.size_cm[0]:
        return f"{10 * shape.size_cm[0]:g} mm gap" if shape.sweep_cm else "closed leaves"
    return f"{field_name(shape.size_cm)} in {field_name(shape.jaws_cm)}"
