"""The sum of many exposures, on a grid and at points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import report_progress
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Device, Settings
from tps_cli.core.threads import thread_count, thread_map
from tps_cli.engines.backend import backend_of
from tps_cli.engines.beam_dose import Exposure, device_dose
from tps_cli.engines.matrix import MatrixDose
from tps_cli.physics.model import BeamModel

NO_POINTS = np.zeros((0, 3))
_MANY = 20  # directions, whose lines' rounding averages out in the sum


def sum_dose(
    patient: Patient,
    exposures: Sequence[Callable[[], Exposure]],
    model: BeamModel,
    settings: Settings,
    grid: Grid,
    points_cm: np.ndarray = NO_POINTS,
    description: str = "Computing the dose",
) -> tuple[Volume, np.ndarray]:
    """The dose in Gy on `grid` and at the points, 0 outside the body.

    Each exposure is made only when its turn comes, so memory does not grow with their number. They are
    added in their order, whatever the number of threads.
    """
    if len(exposures) >= _MANY:
        settings = replace(settings, most_strands=1)
    backend = backend_of(settings.device)
    total, body = backend.keep(np.zeros(grid.shape, np.float32)), backend.keep(patient.body_on(grid))
    at_points, done = np.zeros(len(points_cm)), 0
    report_progress(description, done, len(exposures))
    for doses in _batches(patient, exposures, model, settings):
        backend.add_to_grid(doses, grid, body, total)
        if len(points_cm):
            at_points = sum((backend.sample_points(dose, points_cm) for dose in doses), at_points)
        done += len(doses)
        doses.clear()  # before the next are computed
        report_progress(description, done, len(exposures))
    return Volume(grid, backend.to_host(total)), at_points * patient.holds(points_cm)


def _batches(
    patient: Patient, exposures: Sequence[Callable[[], Exposure]], model: BeamModel, settings: Settings
) -> Iterator[list[MatrixDose]]:
    """The CPU's threads take an exposure each. A GPU takes one at a time, while they make the next."""
    if settings.device == Device.CUDA:
        for exposure in thread_map(lambda make: make(), exposures):
            yield [device_dose(patient, exposure, model, settings)]
        return
    batch = 1 if thread_count() == 1 else max(8, 2 * thread_count())
    for first in range(0, len(exposures), batch):
        makers = exposures[first : first + batch]
        yield list(thread_map(lambda make: device_dose(patient, make(), model, settings), makers))
