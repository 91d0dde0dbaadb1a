"""The primary collimator, where the largest field's diagonals or the in-air scan run into its shadow."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace

import numpy as np
from scipy.optimize import least_squares

from tps_cli.commissioning.closed_form import profile_dose
from tps_cli.commissioning.curves import UNCLIPPED_TANGENT, folded, nearest_scanned_cm, nominal_edge_cm
from tps_cli.commissioning.off_axis import off_axis_at
from tps_cli.physics.head import TABLE_TANGENTS, Head, PrimaryCollimator
from tps_cli.physics.measurements import InAirRatio, Profile
from tps_cli.physics.model import BeamModel

_FALL_SHARE, _FALL_TANGENT = 0.65, 0.035  # no filter, nor the lack of one, leaves so little within so little
_LEAD_TANGENT = 0.07  # the fit starts this far before the rim
_SPREAD = np.array([0.02, 0.01, 0.5, 0.02, 0.1])  # of the prior on each of the collimator's values


def fit_to_diagonals(
    model: BeamModel, profiles: Sequence[Profile], off_axis: np.ndarray
) -> PrimaryCollimator | None:
    """The model's collimator fitted anew, or one that is found. None where no diagonal shows any."""
    unclipped = replace(model, head=replace(model.head, primary_collimator=None))
    scans, rims = [], []
    for profile in (profile for profile in profiles if profile.axis == "diagonal"):
        distance_cm, corner_cm = profile.ssd_cm + profile.depth_cm, nominal_edge_cm(profile, model.sad_cm)
        position_cm = nearest_scanned_cm(profile, np.arange(0.1 * distance_cm, corner_cm + 2, 0.4))
        if corner_cm < UNCLIPPED_TANGENT * distance_cm or position_cm.size < 8:
            continue
        measured = folded(profile, position_cm, 0.4) / off_axis_at(off_axis, profile, position_cm)
        ratio, inside = (
            measured / profile_dose(unclipped, profile, position_cm),
            position_cm < corner_cm - 0.5,
        )
        if (rim := _rim(position_cm[inside] / distance_cm, ratio[inside])) > UNCLIPPED_TANGENT:
            near = position_cm > (rim - _LEAD_TANGENT) * distance_cm
            scans.append((profile, position_cm[near], measured[near]))
            rims.append(rim)
    if not scans:
        return None

    def errors(collimator: PrimaryCollimator) -> np.ndarray:
        clipped = replace(model, head=replace(model.head, primary_collimator=collimator))
        sloped = model.head.primary_collimator is None  # the off-centre ratio is not yet known
        return np.concatenate([_errors(profile_dose(clipped, p, x), dose, x, sloped) for p, x, dose in scans])

    return _fitted(model.head.primary_collimator or _guess(float(np.median(rims))), errors)


def with_in_air_scan(head: Head, in_air: InAirRatio) -> Head:
    """The head with the scan's ratio up to where it leaves the field, and its collimator if that ends it."""
    tangent, ratio = in_air.tangent, in_air.ratio
    if not (rim := _rim(tangent, ratio)):
        return replace(head, off_centre_ratio=np.interp(TABLE_TANGENTS, tangent, ratio))
    clear = tangent <= max(_guess(rim).clear_tangent, 0)
    near, held = tangent > rim - _LEAD_TANGENT, np.minimum(tangent, tangent[clear][-1])

    def errors(found: PrimaryCollimator) -> np.ndarray:
        """The ratio without the collimator holds beyond `clear`, and had better be straight before."""
        smooth = np.interp(held, tangent, ratio / found.passed(tangent))[near]
        bend = _errors(np.ones(smooth.size), smooth, tangent[near], sloped=True)
        return np.append(100 * (smooth * found.passed(tangent[near]) - ratio[near]), bend)

    collimator = _fitted(_guess(rim), errors)
    smooth = np.interp(TABLE_TANGENTS, tangent[clear], (ratio / collimator.passed(tangent))[clear])
    is_primary = rim > UNCLIPPED_TANGENT  # or else the scan has run into the jaws' shadow
    return replace(
        head, off_centre_ratio=smooth / smooth[0], primary_collimator=collimator if is_primary else None
    )


def _rim(tangent: np.ndarray, ratio: np.ndarray) -> float:
    """The tangent at which the ratio first falls steeply, or 0."""
    before = np.interp(tangent - _FALL_TANGENT, tangent, ratio) if tangent.size else ratio
    return float(next(iter(tangent[ratio < _FALL_SHARE * before]), 0.0))


def _guess(rim: float) -> PrimaryCollimator:
    return PrimaryCollimator(rim, 0.005, 0.1, 0.03, 0.01)


def _errors(computed: np.ndarray, measured: np.ndarray, place: np.ndarray, sloped: bool) -> np.ndarray:
    """In per cent, once the computed curve has the scale, and if `sloped` the slope, that suits it best."""
    shapes = computed[:, None] * np.vander(place, 1 + sloped)
    return 100 * (shapes @ np.linalg.lstsq(shapes, measured)[0] - measured) / measured.max()


def _fitted(start: PrimaryCollimator, errors: Callable[[PrimaryCollimator], np.ndarray]) -> PrimaryCollimator:
    first = np.array(astuple(start))
    best = least_squares(
        lambda values: np.append(errors(PrimaryCollimator(*values)), (values - first) / _SPREAD),
        first,
        bounds=([0, 0.001, 0, 0.005, 1e-4], [1, 0.03, 0.9, 0.1, 0.3]),
        x_scale=_SPREAD,
        diff_step=1e-3,  # the closed form's ratios have single precision
        ftol=1e-3,
    )
    return PrimaryCollimator(*best.x.tolist())
