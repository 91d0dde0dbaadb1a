"""Collapsed cone and pencil beam behind the `Engine` protocol."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Algorithm, Integrator, Settings
from tps_cli.engines.convolution.devices import on_device
from tps_cli.engines.convolution.summation import sum_dose
from tps_cli.engines.engine import NO_POINTS, BeamDose, Engine
from tps_cli.fluence.direction import Direction
from tps_cli.physics.model import BeamModel

_RADIAL_STEPS = ("first_step_cm", "last_step_cm")


@dataclass(frozen=True)
class Convolution(Engine):
    algorithm: Algorithm

    @property
    def name(self) -> str:
        return self.algorithm

    def unused(self, settings: Settings) -> Mapping[str, str]:
        if self.algorithm == Algorithm.PB:
            return dict.fromkeys(("integrator", "azimuth_angles", *_RADIAL_STEPS), "not used by pencil beam")
        if settings.integrator == Integrator.RECURSION:
            return dict.fromkeys(_RADIAL_STEPS, "not used: the recursion has no use for radial steps")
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
        return on_device(
            settings, lambda chosen: sum_dose(patient, directions, model, chosen, grid, points_cm)
        )


COLLAPSED_CONE, PENCIL_BEAM = Convolution(Algorithm.CC), Convolution(Algorithm.PB)
