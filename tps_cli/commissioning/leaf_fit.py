"""The leaves' transmission, gap and shape, fitted to sweeping gaps and to the profiles of leaves' fields."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import least_squares

from tps_cli.commissioning.closed_form import detector_variance_cm2, scan_direction
from tps_cli.commissioning.head_fit import edge_samples
from tps_cli.commissioning.tank import tank_fluence
from tps_cli.core.machine import LEAF_RANGES, LeafSettings, Machine
from tps_cli.core.notices import warn
from tps_cli.core.settings import Algorithm
from tps_cli.fluence.maps import Fluence, gaussian_weights
from tps_cli.physics.attenuation import DEPTH_STEP_CM
from tps_cli.physics.measurements import LeafField, Measurements, OutputFactor, Profile, TankField
from tps_cli.physics.model import BeamModel
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM

_PRIOR_SPREAD = {
    "transmission": 0.005,
    "leaf_end_offset_cm": 0.1,
    "tongue_and_groove_cm": 0.03,
    "rounded_end_cm": 0.03,
}
_READING_PERCENT = 0.1  # the error in a sweeping gap's reading that counts as 1
_POOR_FIT_PERCENT = 1.0
_PROFILE_DEPTH_CM = 10.0


def with_fitted_leaves(model: BeamModel, measured: Measurements, profiles: Sequence[Profile]) -> BeamModel:
    """Whatever machine.toml says, the fit is to the measurements alone; where they differ, that is said."""
    sweeps, profiles = measured.sweeping_gaps, _one_of_each_edge(profiles)
    axes = {profile.axis for profile in profiles}
    shown = (bool(sweeps), bool(sweeps) or "x" in axes, "y" in axes, "x" in axes)
    names = [name for name, is_shown in zip(_PRIOR_SPREAD, shown, strict=True) if is_shown]
    if not names:
        return model
    if not measured.machine.leaf_model:
        warn("machine.toml names no model of leaves, so they are fitted as generic ones within jaws.")
    samples = [edge_samples(profile, model.sad_cm) for profile in profiles]
    own = measured.machine.own_leaves(model.energy)
    start, spread = np.array([(getattr(own, name), _PRIOR_SPREAD[name]) for name in names]).T

    def residuals(values: np.ndarray) -> np.ndarray:
        machine = measured.machine.with_leaves(model.energy, **dict(zip(names, values.tolist(), strict=True)))

        @cache
        def fluence(field: TankField) -> Fluence:
            tried = replace(field, machine=machine) if isinstance(field, LeafField) else field
            return tank_fluence(model, Algorithm.PB, tried)

        errors = [(values - start) / spread]
        for profile, (position_cm, dose, tolerance) in zip(profiles, samples, strict=True):
            computed = _pencil_dose(model, fluence(profile.field), profile, position_cm)
            errors.append(100 * (computed / computed[0] - dose / dose[0]) / tolerance)
        if sweeps:
            ratios = np.hstack(
                [_pencil_dose(model, fluence(s.field), s, np.zeros(1)) / s.factor for s in sweeps]
            )
            errors.append(100 * np.log(ratios[1:] / ratios[0]) / _READING_PERCENT)
        return np.concatenate(errors)

    bounds = np.array([LEAF_RANGES[name] for name in names]).T
    best = _least_squares(residuals, start, spread, bounds)
    fitted = LeafSettings(**dict(zip(names, best.round(5).tolist(), strict=True)))
    _warn_if_overruled(fitted, measured.machine, model)
    model = replace(model, leaves=fitted)
    if not sweeps:
        return model
    worst_percent = float(_READING_PERCENT * np.abs(residuals(best)[1 - len(sweeps) :]).max())
    if worst_percent > _POOR_FIT_PERCENT:
        warn(
            f"The fitted leaves miss a reading in sweeping_gaps.csv by {worst_percent:.1f}%: check them all."
        )
    return replace(model, fit=model.fit | {"sweeping_gaps_worst_percent": worst_percent})


def _least_squares(
    residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray, spread: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """In units of the spread and away from 0, so that each step shows in a fluence of single precision."""
    first = 10 + 0 * start
    scaled = least_squares(
        lambda steps: residuals(start + spread * (steps - first)),
        first,
        bounds=first + (bounds - start) / spread,
        diff_step=2e-3,
        ftol=1e-3,
        xtol=1e-4,
    )
    return start + spread * (scaled.x - first)


def _one_of_each_edge(profiles: Sequence[Profile]) -> list[Profile]:
    """Of each field that leaves shape, along each axis, the scan nearest the usual depth."""
    farthest_first = sorted(profiles, key=lambda profile: -abs(profile.depth_cm - _PROFILE_DEPTH_CM))
    return list({(p.leaves, p.axis): p for p in farthest_first if p.leaves and p.axis != "diagonal"}.values())


def _pencil_dose(
    model: BeamModel, fluence: Fluence, scan: Profile | OutputFactor, position_cm: np.ndarray
) -> np.ndarray:
    """What the detector reads along a scan, on any scale."""
    scale = model.sad_cm / (scan.ssd_cm + scan.depth_cm)
    direction = scan_direction(scan)
    blur_cm2 = detector_variance_cm2(scan.detector_cm) if isinstance(scan, Profile) else 0.0
    terms = np.zeros((PENCIL_SIGMAS_CM.size, position_cm.size))
    for part in filter(None, (fluence.sharp, fluence.smooth)):
        across, along = (
            gaussian_weights(
                scale * share * position_cm,
                centres_cm,
                pixel_cm,
                scale * np.sqrt(PENCIL_SIGMAS_CM**2 + share**2 * blur_cm2),
            )
            for share, centres_cm, pixel_cm in zip(
                direction, (part.plane.x_cm, part.plane.y_cm), part.plane.pixel_cm, strict=True
            )
        )
        terms += ((along @ part.values) * across).sum(axis=-1)
    return model.pencil_gy[:, round(scan.depth_cm / DEPTH_STEP_CM)] @ terms


def _warn_if_overruled(fitted: LeafSettings, machine: Machine, model: BeamModel) -> None:
    used = replace(machine, fitted_leaves=fitted).own_leaves(model.energy)
    for name, value in fitted.given.items():
        if abs(getattr(used, name) - value) > 0.05 * _PRIOR_SPREAD[name]:
            warn(
                f"machine.toml sets {LeafSettings.text(name, getattr(used, name))}, which plans use, but "
                f"the measurements give {LeafSettings.text(name, value)}. Remove it there to use the fit."
            )
