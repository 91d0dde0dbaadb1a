"""Fitting a spot's image with Gaussians, and its volume with a Bragg curve times a mixture per depth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import label, median_filter, uniform_filter

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import track, warn
from tps_cli.proton.bragg import BraggFits, PeakCount, fit_bragg_curves
from tps_cli.proton.lateral import (
    ANGLE,
    AREA,
    SIGMA1,
    SIGMA2,
    X,
    Y,
    image_of,
    pitch_of,
    rotated_gaussian,
    width_ladder,
)
from tps_cli.proton.mixture import MAX_COMPONENTS, UNDETERMINED, Mixture, best_of, fit_mixture, untied
from tps_cli.proton.samples import Curve, SpotDose
from tps_cli.proton.status import EXPLANATIONS, Status, is_poor, screen

FAINT_FRACTION = 0.01  # of the highest slice's sum: a fainter slice borrows a neighbour's shape

_COARSE_PIXELS = 20_000  # a larger image is first fitted on so many of its pixels


@dataclass(frozen=True)
class SpotFit:
    """A fitted image or volume. Components are rows of `lateral.rotated_gaussian`, narrowest first."""

    measured: SpotDose
    dose: np.ndarray  # the fit, on the same grid
    slices: Sequence[Mixture | None]  # one for an image. In a volume the integrals are weights that sum to 1
    depth_fit: BraggFits | None = None  # of the slices' integrals over the grid

    @property
    def residual_percent(self) -> np.ndarray:
        return (self.dose - self.measured.dose) * (100 / self.measured.dose.max())


def fit_image(
    image: SpotDose,
    *,
    components: int = 1,
    rotated: bool = True,
    shared_centre: bool = False,
    background: bool = False,
) -> SpotFit:
    """Fit a sum of isotropic or rotated Gaussians, which may be a core and its halo or separate spots."""
    fitter = _SliceFitter(image, components, rotated, shared_centre, background)
    fit = fitter.fit(image.dose)
    if not fit.converged:
        warn(f"The image: {EXPLANATIONS[Status.NOT_CONVERGED]}.")
    return _judged(SpotFit(image, image_of(fit.components, image.x_cm, image.y_cm) + fit.background, [fit]))


def fit_volume(
    volume: SpotDose,
    *,
    components: int = 2,
    rotated: bool = False,
    shared_centre: bool = False,
    peaks: PeakCount = 1,
) -> SpotFit:
    """Fit dose = B(depth) × a mixture of Gaussians that is free in every slice.

    B is fitted to the mixtures' integrals over the grid, and not over the whole plane: a halo that the grid
    clips is poorly known, and would pass its scatter on to the core.
    """
    assert volume.depth_cm is not None
    fitter = _SliceFitter(volume, components, rotated, shared_centre, background=False)
    pixel_areas = np.outer(np.gradient(volume.y_cm), np.gradient(volume.x_cm))
    integrals = np.einsum("zyx,yx->z", volume.dose, pixel_areas)
    if integrals.max() <= 0:
        raise InputError("no slice holds any dose", "Check the data's polarity and background.")
    slices: list[Mixture | None] = [None] * len(integrals)
    previous = None
    for index in track(np.flatnonzero(integrals >= FAINT_FRACTION * integrals.max()), "Fitting slices"):
        previous = fitter.fit(volume.dose[index], previous)
        integrals[index] = np.sum(image_of(previous.components, volume.x_cm, volume.y_cm) * pixel_areas)
        slices[index] = previous.scaled(1 / max(previous.components[:, AREA].sum(), 1e-300))
    depth_fit = fit_depth_dose(volume.depth_cm, integrals, peaks)
    if unsettled := sum(not fit.converged for fit in slices if fit):
        warn(f"{unsettled} of the slices: {EXPLANATIONS[Status.NOT_CONVERGED]}.")
    dose = build_volume(slices, depth_fit.dose(0, volume.depth_cm), volume.x_cm, volume.y_cm, pixel_areas)
    return _judged(SpotFit(volume, dose, slices, depth_fit))


def _judged(fit: SpotFit) -> SpotFit:
    """Warn if the model misses the data where either has dose: empty surroundings would hide that."""
    measured = fit.measured.dose
    lit = np.maximum(measured, fit.dose) > 0.1 * measured.max()
    rms_percent = float(np.sqrt(np.mean(fit.residual_percent[lit] ** 2)))
    if is_poor(rms_percent, measured[lit]):
        warn(f"The spot: {EXPLANATIONS[Status.POOR_FIT]}.")
    elif np.mean([mixture.is_determined(SIGMA1) for mixture in fit.slices if mixture]) < 0.75:
        warn(f"The spot: {UNDETERMINED}.")
    return fit


def fit_depth_dose(depth_cm: np.ndarray, integrals: np.ndarray, peaks: PeakCount) -> BraggFits:
    """The Bragg curve of a volume's slices. Without one there is no dose to build."""
    fits = fit_bragg_curves([Curve("integrated depth dose", depth_cm, integrals)], peaks)
    status = fits.status[0]
    if not len(fits.peaks(0)):
        raise InputError(f"the depth dose is {EXPLANATIONS[status]}", "Check the data and their axes.")
    if status != Status.OK:
        warn(f"The depth dose: {EXPLANATIONS[status]}.")
    return fits


def build_volume(
    slices: Sequence[Mixture | None],
    integrals: np.ndarray,
    x_cm: np.ndarray,
    y_cm: np.ndarray,
    pixel_areas: np.ndarray | float,
) -> np.ndarray:
    """Each slice's mixture, or the nearest there is, scaled to that slice's integral over the grid."""
    fitted = {index: fit for index, fit in enumerate(slices) if fit}
    dose = np.empty((len(slices), len(y_cm), len(x_cm)))
    for index, integral in enumerate(integrals):
        nearest = min((abs(other - index), other) for other in fitted)[1]
        shape = image_of(fitted[nearest].components, x_cm, y_cm)
        dose[index] = shape * (integral / max(np.sum(shape * pixel_areas), 1e-300))
    return dose


