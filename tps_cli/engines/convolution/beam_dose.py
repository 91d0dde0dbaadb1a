"""One beam's dose by either algorithm. The engine does not know where the fluence came from."""

import math
from dataclasses import replace

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.memory import require_memory
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Algorithm, Device, Settings
from tps_cli.engines.convolution import collapsed_cone, pencil_beam
from tps_cli.engines.convolution.backend import backend_of
from tps_cli.engines.convolution.finishing import Finishing, contamination_maps, contamination_source
from tps_cli.engines.convolution.layout import grazes, lay_out
from tps_cli.engines.convolution.matrix import FanGrid, Matrix, MatrixDose
from tps_cli.fluence.maps import Fluence, interpolation_weights
from tps_cli.physics.model import BeamModel

_LEAST_BYTES_PER_NODE: dict[str, int] = {Algorithm.CC: 29, Algorithm.PB: 17}
_FEW_NODES = 1_000_000  # not worth asking the system for its memory


def beam_dose(
    patient: Patient, geometry: BeamGeometry, fluence: Fluence, model: BeamModel, settings: Settings
) -> MatrixDose:
    dose = device_dose(patient, geometry, fluence, model, settings)
    return replace(dose, nodes=tuple(map(backend_of(settings.device).to_host, dose.nodes)))


def device_dose(
    patient: Patient,
    geometry: BeamGeometry,
    fluence: Fluence,
    model: BeamModel,
    settings: Settings,
    *,
    one_of_many: bool = False,
) -> MatrixDose:
    """The beam's dose, left in the memory of the processor that computes it.

    The kernel's far part is smooth, so the window takes it from the outer matrix. Along a wall it is not,
    and there one fine matrix serves for all. The errors of a beam that is `one_of_many` average out.
    """
    if one_of_many:
        settings = replace(settings, most_strands=1)
    backend = backend_of(settings.device)
    algorithm = collapsed_cone if settings.algorithm == Algorithm.CC else pencil_beam
    layout = lay_out(patient, geometry, fluence.sharp, settings)

    def traced(fan: FanGrid) -> Matrix:
        if (nodes := math.prod(fan.shape)) > _FEW_NODES and settings.device != Device.CUDA:
            size_bytes = nodes * _LEAST_BYTES_PER_NODE[settings.algorithm]
            require_memory(f"a matrix of {nodes:,} nodes", size_bytes, "Use a larger `spacing_cm`.")
        return backend.trace(patient, geometry, fan)

    outer, outer_fluence = traced(layout.outer), fluence.on(layout.outer.rays)
    if layout.has_window and not one_of_many and layout.can_all_be_fine(settings):
        paths_cm = backend.to_host(outer.depth_cm[-1:])[0]
        if grazes(paths_cm, outer_fluence.values, outer.fan.rays.pixel_cm[0]):
            return device_dose(patient, geometry, fluence, model, replace(settings, converged=True))
    far = algorithm.far_dose(outer, outer_fluence.values, model, settings)
    dose = algorithm.near_dose(outer, outer_fluence.values, model, settings, rough=layout.has_window)
    parts = [(outer, outer_fluence, dose)]
    if layout.has_window:
        backend.add_maps(
            dose, far, interpolation_weights(layout.outer.rays, layout.outer.rays, algorithm.FAR_BLUR)
        )
        fan = layout.window(backend.steepest_steps(dose, outer))
        window, window_fluence = traced(fan), fluence.on(fan.rays)
        fine = algorithm.near_dose(window, window_fluence.values, model, settings, rough=False)
        backend.add_maps(fine, far, interpolation_weights(layout.outer.rays, fan.rays, algorithm.FAR_BLUR))
        parts.insert(0, (window, window_fluence, fine))
    else:
        backend.add_maps(dose, far)

    source = contamination_source(fluence)
    for matrix, on_rays, dose in parts:
        finishing = Finishing.of(matrix.fan, model, settings)
        backend.finish(dose, matrix, finishing, contamination_maps(on_rays, source))
    return MatrixDose(geometry, tuple(part[0].fan for part in parts), tuple(part[2] for part in parts))
