"""From the convolved energy to Gy: contamination, inverse square, off-axis softening and calibration."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.core.settings import Algorithm, Integrator, Settings
from tps_cli.engines.convolution.build_up import shallow_tables
from tps_cli.engines.convolution.matrix import FanGrid
from tps_cli.fluence.maps import Fluence, blur, tangents
from tps_cli.physics.head import TABLE_TANGENTS, TANGENT_STEP
from tps_cli.physics.model import CONTAMINATION_SIGMAS_CM, BeamModel


class Finishing(NamedTuple):
    """What a backend's `finish` gives every dose on one matrix, a broad beam's or a beamlet's."""

    scale: np.ndarray  # [plane]
    off_axis: np.ndarray  # [depth, y, x]
    contamination_gy: np.ndarray  # [term, depth]; zeros for pencil beam, whose kernel holds it already

    @classmethod
    def of(cls, fan: FanGrid, model: BeamModel, settings: Settings) -> "Finishing":
        corrections = model.corrections(settings.algorithm)
        scale = corrections.calibration_constant * (fan.sad_cm / fan.distances_cm) ** 2

        place = np.minimum(tangents(fan.rays, fan.sad_cm), TABLE_TANGENTS[-1] - 1e-9) / TANGENT_STEP
        row, table = place.astype(int), corrections.off_axis.T.astype(float32)
        off_axis = table.take(row, axis=1) + (place - row).astype(float32) * np.diff(table).take(row, axis=1)

        contamination_gy = np.zeros((CONTAMINATION_SIGMAS_CM.size, 2), float32)
        if settings.algorithm == Algorithm.CC:
            cell_means = settings.integrator == Integrator.RECURSION
            contamination_gy = shallow_tables(model, fan.step_cm, cell_means=cell_means)
        return cls(scale.astype(float32), off_axis, contamination_gy)


def contamination_source(fluence: Fluence) -> FluenceMap:
    """The fluence round the aperture, coarsely: enough for the contamination's wide Gaussians."""
    return fluence.on(Plane.covering(*fluence.sharp.plane.bounds_cm, 1.0))


def contamination_maps(on_rays: FluenceMap, source: FluenceMap) -> np.ndarray:
    """[term, y, x]: the fluence convolved with the contamination's Gaussians, the first of no width."""
    return np.concatenate([on_rays.values[None], blur(source, CONTAMINATION_SIGMAS_CM[1:], on_rays.plane)])
