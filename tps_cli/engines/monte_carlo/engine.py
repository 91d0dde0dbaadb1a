"""Monte Carlo behind the `Engine` protocol."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np

from tps_cli.core.grid import Grid
from tps_cli.core.memory import require_memory
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Algorithm, Device, DoseTo, Settings
from tps_cli.core.threads import thread_count, thread_map
from tps_cli.engines.convolution.devices import on_device, resolve_device
from tps_cli.engines.engine import NO_POINTS, BeamDose, BeamOnPatient, SamplingEngine
from tps_cli.engines.monte_carlo import cpu
from tps_cli.engines.monte_carlo.batches import Batch, Runner, Tally, run_until, uncertainty_of
from tps_cli.engines.monte_carlo.problem import Problem
from tps_cli.engines.monte_carlo.tables import water_over_medium
from tps_cli.engines.monte_carlo.voxels import Voxels, scoring_grid, warn_of_dense_metal
from tps_cli.fluence.direction import Direction
from tps_cli.physics.model import BeamModel

VOXEL_CM = 0.25  # the coarsest, unless a spacing is chosen
_UNUSED = ("integrator", "azimuth_angles", "first_step_cm", "last_step_cm", "spacing_along_cm", "converged")
_VOXEL_BYTES, _BEAM_BYTES, _THREAD_BYTES = 30, 16, 16  # for each voxel


class MonteCarlo(SamplingEngine):
    @property
    def name(self) -> str:
        return Algorithm.MC

    def unused(self, settings: Settings) -> Mapping[str, str]:
        return dict.fromkeys(_UNUSED, "not used by Monte Carlo")

    def dose(
        self,
        patient: Patient,
        directions: Sequence[Direction],
        model: BeamModel,
        settings: Settings,
        grid: Grid,
        points_cm: np.ndarray = NO_POINTS,
    ) -> BeamDose:
        return self.doses([BeamOnPatient(patient, directions, model, points_cm)], settings, grid)[0]

    def doses(self, beams: Sequence[BeamOnPatient], settings: Settings, grid: Grid) -> list[BeamDose]:
        return on_device(settings, lambda chosen: self._doses(beams, chosen, grid))

    def _doses(self, beams: Sequence[BeamOnPatient], settings: Settings, grid: Grid) -> list[BeamDose]:
        patients = list(dict.fromkeys(beam.patient for beam in beams))
        coarsest_cm = min(settings.spacing_across_cm, VOXEL_CM if settings.refine_small_fields else math.inf)
        scored = scoring_grid(patients, grid, coarsest_cm)
        voxel_bytes = _VOXEL_BYTES * len(patients) + _BEAM_BYTES * len(beams) + _THREAD_BYTES * thread_count()
        size = math.prod(scored.counts)
        require_memory(f"Monte Carlo in {size:,} voxels", size * voxel_bytes, "Use larger voxels.")
        for patient in patients:
            warn_of_dense_metal(patient)
        voxels = {patient: Voxels.of(patient, scored) for patient in patients}
        tallies = [_tally(beam, voxels[beam.patient], settings.dose_to) for beam in beams]
        summed_percent = 0.0
        if lit := [tally for tally in tallies if tally]:
            with _runner([tally.problem for tally in lit], settings) as run:
                summed_percent = run_until(lit, settings.uncertainty_percent, settings.seed, run)
        return [_beam_dose(*pair, grid, summed_percent) for pair in zip(beams, tallies, strict=True)]


def _tally(beam: BeamOnPatient, voxels: Voxels, dose_to: DoseTo) -> Tally | None:
    if (problem := Problem.of(voxels, beam.directions, beam.model)) is None:
        return None
    factors = water_over_medium(beam.model.spectrum) if dose_to == DoseTo.WATER else 1.0
    return Tally(problem, voxels, voxels.per_gram(factors))


class _Transport:
    """Runs a batch on the device of the computer that it finds itself on."""

    def __init__(self, problems: Sequence[Problem], device: Device) -> None:
        self._problems, self._device = problems, device

    def __call__(self, batch: Batch) -> np.ndarray:
        return self._run_batch(self._problems[batch.beam], batch.histories, batch.key)

    @cached_property
    def _run_batch(self) -> Callable[[Problem, int, int], np.ndarray]:
        if resolve_device(self._device) == Device.CPU:
            return cpu.run_batch
        from tps_cli.engines.monte_carlo.cuda import Batches

        return Batches().run_batch


@contextmanager
def _runner(problems: Sequence[Problem], settings: Settings) -> Iterator[Runner]:
    transport, on_gpu = _Transport(problems, settings.device), settings.device == Device.CUDA
    with settings.workers.cluster(on_gpus=on_gpu) as cluster:
        if cluster:
            with cluster.running(transport) as run:
                yield run
        else:
            yield partial(map, transport) if on_gpu else partial(thread_map, transport)


def _beam_dose(beam: BeamOnPatient, tally: Tally | None, grid: Grid, summed_percent: float) -> BeamDose:
    used = {"uncertainty_percent": 0.0, "summed_uncertainty_percent": summed_percent, "histories": 0}
    if tally is None:
        return BeamDose(np.zeros(grid.shape, np.float32), np.zeros(len(beam.points_cm)), used)
    voxels, dose_gy = tally.voxels, np.maximum(tally.dose_gy, 0)  # the fitted contamination may be negative
    used["uncertainty_percent"] = uncertainty_of([tally])[0]
    used["histories"] = tally.batches * tally.batch_histories
    used["voxel_cm"] = max(voxels.grid.spacing_cm)
    points_gy = voxels.at_points(dose_gy, beam.points_cm) * beam.patient.holds(beam.points_cm)
    return BeamDose(voxels.on_grid(dose_gy, grid) * beam.patient.body_on(grid), points_gy, used)


MONTE_CARLO = MonteCarlo()
