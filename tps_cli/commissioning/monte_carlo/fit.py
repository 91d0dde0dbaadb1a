"""Monte Carlo's own corrections: its spectrum and fluence off the axis, contamination, Sc and calibration."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tps_cli.commissioning.commission import fitted_depth_doses
from tps_cli.commissioning.contamination import fit_contamination
from tps_cli.commissioning.curves import SmoothDepthDose
from tps_cli.commissioning.hardening import HARDENING_DEPTHS_CM, fit_hardening
from tps_cli.commissioning.monte_carlo.sampling import (
    FITTING_NOISE_PERCENT,
    across_fields,
    centres_cm,
    sampled_gy,
    voxel_means,
    water,
)
from tps_cli.commissioning.outputs import calibrated, spread_out, with_collimator_scatter, with_leaf_outputs
from tps_cli.commissioning.tank import TANK_DEPTH_CM, TANK_SIDE_CM, axis_dose_gy, tank_dose, tank_fluence
from tps_cli.core.notices import report_progress, track
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.physics.head import TABLE_TANGENTS
from tps_cli.physics.measurements import Measurements
from tps_cli.physics.model import CONTAMINATION_DEPTHS_CM, OFF_AXIS_DEPTHS_CM, BeamModel
from tps_cli.physics.phantom import phantom_geometry

_MC = Algorithm.MC
_BOTH = (
    Settings(_MC, uncertainty_percent=FITTING_NOISE_PERCENT),
    Settings(Algorithm.CC, refine_small_fields=True),
)
_MOST_DEPTH_DOSES = 7
_WIDE_VOXEL_CM, _WIDE_NOISE_PERCENT = (2.0, 1.0, 2.0), 2.0
_WIDE_DEPTHS_CM, _PENUMBRA_CM = (4.0, 32.0), 3.0
_TELLING_SIDE_CM = 15.0  # a narrower field shows too little of the beam off the axis


def with_monte_carlo(model: BeamModel, measured: Measurements) -> BeamModel:
    report_progress("Commissioning Monte Carlo", 0, 3)
    curves = fitted_depth_doses(measured)
    model = _softened_as_collapsed_cone(model)
    if (side_cm := float(min(max(model.measured_sides_cm), 40))) >= _TELLING_SIDE_CM:
        model = _matched_off_axis(model, side_cm, curves[-1].scan.ssd_cm)
    report_progress("Commissioning Monte Carlo", 1, 3)
    chosen = spread_out(np.log([curve.scan.field_cm for curve in curves]), _MOST_DEPTH_DOSES)
    model = _with_depth_doses(model, [curves[n] for n in chosen])
    report_progress("Commissioning Monte Carlo", 2, 3)
    by_jaws = [factor for factor in measured.output_factors if not factor.leaves]
    model = with_collimator_scatter(model, _MC, by_jaws, model.cc.output_fields_cm.tolist())
    model = with_leaf_outputs(calibrated(model, _MC, measured.calibration), _MC, measured.output_factors)
    report_progress("Commissioning Monte Carlo", 3, 3)
    return model


def _softened_as_collapsed_cone(model: BeamModel) -> BeamModel:
    """Collapsed cone's table over depth, as a fluence and a hardening of each ray."""
    used = (_WIDE_DEPTHS_CM[0] <= OFF_AXIS_DEPTHS_CM) & (_WIDE_DEPTHS_CM[1] >= OFF_AXIS_DEPTHS_CM)
    response = model.hardening_response.relative_terms(OFF_AXIS_DEPTHS_CM[used])[0]
    hardening, log_fluence = np.polyfit(response, np.log(model.cc.off_axis[:, used]).T, 1)
    return _with_rays(model, np.exp(log_fluence), hardening)


def _with_rays(model: BeamModel, fluence: np.ndarray, hardening: np.ndarray) -> BeamModel:
    return model.corrected(
        _MC, off_axis=np.outer(fluence, np.ones(OFF_AXIS_DEPTHS_CM.size)), hardening=hardening
    )


