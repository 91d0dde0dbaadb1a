"""Collapsed cone's photon dose, without the inverse square, which belongs at the dose point."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tps_cli.core.settings import Integrator, Settings
from tps_cli.engines.convolution.backend import backend_of
from tps_cli.engines.convolution.build_up import ShallowDose, tabulated
from tps_cli.engines.convolution.cone_lines import Cones, plan_sweeps
from tps_cli.engines.convolution.matrix import Matrix
from tps_cli.engines.convolution.radial_steps import plan_steps
from tps_cli.physics.cones import ConeKernel
from tps_cli.physics.model import CONTAMINATION_SIGMAS_CM, BeamModel

# The variances, in cells squared, that cell means, whole-node shifts and linear interpolation add.
NEAR_BLUR, FAR_BLUR = 1 / 3, 1 / 3
# The depths at which sideways cones have their exact polar angle. For the near kernel the build-up matters.
SKIN_CM, MIDDLE_CM = 0.5, 10.0
ROUGH_CONES = Cones(8, 3)  # enough for leakage and for the near kernel's last per cent
# A cone gets as many lines as make a beam cost like one of so many rays. More than five gain nothing.
NEAR_RAYS, FAR_RAYS, _MOST_LINES = 1000, 100, 5
_OPEN_SHARE = 0.2  # of the highest fluence
_SHARING, _FEWEST_PAIRS = 3, 3  # so many neighbouring directions share the azimuths, in opposite pairs


def near_dose(
    matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings, neighbour: int | None = None
) -> np.ndarray:
    """A direction that is a numbered `neighbour` among others takes its turn at a part of the cones."""
    cones = cones_for(fluence, NEAR_RAYS, settings)
    if neighbour is not None:
        azimuths = 2 * max(math.ceil(settings.azimuth_angles / _SHARING / 2), _FEWEST_PAIRS)
        cones = Cones(azimuths, 1, neighbour % _SHARING / _SHARING)
    return _convolve(matrix, fluence, model.near, cones, settings, SKIN_CM)


def rough_near_dose(matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings) -> np.ndarray:
    """Enough for what lies outside the window."""
    recursion = replace(settings, integrator=Integrator.RECURSION)
    return _convolve(matrix, fluence, model.near, ROUGH_CONES, recursion, SKIN_CM)


def far_dose(matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings) -> np.ndarray:
    cones = cones_for(fluence, 0 if settings.converged else FAR_RAYS, settings)
    return _convolve(matrix, fluence, model.far, cones, settings, MIDDLE_CM)


def cones_for(fluence: np.ndarray, affordable_rays: int, settings: Settings) -> Cones:
    """A narrow beam feels the lines' rounding most, and can best afford more of them."""
    rows, columns = np.nonzero(fluence >= _OPEN_SHARE * fluence.max())
    lines = affordable_rays // int((np.ptp(rows) + 1) * (np.ptp(columns) + 1))
    return Cones(settings.azimuth_angles, min(max(lines, 1), _MOST_LINES))


def shallow_dose(model: BeamModel, settings: Settings) -> ShallowDose:
    return _shallow_dose(model, settings.integrator in (Integrator.RECURSION, Integrator.CCK))


@lru_cache(maxsize=8)
def _shallow_dose(model: BeamModel, cell_means: bool) -> ShallowDose:
    kernel, added_gy = model.near, model.contamination_gy.copy()
    added_gy[0, : kernel.softer_gy.size] += kernel.softer_gy

    def convolved(depth_cm: np.ndarray) -> np.ndarray:
        return tabulated(kernel.terma_gy[None])(depth_cm) * kernel.built_up(depth_cm)

    return ShallowDose(CONTAMINATION_SIGMAS_CM, added_gy, convolved, cell_means)


def _convolve(
    matrix: Matrix,
    fluence: np.ndarray,
    kernel: ConeKernel,
    cones: Cones,
    settings: Settings,
    exact_at_cm: float,
) -> np.ndarray:
    backend, fan = backend_of(settings.device), matrix.fan
    if settings.integrator != Integrator.RECURSION:
        return backend.step(matrix, fluence, kernel.terma_gy, plan_steps(kernel, settings))
    sweeps = plan_sweeps(kernel, fan, cones, fan.skin_cm + exact_at_cm)
    return backend.superpose(matrix, fluence, kernel.terma_gy, sweeps)
