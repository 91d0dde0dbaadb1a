"""One beam's dose by either algorithm. The engine does not know where the fluence came from."""

from dataclasses import dataclass, replace

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.core.settings import Algorithm, Integrator, Settings
from tps_cli.engines import collapsed_cone, pencil_beam
from tps_cli.engines.backend import backend_of
from tps_cli.engines.build_up import shallow_tables
from tps_cli.engines.layout import lay_out
from tps_cli.engines.matrix import Matrix, MatrixDose
from tps_cli.fluence.maps import Fluence, blur, interpolation_weights, tangents
from tps_cli.physics.head import TABLE_TANGENTS, TANGENT_STEP
from tps_cli.physics.model import CONTAMINATION_SIGMAS_CM, BeamModel


@dataclass(frozen=True)
class Exposure:
    """A fluence from one direction."""

    geometry: BeamGeometry
    fluence: Fluence


def beam_dose(patient: Patient, exposure: Exposure, model: BeamModel, settings: Settings) -> MatrixDose:
    dose = device_dose(patient, exposure, model, settings)
    return replace(dose, nodes=tuple(map(backend_of(settings.device).to_host, dose.nodes)))


def device_dose(patient: Patient, exposure: Exposure, model: BeamModel, settings: Settings) -> MatrixDose:
    """The beam's dose, left in the memory of the processor that computes it.

    The kernel's far part is smooth, so the window takes it from the outer matrix.
    """
    backend, geometry, fluence = backend_of(settings.device), exposure.geometry, exposure.fluence
    algorithm = collapsed_cone if settings.algorithm == Algorithm.CC else pencil_beam
    layout = lay_out(patient, geometry, fluence.sharp, settings)

    outer, outer_fluence = backend.trace(patient, geometry, layout.outer), fluence.on(layout.outer.rays)
    far = algorithm.far_dose(outer, outer_fluence.values, model, settings)
    dose = algorithm.near_dose(outer, outer_fluence.values, model, settings, rough=layout.has_window)
    parts = [(outer, outer_fluence, dose)]
    if layout.has_window:
        lattice = layout.window(backend.steepest_steps(dose, outer))
        window, window_fluence = backend.trace(patient, geometry, lattice), fluence.on(lattice.rays)
        fine = algorithm.near_dose(window, window_fluence.values, model, settings, rough=False)
        backend.add_maps(
            fine, far, interpolation_weights(layout.outer.rays, lattice.rays, algorithm.FAR_BLUR)
        )
        parts.insert(0, (window, window_fluence, fine))
        backend.add_maps(
            dose, far, interpolation_weights(layout.outer.rays, layout.outer.rays, algorithm.FAR_BLUR)
        )
    else:
        backend.add_maps(dose, far)

    overview = contamination_source(fluence)
    for matrix, on_rays, dose in parts:
        _finish(dose, matrix, on_rays, overview, model, settings)
    return MatrixDose(geometry, tuple(part[0].lattice for part in parts), tuple(part[2] for part in parts))


def contamination_source(fluence: Fluence) -> FluenceMap:
    """The fluence round the aperture, coarsely: enough for the contamination's wide Gaussians."""
    return fluence.on(Plane.covering(*fluence.sharp.plane.bounds_cm, 1.0))


def contamination_maps(on_rays: FluenceMap, source: FluenceMap) -> np.ndarray:
    """[term, y, x]: the fluence convolved with the contamination's Gaussians, the first of no width."""
    return np.concatenate([on_rays.values[None], blur(source, CONTAMINATION_SIGMAS_CM[1:], on_rays.plane)])


def _finish(
    dose: np.ndarray,
    matrix: Matrix,
    on_rays: FluenceMap,
    source: FluenceMap,
    model: BeamModel,
    settings: Settings,
) -> None:
    backend = backend_of(settings.device)
    lattice, corrections = matrix.lattice, model.corrections(settings.algorithm)
    scale = corrections.calibration_constant * (lattice.sad_cm / lattice.distances_cm) ** 2

    position = np.minimum(tangents(lattice.rays, lattice.sad_cm), TABLE_TANGENTS[-1] - 1e-9) / TANGENT_STEP
    row, table = position.astype(int), corrections.off_axis.astype(np.float32)
    off_axis = table[row] + (position - row).astype(np.float32)[..., None] * np.diff(table, axis=0)[row]

    if settings.algorithm == Algorithm.CC:  # pencil beam's kernel holds the contamination already
        tables = shallow_tables(
            model, lattice.step_cm, cell_means=settings.integrator == Integrator.RECURSION
        )
        backend.finish(dose, matrix, scale, off_axis, contamination_maps(on_rays, source), tables)
    else:
        backend.finish(dose, matrix, scale, off_axis, np.zeros((0, 0, 0), np.float32), np.zeros((0, 0)))
