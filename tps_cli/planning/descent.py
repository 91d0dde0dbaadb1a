"""Rounds of SciPy's L-BFGS-B, with the goals weighed anew after each."""

import logging
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from tps_cli.planning.objective import Objective

_MEMORY = 10
Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]


def descend(cost: Cost, start: np.ndarray, low: np.ndarray, high: np.ndarray, steps: int) -> np.ndarray:
    """The variables should be scaled so that a change of 1 in any matters about as much."""
    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7, "gtol": 0, "maxcor": _MEMORY}
    start = start.clip(low, high)
    return minimize(cost, start, jac=True, method="L-BFGS-B", bounds=Bounds(low, high), options=options).x


def log_goals(stage: str, objective: Objective, dose: np.ndarray) -> None:
    shortfalls_gy = objective.shortfalls_gy(dose)
    state = f"{np.count_nonzero(shortfalls_gy <= 0)} of {shortfalls_gy.size} goals met"
    worst = f", the worst missed by {shortfalls_gy.max():.2f} Gy" if shortfalls_gy.max() > 0 else ""
    logging.getLogger("tps_cli").info("%s: %s%s.", stage, state, worst)
