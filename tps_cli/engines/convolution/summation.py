"""The sum of many directions, on a grid and at points."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from tps_cli.core.grid import Grid
from tps_cli.core.notices import report_progress
from tps_cli.core.patient import Patient
from tps_cli.core.settings import SPACINGS, Device, Settings
from tps_cli.core.threads import OrderedWork, parts_of, thread_count, thread_map
from tps_cli.engines.convolution.backend import backend_of
from tps_cli.engines.convolution.beam_dose import Neighbours
from tps_cli.engines.convolution.layout import has_window
from tps_cli.engines.engine import NO_POINTS, PROGRESS, BeamDose
from tps_cli.fluence.direction import Direction, GivenDirection
from tps_cli.physics.model import BeamModel

# Directions within this angle of a middle one share its outer matrix. At 15 cm from the isocentre that moves
# scattered photons' dose by up to 1.3 cm, and as far each way.
_SHARED_DEG = 5.0


def sum_dose(
    patient: Patient,
    directions: Sequence[Direction],
    model: BeamModel,
    settings: Settings,
    grid: Grid,
    points_cm: np.ndarray = NO_POINTS,
) -> BeamDose:
    """The dose in Gy on `grid` and at the points, 0 outside the body, with the finest spacings used.

    Each fluence is made only when its turn comes, so memory does not grow with their number. They are
    added in their order, whatever the number of threads.
    """
    backend = backend_of(settings.device)
    total, body = backend.keep(np.zeros(grid.shape, np.float32)), backend.keep(patient.body_on(grid))
    groups = _neighbours(directions) if has_window(settings) else [[direction] for direction in directions]
    starts, chosen = [0, *accumulate(map(len, groups))], [settings]
    # A GPU takes one group at a time, while the threads make the next. On the CPU they take one each.
    on_gpu = settings.device == Device.CUDA
    slabs = OrderedWork(parts_of(grid.shape[0], 1 if on_gpu else min(thread_count(), len(groups))))

    def add(start: int, group: Sequence[Direction]) -> np.ndarray:
        neighbours = Neighbours(patient, group, model, settings, len(group) / len(directions))
        at_points = np.zeros(len(points_cm))
        chosen.append(neighbours.settings)
        for number, dose in enumerate(neighbours.doses(), start):
            slabs.offer(number, partial(backend.add_to_grid, dose, grid, body, total))
            at_points += backend.sample_points(dose, points_cm) if len(points_cm) else 0
        return at_points

    if on_gpu:
        made = thread_map(
            lambda group: [GivenDirection(one.geometry, one.fluence()) for one in group], groups
        )
        added: Iterable[np.ndarray] = map(add, starts, made)
    else:
        added = thread_map(lambda number: add(starts[number], groups[number]), range(len(groups)))
    at_points = np.zeros(len(points_cm))
    report_progress(PROGRESS, 0, len(directions))
    for done, values in zip(starts[1:], added, strict=True):
        at_points += values
        report_progress(PROGRESS, done, len(directions))
    slabs.catch_up()
    used = {name: min(getattr(one, name) for one in chosen) for name in SPACINGS}
    return BeamDose(backend.to_host(total), at_points * patient.holds(points_cm), used)


def _neighbours(directions: Sequence[Direction]) -> list[list[Direction]]:
    """Runs of directions that lie evenly about a middle one, which comes first in each."""

    def near(one: int, other: int) -> bool:
        first, second = directions[one].geometry, directions[other].geometry
        turn_deg = np.degrees(np.linalg.norm(first.axes - second.axes) / np.sqrt(2))
        return turn_deg <= _SHARED_DEG and (first.isocentre_cm, first.sad_cm) == (
            second.isocentre_cm,
            second.sad_cm,
        )

    groups, start = [], 0
    while start < len(directions):
        half = 0
        while start + 2 * half + 2 < len(directions) and all(
            near(start + half + 1, other) for other in range(start, start + 2 * half + 3)
        ):
            half += 1
        run = list(directions[start : start + 2 * half + 1])
        groups.append([run.pop(half), *run])
        start += 2 * half + 1
    return groups
