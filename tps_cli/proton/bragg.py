"""Fitting batches of depth doses with sums of Bortfeld peaks, and checking their ranges."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from tps_cli.core.errors import require_range
from tps_cli.core.notices import report_progress, warn
from tps_cli.core.threads import thread_count, thread_map
from tps_cli.proton.bortfeld import HEIGHT, LANDMARKS, PHI, R80, RANGE, SIGMA, depth_dose
from tps_cli.proton.bragg_search import FAINTEST, fit_range
from tps_cli.proton.samples import Curve
from tps_cli.proton.status import POOR_RMS_PERCENT, Status, is_poor, screen

MAX_PEAKS, MAX_AUTOMATIC_PEAKS = 20, 8

PeakCount = int | Literal["auto"]


@dataclass(frozen=True)
class BraggFits:
    """A row per curve, with its peaks deepest first. Whatever a curve lacks is NaN."""

    curves: Sequence[Curve]
    status: np.ndarray  # of Status
    converged: np.ndarray
    rms_percent: np.ndarray  # of the curve's maximum
    parameters: np.ndarray  # [curve, peak, (R, σ, ε, Φ)], with Φ in the data's units
    errors: np.ndarray  # their standard errors
    landmarks: np.ndarray  # [curve, peak, the columns named in bortfeld]
    deepest: np.ndarray  # the deepest peak that stands out of the residual, or -1

    def peaks(self, curve: int) -> np.ndarray:
        return self.parameters[curve][np.isfinite(self.parameters[curve, :, RANGE])]

    def dose(self, curve: int, depth_cm: np.ndarray) -> np.ndarray:
        peaks = self.peaks(curve)
        return depth_dose(peaks, depth_cm) if len(peaks) else np.full(len(depth_cm), np.nan)

    @cached_property
    def r80_cm(self) -> np.ndarray:
        """Of each curve's deepest peak."""
        return np.where(
            self.deepest < 0, np.nan, self.landmarks[np.arange(len(self.deepest)), self.deepest, R80]
        )


@dataclass(frozen=True)
class RangeCheck:
    """R80 against what was expected, a row per curve. A curve with a doubtful fit never passes."""

    expected_cm: np.ndarray
    tolerance_cm: np.ndarray
    deviation_cm: np.ndarray
    passed: np.ndarray

    @cached_property
    def checked(self) -> np.ndarray:
        return np.isfinite(self.expected_cm)


def check_ranges(fits: BraggFits, expected_cm: np.ndarray, tolerance_cm: np.ndarray) -> RangeCheck:
    deviation_cm = fits.r80_cm - expected_cm
    passed = (fits.status == Status.OK) & (np.abs(deviation_cm) <= tolerance_cm)
    return RangeCheck(expected_cm, tolerance_cm, deviation_cm, passed)


def fit_bragg_curves(curves: Sequence[Curve], peaks: PeakCount = 1) -> BraggFits:
    """Fit every curve, in parallel. One that cannot be fitted is marked in `status`."""
    automatic = peaks == "auto"
    most = MAX_AUTOMATIC_PEAKS if peaks == "auto" else peaks
    require_range("the number of peaks", most, 1, MAX_PEAKS)
    depths, doses, counts = _joined(curves)
    status, maxima = screen(doses, counts, 4 if automatic else 4 * most)
    usable = status == Status.OK
    kept = np.repeat(usable, counts)
    depths, doses = depths[kept], doses[kept] / np.repeat(maxima[usable], counts[usable])
    edges = np.concatenate([[0], np.cumsum(counts[usable])])

    parameters, errors, marks, costs, converged = _fit_in_parallel(edges, depths, doses, most, automatic)
    order = np.argsort(-marks[..., R80], axis=1)[..., None]
    parameters, errors, marks = (np.take_along_axis(a, order, 1) for a in (parameters, errors, marks))
    rms_percent = 100 * np.sqrt(costs / counts[usable])

    last_depth, last_dose = depths[edges[1:] - 1], doses[edges[1:] - 1]
    strong = marks[..., HEIGHT] > np.maximum(FAINTEST, 0.02 * rms_percent)[:, None]
    strong &= (marks[..., HEIGHT] > 0.25) | (parameters[..., PHI] > 4 * errors[..., PHI])  # not mere noise
    inside = marks[..., R80] <= last_depth[:, None]
    real = strong & inside & (parameters[..., SIGMA] < 0.25 * parameters[..., RANGE] + 0.5)
    cut_short = (last_dose > 0.8) | ((strong & ~inside).any(axis=1) & (last_dose > 0.1))
    verdict = status[usable]
    verdict[~converged] = Status.NOT_CONVERGED
    for c in np.flatnonzero(rms_percent > POOR_RMS_PERCENT):
        if is_poor(rms_percent[c], doses[edges[c] : edges[c + 1]]):
            verdict[c] = Status.POOR_FIT
    verdict[~real.any(axis=1)] = Status.NO_PEAK
    verdict[cut_short] = Status.NO_FALLOFF
    status[usable] = verdict
    deepest = np.where(real.any(axis=1) & ~cut_short, real.argmax(axis=1), -1)

    for scaled in (parameters[..., PHI], errors[..., PHI], marks[..., HEIGHT]):
        scaled *= maxima[usable, None]

    def for_all(values: np.ndarray, missing: float = np.nan) -> np.ndarray:
        full = np.full((len(curves), *values.shape[1:]), missing, values.dtype)
        full[usable] = values
        return full

    return BraggFits(
        curves,
        status,
        for_all(converged, False),
        for_all(rms_percent),
        for_all(parameters),
        for_all(errors),
        for_all(marks),
        for_all(deepest, -1),
    )


def _joined(curves: Sequence[Curve]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All depths and doses end to end, each curve ascending from the surface, and the samples of each."""
    owners = np.repeat(np.arange(len(curves)), [len(curve.dose) for curve in curves])
    depths = np.concatenate([np.empty(0), *(curve.position_cm for curve in curves)])
    doses = np.concatenate([np.empty(0), *(curve.dose for curve in curves)])
    doses[~np.isfinite(depths)] = np.nan
    if (above := depths < 0).any():
        warn("Samples at negative depths, above the surface, are left out of the fit.")
        owners, depths, doses = owners[~above], depths[~above], doses[~above]
    if ((depths[1:] < depths[:-1]) & (owners[1:] == owners[:-1])).any():
        order = np.lexsort((depths, owners))
        depths, doses = depths[order], doses[order]
    return depths, doses, np.bincount(owners, minlength=len(curves))


def _fit_in_parallel(
    edges: np.ndarray, depths: np.ndarray, doses: np.ndarray, peaks: int, automatic: bool
) -> tuple[np.ndarray, ...]:
    count = len(edges) - 1
    per_peak = (np.full((count, peaks, columns), np.nan) for columns in (4, 4, LANDMARKS))
    results = (*per_peak, np.empty(count), np.empty(count, bool))
    batch = int(np.clip(count // (4 * thread_count()), 1, 256 // peaks))

    def fit_batch(first: int) -> int:
        stop = min(first + batch, count)
        fit_range(first, stop, edges, depths, doses, automatic, *results)
        return stop

    for done in thread_map(fit_batch, range(0, count, batch)):
        report_progress("Fitting depth doses", done, count)
    return results
