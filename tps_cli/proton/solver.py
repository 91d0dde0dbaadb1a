"""Bounded least squares by Levenberg-Marquardt, compiled.

The solver never calls a model. Its caller evaluates the residual and Jacobian at `search[TRIAL]` and hands
them to `advance`, so compiled and NumPy models share it. Data should be scaled to a maximum of about 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tps_cli.core.jit import kernel

MAX_STEPS = 300

# A search is one array, with a column per parameter. These are its rows; two square matrices follow them.
BEST, TRIAL, LOW, HIGH, STATE, _GRADIENT, _SCALE, _STEP, _HELD, _NORMAL = range(10)
COST, _DAMPING, _GROWTH, _PREDICTED = range(4)  # the columns of STATE

_TOLERANCE, _EXACT_COST = 1e-7, 1e-22


@kernel
def new_search(start: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    count = len(start)
    search = np.zeros((_NORMAL + 2 * count, max(count, 4)))
    for j in range(count):
        search[TRIAL, j] = search[BEST, j] = min(max(start[j], low[j]), high[j])
        search[LOW, j], search[HIGH, j] = low[j], high[j]
    search[STATE, COST], search[STATE, _DAMPING], search[STATE, _GROWTH] = np.inf, 1e-2, 2.0
    return search


@kernel
def _factorise(search: np.ndarray, count: int, damping: float) -> None:
    """Cholesky's factor of the damped normal matrix, without the held parameters.

    Its diagonal is stored inverted, and is 0 for a parameter that is held or that the others explain.
    """
    factor = _NORMAL + count
    for j in range(count):
        for k in range(j + 1):
            total = search[_NORMAL + j, k]
            for m in range(k):
                total -= search[factor + j, m] * search[factor + k, m]
            if k < j:
                search[factor + j, k] = total * search[factor + k, k]
            else:
                total += damping * search[_SCALE, j]
                usable = search[_HELD, j] == 0 and total > 1e-13 * search[_NORMAL + j, j]
                search[factor + j, j] = 1 / np.sqrt(total) if usable else 0.0


@kernel
def _substitute(search: np.ndarray, count: int) -> None:
    """Solve the factorised system in place, for the right-hand side in the row TRIAL."""
    factor = _NORMAL + count
    for j in range(count):
        for k in range(j):
            search[TRIAL, j] -= search[factor + j, k] * search[TRIAL, k]
        search[TRIAL, j] *= search[factor + j, j]
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, count):
            search[TRIAL, j] -= search[factor + k, j] * search[TRIAL, k]
        search[TRIAL, j] *= search[factor + j, j]


@kernel
def _propose(search: np.ndarray, count: int) -> float:
    """Set the next trial, and return the fall in cost that the linear model predicts for it.

    The first parameter to cross a bound is held most of the way there, and the others are solved again.
    Going all the way at once would strand it: a peak with no fluence has no gradient.
    """
    for j in range(count):
        pressed = search[BEST, j] == search[LOW if search[_GRADIENT, j] > 0 else HIGH, j]
        search[_HELD, j], search[_STEP, j] = 1.0 if pressed else 0.0, 0.0
    while True:
        _factorise(search, count, search[STATE, _DAMPING])
        for j in range(count):
            search[TRIAL, j] = -search[_GRADIENT, j]
            for k in range(count):
                search[TRIAL, j] -= search[_NORMAL + j, k] * search[_STEP, k]
        _substitute(search, count)
        first, fraction = -1, 1.0
        for j in range(count):
            room = search[HIGH if search[TRIAL, j] > 0 else LOW, j] - search[BEST, j]
            if search[_HELD, j] == 0 and abs(room) < fraction * abs(search[TRIAL, j]):
                first, fraction = j, room / search[TRIAL, j]
        if first < 0:
            break
        room = fraction * search[TRIAL, first]
        close = room * room * search[_SCALE, first] < 1e-2 * search[STATE, COST]
        search[_HELD, first], search[_STEP, first] = 1.0, (1 + 1e-12 if close else 0.7) * room
    for j in range(count):
        search[_STEP, j] += search[TRIAL, j]
        search[TRIAL, j] = min(max(search[BEST, j] + search[_STEP, j], search[LOW, j]), search[HIGH, j])
    predicted = 0.0
    for j in range(count):
        slope = 2 * search[_GRADIENT, j]
        for k in range(count):
            slope += search[_NORMAL + j, k] * search[_STEP, k]
        predicted -= slope * search[_STEP, j]
    return predicted


@kernel
def advance(search: np.ndarray, residual: np.ndarray, jacobian: np.ndarray) -> bool:
    """Take the model's values at the trial, and set the next trial. True when BEST has converged."""
    count, samples = jacobian.shape
    cost = 0.0
    for i in range(samples):
        cost += residual[i] * residual[i]
    fall = search[STATE, COST] - cost
    if fall > 0:
        if np.isfinite(fall):
            gain = min(fall / max(search[STATE, _PREDICTED], _EXACT_COST), 1.0)
            search[STATE, _DAMPING] = max(search[STATE, _DAMPING] * max(0.1, 1 - (2 * gain - 1) ** 3), 1e-12)
        search[STATE, COST], search[STATE, _GROWTH] = cost, 2.0
        for j in range(count):
            total = 0.0
            for i in range(samples):
                total += jacobian[j, i] * residual[i]
            search[BEST, j], search[_GRADIENT, j] = search[TRIAL, j], total
            for k in range(j + 1):
                total = 0.0
                for i in range(samples):
                    total += jacobian[j, i] * jacobian[k, i]
                search[_NORMAL + j, k] = search[_NORMAL + k, j] = total
            search[_SCALE, j] = max(search[_SCALE, j], total)
    else:
        search[STATE, _DAMPING] *= search[STATE, _GROWTH]
        search[STATE, _GROWTH] *= 2
    search[STATE, _PREDICTED] = _propose(search, count)
    # A small step is the end only if the damping is not what keeps it small, or if a larger one has failed.
    small = abs(search[STATE, _PREDICTED]) < _TOLERANCE * search[STATE, COST] + _EXACT_COST
    return small and (search[STATE, _DAMPING] < 1e-4 or fall < _TOLERANCE * search[STATE, COST] + _EXACT_COST)


