"""A cone's edge and tail from its profiles, its hardening from its depth doses, and then its output."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np
from scipy.optimize import least_squares

from tps_cli.commissioning.curves import smooth_depth_dose, smoothed
from tps_cli.commissioning.hardening import HARDENING_DEPTHS_CM, fit_hardening
from tps_cli.commissioning.outputs import accessory_factor
from tps_cli.commissioning.pencil_sums import PencilSum
from tps_cli.commissioning.tank import axis_dose_gy, tank_fluence
from tps_cli.core.accessories import Cone
from tps_cli.core.errors import InputError
from tps_cli.core.plane import Plane
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.fluence.maps import Fluence
from tps_cli.fluence.modifiers.cone import CONE_PIXEL_CM, MountedCone
from tps_cli.physics.accessory_models import ConeModel
from tps_cli.physics.measurements import (
    AccessoryField,
    AccessoryMeasurements,
    DepthDose,
    OutputFactor,
    Profile,
)
from tps_cli.physics.model import BeamModel

_WIDEST_JAWS_CM = 7.0  # where the files state none: no maker's cone shields more
_PROFILE_ERROR = 0.01  # of the axis dose
_OUTPUT_RANGE = (0.6, 1.25)  # in air, over the open 10x10


def fit_cone(model: BeamModel, measured: AccessoryMeasurements) -> ConeModel:
    cone = measured.accessory
    assert isinstance(cone, Cone)
    radius_cm = cone.diameter_mm / 20
    widest_cm = max(measured.jaws_cm or (_WIDEST_JAWS_CM, 2 * radius_cm + 1))
    outputs = dict.fromkeys(model.by_algorithm, 1.0)
    fitted = ConeModel(cone.diameter_mm, radius_cm, 0.05, 0.01, 1.0, 0.0, widest_cm, outputs)
    fitted = _with_shape(fitted, model, measured.profiles)
    curves = all_depth_doses(_with(model, fitted), measured)
    by_pb, by_cc = (_hardening(_with(model, fitted), name, curves) for name in (Algorithm.PB, Algorithm.CC))
    fitted = replace(fitted, hardening=by_pb, cc_hardening=by_cc)
    outputs = {name: _output(_with(model, fitted), name, measured.factors) for name in outputs}
    if not _OUTPUT_RANGE[0] <= outputs[Algorithm.PB] <= _OUTPUT_RANGE[1]:
        raise InputError(
            f"the factor of the {cone} needs {outputs[Algorithm.PB]:.2f} times the fluence of an open field",
            "Give its dose over that of the open 10x10 field, at the same SSD and depth.",
            file="cone_output_factors.csv",
        )
    return replace(fitted, outputs=outputs)


def all_depth_doses(model: BeamModel, measured: AccessoryMeasurements) -> list[DepthDose]:
    """Its scans, and each TMR as the depth dose at the SAD that the model makes of it."""
    curves = list(measured.depth_doses)
    for tmr in measured.tissue_ratios:
        fluence, depth_cm = tank_fluence(model, Algorithm.PB, tmr.field), tmr.depth_cm
        at_ssd, at_isocentre = (
            PencilSum(model, fluence.sharp.plane, np.zeros((depth_cm.size, 2)), depth_cm, distance_cm)(
                fluence
            )
            for distance_cm in (tmr.ssd_cm + depth_cm, np.full(depth_cm.size, model.sad_cm))
        )
        curves.append(replace(tmr, dose=tmr.dose * at_ssd / at_isocentre))
    return curves


def _with(model: BeamModel, fitted: ConeModel) -> BeamModel:
    return replace(model, cones={f"{fitted.diameter_mm:g}": fitted})


def _with_shape(fitted: ConeModel, model: BeamModel, profiles: Sequence[Profile]) -> ConeModel:
    plane, field = MountedCone(fitted).plane, profiles[0].field
    assert isinstance(field, AccessoryField)
    scans = [_sampled(profile, model, plane) for profile in profiles]
    usual, doubt = np.array([fitted.radius_cm, 0.05, 0.01, 1.0]), np.array([0.05, 0.05, 0.05, 1.0])

    def shaped(values: np.ndarray) -> ConeModel:
        radius_cm, sigma_cm, tail, tail_cm = values.tolist()
        return replace(fitted, radius_cm=radius_cm, sigma_cm=sigma_cm, tail=tail, tail_cm=tail_cm)

    def errors(values: np.ndarray) -> np.ndarray:
        fluence: Fluence = tank_fluence(_with(model, shaped(values)), Algorithm.PB, field)
        pairs = ((pencil_sum(fluence), dose) for pencil_sum, dose in scans)
        misfits = [(ours * (ours @ dose) / (ours @ ours) - dose) / _PROFILE_ERROR for ours, dose in pairs]
        return np.concatenate([*misfits, (values - usual) / doubt])

    bounds = [0.7 * fitted.radius_cm, 0.01, 0, 0.1], [1.4 * fitted.radius_cm, 0.4, 0.3, 10]
    return shaped(least_squares(errors, usual, bounds=bounds, x_scale=doubt, diff_step=0.01, ftol=1e-3).x)


def _sampled(profile: Profile, model: BeamModel, plane: Plane) -> tuple[PencilSum, np.ndarray]:
    """The scan over its maximum, at every pixel near the edge and at fewer far from it."""
    distance_cm = profile.ssd_cm + profile.depth_cm
    x_cm, radius_cm = plane.x_cm, profile.field_cm[0] / 2
    position_cm = x_cm * distance_cm / model.sad_cm
    used = (position_cm >= profile.position_cm[0]) & (position_cm <= profile.position_cm[-1])
    used &= (np.abs(np.abs(x_cm) - radius_cm) < 0.4) | (np.round(x_cm / CONE_PIXEL_CM) % 4 == 0)
    used &= np.abs(x_cm) < radius_cm + 1.5
    dose, ones = (
        smoothed(profile.position_cm, profile.dose, position_cm[used], CONE_PIXEL_CM),
        np.ones(used.sum()),
    )
    rays_cm, detector_cm = np.outer(x_cm[used], (1, 0)), profile.detector_cm or 0
    return PencilSum(
        model, plane, rays_cm, profile.depth_cm * ones, distance_cm * ones, detector_cm
    ), dose / dose.max()


def _hardening(model: BeamModel, algorithm: Algorithm, scans: Sequence[DepthDose]) -> float:
    """That with which the algorithm's dose falls with depth as the scans do, beyond their peaks."""
    settings = Settings(algorithm, refine_small_fields=True)
    doses_gy = (axis_dose_gy(model, settings, scan.field, scan.ssd_cm, HARDENING_DEPTHS_CM) for scan in scans)
    return fit_hardening(model, [smooth_depth_dose(scan) for scan in scans], doses_gy, beyond_dmax_cm=0.3)


def _output(model: BeamModel, algorithm: str, factors: Sequence[OutputFactor]) -> float:
    """The model's own must be 1."""
    return fmean(factor.factor / accessory_factor(model, algorithm, factor) for factor in factors)
