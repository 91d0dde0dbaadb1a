"""The dose of one direction, or of neighbouring ones that share their outer matrix, by either algorithm."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.memory import require_memory
from tps_cli.core.patient import Patient
from tps_cli.core.plane import FluenceMap
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.engines.convolution import collapsed_cone, pencil_beam
from tps_cli.engines.convolution.backend import backend_of
from tps_cli.engines.convolution.finishing import (
    Finishing,
    contamination_maps,
    contamination_source,
    with_hardened_build_up,
)
from tps_cli.engines.convolution.layout import Layout, has_window, lay_out
from tps_cli.engines.convolution.matrix import FanGrid, Matrix, MatrixDose, NodeDose
from tps_cli.engines.convolution.resolution import (
    affordable_outer_cm,
    for_grazing,
    grazes,
    resolved,
    undone_blur,
)
from tps_cli.fluence.direction import Direction, GivenDirection
from tps_cli.fluence.maps import Fluence, interpolate, mean_hardening
from tps_cli.fluence.widths import summed
from tps_cli.physics.model import BeamModel

_LEAST_BYTES_PER_NODE: dict[str, int] = {Algorithm.CC: 29, Algorithm.PB: 13}
_FEW_NODES = 1_000_000  # not worth asking the system for its memory
_FAINT_SHARE = 0.002  # of the highest fluence: the build-up of less is left to the nodes


def beam_dose(
    patient: Patient, geometry: BeamGeometry, fluence: Fluence, model: BeamModel, settings: Settings
) -> MatrixDose:
    """Of a beam from one direction, in the computer's own memory."""
    (dose,) = Neighbours(patient, [GivenDirection(geometry, fluence)], model, settings).doses()
    to_host = backend_of(settings.device).to_host
    matrices = (NodeDose(fan, *map(to_host, arrays)) for fan, *arrays in dose.matrices)
    return replace(dose, matrices=tuple(matrices))


class Neighbours:
    """Directions that each have the near kernel's dose in a window of their own.

    The far kernel's dose is smooth, and that outside the window is low, so the first direction carries both
    for all, from the outer matrix.
    """

    def __init__(
        self,
        patient: Patient,
        directions: Sequence[Direction],
        model: BeamModel,
        settings: Settings,
        share: float = 1.0,
    ) -> None:
        """`share` is their part of a beam's directions."""
        self._patient, self._model, self._backend = patient, model, backend_of(settings.device)
        self._algorithm = collapsed_cone if settings.algorithm == Algorithm.CC else pencil_beam
        self._geometries = [direction.geometry for direction in directions]
        self._fluences = [direction.fluence() for direction in directions]
        together = summed([fluence.sharp for fluence in self._fluences])
        self.settings = resolved(together, settings)
        self._layout = layout = lay_out(patient, self._geometries, together, self.settings)
        self._outer_matrix, self._total = outer, total = self._outer(layout)
        outer_cm = affordable_outer_cm(layout.outer, share) if has_window(self.settings) else None
        if outer_cm and grazes(layout.outer, self._backend.to_host(outer.depth_cm)[-1], total):
            self.settings = for_grazing(self.settings)
            self._layout = lay_out(patient, self._geometries, together, self.settings, outer_cm)
            self._outer_matrix, self._total = self._outer(self._layout)
        self._source = contamination_source(self._fluences)
        self._faint = _FAINT_SHARE * max(fluence.sharp.values.max() for fluence in self._fluences)

    def doses(self) -> Iterator[MatrixDose]:
        """One for each direction, left in the memory of the processor."""
        backend, algorithm, given = self._backend, self._algorithm, (self._model, self.settings)
        outer, total = self._outer_matrix, self._total
        far = algorithm.far_dose(outer, total, *given)
        if not has_window(self.settings):
            dose = algorithm.near_dose(outer, self._sharpened(total, outer.fan), *given)
            backend.add_resampled(dose, far, outer.fan.weights_from(outer.fan))
            yield MatrixDose(self._geometries[0], (self._finished(dose, outer, total, self._fluences),))
            return
        dose = algorithm.rough_near_dose(outer, total, *given)
        backend.add_resampled(dose, far, outer.fan.weights_from(outer.fan, algorithm.FAR_BLUR))
        fan = self._layout.window(backend.to_host(dose), backend.to_host(outer.inside))
        outside = self._finished(dose, outer, total, self._fluences)
        for number, (geometry, fluence) in enumerate(zip(self._geometries, self._fluences, strict=True)):
            window, on_rays = backend.round_matter(self._traced(geometry, fan)), fluence.on(fan.rays).values
            turn = number if len(self._fluences) > 1 else None
            dose = algorithm.near_dose(window, self._sharpened(on_rays, fan), *given, turn)
            if number:
                yield MatrixDose(
                    geometry, (self._finished(dose, window, on_rays, [fluence], contaminated=False),)
                )
            else:
                backend.add_resampled(dose, far, window.fan.weights_from(outer.fan, algorithm.FAR_BLUR))
                yield MatrixDose(geometry, (self._finished(dose, window, on_rays, [fluence]), outside))

    def _outer(self, layout: Layout) -> tuple[Matrix, np.ndarray]:
        """The outer matrix, and the summed fluence on its rays."""
        total = np.sum([fluence.on(layout.outer.rays).values for fluence in self._fluences], axis=0)
        return self._traced(self._geometries[0], layout.outer), total

    def _traced(self, geometry: BeamGeometry, fan: FanGrid) -> Matrix:
        if (nodes := math.prod(fan.shape)) > _FEW_NODES:
            size_bytes = nodes * _LEAST_BYTES_PER_NODE[self.settings.algorithm]
            require_memory(f"a matrix of {nodes:,} nodes", size_bytes, "Use a larger `spacing_cm`.")
        return self._backend.trace(self._patient, geometry, fan)

    def _sharpened(self, fluence: np.ndarray, fan: FanGrid) -> np.ndarray:
        return interpolate(fluence, fan.rays, fan.rays, undone_blur(fan, self._algorithm.NEAR_BLUR))

    def _finished(
        self,
        dose: np.ndarray,
        matrix: Matrix,
        fluence: np.ndarray,
        parts: Sequence[Fluence],
        *,
        contaminated: bool = True,
    ) -> NodeDose:
        """`fluence` is that of the `parts`. If `contaminated`, it has all directions' wide contamination."""
        shallow = self._algorithm.shallow_dose(self._model, self.settings)
        sigmas_cm = shallow.sigmas_cm if contaminated else shallow.sigmas_cm[:1]
        maps = contamination_maps(FluenceMap(matrix.fan.rays, fluence), self._source, sigmas_cm)
        corrections = self._model.corrections(self.settings.algorithm)
        if any(part.hardening for part in parts):
            hardening, shallow = (
                mean_hardening(parts, matrix.fan.rays),
                with_hardened_build_up(shallow, self._model),
            )
            finishing = Finishing.of(matrix.fan, corrections, shallow, self._faint).hardened(
                hardening, self._model
            )
            maps = np.insert(maps, 1, hardening * fluence, axis=0)
        else:
            finishing = Finishing.of(matrix.fan, corrections, shallow, self._faint)
        return self._backend.finish(dose, matrix, finishing, maps)