class _SliceFitter:
    """Fits one model to images on one grid."""

    def __init__(
        self, spot: SpotDose, components: int, rotated: bool, shared: bool, background: bool
    ) -> None:
        require_range("the number of components", components, 1, MAX_COMPONENTS)
        x, y = spot.x_cm, spot.y_cm
        if min(len(x), len(y)) < 3 or len(x) * len(y) <= 6 * components + 1:
            raise InputError(f"{len(x)} × {len(y)} pixels are too few to fit", "Give a larger image.")
        (status,), _ = screen(spot.dose.ravel(), np.array([spot.dose.size]), 0)
        if status != Status.OK:
            raise InputError(f"the spot is {EXPLANATIONS[status]}", "Check the data.")
        self.x, self.y = np.meshgrid(x, y)
        self.rotated, self.shared, self.background = rotated, shared, background
        span, self.pitch = max(np.ptp(x), np.ptp(y)), min(pitch_of(x), pitch_of(y))
        self.bounds = (
            (0, x[0] - span, y[0] - span, self.pitch / 4, self.pitch / 4, -np.inf),
            (np.inf, x[-1] + span, y[-1] + span, span, span, np.inf),
        )
        self.labels = untied((components, 6))
        if not rotated:
            self.labels[:, SIGMA2], self.labels[:, ANGLE] = self.labels[:, SIGMA1], -1
        if shared:
            self.labels[:, [X, Y]] = self.labels[0, [X, Y]]

    def fit(self, image: np.ndarray, neighbour: Mixture | None = None) -> Mixture:
        """Fit from the image's own moments, or from the shape of a neighbouring slice where that is sound."""
        maximum = float(image.max())
        image = image / maximum
        stride = int(np.ceil(np.sqrt(image.size / _COARSE_PIXELS)))
        if neighbour and neighbour.converged and np.isfinite(neighbour.errors[:, :ANGLE]).all():
            shape = image_of(neighbour.components, self.x[0], self.y[:, 0])
            starts = [neighbour.scaled(image.sum() / shape.sum()).components]
        else:
            starts = self._starts(image - np.percentile(image, 10) * self.background)
        narrowest = min(start[:, SIGMA1 : SIGMA2 + 1].min() for start in starts)
        stride = int(np.clip(narrowest / self.pitch, 1, stride))
        fit = best_of([self._fit_from(image, start, stride) for start in starts])
        if stride > 1:
            fit = self._fit_from(image, fit.components, 1)
        return _canonical(fit).scaled(maximum)

    def _fit_from(self, image: np.ndarray, start: np.ndarray, stride: int) -> Mixture:
        x, y, data = (values[::stride, ::stride].ravel() for values in (self.x, self.y, image))
        terms = [partial(rotated_gaussian, x=x, y=y)] * len(start)
        return fit_mixture(terms, data, start, self.bounds, self.labels, self.background)

    def _starts(self, image: np.ndarray) -> list[np.ndarray]:
        count, whole = len(self.labels), self._highest_spot(image)
        starts = [np.array([whole * (1 / count, 1, 1, width, width, 1) for width in width_ladder(count)])]
        if count > 1 and not self.shared:
            rows = whole[None]
            while len(rows) < count:
                left = image - image_of(rows, self.x[0], self.y[:, 0])
                rows = np.vstack([rows, self._highest_spot(left)])
            starts.append(rows)
        return starts

    def _highest_spot(self, image: np.ndarray) -> np.ndarray:
        """The Gaussian whose half-maximum ellipse has the moments of the highest blob's."""
        smooth = uniform_filter(median_filter(image, 3), 2 * (min(image.shape) // 60) + 1)  # no hot pixels
        top = np.unravel_index(smooth.argmax(), smooth.shape)
        blobs = label(smooth >= smooth[top] - abs(smooth[top]) / 2)[0]
        points = np.array([self.x[blobs == blobs[top]], self.y[blobs == blobs[top]]])
        c = (np.cov(points, bias=True) + np.eye(2) * self.pitch**2 / 12) * 2 / np.log(2)
        sigmas, angle = np.sqrt(np.linalg.eigvalsh(c)), np.arctan2(2 * c[0, 1], c[1, 1] - c[0, 0]) / 2
        if not self.rotated:
            sigmas, angle = np.full(2, np.sqrt(sigmas.prod())), 0.0
        return np.r_[2 * np.pi * sigmas.prod() * max(smooth[top], 1e-3), points.mean(axis=1), sigmas, angle]


def _canonical(fit: Mixture) -> Mixture:
    """One of the equivalent descriptions: σ1 ≤ σ2, -90° ≤ β < 90°, and the narrowest component first."""
    rows, errors = fit.components.copy(), fit.errors.copy()
    swapped = rows[:, SIGMA1] > rows[:, SIGMA2]
    for values in (rows, errors):
        values[swapped, SIGMA1], values[swapped, SIGMA2] = values[swapped, SIGMA2], values[swapped, SIGMA1]
    rows[:, ANGLE] = (rows[:, ANGLE] + swapped * np.pi / 2 + np.pi / 2) % np.pi - np.pi / 2
    errors[:, ANGLE] = np.fmin(errors[:, ANGLE], np.pi / 2)  # a round spot has no direction
    return replace(fit, components=rows, errors=errors).ordered(
        fit.order_by(rows[:, SIGMA1] * rows[:, SIGMA2])
    )
