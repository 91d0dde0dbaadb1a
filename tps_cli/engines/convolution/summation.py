"""The sum of many directions, on a grid and at points."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import report_progress
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Device, Settings
from tps_cli.core.threads import OrderedWork, parts_of, thread_count, thread_map
from tps_cli.engines.convolution.backend import backend_of
from tps_cli.engines.convolution.beam_dose import device_dose
from tps_cli.engines.engine import NO_POINTS, PROGRESS
from tps_cli.fluence.direction import Direction
from tps_cli.fluence.maps import Fluence
from tps_cli.physics.model import BeamModel

_MANY = 20  # directions, in whose sum the rounding of lines and of walls averages out


def sum_dose(
    patient: Patient,
    directions: Sequence[Direction],
    model: BeamModel,
    settings: Settings,
    grid: Grid,
    points_cm: np.ndarray = NO_POINTS,
) -> tuple[Volume, np.ndarray]:
    """The dose in Gy on `grid` and at the points, 0 outside the body.

    Each fluence is made only when its turn comes, so memory does not grow with their number. They are
    added in their order, whatever the number of threads.
    """
    backend = backend_of(settings.device)
    total, body = backend.keep(np.zeros(grid.shape, np.float32)), backend.keep(patient.body_on(grid))
    # A GPU takes one direction at a time, while the threads make the next. On the CPU they take one each.
    on_gpu = settings.device == Device.CUDA
    slabs = OrderedWork(parts_of(grid.shape[0], 1 if on_gpu else min(thread_count(), len(directions))))

    def add(number: int, fluence: Fluence) -> np.ndarray:
        dose = device_dose(
            patient,
            directions[number].geometry,
            fluence,
            model,
            settings,
            one_of_many=len(directions) >= _MANY,
        )
        slabs.offer(number, partial(backend.add_to_grid, dose, grid, body, total))
        return backend.sample_points(dose, points_cm) if len(points_cm) else np.zeros(0)

    numbers, at_points = range(len(directions)), np.zeros(len(points_cm))
    if on_gpu:
        added: Iterable[np.ndarray] = map(add, numbers, thread_map(lambda one: one.fluence(), directions))
    else:
        added = thread_map(lambda number: add(number, directions[number].fluence()), numbers)
    report_progress(PROGRESS, 0, len(directions))
    for done, values in enumerate(added, 1):
        at_points += values
        report_progress(PROGRESS, done, len(directions))
    slabs.catch_up()
    return Volume(grid, backend.to_host(total)), at_points * patient.holds(points_cm)