def _matched_off_axis(model: BeamModel, side_cm: float, ssd_cm: float) -> BeamModel:
    """Softer rays also scatter more. What that does to the widest field's shape is taken out of the rays."""
    field, tank = (side_cm, side_cm), water((TANK_SIDE_CM, TANK_DEPTH_CM, TANK_SIDE_CM), _WIDE_VOXEL_CM)
    grid, geometry = tank.grid, phantom_geometry(ssd_cm, model.sad_cm)
    x_cm, depth_cm, y_cm = (points_cm := centres_cm(grid, tank.body)).T
    tangent, rim = np.hypot(x_cm, y_cm) / (ssd_cm + depth_cm), model.head.primary_collimator
    used = np.maximum(abs(x_cm), abs(y_cm)) < side_cm / 2 * (ssd_cm + depth_cm) / model.sad_cm - _PENUMBRA_CM
    used &= (_WIDE_DEPTHS_CM[0] < depth_cm) & (depth_cm < _WIDE_DEPTHS_CM[1])
    used &= tangent < (rim.clear_tangent if rim else np.inf)
    smooth_gy = voxel_means(tank_dose(model, Settings(Algorithm.CC), field, ssd_cm), grid, points_cm[used])

    def shapes(tangents: np.ndarray) -> np.ndarray:
        return np.power.outer(np.minimum(tangents / tangent[used].max(), 1), [2, 4])

    response, aside = model.hardening_response.relative_terms(depth_cm[used])[0], shapes(tangent[used])
    design = np.hstack([aside, aside * response[:, None], np.vander(depth_cm[used] / 10, 4)])
    for seed in (1, 2):  # scatter blurs each change, so one round does not take out all of it
        settings = Settings(_MC, uncertainty_percent=_WIDE_NOISE_PERCENT, seed=seed)
        dose_gy = sampled_gy(model, settings, tank_fluence(model, _MC, field), geometry, tank).ravel()[used]
        found = np.linalg.lstsq(design, dose_gy / smooth_gy / np.mean(dose_gy / smooth_gy))[0]
        own, table = model.corrections(_MC), shapes(TABLE_TANGENTS)
        model = _with_rays(
            model, own.off_axis[:, 0] / np.exp(table @ found[:2]), own.hardening - table @ found[2:4]
        )
    return model


def _with_depth_doses(model: BeamModel, curves: Sequence[SmoothDepthDose]) -> BeamModel:
    """The spectrum was fitted by collapsed cone, so it is shifted a little. The contamination follows."""
    photons = replace(model, contamination_gy=np.zeros_like(model.contamination_gy))
    depth_cm = np.append(CONTAMINATION_DEPTHS_CM, HARDENING_DEPTHS_CM)
    fields_cm = np.array([curve.scan.field_cm for curve in curves])
    ours_gy, smooth_gy = np.swapaxes(
        [
            [axis_dose_gy(photons, by, curve.scan.field, curve.scan.ssd_cm, depth_cm) for by in _BOTH]
            for curve in track(curves, "Depth doses by Monte Carlo")
        ],
        0,
        1,
    )
    ratios = ours_gy / smooth_gy
    doses_gy = smooth_gy * across_fields(fields_cm, ratios / ratios.mean(axis=1, keepdims=True), fields_cm)
    doses_gy *= ratios.mean(axis=1, keepdims=True)  # Monte Carlo has no Sc yet
    shallow_gy, deep_gy = np.split(doses_gy, [CONTAMINATION_DEPTHS_CM.size], axis=1)
    shift = fit_hardening(model, curves, deep_gy, beyond_dmax_cm=3.0)
    shallow_gy *= np.exp(shift * model.hardening_response.relative_terms(CONTAMINATION_DEPTHS_CM)[0])
    contamination_gy = fit_contamination(curves, shallow_gy, model, _MC)
    return model.corrected(
        _MC, hardening=model.corrections(_MC).hardening + shift, contamination_gy=contamination_gy
    )
