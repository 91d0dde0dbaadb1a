"""What every dose algorithm offers. Nothing here assumes fan lines, kernels or voxels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Settings
from tps_cli.fluence.direction import Direction
from tps_cli.physics.model import BeamModel

NO_POINTS = np.zeros((0, 3))
PROGRESS = "Computing the dose"  # under this description an engine reports its progress through one beam


@dataclass(frozen=True, eq=False)
class BeamDose:
    """Doses are 0 outside the body."""

    values_gy: np.ndarray  # on the grid
    points_gy: np.ndarray
    used: Mapping[str, float] = field(default_factory=dict)  # what the engine chose or reached by itself


class Engine(Protocol):
    @property
    def name(self) -> str:
        """What users choose it by, and what a model keeps its corrections under."""
        ...

    def unused(self, settings: Settings) -> Mapping[str, str]:
        """The settings that have no effect on its dose, each with a note that says why."""
        return {}

    def dose(
        self,
        patient: Patient,
        directions: Sequence[Direction],
        model: BeamModel,
        settings: Settings,
        grid: Grid,
        points_cm: np.ndarray = NO_POINTS,
    ) -> BeamDose:
        """The dose of one whole beam, so that its directions can share work."""
        ...


class BeamOnPatient(NamedTuple):
    """One beam on the patient as that beam finds it, bolus included."""

    patient: Patient
    directions: Sequence[Direction]
    model: BeamModel
    points_cm: np.ndarray = NO_POINTS


@runtime_checkable
class SamplingEngine(Engine, Protocol):
    """One whose dose has noise. It takes all beams at once, since it is their sum that must be certain."""

    def doses(self, beams: Sequence[BeamOnPatient], settings: Settings, grid: Grid) -> list[BeamDose]:
        """Each `used` holds the beam's own `uncertainty_percent`, and the `summed_uncertainty_percent`."""
        ...
