"""Wedges that a moving jaw makes: Varian's enhanced dynamic wedge and Siemens's virtual wedge."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

import beamdata
from tps_cli.core.accessories import GoldenTable, Wedge, towards_thin_edge_cm
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.machine import Machine
from tps_cli.core.plane import Jaws, Plane
from tps_cli.physics.model import BeamModel

_GOLDEN_DEG = 60.0
_FINAL_GAP_CM = 0.5  # Varian's moving jaw stops this far short of the fixed one
_ROUNDING_CM = 0.01


@dataclass(frozen=True)
class EnhancedDynamicWedge:
    """A point is irradiated until the moving jaw passes it, and then gets what leaks through that jaw."""

    table: GoldenTable
    angle_deg: float
    orientation_deg: int
    stop_cm: float  # where the moving jaw ends, towards the thin edge
    jaw_transmission: float

    @classmethod
    def of(cls, wedge: Wedge, jaws: Jaws, machine: Machine, model: BeamModel) -> "EnhancedDynamicWedge":
        table = machine.golden_table or _golden_tables().get(model.energy)
        if table is None:
            raise InputError(
                f"the {wedge} has no golden table for {model.energy}",
                "Put the linac's own into the beam's folder as golden_table.csv: position_cm,relative_mu.",
            )
        if wedge.orientation_deg not in (0, 180):
            raise InputError(f"the {wedge} is turned sideways, but only Y jaws make one", "Use IN or OUT.")
        start_cm, fixed_cm = sorted(_along_cm(jaws, wedge.orientation_deg))
        first_cm, last_cm = table.position_cm[0], table.position_cm[-1]
        if start_cm < first_cm - _ROUNDING_CM or fixed_cm > last_cm + _ROUNDING_CM:
            raise InputError(
                f"the field is larger than the {wedge} allows: its Y jaws stand at {jaws.y1_cm:g} and "
                f"{jaws.y2_cm:g} cm",
                f"The moving jaw may open to {-first_cm:g} cm, and the fixed one to {last_cm:g} cm.",
            )
        stop_cm = max(fixed_cm - _FINAL_GAP_CM, start_cm)
        return cls(table, _angle_deg(wedge), wedge.orientation_deg, stop_cm, model.head.jaw_transmission)

    def transmission(self, plane: Plane) -> np.ndarray:
        along_cm = towards_thin_edge_cm(plane.x_cm, plane.y_cm[:, None], self.orientation_deg)
        exposed = self._delivered(np.minimum(along_cm, self.stop_cm)) / self._delivered(
            np.array(self.stop_cm)
        )
        return exposed + self.jaw_transmission * (1 - exposed)

    def _delivered(self, position_cm: np.ndarray) -> np.ndarray:
        """A smaller angle mixes the golden table with an open field, in the ratio of the tangents."""
        share = math.tan(math.radians(self.angle_deg)) / math.tan(math.radians(_GOLDEN_DEG))
        golden, on_axis = (
            np.exp(np.interp(at_cm, self.table.position_cm, np.log(self.table.relative_mu)))
            for at_cm in (position_cm, np.zeros(()))
        )
        return (1 - share) * on_axis + share * golden


@dataclass(frozen=True)
class VirtualWedge:
    """The beam's MU are those that the central axis gets, so its wedge factor is near 1."""

    gradient_per_cm: float
    orientation_deg: int
    highest_cm: float  # the thin edge, beyond which the fluence rises no more

    @classmethod
    def of(cls, wedge: Wedge, jaws: Jaws, machine: Machine, model: BeamModel) -> "VirtualWedge":
        if model.energy not in machine.virtual_wedge_per_cm:
            raise InputError(
                f"the {wedge} is not commissioned for {model.energy}",
                f"Give the linac's c and mu_per_cm under [virtual_wedge.{model.energy.folder_name}] "
                "in machine.toml.",
            )
        assert wedge.orientation_deg is not None
        gradient = machine.virtual_wedge_per_cm[model.energy] * math.tan(math.radians(_angle_deg(wedge)))
        return cls(gradient, wedge.orientation_deg, max(_along_cm(jaws, wedge.orientation_deg)))

    def transmission(self, plane: Plane) -> np.ndarray:
        along_cm = towards_thin_edge_cm(plane.x_cm, plane.y_cm[:, None], self.orientation_deg)
        return np.exp(self.gradient_per_cm * np.minimum(along_cm, self.highest_cm))


def _along_cm(jaws: Jaws, orientation_deg: int) -> list[float]:
    """Where the two jaws across the gradient stand, towards the thin edge."""
    corners_cm = np.array([jaws.x1_cm, jaws.x2_cm]), np.array([jaws.y1_cm, jaws.y2_cm])
    return towards_thin_edge_cm(*corners_cm, orientation_deg).tolist()


def _angle_deg(wedge: Wedge) -> float:
    return require_range(f"the angle of the {wedge}", wedge.angle_deg or 0.0, 1, _GOLDEN_DEG, "degrees")


@cache
def _golden_tables() -> dict[Energy, GoldenTable]:
    columns = np.genfromtxt(beamdata.FOLDER / "modifiers" / "golden_tables.csv", delimiter=",", names=True)
    position_cm, *energies = columns.dtype.names or ()
    return {
        Energy.parse(name): GoldenTable(tuple(columns[position_cm].tolist()), tuple(columns[name].tolist()))
        for name in energies
    }
