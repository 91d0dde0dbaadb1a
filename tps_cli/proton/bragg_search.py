"""Finding the Bortfeld peaks of depth doses: starting values, restarts and the number of peaks."""

import numpy as np

from tps_cli.core.jit import kernel
from tps_cli.proton.bortfeld import EPSILON, HEIGHT, LANDMARKS, PHI, RANGE, SIGMA, evaluate, landmarks
from tps_cli.proton.solver import BEST, COST, MAX_STEPS, STATE, TRIAL, advance, new_search, standard_errors

MIN_RANGE_CM, MIN_SIGMA_CM = 0.01, 0.005
# Below this a peak's plateau turns negative, and the peaks of a mixture cancel one another to fit ripples.
MIN_EPSILON = -0.5
FAINTEST = 0.01  # of the maximum: a lower peak does not count as one

_MODEL_RMS = 0.012  # of the maximum: what Bortfeld's formula may leave of a real single peak
_EXACT_RMS = 5e-5  # closer than it follows any real beam
_MOST_IDLE = 3


@kernel
def _solve(depth: np.ndarray, dose: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, bool]:
    """The finished search from `start`, and whether it converged."""
    count = len(start)
    low, high = np.empty(count), np.empty(count)
    for k in range(0, count, 4):
        low[k + RANGE], low[k + SIGMA] = MIN_RANGE_CM, MIN_SIGMA_CM
        low[k + EPSILON], low[k + PHI] = MIN_EPSILON, 0
        high[k + RANGE] = 1.2 * max(depth[-1], MIN_RANGE_CM)
        high[k + SIGMA] = high[k + EPSILON] = high[k + PHI] = 10
    search = new_search(start, low, high)
    residual, jacobian = np.empty(len(depth)), np.empty((count, len(depth)))
    for _ in range(MAX_STEPS):
        evaluate(search[TRIAL, :count], depth, residual, jacobian)
        for i in range(len(depth)):
            residual[i] -= dose[i]
        if advance(search, residual, jacobian):
            return search, True
    return search, False


@kernel
def _place_at_falls(depth: np.ndarray, dose: np.ndarray, start: np.ndarray) -> None:
    """Put the peaks of `start` at the largest falls of `dose`.

    A fall is taken between the means over a typical peak's width on either side, so that the noise of a
    finely sampled scan is not mistaken for one.
    """
    gaps = len(depth) - 1
    running, fall = np.zeros(gaps + 2), np.zeros(gaps)
    for i in range(gaps + 1):
        running[i + 1] = running[i] + dose[i]
    left = right = 0
    for i in range(gaps):
        middle = (depth[i] + depth[i + 1]) / 2
        reach = max(0.02 * middle, 0.1)
        while left < i and depth[left] < middle - reach:
            left += 1
        while right <= i or (right < gaps and depth[right + 1] <= middle + reach):
            right += 1
        before = (running[i + 1] - running[left]) / (i + 1 - left)
        fall[i] = before - (running[right + 1] - running[i + 1]) / (right - i)
    for k in range(0, len(start), 4):
        at = 0
        for i in range(gaps):
            if fall[i] > fall[at]:
                at = i
        middle, pitch = (depth[at] + depth[at + 1]) / 2, depth[at + 1] - depth[at]
        sigma = max(0.012 * middle, pitch / 2, 2 * MIN_SIGMA_CM)
        start[k + RANGE], start[k + SIGMA] = max(middle - sigma / 2, 2 * MIN_RANGE_CM), sigma
        start[k + EPSILON] = 0.05
        for i in range(gaps):
            if abs((depth[i] + depth[i + 1]) / 2 - middle) < max(3 * sigma, 1.5 * pitch):
                fall[i] = -np.inf


