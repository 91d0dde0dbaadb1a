"""Which of two doses meets the goals better, and the factor on the MU that serves them best."""

from collections.abc import Sequence

import numpy as np

from tps_cli.evaluation.goals import GoalResult
from tps_cli.planning.sequencing import MU_SLACK

Score = tuple[float, ...]  # the lower the better, by its first difference

_ROUNDING, _SPARE = 2e-4, 2.5e-3  # of a goal's dose: what an RTDOSE may lose, and the room that is sought


def best_scale(results: Sequence[GoalResult]) -> tuple[Score, float]:
    """For each priority in turn the goals missed count, and then by how much; last, how far it is from 1."""
    goals = [result.goal for result in results]
    reached_gy = np.array([r.goal.reached_gy(r.dvh) if r.dvh else 0.0 for r in results])
    wanted_gy, priorities = np.array([(goal.dose_gy, goal.priority) for goal in goals]).T
    signs = np.array([-1 if goal.at_least else 1 for goal in goals])

    def score(scale: float) -> Score:
        misses_gy = signs * (scale * reached_gy - wanted_gy)
        missed, short_gy = misses_gy > -_ROUNDING * wanted_gy, (misses_gy + _SPARE * wanted_gy).clip(0)
        ranks = (priorities == priority for priority in np.unique(priorities))
        return *(figure[rank].sum() for rank in ranks for figure in (missed, short_gy)), abs(scale - 1)

    return min((score(scale), scale) for scale in (MU_SLACK ** np.linspace(-0.99, 0.99, 199)).tolist())
