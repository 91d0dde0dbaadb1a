"""Collapsed cone's photon dose, without the inverse square, which belongs at the dose point."""

from dataclasses import replace

import numpy as np

from tps_cli.core.settings import Integrator, Settings
from tps_cli.engines.cone_lines import plan_sweeps
from tps_cli.engines.cpu.nodes import release
from tps_cli.engines.cpu.recursion import recurse
from tps_cli.engines.cpu.stepping import step
from tps_cli.engines.layout import merged_planes
from tps_cli.engines.matrix import Matrix
from tps_cli.engines.radial_steps import plan_steps
from tps_cli.fluence.maps import linear_weights
from tps_cli.physics.cones import ConeKernel
from tps_cli.physics.model import BeamModel

# The depths at which sideways cones have their exact polar angle. For the near kernel the build-up matters.
_SKIN_CM, _MIDDLE_CM = 0.5, 10.0
FAR_BLUR = 0.28  # the variance, in coarse cells, that cell means and interpolation add to the far dose
_ROUGH_AZIMUTHS = 8
_NEAR_RAYS, _FAR_RAYS, _MAX_STRANDS = 1000, 100, 5


def near_dose(
    matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings, *, rough: bool
) -> np.ndarray:
    """`rough` is enough where the result serves only outside the window."""
    if rough:
        few_cones = replace(settings, integrator=Integrator.RECURSION, azimuth_angles=_ROUGH_AZIMUTHS)
        return _convolve_merged(matrix, fluence, model.near, few_cones, _SKIN_CM)
    return _convolve(matrix, fluence, model.near, settings, _SKIN_CM, _strands(fluence, _NEAR_RAYS))


def far_dose(matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings) -> np.ndarray:
    if settings.converged:
        return _convolve(matrix, fluence, model.far, settings, _MIDDLE_CM)
    return _convolve_merged(matrix, fluence, model.far, settings, _MIDDLE_CM, _strands(fluence, _FAR_RAYS))


def _strands(fluence: np.ndarray, affordable_rays: int) -> int:
    """A narrow beam feels the lines' rounding most, and can best afford more strands."""
    rows, columns = np.nonzero(fluence >= 0.2 * fluence.max())
    return int(np.clip(affordable_rays // ((np.ptp(rows) + 1) * (np.ptp(columns) + 1)), 1, _MAX_STRANDS))


def _convolve(
    matrix: Matrix,
    fluence: np.ndarray,
    cones: ConeKernel,
    settings: Settings,
    exact_at_cm: float,
    strands: int = 1,
    shortest_cm: float = 0,
) -> np.ndarray:
    dose = np.zeros_like(matrix.density)
    filled = np.flatnonzero(matrix.density.max(axis=(1, 2)) > 1e-4)
    if filled.size:
        first, stop = max(filled[0] - 1, 0), min(filled[-1] + 2, len(dose))
        matrix = matrix.planes(first, stop)
        terma, lattice = release(matrix, fluence, cones.terma_gy), matrix.lattice
        if settings.integrator == Integrator.RECURSION:
            reference_cm = lattice.skin_cm + exact_at_cm
            sweeps = plan_sweeps(cones, lattice, settings.azimuth_angles, reference_cm, strands)
            dose[first:stop] = recurse(terma, matrix.density, lattice, sweeps)
        else:
            dose[first:stop] = step(terma, matrix.density, lattice, plan_steps(cones, settings, shortest_cm))
        dose[:first], dose[stop:] = dose[first], dose[stop - 1]
    return dose


def _convolve_merged(
    matrix: Matrix,
    fluence: np.ndarray,
    cones: ConeKernel,
    settings: Settings,
    exact_at_cm: float,
    strands: int = 1,
) -> np.ndarray:
    """The same on fewer planes, interpolated back."""
    lattice, count = matrix.lattice, merged_planes(matrix.lattice.step_cm)
    first_cm = lattice.distances_cm[:count].mean()
    merged = replace(
        lattice, first_cm=first_cm, step_cm=lattice.step_cm * count, planes=lattice.planes // count
    )
    density, depth_cm = (
        values.reshape(merged.planes, count, *lattice.rays.shape).mean(axis=1)
        for values in (matrix.density, matrix.depth_cm)
    )
    coarse = Matrix(merged, density, depth_cm, density > 0)
    dose = _convolve(coarse, fluence, cones, settings, exact_at_cm, strands, merged.step_cm)
    weights = linear_weights(lattice.distances_cm, merged.first_cm, merged.step_cm, merged.planes)
    return np.tensordot(weights, dose, 1)
