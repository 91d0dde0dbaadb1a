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

# The share of the way through the patient at which sideways cones have their exact polar angle.
_SKIN, _MIDDLE = 0.0, 0.4


def near_dose(
    matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings, *, rough: bool
) -> np.ndarray:
    """`rough` is enough where the result serves only outside the window."""
    if rough:
        return _convolve_merged(
            matrix, fluence, model.near, replace(settings, integrator=Integrator.RECURSION), _SKIN
        )
    return _convolve(matrix, fluence, model.near, settings, _SKIN)


def far_dose(matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings) -> np.ndarray:
    convolve = _convolve if settings.converged else _convolve_merged
    return convolve(matrix, fluence, model.far, settings, _MIDDLE)


def _convolve(
    matrix: Matrix,
    fluence: np.ndarray,
    cones: ConeKernel,
    settings: Settings,
    exact_at: float,
    shortest_cm: float = 0,
) -> np.ndarray:
    dose = np.zeros_like(matrix.density)
    filled = np.flatnonzero(matrix.density.max(axis=(1, 2)) > 1e-4)
    if filled.size:
        first, stop = max(filled[0] - 1, 0), min(filled[-1] + 2, len(dose))
        matrix = matrix.planes(first, stop)
        terma, lattice = release(matrix, fluence, cones.terma_gy), matrix.lattice
        if settings.integrator == Integrator.RECURSION:
            reference_cm = lattice.first_cm + exact_at * lattice.step_cm * lattice.planes
            sweeps = plan_sweeps(cones, lattice, settings.azimuth_angles, reference_cm)
            dose[first:stop] = recurse(terma, matrix.density, lattice, sweeps)
        else:
            dose[first:stop] = step(terma, matrix.density, lattice, plan_steps(cones, settings, shortest_cm))
        dose[:first], dose[stop:] = dose[first], dose[stop - 1]
    return dose


def _convolve_merged(
    matrix: Matrix, fluence: np.ndarray, cones: ConeKernel, settings: Settings, exact_at: float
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
    dose = _convolve(coarse, fluence, cones, settings, exact_at, shortest_cm=merged.step_cm)
    weights = linear_weights(lattice.distances_cm, merged.first_cm, merged.step_cm, merged.planes)
    return np.tensordot(weights, dose, 1)
