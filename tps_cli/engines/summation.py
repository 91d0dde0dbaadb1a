"""The sum of many exposures, on a grid and at points."""

from collections.abc import Callable, Sequence

import numpy as np

from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import report_progress
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Settings
from tps_cli.core.threads import thread_count, thread_map
from tps_cli.engines.beam_dose import Exposure, beam_dose
from tps_cli.engines.cpu.sampling import add_to_grid, sample_points
from tps_cli.physics.model import BeamModel

NO_POINTS = np.zeros((0, 3))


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
    volume, body = Volume(grid, np.zeros(grid.shape, np.float32)), patient.body_on(grid)
    at_points = np.zeros(len(points_cm))
    batch = 1 if thread_count() == 1 else 4 * thread_count()
    for done in range(0, len(exposures), batch):
        report_progress(description, done, len(exposures))
        makers = exposures[done : done + batch]
        doses = list(thread_map(lambda make: beam_dose(patient, make(), model, settings), makers))
        add_to_grid(doses, grid, body, volume.values)
        for dose in doses if len(points_cm) else ():
            at_points += sample_points(dose, points_cm)
    report_progress(description, len(exposures), len(exposures))
    return volume, at_points * patient.holds(points_cm)
