"""Collapsed cone's photon dose, without the inverse square, which belongs at the dose point."""

from dataclasses import replace

import numpy as np

from tps_cli.core.settings import Integrator, Settings
from tps_cli.engines.convolution.backend import Backend, backend_of
from tps_cli.engines.convolution.cone_lines import plan_sweeps
from tps_cli.engines.convolution.layout import merged_planes
from tps_cli.engines.convolution.matrix import Matrix
from tps_cli.engines.convolution.radial_steps import plan_steps
from tps_cli.physics.cones import ConeKernel
from tps_cli.physics.model import BeamModel

# The depths at which sideways cones have their exact polar angle. For the near kernel the build-up matters.
SKIN_CM, MIDDLE_CM = 0.5, 10.0
FAR_BLUR = 1 / 3  # the variance, in coarse cells, that cell means and interpolation add to the far dose
ROUGH_AZIMUTHS, ROUGH_STRANDS = 8, 3
NEAR_RAYS, FAR_RAYS = 1000, 100


def near_dose(
    matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings, *, rough: bool
) -> np.ndarray:
    """`rough` is enough where the result serves only outside the window."""
    if rough:
        few_cones = replace(settings, integrator=Integrator.RECURSION, azimuth_angles=ROUGH_AZIMUTHS)
        strands = min(ROUGH_STRANDS, settings.most_strands)
        return _convolve(matrix, fluence, model.near, few_cones, SKIN_CM, strands, coarse=True)
    return _convolve(
        matrix, fluence, model.near, settings, SKIN_CM, strand_count(fluence, NEAR_RAYS, settings)
    )


def far_dose(matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings) -> np.ndarray:
    strands = 1 if settings.converged else strand_count(fluence, FAR_RAYS, settings)
    return _convolve(matrix, fluence, model.far, settings, MIDDLE_CM, strands, coarse=not settings.converged)


def strand_count(fluence: np.ndarray, affordable_rays: int, settings: Settings) -> int:
    """A narrow beam feels the lines' rounding most, and can best afford more strands."""
    rows, columns = np.nonzero(fluence >= 0.2 * fluence.max())
    return int(
        np.clip(affordable_rays // ((np.ptp(rows) + 1) * (np.ptp(columns) + 1)), 1, settings.most_strands)
    )


def planes_round_matter(matrix: Matrix, backend: Backend, *, coarse: bool) -> Matrix:
    """The planes on which the cones work, merged if `coarse`."""
    if coarse:
        matrix = backend.merge_planes(matrix, merged_planes(matrix.fan.step_cm))
    filled = backend.filled_planes(matrix)
    first, last = filled[[0, -1]] if filled.size else (0, 0)
    return matrix.planes(int(max(first - 1, 0)), int(min(last + 2, matrix.fan.planes)))


def _convolve(
    matrix: Matrix,
    fluence: np.ndarray,
    cones: ConeKernel,
    settings: Settings,
    exact_at_cm: float,
    strands: int = 1,
    *,
    coarse: bool = False,
) -> np.ndarray:
    backend, distances_cm = backend_of(settings.device), matrix.fan.distances_cm
    matrix = planes_round_matter(matrix, backend, coarse=coarse)
    terma, fan = backend.release(matrix, fluence, cones.terma_gy), matrix.fan
    if settings.integrator == Integrator.RECURSION:
        sweeps = plan_sweeps(cones, fan, settings.azimuth_angles, fan.skin_cm + exact_at_cm, strands)
        dose = backend.recurse(terma, matrix.density, fan, sweeps)
    else:
        plan = plan_steps(cones, settings, fan.step_cm if coarse else 0)
        dose = backend.step(terma, matrix.density, fan, plan)
    return backend.interpolate_planes(dose, (distances_cm - fan.first_cm) / fan.step_cm)