@kernel
def _weigh(depth: np.ndarray, dose: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`start`, with positive fluences from linear least squares by coordinate descent."""
    model, jacobian = np.empty(len(depth)), np.empty((len(start), len(depth)))
    for k in range(PHI, len(start), 4):
        start[k] = 0.0
    evaluate(start, depth, model, jacobian)
    for _ in range(2 * len(start) - 7):
        for k in range(PHI, len(start), 4):
            overlap, norm = 0.0, 1e-30
            for i in range(len(depth)):
                overlap += jacobian[k, i] * (dose[i] - model[i])
                norm += jacobian[k, i] * jacobian[k, i]
            change = max(start[k] + overlap / norm, 1e-4) - start[k]
            start[k] += change
            for i in range(len(depth)):
                model[i] += change * jacobian[k, i]
    return start


@kernel
def _from_falls(depth: np.ndarray, dose: np.ndarray, count: int) -> tuple[np.ndarray, bool]:
    start = np.empty(count)
    _place_at_falls(depth, dose, start)
    return _solve(depth, dose, _weigh(depth, dose, start))


@kernel
def _grown(
    depth: np.ndarray, dose: np.ndarray, fewer: np.ndarray, splitting: bool
) -> tuple[np.ndarray, bool]:
    """The best fit with one peak more than `fewer`.

    It is started afresh; with the new peak at the residual's largest fall; at its largest fall beyond all
    the others, where a faint peak would lie; and with `splitting`, from each peak split in two.
    """
    count, samples = len(fewer), len(depth)
    best, converged = _from_falls(depth, dose, count + 4)
    left, beyond = np.empty(samples), 0
    evaluate(fewer, depth, left, np.empty((count, samples)))
    for i in range(samples):
        if left[i] > FAINTEST / 10:
            beyond = i
        left[i] = dose[i] - left[i]
    for way in range(2 + splitting * count // 4 if count else 0):
        start = np.empty(count + 4)
        for j in range(count):
            start[j] = 0.05 if j % 4 == EPSILON else fewer[j]
        if way < 2:
            first = way * beyond
            if samples - first < 4:
                continue
            _place_at_falls(depth[first:], left[first:], start[count:])
        else:
            split = 4 * (way - 2)
            r, half = fewer[split + RANGE], 0.7 * fewer[split + SIGMA]
            start[split + RANGE], start[count + RANGE] = r + half, max(r - half, 2 * MIN_RANGE_CM)
            start[split + SIGMA] = start[count + SIGMA] = half
            start[count + EPSILON] = 0.05
        search, settled = _solve(depth, dose, _weigh(depth, dose, start))
        if search[STATE, COST] < best[STATE, COST]:
            best, converged = search, settled
    return best, converged


@kernel
def _census(depth: np.ndarray, parameters: np.ndarray) -> tuple[int, int]:
    """How many peaks stand by themselves, and how many are a hump or a spike that only patches the fit."""
    peaks, pitch = len(parameters) // 4, (depth[-1] - depth[0]) / (len(depth) - 1)
    marks = np.empty((peaks, LANDMARKS))
    for k in range(peaks):
        landmarks(parameters[4 * k : 4 * k + 4], marks[k])
    distinct = patches = 0
    for k in range(peaks):
        r, sigma = parameters[4 * k + RANGE], parameters[4 * k + SIGMA]
        patch = not max(0.003 * r, MIN_SIGMA_CM) < sigma < 0.15 * r + 0.5
        lowest = FAINTEST if sigma > pitch / 2 else 0.25  # a low spike can hide on any one sample
        alone = marks[k, HEIGHT] > lowest and r < depth[-1] and sigma < 0.03 * r + 0.3
        for other in range(peaks):
            reach = 3 * max(sigma, parameters[4 * other + SIGMA], pitch / 2)
            if marks[other, HEIGHT] > marks[k, HEIGHT] and abs(r - parameters[4 * other + RANGE]) < reach:
                alone = False
        distinct, patches = distinct + alone, patches + patch
    return distinct, patches


@kernel
def _worth(samples: int) -> float:
    """The share of the cost below which a further peak is more than noise."""
    return samples ** (-6 / samples)


@kernel
def _fit_given(depth: np.ndarray, dose: np.ndarray, peaks: int) -> tuple[np.ndarray, bool]:
    """The fit from the falls if that finds so many distinct peaks; else one grown peak by peak."""
    search, converged = _from_falls(depth, dose, 4 * peaks)
    plausible = converged and search[STATE, COST] < len(depth) * 0.03**2
    if peaks > 1 and not (plausible and _census(depth, search[BEST, : 4 * peaks]) == (peaks, 0)):
        idle = 0  # peaks in a row that only took up noise. Splitting is slow, and then finds no more
        for fewer in range(peaks):
            cost = search[STATE, COST]
            search, converged = _grown(depth, dose, search[BEST, : 4 * fewer], idle < _MOST_IDLE)
            idle = idle + 1 if fewer and search[STATE, COST] > _worth(len(depth)) * cost else 0
    return search, converged


@kernel
def _fit_automatic(depth: np.ndarray, dose: np.ndarray, most: int) -> tuple[np.ndarray, bool, int]:
    """The fit with as many peaks as the data show, whether it converged, and that number.

    A further peak always takes up some of the formula's own error, so statistics alone would never stop. It
    must also stand by itself, mend a fit that is worse than that error, or make the fit exact.
    """
    samples, kept = len(depth), min(most, 1)
    best, converged = _fit_given(depth, dose, kept)
    worth = _worth(samples)
    search, gaining = best, True
    for peaks in range(2, min(most, samples // 8) + 1):
        rms, cost = np.sqrt(best[STATE, COST] / samples), search[STATE, COST]
        # Peaks may only pay off together, so the search goes on past one that was not kept.
        if (
            not gaining
            or rms < _EXACT_RMS
            or (peaks > kept + 1 + (rms > _MODEL_RMS / 2) and rms < _MODEL_RMS)
        ):
            break
        search, settled = _grown(depth, dose, search[BEST, : 4 * peaks - 4], gaining)
        gaining = search[STATE, COST] < worth * cost or (peaks == kept + 1 and rms > 2 * _MODEL_RMS)
        ratio = np.sqrt(search[STATE, COST] / best[STATE, COST])
        distinct, patches = _census(depth, search[BEST, : 4 * peaks])
        were_distinct, were_patches = _census(depth, best[BEST, : 4 * kept])
        shown = distinct > were_distinct or (rms > _MODEL_RMS and ratio < 0.6) or rms * ratio < _EXACT_RMS
        sound = patches <= were_patches or (rms > 2 * _MODEL_RMS and ratio < 0.3)
        if shown and sound and ratio**2 < worth ** (peaks - kept):
            best, converged, kept = search, settled, peaks
    return best, converged, kept


@kernel
def fit_range(
    first: int,
    stop: int,
    edges: np.ndarray,
    depths_cm: np.ndarray,
    doses: np.ndarray,
    automatic: bool,
    parameters: np.ndarray,
    errors: np.ndarray,
    marks: np.ndarray,
    costs: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Fit the curves `first` to `stop`. Curve c is the samples from `edges[c]` to `edges[c + 1]`.

    Depths ascend and each curve's maximum is 1. The outputs are [curve, peak, ...] and have room for the
    number of peaks wanted, which with `automatic` is the most to try; unused rows are left alone.
    """
    for c in range(first, stop):
        depth, dose = depths_cm[edges[c] : edges[c + 1]], doses[edges[c] : edges[c + 1]]
        peaks = parameters.shape[1]
        if automatic:
            search, converged[c], peaks = _fit_automatic(depth, dose, peaks)
        else:
            search, converged[c] = _fit_given(depth, dose, peaks)
        costs[c], spread = search[STATE, COST], np.empty(4 * peaks)
        standard_errors(search, len(depth), spread)
        for j in range(4 * peaks):
            parameters[c, j // 4, j % 4], errors[c, j // 4, j % 4] = search[BEST, j], spread[j]
        for peak in range(peaks):
            landmarks(parameters[c, peak], marks[c, peak])
