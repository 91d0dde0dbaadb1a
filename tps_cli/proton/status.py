"""What became of one curve of a batch."""

from enum import StrEnum

import numpy as np

POOR_RMS_PERCENT, _HOPELESS_RMS_PERCENT = 2.5, 12.0


class Status(StrEnum):
    OK = "ok"
    EMPTY = "empty"
    NON_FINITE = "non_finite"
    TOO_SHORT = "too_short"
    FLAT = "flat"
    NEGATIVE = "negative"
    NO_FALLOFF = "no_falloff"
    NO_PEAK = "no_peak"
    POOR_FIT = "poor_fit"
    NOT_CONVERGED = "not_converged"


EXPLANATIONS = {
    Status.EMPTY: "not fitted, for want of any sample",
    Status.NON_FINITE: "not fitted, because a sample is not a finite number",
    Status.TOO_SHORT: "not fitted, because there are no more samples than parameters",
    Status.FLAT: "not fitted, because the dose is flat",
    Status.NEGATIVE: "not fitted, because the dose is mostly negative (check the polarity)",
    Status.NO_FALLOFF: "no range, because the scan ends before the distal fall-off",
    Status.NO_PEAK: "no peak stands out of the data",
    Status.POOR_FIT: "the model does not describe the data (look at the plot, or allow more components)",
    Status.NOT_CONVERGED: "the fit did not converge (try fewer components)",
}


def screen(doses: np.ndarray, counts: np.ndarray, parameters: int) -> tuple[np.ndarray, np.ndarray]:
    """The status and the maximum of each curve, from their samples joined end to end."""
    highest, lowest = np.full((2, len(counts)), np.nan)
    starts = (np.cumsum(counts) - counts)[counts > 0]
    highest[counts > 0] = np.maximum.reduceat(doses, starts)
    lowest[counts > 0] = np.minimum.reduceat(doses, starts)
    status = np.empty(len(counts), object)
    status.fill(Status.OK)
    with np.errstate(invalid="ignore", over="ignore"):
        for fault, found in (  # the last that applies is kept
            (Status.NEGATIVE, highest < -lowest),
            (Status.FLAT, highest - lowest <= 1e-6 * np.abs(highest)),
            (Status.TOO_SHORT, counts <= parameters),
            (Status.NON_FINITE, ~np.isfinite(highest - lowest)),
            (Status.EMPTY, counts == 0),
        ):
            status[found] = fault
    return status, highest


def is_poor(rms_percent: float, dose: np.ndarray) -> bool:
    """Whether a residual is large, and more than the noise from sample to sample explains."""
    if rms_percent <= POOR_RMS_PERCENT:
        return False
    if len(dose) < 3:
        return True
    noise_percent = 100 * np.median(np.abs(np.diff(dose / dose.max(), 2))) / (0.6745 * np.sqrt(6))
    return bool(rms_percent > min(2 * noise_percent, _HOPELESS_RMS_PERCENT))
