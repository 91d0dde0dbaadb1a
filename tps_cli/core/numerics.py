"""The few functions that every dose needs of SciPy, which takes longer to load than a field to compute."""

import math

import numpy as np
import scipy

_FEW = 20_000  # values, which take about 2 ms one by one


def erf(x: np.ndarray) -> np.ndarray:
    x = np.asarray(x)
    if x.size > _FEW:
        return scipy.special.erf(x)
    return np.fromiter(map(math.erf, x.ravel().tolist()), float, x.size).reshape(x.shape)


def ndtr(x: np.ndarray) -> np.ndarray:
    """The cumulative normal distribution."""
    return 0.5 + 0.5 * erf(np.divide(x, math.sqrt(2)))


def correlate(values: np.ndarray, taps: np.ndarray, axis: int) -> np.ndarray:
    """With an odd number of centred taps along one axis, and zeros beyond the values."""
    result = values * values.dtype.type(taps[len(taps) // 2])
    into, source = np.moveaxis(result, axis, 0), np.moveaxis(values, axis, 0)
    for shift in range(1, min(len(taps) // 2 + 1, len(source))):
        into[:-shift] += source[shift:] * float(taps[len(taps) // 2 + shift])
        into[shift:] += source[:-shift] * float(taps[len(taps) // 2 - shift])
    return result


def running_integral(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """By trapezoids along the last axis, from 0 at the first `x`."""
    return np.cumulative_sum((y[..., 1:] + y[..., :-1]) * np.diff(x) / 2, axis=-1, include_initial=True)
