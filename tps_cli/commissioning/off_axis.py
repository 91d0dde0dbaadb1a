"""Measured over computed dose inside the fields, as a smooth table over tangent and depth.

Its logarithm is a curve over the tangent, which is the filter's shape in air, plus a stiff surface that
grows with depth, which is the softer spectrum off the axis. The scans' noise sets how smooth the curve is.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline, interpn
from scipy.linalg import block_diag

from tps_cli.commissioning.closed_form import profile_dose
from tps_cli.commissioning.curves import folded, nearest_scanned_cm, nominal_edge_cm
from tps_cli.physics.head import TABLE_TANGENTS, TANGENT_STEP, Head
from tps_cli.physics.measurements import Profile
from tps_cli.physics.model import OFF_AXIS_DEPTHS_CM, BeamModel

_PENUMBRA_CM = 1.8
_SAMPLE_CM = 0.5
_CURVE_KNOT, _SURFACE_KNOT = 0.01, 0.05  # tangents between the splines' knots
_STIFFNESSES = np.geomspace(1, 300, 11)  # those tried for the curve
_NEARLY_BEST = 1.05  # of the best prediction's squared error: the stiffest curve within it is taken
# Per 10 cm of depth, the softer spectrum costs the measured flattened beams 3 to 6% at the tangent 0.2. It is
# mostly the filter's doing, so a beam without one is given less.
_USUAL_SOFTENING, _UNFLATTENED_SHARE = 0.045, 0.2
_SHAPE_WEIGHT, _AMOUNT_WEIGHT = 0.3, 0.01  # of the priors on the softening's shape and on its amount
_TELLING_DEPTHS_CM = 4.0  # scans that span this much show the amount
_FOLDS = 5


def inner_profiles(profiles: Sequence[Profile], sad_cm: float, dmax_cm: float) -> list[Profile]:
    """Those from about dmax on that reach well off the axis before their penumbra begins."""
    return [p for p in profiles if p.depth_cm >= 0.7 * dmax_cm and _inner_cm(p, sad_cm) > 1 and not p.leaves]


def fit_in_air_ratio(model: BeamModel, profiles: Sequence[Profile]) -> Head:
    """The head with the off-centre ratio that the profiles have when they are carried back to depth 0."""
    for _ in range(2):  # the ratio shapes the scatter too

        def without_ratio(profile: Profile, position_cm: np.ndarray, model: BeamModel = model) -> np.ndarray:
            ratio = np.interp(_tangent(profile, position_cm), TABLE_TANGENTS, model.head.off_centre_ratio)
            return profile_dose(model, profile, position_cm) / ratio

        table = fit_off_axis(model, profiles, without_ratio, keeps_falling=model.energy.fff)
        model = replace(model, head=replace(model.head, off_centre_ratio=table[:, 0]))
    return model.head


def fit_off_axis(
    model: BeamModel,
    profiles: Sequence[Profile],
    computed: Callable[[Profile, np.ndarray], np.ndarray],
    *,
    stiff: bool = False,
    measured: bool = True,
    keeps_falling: bool = False,
) -> np.ndarray:
    """[TABLE_TANGENTS, OFF_AXIS_DEPTHS_CM], 1 on the axis. `computed` gives the dose at a scan's positions.

    Beyond the widest measurement the ratio levels off, or with `keeps_falling` goes on as it did. A `stiff`
    table leaves out all fine shape, for a model whose in-air ratio has that already. Curves that were not
    `measured` are not expected to soften.
    """
    if not profiles:
        return np.ones((TABLE_TANGENTS.size, OFF_AXIS_DEPTHS_CM.size))
    deepest_cm = max(profile.depth_cm for profile in profiles)
    designs, targets, tangents = [], [], []
    for profile in profiles:
        position_cm = _inner_positions_cm(profile, model)
        dose = np.maximum(folded(profile, position_cm, _SAMPLE_CM), 1e-3 * profile.dose.max())
        tangent = _tangent(profile, position_cm)
        design = _design(tangent, profile.depth_cm * np.hypot(1, tangent), deepest_cm)
        target = np.log(dose / computed(profile, position_cm))
        designs.append(design - design.mean(axis=0))  # each scan has a scale of its own
        targets.append(target - target.mean())
        tangents.append(tangent)
    design, target, tangent = map(np.concatenate, (designs, targets, tangents))

    bend, rest = _penalties(tangent.max(), keeps_falling)
    usual, prior = _usual_softening()
    amount = measured * (_UNFLATTENED_SHARE if model.energy.fff else 1)
    is_shown = measured and np.ptp([profile.depth_cm for profile in profiles]) >= _TELLING_DEPTHS_CM
    # The last unknown is how much more of the usual softening there is.
    target, design = target - amount * design @ usual, np.column_stack([design, is_shown * design @ usual])
    bend, rest = block_diag(bend, 0), block_diag(len(profiles) * rest + np.diag(prior**2), _AMOUNT_WEIGHT**2)
    stiffness = _STIFFNESSES[-3] if stiff else _cross_validated(design, target, tangent, bend, rest)
    found = np.linalg.solve(design.T @ design + stiffness**2 * bend + rest, design.T @ target)
    knots = found[:-1] + (amount + found[-1]) * usual
    pairs = np.meshgrid(TABLE_TANGENTS, OFF_AXIS_DEPTHS_CM, indexing="ij")
    table = (_design(pairs[0].ravel(), pairs[1].ravel(), deepest_cm) @ knots).reshape(pairs[0].shape)
    if keeps_falling:
        beyond = tangent.max() <= TABLE_TANGENTS
        table[beyond] = np.minimum.accumulate(table[beyond])
    return np.exp(table - table[0])


def off_axis_at(table: np.ndarray, profile: Profile, position_cm: np.ndarray) -> np.ndarray:
    tangent = _tangent(profile, position_cm)
    depth_cm = np.minimum(profile.depth_cm * np.hypot(1, tangent), OFF_AXIS_DEPTHS_CM[-1])
    return interpn((TABLE_TANGENTS, OFF_AXIS_DEPTHS_CM), table, np.column_stack([tangent, depth_cm]))


def _tangent(profile: Profile, position_cm: np.ndarray) -> np.ndarray:
    return np.minimum(np.abs(position_cm) / (profile.ssd_cm + profile.depth_cm), TABLE_TANGENTS[-1])


def _inner_cm(profile: Profile, sad_cm: float) -> float:
    return nominal_edge_cm(profile, sad_cm) - _PENUMBRA_CM * (1.5 if profile.axis == "diagonal" else 1)


def _inner_positions_cm(profile: Profile, model: BeamModel) -> np.ndarray:
    """From the axis to where the jaws' or the primary collimator's penumbra begins, or the scan ends."""
    inner_cm = _inner_cm(profile, model.sad_cm)
    position_cm = np.append(0, nearest_scanned_cm(profile, np.arange(_SAMPLE_CM, inner_cm, _SAMPLE_CM)))
    if collimator := model.head.primary_collimator:
        return position_cm[_tangent(profile, position_cm) < collimator.clear_tangent]
    return position_cm


def _splines(tangent: np.ndarray, step: float) -> np.ndarray:
    knots = step * np.arange(-3, round((TABLE_TANGENTS[-1] + TANGENT_STEP) / step + 0.5) + 4)
    return BSpline.design_matrix(tangent, knots, 3).toarray()


def _design(tangent: np.ndarray, depth_cm: np.ndarray, deepest_cm: float) -> np.ndarray:
    """[point, knot]: the curve's splines, then the surface's, once by depth and once by its square."""
    surface, depth = _splines(tangent, _SURFACE_KNOT), depth_cm[:, None] / 10
    surface -= _splines(np.zeros(1), _SURFACE_KNOT)
    square = np.minimum(depth, deepest_cm / 10) ** 2
    return np.hstack([_splines(tangent, _CURVE_KNOT), depth * surface, square * surface])


def _knot_counts() -> list[int]:
    return [_splines(np.zeros(1), step).size for step in (_CURVE_KNOT, _SURFACE_KNOT, _SURFACE_KNOT)]


def _usual_softening() -> tuple[np.ndarray, np.ndarray]:
    """[knot]: the values that the scans change, and the weight with which each is held there."""
    tangent = _SURFACE_KNOT * (np.arange(_knot_counts()[1]) - 1)
    by_depth = -_USUAL_SOFTENING * 2 * tangent**2 / (tangent**2 + 0.2**2)
    weights = np.repeat([0, _SHAPE_WEIGHT, 0], _knot_counts())
    return np.concatenate([np.zeros(_knot_counts()[0]), by_depth, 0 * by_depth]), weights


def _penalties(widest: float, keeps_falling: bool) -> tuple[np.ndarray, np.ndarray]:
    """[knot, knot]: on the curve's bend within the scans, and on all else that the scans leave open."""
    sizes = _knot_counts()
    curve, by_depth, by_square = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])

    def slopes_beyond(knots: np.ndarray, step: float) -> np.ndarray:
        return np.diff(knots, axis=0)[step * (np.arange(len(knots) - 1) - 0.5) > widest + step]

    bends = np.diff(curve, 2, axis=0)
    bend, bends_beyond = np.split(bends, [int(widest / _CURVE_KNOT) + 1])
    rest = [
        10 * bends_beyond,
        1e-4 * np.eye(sum(sizes)),
        (0 if keeps_falling else 3) * slopes_beyond(curve, _CURVE_KNOT),
        0.3 * slopes_beyond(by_depth, _SURFACE_KNOT),
        0.1 * np.diff(by_depth, 2, axis=0),
        np.diff(by_square, axis=0),
    ]
    bend, stacked = bend - bend.mean(axis=0), np.vstack(rest)  # the stiffest curve is a parabola
    return bend.T @ bend, stacked.T @ stacked


def _cross_validated(
    design: np.ndarray, target: np.ndarray, tangent: np.ndarray, bend: np.ndarray, rest: np.ndarray
) -> float:
    """The stiffness at which the curve best predicts rings that were left out.

    A ring is left out of all scans at once, since their noise along one ray may be the same.
    """
    fold, errors = (tangent / _CURVE_KNOT).astype(int) % _FOLDS, np.zeros(_STIFFNESSES.size)
    for out in (fold == n for n in range(_FOLDS)):
        normal = design[~out].T @ design[~out] + rest + _STIFFNESSES[:, None, None] ** 2 * bend
        knots = np.linalg.solve(normal, design[~out].T @ target[~out])
        errors += ((knots @ design[out].T - target[out]) ** 2).sum(axis=1)
    return float(_STIFFNESSES[errors <= _NEARLY_BEST * errors.min()].max())
