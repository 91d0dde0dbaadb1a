"""Reconstructing a spot's dose from the projections that strip chambers measure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import warn
from tps_cli.proton.bragg import BraggFits, PeakCount
from tps_cli.proton.chamber import Chamber, Layer, StripReadings
from tps_cli.proton.lateral import (
    ANGLE,
    AREA,
    SIGMA1,
    SIGMA2,
    Evaluation,
    X,
    Y,
    centre_and_sigma,
    image_of,
    pitch_of,
    width_ladder,
)
from tps_cli.proton.mixture import MAX_COMPONENTS, UNDETERMINED, Mixture, fit_mixture, untied
from tps_cli.proton.samples import SpotDose
from tps_cli.proton.solver import minimise
from tps_cli.proton.spots import FAINT_FRACTION, build_volume, fit_depth_dose
from tps_cli.proton.status import EXPLANATIONS, Status, is_poor, screen

_SIGMAS = slice(SIGMA1, SIGMA2 + 1)
_UNKNOWABLE = (
    "The spot's rotation: two projections carry no x-y correlation, so its axes are taken along x and y.",
    "Whether there is one spot: the components share a centre, as several spots would project ambiguously.",
)
_UNKNOWABLE_IN_DEPTH = (
    "The centre and the weights in depth: they are kept from the entrance, and a layer adds one broadening.",
    "The width along a layer's strips: it is taken to broaden as the width across them does.",
)


@dataclass(frozen=True)
class Reconstruction:
    """A spot's dose, in readings per pixel. Components are rows of `lateral.rotated_gaussian` with β = 0."""

    measured: StripReadings
    spot: SpotDose
    slices: Sequence[Mixture | None]  # one for an image. In a volume the integrals are weights that sum to 1
    elliptical: bool
    undetermined: tuple[str, ...]  # what the data cannot tell, and what was taken instead
    depth_fit: BraggFits | None = None  # of the layers' sums

    @property
    def fitted(self) -> list[np.ndarray]:
        """What the chamber would read of the reconstruction."""
        return self.measured.chamber.read(self.spot.dose)

    @property
    def residual_percent(self) -> np.ndarray:
        """Of every channel, in per cent of the highest reading."""
        readings = np.concatenate(self.measured.readings)
        return (np.concatenate(self.fitted) - readings) * (100 / readings.max())


def reconstruct_image(
    strips: StripReadings,
    *,
    components: int = 2,
    elliptical: bool | None = None,
    centre_cm: tuple[float, float] | None = None,
) -> Reconstruction:
    """The image that an x and a y plane saw. `elliptical=None` allows two widths only if the data ask."""
    chamber = strips.chamber
    fit, elliptical, sums = _fit_planes(
        chamber, chamber.layers, strips.readings, components, elliptical, centre_cm
    )
    if abs(sums[0] - sums[1]) > 0.05 * sums.mean():
        warn(
            f"The x plane collects {sums[0] / sums[1]:.3g} times what the y plane does, though both see one "
            "spot. The dose is scaled to their mean: check their gains."
        )
    fit = fit.scaled(sums.mean())
    image = SpotDose(image_of(fit.components, chamber.x_cm, chamber.y_cm), chamber.x_cm, chamber.y_cm)
    return Reconstruction(strips, image, [fit], elliptical, _UNKNOWABLE)


def reconstruct_volume(
    strips: StripReadings,
    *,
    components: int = 2,
    elliptical: bool | None = None,
    centre_cm: tuple[float, float] | None = None,
    peaks: PeakCount = 1,
) -> Reconstruction:
    """The volume that a multi-layer chamber saw: the entrance shape, broadened and scaled layer by layer."""
    chamber, readings = strips.chamber, strips.readings
    depth_cm = np.array([layer.depth_cm for layer in chamber.layers])
    sums = np.array([reading.sum() for reading in readings])
    depth_fit = fit_depth_dose(depth_cm, sums, peaks)
    entrance = [chamber.first_locating(axis) for axis in "xy"]
    planes, seen = [chamber.layers[i] for i in entrance], [readings[i] for i in entrance]
    shape, elliptical, _ = _fit_planes(chamber, planes, seen, components, elliptical, centre_cm)
    shape = shape.scaled(1 / shape.components[:, AREA].sum())

    slices: list[Mixture | None] = [None] * len(sums)
    added_cm2, unresolved = 0.0, 0
    for index, layer in enumerate(chamber.layers):
        if index in entrance:
            slices[index] = shape
        elif sums[index] >= FAINT_FRACTION * sums.max():
            shares = readings[index] / sums[index]
            model = partial(broadened_shares, shape.components, chamber, layer)
            bounds = np.zeros(1), np.array([np.ptp(chamber.x_cm) ** 2])
            found = minimise(model, shares, np.array([added_cm2]), *bounds)
            # Strips wired together read a spot as wide as their period as flat, whatever its width.
            spread_cm2 = shape.components[0, SIGMA1] ** 2 + found.parameters[0]
            if np.ptp(model(found.parameters)[0]) < 0.05 * shares.max() or found.errors[0] > spread_cm2 / 2:
                unresolved += 1
                continue
            added_cm2 = found.parameters[0]
            rows = _broadened(shape.components, added_cm2)
            errors = shape.errors.copy()
            variance_errors = np.hypot(
                2 * (shape.components * errors)[:, _SIGMAS], np.nan_to_num(found.errors[0])
            )
            errors[:, _SIGMAS] = variance_errors / (2 * rows[:, _SIGMAS])
            slices[index] = replace(shape, components=rows, errors=errors, converged=found.converged)
    if unresolved:
        warn(f"{unresolved} layers cannot resolve the spot's width, and take that of the nearest that can.")
    dose = build_volume(slices, depth_fit.dose(0, depth_cm), chamber.x_cm, chamber.y_cm, 1.0)
    volume = SpotDose(dose, chamber.x_cm, chamber.y_cm, depth_cm)
    undetermined: tuple[str, ...] = _UNKNOWABLE + _UNKNOWABLE_IN_DEPTH
    if not all(layer.locates for layer in chamber.layers):
        undetermined += (
            "A halo as wide as the period of strips that are wired together: they read it as flat.",
        )
    result = Reconstruction(strips, volume, slices, elliptical, undetermined, depth_fit)
    if (rms_percent := np.sqrt(np.mean(result.residual_percent**2))) > 3:
        warn(f"The readings are missed by {rms_percent:.1f}% RMS: check the wiring and the plot.")
    return result


