"""Bortfeld's Bragg curve (Med. Phys. 24 (1997) 2024), its gradient and its landmarks.

A peak is (range R, range spread σ, low-energy tail ε, fluence Φ), with lengths in cm as the constants
require. The parameters of several peaks follow one another in one flat array.
"""

import numpy as np

from tps_cli.core.jit import inline, kernel
from tps_cli.proton.cylinder import NU, shapes

RANGE, SIGMA, EPSILON, PHI = range(4)
HEIGHT, PEAK_DEPTH, R90, R80, R20, WIDTH80, FWHM = range(7)  # what `landmarks` writes
LANDMARKS = 7

_ALPHA_CM, _POWER = 0.0022, 1.77


def energy_mev(range_cm: float) -> float:
    """The energy with this range in water, by the Bragg-Kleeman rule."""
    return (range_cm / _ALPHA_CM) ** (1 / _POWER)


def depth_dose(peaks: np.ndarray, depth_cm: np.ndarray) -> np.ndarray:
    """The summed dose of `peaks` at each depth."""
    parameters, depth_cm = np.array(peaks, float).ravel(), np.array(depth_cm, float)
    dose = np.empty_like(depth_cm)
    evaluate(parameters, depth_cm, dose, np.empty((len(parameters), len(dose))))
    return dose


@inline
def _coefficients(r: float, sigma: float, epsilon: float) -> tuple[float, float, float]:
    """The factors of P and of Q at unit fluence, and the second's derivative by ε."""
    common = sigma**NU / (1 + 0.012 * r)
    return 11.26 * common / sigma, (0.157 + 11.26 * epsilon / r) * common, 11.26 * common / r


@kernel
def evaluate(parameters: np.ndarray, depth_cm: np.ndarray, dose: np.ndarray, jacobian: np.ndarray) -> None:
    """Write the dose at each depth and its derivatives, [parameter, depth]."""
    for i in range(len(depth_cm)):
        dose[i] = 0.0
    for k in range(0, len(parameters), 4):
        r, sigma, epsilon, phi = parameters[k], parameters[k + 1], parameters[k + 2], parameters[k + 3]
        c1, c2, c_epsilon = _coefficients(r, sigma, epsilon)
        loss = 0.012 / (1 + 0.012 * r)
        for i in range(len(depth_cm)):
            t = (r - depth_cm[i]) / sigma
            p, q = shapes(t)
            unit = c1 * p + c2 * q
            by_t = c1 * (NU * q - t * p) + c2 * p
            dose[i] += phi * unit
            jacobian[k + RANGE, i] = phi * (by_t / sigma - loss * unit - epsilon / r * c_epsilon * q)
            jacobian[k + SIGMA, i] = phi * (NU * unit - c1 * p - t * by_t) / sigma
            jacobian[k + EPSILON, i] = phi * c_epsilon * q
            jacobian[k + PHI, i] = unit


@kernel
def _crossing(of_p: float, of_tp: float, of_q: float, level: float, start: float, stop: float) -> float:
    """The first t from `start` towards `stop` where (of_p + of_tp t) P + of_q Q falls to `level`, or NaN."""
    above, below, t = start, np.nan, start
    step = 0.5 if stop > start else -0.5
    for _ in range(60):  # stride out until the level is passed, then bisect
        if np.isnan(below):
            if above == stop:
                return np.nan
            t = min(above + step, stop) if step > 0 else max(above + step, stop)
            step *= 1.3
        elif abs(above - below) < 1e-6:
            break
        else:
            t = (above + below) / 2
        p, q = shapes(t)
        if (of_p + of_tp * t) * p + of_q * q > level:
            above = t
        else:
            below = t
    return (above + below) / 2


@kernel
def landmarks(peak: np.ndarray, out: np.ndarray) -> None:
    """Write one peak's height, depths and widths. A width whose level the plateau never drops to is NaN."""
    r, sigma = peak[RANGE], peak[SIGMA]
    c1, c2, _ = _coefficients(r, sigma, peak[EPSILON])
    surface, beyond = r / sigma, -7.0
    top = _crossing(c2, -c1, c1 * NU, 0.0, -3.0, surface)
    if np.isnan(top):  # the dose falls all the way from the surface
        top = surface
    p, q = shapes(top)
    height = c1 * p + c2 * q
    out[HEIGHT], out[PEAK_DEPTH] = peak[PHI] * height, r - sigma * top
    for column, level in ((R90, 0.9), (R80, 0.8), (R20, 0.2), (WIDTH80, 0.8), (FWHM, 0.5)):
        distal = _crossing(c1, 0.0, c2, level * height, top, beyond)
        origin = surface if column < WIDTH80 else _crossing(c1, 0.0, c2, level * height, top, surface)
        out[column] = sigma * (origin - distal)
