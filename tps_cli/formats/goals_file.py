"""A table of clinical goals: `roi,goal,priority`."""

from functools import cache
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.structures import Roi, StructureSet
from tps_cli.evaluation.dvh import dose_volume_histogram
from tps_cli.evaluation.goals import Goal
from tps_cli.formats.tables import parse_number, read_table

MAX_GOALS, LOWEST_PRIORITY = 200, 99


def read_goals(path: Path, structures: StructureSet) -> tuple[Goal, ...]:
    """Every goal with its ROI. Without the column `priority`, all have the highest."""
    table = read_table(path, ("roi", "goal"))
    if len(table.rows) > MAX_GOALS:
        raise InputError(f"it lists more than {MAX_GOALS} goals", "Keep those that matter.", file=path)
    priorities = table.text("priority") if table.has("priority") else ["1"] * len(table.rows)
    volume_cm3, goals = cache(_volume_cm3), []
    for row, (name, text, priority) in enumerate(
        zip(table.text("roi"), table.text("goal"), priorities, strict=True)
    ):
        try:
            goal = Goal.parse(structures.find(name), text, _priority(priority))
            _require_volume(goal, volume_cm3(goal.roi))
        except InputError as error:
            raise table.error(row, error.cause, error.remedy) from None
        goals.append(goal)
    return tuple(goals)


def _priority(cell: str) -> int:
    number = parse_number(cell)
    if number is None or number not in range(1, LOWEST_PRIORITY + 1):
        remedy = f"Give a whole number from 1, the highest, to {LOWEST_PRIORITY}."
        raise InputError(f"the priority is {cell[:20]!r}", remedy)
    return int(number)


def _volume_cm3(roi: Roi) -> float:
    no_dose = Volume(Grid((0, 0, 0), (1, 1, 1), (1, 1, 1)), np.zeros((1, 1, 1), np.float32))
    dvh = dose_volume_histogram(no_dose, roi)
    return dvh.volume_cm3 if dvh else 0.0


def _require_volume(goal: Goal, volume_cm3: float) -> None:
    name, metric = goal.roi.name, goal.metric
    if not volume_cm3:
        raise InputError(f"the ROI {name} is empty", "Contour it, or remove the goal.")
    if metric and metric.of_dose and metric.in_cm3 and metric.level > volume_cm3:
        cause = f"{name} has {volume_cm3:.3g} cm³, less than {metric} names"
        raise InputError(cause, "Name a smaller volume, or give the goal as max or min.")