@kernel
def standard_errors(search: np.ndarray, samples: int, out: np.ndarray) -> None:
    """Write the standard errors of BEST, from the residual's scatter. NaN: on a bound, or undetermined."""
    count = len(out)
    for j in range(count):
        inside = search[LOW, j] < search[BEST, j] < search[HIGH, j]
        search[_HELD, j] = 0.0 if inside else 1.0
    _factorise(search, count, 0.0)
    variance = search[STATE, COST] / (samples - count) if samples > count else np.nan
    for j in range(count):
        for k in range(count):
            search[TRIAL, k] = 1.0 if k == j else 0.0
        _substitute(search, count)
        out[j] = np.sqrt(variance * search[TRIAL, j]) if search[TRIAL, j] > 0 else np.nan


@dataclass(frozen=True)
class Solution:
    parameters: np.ndarray
    errors: np.ndarray
    cost: float  # the sum of the squared residuals
    converged: bool


def minimise(
    model: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    data: np.ndarray,
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> Solution:
    """Fit `data` with a NumPy model that returns its values and its Jacobian, [parameter, sample]."""
    count, converged = len(start), False
    search = new_search(*(np.array(values, float) for values in (start, low, high)))
    for _ in range(MAX_STEPS):
        values, jacobian = model(search[TRIAL, :count])
        if converged := advance(search, values - data, np.ascontiguousarray(jacobian)):
            break
    errors = np.empty(count)
    standard_errors(search, len(data), errors)
    return Solution(search[BEST, :count].copy(), errors, float(search[STATE, COST]), converged)
