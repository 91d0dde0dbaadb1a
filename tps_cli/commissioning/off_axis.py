"""Measured over computed dose inside the largest fields, as a smooth table over tangent and depth."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from tps_cli.commissioning.curves import nominal_edge_cm, smoothed
from tps_cli.fluence.maps import linear_weights
from tps_cli.physics.head import TABLE_TANGENTS
from tps_cli.physics.measurements import Profile
from tps_cli.physics.model import OFF_AXIS_DEPTHS_CM

_KNOT_TANGENT, _KNOT_DEPTH_CM = 0.01, 5.0
_KNOTS = (36, 9)
_PENUMBRA_CM = 1.8
_SAMPLE_CM = 0.5


def widest_profiles(profiles: Sequence[Profile], sad_cm: float, dmax_cm: float) -> list[Profile]:
    """At each depth from dmax on: the largest field's diagonals, or its profiles where there are none."""

    def reach(profile: Profile) -> tuple[float, bool]:
        return round(
            nominal_edge_cm(profile, sad_cm) / (profile.ssd_cm + profile.depth_cm), 4
        ), profile.axis == "diagonal"

    usable = [
        p for p in profiles if p.depth_cm >= 0.7 * dmax_cm and nominal_edge_cm(p, sad_cm) > _PENUMBRA_CM + 1
    ]
    widest = max((reach(profile)[0] for profile in usable), default=0.0)
    return [
        profile
        for profile in usable
        if reach(profile)
        == max(reach(other) for other in usable if abs(other.depth_cm - profile.depth_cm) < 0.2)
        and reach(profile)[0] >= 0.5 * widest
    ]


def fit_off_axis(
    profiles: Sequence[Profile],
    computed: Callable[[Profile, np.ndarray], np.ndarray],
    sad_cm: float,
    *,
    keeps_falling: bool = False,
) -> np.ndarray:
    """[TABLE_TANGENTS, OFF_AXIS_DEPTHS_CM], 1 on the axis. `computed` gives the dose at a scan's positions.

    Beyond the widest measurement the ratio holds, or with `keeps_falling` goes on falling as it did.
    """
    if not profiles:
        return np.ones((TABLE_TANGENTS.size, OFF_AXIS_DEPTHS_CM.size))
    rows, targets, widest = [], [], 0.0
    for n, profile in enumerate(profiles):
        inner_cm = nominal_edge_cm(profile, sad_cm) - _PENUMBRA_CM * (
            1.5 if profile.axis == "diagonal" else 1
        )
        position_cm = _SAMPLE_CM * np.arange(-int(inner_cm / _SAMPLE_CM), int(inner_cm / _SAMPLE_CM) + 1)
        position_cm = position_cm[
            (position_cm >= profile.position_cm[0]) & (position_cm <= profile.position_cm[-1])
        ]
        measured = np.maximum(smoothed(profile.position_cm, profile.dose, position_cm, _SAMPLE_CM), 0.1)
        tangent = np.abs(position_cm) / np.float64(profile.ssd_cm + profile.depth_cm)
        design = _knot_weights(tangent, profile.depth_cm * np.hypot(1, tangent))
        own_scale = np.tile(np.arange(len(profiles)) == n, (tangent.size, 1))
        rows.append(np.hstack([design, own_scale]))
        targets.append(np.log(measured / computed(profile, position_cm)))
        widest = max(widest, tangent.max())

    design = np.vstack(rows)
    stiffness = np.pad(_roughness(), (0, len(profiles)))
    knots = np.linalg.solve(design.T @ design + stiffness, design.T @ np.concatenate(targets))

    def at(tangent: np.ndarray) -> np.ndarray:
        pairs = np.meshgrid(tangent, OFF_AXIS_DEPTHS_CM, indexing="ij")
        return (_knot_weights(pairs[0].ravel(), pairs[1].ravel()) @ knots[: -len(profiles)]).reshape(
            pairs[0].shape
        )

    table = at(np.minimum(TABLE_TANGENTS, widest))
    if keeps_falling:
        slope = np.diff(at(np.array([0.8, 1]) * widest)[:, 0]) / (0.2 * widest)
        table += np.minimum(slope, 0) * np.maximum(TABLE_TANGENTS - widest, 0)[:, None]
    return np.exp(table - table[0])


def _knot_weights(tangent: np.ndarray, depth_cm: np.ndarray) -> np.ndarray:
    outward = linear_weights(tangent, 0, _KNOT_TANGENT, _KNOTS[0])
    downward = linear_weights(depth_cm, 0, _KNOT_DEPTH_CM, _KNOTS[1])
    return (outward[:, :, None] * downward[:, None]).reshape(tangent.size, -1).astype(float)


@cache
def _roughness() -> np.ndarray:
    """The filter may shape the fluence finely; its softening changes slowly with both angle and depth."""
    outward, downward = np.eye(_KNOTS[0]), np.eye(_KNOTS[1])
    bend, slope = (np.diff(outward, order, axis=0) for order in (2, 1))
    penalties = np.vstack(
        [
            100 * np.kron(outward[:1], downward),
            0.25 * np.kron(bend, downward),
            0.01 * np.kron(slope, downward),
            5 * np.kron(bend, np.diff(downward, axis=0)),
            0.7 * np.kron(outward, np.diff(downward, 2, axis=0)),
            0.03 * np.kron(outward, np.diff(downward, axis=0)),
        ]
    )
    return penalties.T @ penalties
