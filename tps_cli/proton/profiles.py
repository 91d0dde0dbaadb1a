"""Fitting a spot's 1D profile."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from tps_cli.core.errors import require_range
from tps_cli.proton.lateral import centre_and_sigma, gaussian, lorentzian, pitch_of, width_ladder
from tps_cli.proton.mixture import MAX_COMPONENTS, Mixture, best_of, fit_mixture, untied
from tps_cli.proton.samples import Curve
from tps_cli.proton.status import Status, is_poor, screen

_KINDS = {"gauss": gaussian, "lorentz": lorentzian}


@dataclass(frozen=True)
class ProfileFit:
    curve: Curve
    status: Status
    kinds: tuple[str, ...] = ()  # of each component: gauss or lorentz
    mixture: Mixture | None = None  # rows of (area, centre, width)
    rms_percent: float = np.nan  # of the maximum
    worst_percent: float = np.nan
    centre_cm: float = np.nan  # midway between the half-maximum points of the fitted sum
    fwhm_cm: float = np.nan

    @property
    def is_overfitted(self) -> bool:
        return self.status == Status.OK and self.mixture is not None and not self.mixture.is_determined(2)

    def dose(self, x_cm: np.ndarray) -> np.ndarray:
        if self.mixture is None:
            return np.full(len(x_cm), np.nan)
        return _sum(self.kinds, self.mixture.components, x_cm) + self.mixture.background


def fit_profile(
    curve: Curve,
    *,
    components: int = 1,
    lorentz: bool = False,
    shared_centre: bool = False,
    background: bool = False,
) -> ProfileFit:
    """Fit Gaussians, narrowest first. With `lorentz` a Lorentz tail follows them, and all share a centre."""
    require_range("the number of components", components, 1, MAX_COMPONENTS)
    kinds = ("gauss",) * components + ("lorentz",) * lorentz
    order = np.argsort(curve.position_cm)
    x, dose = curve.position_cm[order], np.where(np.isfinite(curve.position_cm), curve.dose, np.nan)[order]
    (status,), (maximum,) = screen(dose, np.array([len(dose)]), 3 * len(kinds) + background)
    if status != Status.OK or x[0] == x[-1]:
        return ProfileFit(curve, Status.TOO_SHORT if status == Status.OK else status)
    fit = _fit(kinds, x, dose / maximum, shared_centre or lorentz, background).scaled(maximum)
    order = fit.order_by(np.where(np.array(kinds) == "gauss", fit.components[:, 2], np.inf))
    fit, kinds = fit.ordered(order), tuple(kinds[index] for index in order.tolist())
    residual = 100 * (_sum(kinds, fit.components, x) + fit.background - dose) / maximum
    rms_percent = float(np.sqrt(np.mean(residual**2)))
    left, right = _half_maximum_points(kinds, fit.components, x)
    if is_poor(rms_percent, dose):
        status = Status.POOR_FIT
    elif np.isnan(right - left) or _sum(kinds, fit.components, x).max() < 0.04 * rms_percent * maximum:
        status = Status.NO_PEAK
    elif not fit.converged:
        status = Status.NOT_CONVERGED
    worst_percent = float(np.abs(residual).max())
    return ProfileFit(curve, status, kinds, fit, rms_percent, worst_percent, (left + right) / 2, right - left)


def _sum(kinds: tuple[str, ...], rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.sum([_KINDS[kind](row, x)[0] for kind, row in zip(kinds, rows, strict=True)], axis=0)


def _fit(kinds: tuple[str, ...], x: np.ndarray, dose: np.ndarray, shared: bool, background: bool) -> Mixture:
    span = x[-1] - x[0]
    # A term wider than the window would act as a constant, with an area that means nothing.
    bounds = (0, x[0] - span, pitch_of(x) / 4), (np.inf, x[-1] + span, span)
    terms = [partial(_KINDS[kind], x=x) for kind in kinds]
    labels = untied((len(kinds), 3))
    if shared:
        labels[:, 1] = labels[0, 1]

    def fit_from(start: np.ndarray) -> Mixture:
        return fit_mixture(terms[: len(start)], dose, start, bounds, labels[: len(start)], background)

    def guess(values: np.ndarray) -> np.ndarray:
        centre, sigma = centre_and_sigma(x, values)
        return np.array([max(values.max(), 1e-3) * sigma * np.sqrt(2 * np.pi), centre, sigma])

    whole = guess(dose - dose.min() * background)
    gaussians = kinds.count("gauss")
    concentric = [whole * (1 / gaussians, 1, width) for width in width_ladder(gaussians)]
    concentric += [whole * (0.05, 1, 2)] * kinds.count("lorentz")
    fits = [fit_from(np.array(concentric))]
    if len(kinds) > 1 and not shared:  # the components may be separate spots: add them one by one
        rows = whole[None]
        while len(rows) < len(kinds):
            rows = np.vstack(
                [rows, guess(dose - dose.min() * background - _sum(kinds[: len(rows)], rows, x))]
            )
        fits.append(fit_from(rows))
    return best_of(fits)


def _half_maximum_points(kinds: tuple[str, ...], rows: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """Where the sum passes half its maximum, on either side of it. NaN where that is outside the scan."""
    fine = np.union1d(np.linspace(x[0], x[-1], 4001), np.clip(rows[:, 1], x[0], x[-1]))
    dose = _sum(kinds, rows, fine)
    top, half = dose.argmax(), dose.max() / 2
    below = np.flatnonzero(dose < half)
    if not (below < top).any() or not (below > top).any():
        return np.nan, np.nan
    left, right = (
        brentq(lambda at: _sum(kinds, rows, np.array([at]))[0] - half, fine[i], fine[i + 1])
        for i in (below[below < top][-1], below[below > top][0] - 1)
    )
    return left, right
