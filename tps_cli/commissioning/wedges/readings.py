"""A wedge's scans and factors as doses at points, which is what its fit compares."""

from dataclasses import dataclass, replace

import numpy as np

from tps_cli.commissioning.commission import FITTED_ALGORITHMS, without_dropouts
from tps_cli.commissioning.curves import nominal_edge_cm, smooth_depth_dose, smoothed, trend
from tps_cli.commissioning.outputs import some_factors
from tps_cli.commissioning.scan_checks import field_edges_cm
from tps_cli.commissioning.tank import fitting_settings, tank_dose
from tps_cli.physics.measurements import (
    AccessoryField,
    AccessoryMeasurements,
    DepthDose,
    OutputFactor,
    Profile,
    TankField,
    opening_cm,
)
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import phantom_points

PIXEL_CM = 0.5  # every reading's ray passes the centre of such a pixel
_PENUMBRA_CM, _TAIL_CM = 0.7, (2.5, 4.0, 6.0)  # from the field's edge, inwards and outwards
_DEPTHS_CM = np.array([2, 3, 4, 5, 7, 10, 13, 16, 20, 25, 30, 35.0])
_MOST_FIELDS = 20  # of one setup's factors; the others follow from these
# The relative error that counts as 1. The open model's own error in a tail is large.
_SCAN_ERROR, _TAIL_ERROR, _FACTOR_ERROR = 0.005, 0.25, 0.002


@dataclass(frozen=True, eq=False)
class Readings:
    """Those of one scan or one factor."""

    field: AccessoryField
    ssd_cm: float
    rays_cm: np.ndarray  # [point, x or y] at the isocentre plane
    depth_cm: np.ndarray
    dose: np.ndarray
    error: np.ndarray
    series: object  # readings with the same one share an unknown scale; with None they are in Gy per MU

    def points_cm(self, sad_cm: float) -> np.ndarray:
        x_cm, y_cm = self.rays_cm.T * (self.ssd_cm + self.depth_cm) / sad_cm
        return phantom_points(x_cm, y_cm, self.depth_cm)


def centred(profile: Profile, sad_cm: float) -> Profile:
    """A wedged scan in per cent of its axis dose, moved so that its edges are symmetric if it shows both."""
    profile = without_dropouts(profile)
    left, right = field_edges_cm(profile.position_cm, profile.dose / trend(profile, sad_cm))
    position_cm = profile.position_cm - (0 if left is None or right is None else (left + right) / 2)
    reach_cm = min(0.4 * nominal_edge_cm(profile, sad_cm), 1.5)
    on_axis = smoothed(position_cm, profile.dose, np.zeros(1), reach_cm)
    return replace(profile, position_cm=position_cm, dose=100 * profile.dose / on_axis)


def engine_dose_gy(model: BeamModel, field: TankField, ssd_cm: float, points_cm: np.ndarray) -> np.ndarray:
    """The mean of the algorithms, which share one fitted wedge."""
    field_cm = opening_cm(field)
    shallowest_cm, deepest_cm = points_cm[:, 1].min(), points_cm[:, 1].max()
    doses = (
        tank_dose(model, fitting_settings(algorithm, field_cm, shallowest_cm), field, ssd_cm, deepest_cm)
        for algorithm in FITTED_ALGORITHMS
    )
    return np.mean([dose(points_cm) for dose in doses], axis=0, dtype=float)


def readings_of(measured: AccessoryMeasurements, model: BeamModel) -> list[Readings]:
    curves = [smooth_depth_dose(scan) for scan in measured.depth_doses]
    dmax_cm = min((curve.dmax_cm for curve in curves), default=1.5)
    readings = [_of_depth_dose(scan) for scan in measured.depth_doses]
    deep = [scan for scan in measured.profiles if scan.depth_cm >= 0.7 * dmax_cm] or measured.profiles
    readings += [_of_profile(centred(scan, model.sad_cm), model.sad_cm) for scan in deep]
    for factor in some_factors(measured.factors, _MOST_FIELDS):
        open_gy = engine_dose_gy(model, factor.field_cm, factor.ssd_cm, phantom_points(0, 0, factor.depth_cm))
        readings.append(_of_factor(factor, factor.factor * open_gy, None))
    for factor in some_factors(measured.output_factors, _MOST_FIELDS):
        readings.append(_of_factor(factor, np.array([factor.factor]), (factor.ssd_cm, factor.depth_cm)))
    return [each for each in readings if each.dose.size]


def _field(scan: DepthDose | Profile | OutputFactor) -> AccessoryField:
    assert isinstance(scan.field, AccessoryField)
    return scan.field


def _of_depth_dose(scan: DepthDose) -> Readings:
    """From just beyond its peak. A deep reading counts less, as its dose does."""
    curve = smooth_depth_dose(scan)
    depth_cm = _DEPTHS_CM[curve.covers(_DEPTHS_CM) & (curve.dmax_cm + 0.3 < _DEPTHS_CM)]
    dose = curve(depth_cm)
    error = _SCAN_ERROR * np.sqrt(50 / dose)
    return Readings(_field(scan), scan.ssd_cm, np.zeros((depth_cm.size, 2)), depth_cm, dose, error, scan)


def _of_profile(scan: Profile, sad_cm: float) -> Readings:
    """All but the penumbra, and a diagonal's ends, which lie in the primary collimator's shadow."""
    way = np.array({"x": (1, 0), "y": (0, 1), "diagonal": (1, 1)}[scan.axis])
    per_ray_cm = np.linalg.norm(way) * (scan.ssd_cm + scan.depth_cm) / sad_cm
    edge_cm = nominal_edge_cm(scan, sad_cm) / per_ray_cm
    inner_cm = min(edge_cm - _PENUMBRA_CM, 0.8 * edge_cm if scan.axis == "diagonal" else edge_cm)
    inside = np.arange(0, inner_cm + 1e-6, PIXEL_CM)
    tail = PIXEL_CM * np.round((edge_cm + np.array(_TAIL_CM if scan.axis != "diagonal" else ())) / PIXEL_CM)
    along_cm = np.unique(np.outer([-1, 1], np.append(inside, tail)))
    position_cm = along_cm * per_ray_cm
    along_cm = along_cm[(position_cm >= scan.position_cm[0]) & (position_cm <= scan.position_cm[-1])]
    to_edge_cm = np.abs(np.abs(along_cm) - edge_cm)
    dose = smoothed(scan.position_cm, scan.dose, along_cm * per_ray_cm, np.clip(to_edge_cm - 0.5, 0.3, 1))
    # Beside the penumbra the open model's errors count too.
    error = np.where(np.abs(along_cm) > edge_cm, _TAIL_ERROR, _SCAN_ERROR * np.hypot(1, 2 / to_edge_cm**3))
    kept = dose > 0.2
    depth_cm = np.full(kept.sum(), scan.depth_cm)
    return Readings(
        _field(scan), scan.ssd_cm, np.outer(along_cm[kept], way), depth_cm, dose[kept], error[kept], scan
    )


def _of_factor(factor: OutputFactor, dose: np.ndarray, series: object) -> Readings:
    depth_cm, error = np.array([factor.depth_cm]), np.array([_FACTOR_ERROR])
    return Readings(_field(factor), factor.ssd_cm, np.zeros((1, 2)), depth_cm, dose, error, series)