def broadened_shares(
    components: np.ndarray, chamber: Chamber, layer: Layer, added_cm2: np.ndarray
) -> Evaluation:
    """Each channel's share of a layer's sum, and its derivative, as all variances grow by `added_cm2`."""
    readings, slope = np.zeros((2, layer.channels))
    for row in _broadened(components, added_cm2[0]):
        values, derivatives = chamber.read_gaussian(row, [layer])
        readings += values
        slope += (0.5 / row[_SIGMAS]) @ derivatives[_SIGMAS]
    shares = readings / readings.sum()
    return shares, ((slope - shares * slope.sum()) / readings.sum())[None]


def _broadened(components: np.ndarray, added_cm2: float) -> np.ndarray:
    rows = components.copy()
    rows[:, _SIGMAS] = np.sqrt(rows[:, _SIGMAS] ** 2 + added_cm2)
    return rows


def _fit_planes(
    chamber: Chamber,
    planes: Sequence[Layer],
    readings: Sequence[np.ndarray],
    components: int,
    elliptical: bool | None,
    centre_cm: tuple[float, float] | None,
) -> tuple[Mixture, bool, np.ndarray]:
    """Fit an x and a y plane, each over its sum: the mixture, whether it is elliptical, and the sums."""
    require_range("the number of components", components, 1, MAX_COMPONENTS)
    axes = chamber.x_cm, chamber.y_cm
    profiles = []  # per pixel, with dead strips bridged
    for plane, reading, axis in zip(planes, readings, axes, strict=True):
        (status,), _ = screen(reading, np.array([len(reading)]), 2 * components + 1)
        if status != Status.OK or reading.sum() <= 0:
            cause = EXPLANATIONS[Status.NEGATIVE if status == Status.OK else status]
            raise InputError(f"the {plane.axis} plane is {cause}", "Check the readings.")
        per_pixel = reading / plane.collect(np.ones(len(axis)))
        bridged = np.interp(axis, np.sort(at := chamber.positions_cm(plane)), per_pixel[np.argsort(at)])
        profiles.append(np.where(plane.channel_of_pixel < 0, bridged, per_pixel[plane.channel_of_pixel]))
    sums = np.array([profile.sum() for profile in profiles])
    shares = np.concatenate([reading / total for reading, total in zip(readings, sums, strict=True)])
    data = shares / shares.max()

    centres, sigmas = np.transpose([centre_and_sigma(*pair) for pair in zip(axes, profiles, strict=True)])
    if centre_cm is not None:
        for name, given, axis in zip("xy", centre_cm, axes, strict=True):
            require_range(f"the centre's {name}", given, axis[0], axis[-1], "cm")
        if (np.abs(centres - centre_cm) > sigmas / 2 + pitch_of(axes[0])).any():
            warn(
                f"The readings centre on ({10 * centres[0]:.0f}, {10 * centres[1]:.0f}) mm, away from the "
                f"given centre of ({10 * centre_cm[0]:g}, {10 * centre_cm[1]:g}) mm. Check it and its unit."
            )
        centres = np.array(centre_cm)
    span, pitch = max(map(np.ptp, axes)), max(map(pitch_of, axes))
    bounds = (
        (0, axes[0][0], axes[1][0], pitch / 2, pitch / 2, 0),
        (np.inf, axes[0][-1], axes[1][-1], span, span, 0),
    )
    terms = [partial(chamber.read_gaussian, layers=planes)] * components
    area = chamber.pixel_area_cm2 / shares.max() / components

    def fit_with(two_widths: bool) -> Mixture:
        labels = untied((components, 6))
        labels[:, [X, Y]], labels[:, ANGLE] = labels[0, [X, Y]] if centre_cm is None else -1, -1
        if not two_widths:
            labels[:, SIGMA2] = labels[:, SIGMA1]
        widths = sigmas if two_widths else np.full(2, sigmas.mean())
        start = np.array([[area, *centres, *(step * widths), 0] for step in width_ladder(components)])
        return fit_mixture(terms, data, start, bounds, labels)

    fit = fit_with(bool(elliptical))
    if elliptical is None:  # by the Bayesian information criterion
        other = fit_with(True)
        penalty = len(data) ** ((other.free_parameters - fit.free_parameters) / len(data))
        if elliptical := bool(fit.cost > other.cost * penalty + 1e-12):
            fit = other
    if is_poor(100 * np.sqrt(fit.cost / len(data)), data):
        warn(f"The projections: {EXPLANATIONS[Status.POOR_FIT]}.")
    elif not fit.converged:
        warn(f"The projections: {EXPLANATIONS[Status.NOT_CONVERGED]}.")
    elif not fit.is_determined(SIGMA1):
        warn(f"The projections: {UNDETERMINED}.")
    narrowest_first = fit.order_by(fit.components[:, _SIGMAS].prod(axis=1))
    return fit.ordered(narrowest_first).scaled(shares.max()), bool(elliptical), sums
