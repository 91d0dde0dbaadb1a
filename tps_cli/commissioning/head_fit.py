"""The source's size, the jaws' edges and transmission, and the extra-focal source.

They are fitted together to the edges and tails of the profiles, and to the output factors.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from tps_cli.commissioning.closed_form import Points, detector_variance_cm2
from tps_cli.commissioning.curves import folded, nearest_scanned_cm, nominal_edge_cm
from tps_cli.commissioning.off_axis import off_axis_at
from tps_cli.physics.head import Head
from tps_cli.physics.measurements import OutputFactor, Profile
from tps_cli.physics.model import BeamModel

TYPICAL_HEAD = Head(
    source_sigma_cm=np.full(2, 0.1),
    jaw_transmission=0.003,
    extra_focal_weights=np.array([0.01, 0.03, 0.03]),
    extra_focal_spreads=np.array([1.05, 1.2, 1.3]),
)

# Source variance along x and y, jaw transmission, the extra-focal weights, their spreads, and Y's over X's.
_TYPICAL = np.r_[
    TYPICAL_HEAD.source_sigma_cm**2,
    TYPICAL_HEAD.jaw_transmission,
    TYPICAL_HEAD.extra_focal_weights,
    TYPICAL_HEAD.extra_focal_spreads,
    TYPICAL_HEAD.extra_focal_aspect,
]
_PRIOR_SPREAD = np.array([0.03, 0.03, 0.001, 0.03, 0.03, 0.03, 0.05, 0.1, 0.1, 0.05])
_LOWEST = np.array([0, 0, 0, 0, 0, 0, 1, 1, 1, 0.8])
_HIGHEST = np.array([0.09, 0.09, 0.02, 0.2, 0.2, 0.2, 1.6, 1.6, 1.6, 1.4])
_SHARED = _TYPICAL.size  # each edge's own values follow these
_MAX_OFFSET_CM, _MAX_BLUR_CM2 = 0.4, 0.5
_CLEAN_DEPTHS_CM = (4.5, 25.0)  # below the contamination, and with little scatter in the penumbra
_BEYOND_EDGE_CM = np.r_[-3, -2, -1.5, -1, -0.75, np.linspace(-0.5, 0.5, 11), 0.75, 1, 1.5, 2, 2.5, 3, 4, 6, 9]


class Edge(NamedTuple):
    """A jaw pair's edge at one field size, as one detector saw it."""

    axis: int
    side_cm: float
    detector_cm: float

    @classmethod
    def of(cls, profile: Profile) -> "Edge":
        axis = "xy".index(profile.axis)
        return cls(axis, profile.field_cm[axis], profile.detector_cm or 0.0)


class _Curve(NamedTuple):
    """Doses in per cent of the first, and the error that counts as 1 in each."""

    points: Points
    measured: np.ndarray
    tolerance: np.ndarray


def fit_head(
    model: BeamModel, profiles: Sequence[Profile], factors: Sequence[OutputFactor], off_axis: np.ndarray
) -> Head:
    """`off_axis` is what depth adds to the profiles' shapes."""
    return _fit(model, profiles, factors, off_axis, own_blurs=False)[0]


def fit_edge_blurs(
    model: BeamModel, profiles: Sequence[Profile], factors: Sequence[OutputFactor], off_axis: np.ndarray
) -> tuple[Head, dict[Edge, float]]:
    """A head with a point source, and the variance in cm² by which source and detector blur each edge."""
    return _fit(model, profiles, [f for f in factors if f.field_cm[0] >= 3], off_axis, own_blurs=True)


def _fit(
    model: BeamModel,
    profiles: Sequence[Profile],
    factors: Sequence[OutputFactor],
    off_axis: np.ndarray,
    *,
    own_blurs: bool,
) -> tuple[Head, dict[Edge, float]]:
    profiles = _cleanest([profile for profile in profiles if profile.axis != "diagonal"])
    edges = sorted(set(map(Edge.of, profiles)))
    curves = [_profile_curve(model, profile, off_axis) for profile in profiles]
    curves += _output_curves(model, factors)
    if not curves:
        return model.head, {}

    points = Points.joined([curve.points for curve in curves])
    measured, tolerance = (np.concatenate([curve[n] for curve in curves]) for n in (1, 2))
    sizes = [curve.measured.size for curve in curves]
    owners = [edges.index(Edge.of(profile)) for profile in profiles]
    owner = np.repeat(owners + [len(edges)] * (len(curves) - len(owners)), sizes)
    reference = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)
    stated_cm2 = np.array([detector_variance_cm2(edge.detector_cm) for edge in edges])
    scanned = [any(edge.axis == axis for edge in edges) for axis in (0, 1)]

    def head_of(values: np.ndarray) -> Head:
        variance_cm2 = values[:2] if all(scanned) else np.full(2, values[int(scanned[1])])
        return replace(
            model.head,
            source_sigma_cm=np.sqrt(variance_cm2) * (not own_blurs),
            jaw_transmission=float(values[2]),
            extra_focal_weights=values[3:6],
            extra_focal_spreads=values[6:9],
            extra_focal_aspect=float(values[9]) if all(scanned) else 1.0,
        )

    def of_edges(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets_cm, blurs_cm2 = np.split(values[_SHARED:], [len(edges)])
        return offsets_cm, blurs_cm2 if own_blurs else stated_cm2

    # Rows: the start, the prior's spread, and the lowest and highest values.
    own = [(0, 0.2, -_MAX_OFFSET_CM, _MAX_OFFSET_CM)] + own_blurs * [(0.03, 0.3, 0, _MAX_BLUR_CM2)]
    shared = [_TYPICAL, _PRIOR_SPREAD, _LOWEST, _HIGHEST]
    start, spread, lowest, highest = np.hstack([shared, np.repeat(own, len(edges), axis=0).T])

    def residuals(values: np.ndarray) -> np.ndarray:
        offset_cm, blur_cm2 = (np.append(each, 0)[owner] for each in of_edges(values))
        dose = points.dose(head_of(values), offset_cm[:, None], blur_cm2)
        return np.append((100 * dose / dose[reference] - measured) / tolerance, (values - start) / spread)

    of_own = np.tile(owner[:, None] == np.arange(len(edges)), len(own))
    depends = np.vstack([np.hstack([np.ones((owner.size, _SHARED), bool), of_own]), np.eye(start.size)])
    options = {"x_scale": spread, "jac_sparsity": depends, "loss": "soft_l1", "ftol": 1e-4}
    best = least_squares(residuals, start, bounds=(lowest, highest), **options).x
    offsets_cm, blurs_cm2 = of_edges(best)
    return _with_offsets(head_of(best), edges, offsets_cm), dict(zip(edges, blurs_cm2.tolist(), strict=True))


def _cleanest(profiles: Sequence[Profile]) -> list[Profile]:
    """Each edge's scans at clean depths, or all of them where it has none there."""
    clean = [p for p in profiles if _CLEAN_DEPTHS_CM[0] <= p.depth_cm <= _CLEAN_DEPTHS_CM[1]]
    covered = set(map(Edge.of, clean))
    return clean + [profile for profile in profiles if Edge.of(profile) not in covered]


def _with_offsets(head: Head, edges: Sequence[Edge], offsets_cm: np.ndarray) -> Head:
    """A jaw pair that was not scanned takes the other's offsets."""
    if not edges:
        return head
    axes, sides_cm, _ = np.array(edges).T
    scanned = [axes == axis if (axes == axis).any() else axes != axis for axis in (0, 1)]
    table = [np.interp(np.unique(sides_cm), sides_cm[own], offsets_cm[own]) for own in scanned]
    return replace(head, edge_sides_cm=np.unique(sides_cm), edge_offsets_cm=np.array(table))


def edge_samples(profile: Profile, sad_cm: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions from the axis outward, the scan's doses there, and the error in per cent that counts as 1."""
    edge_cm = nominal_edge_cm(profile, sad_cm)
    position_cm = np.append(0, nearest_scanned_cm(profile, edge_cm + _BEYOND_EDGE_CM))
    measured = folded(profile, position_cm, np.clip(0.4 * np.abs(position_cm - edge_cm), 0.12, 1.0))
    return (
        position_cm,
        measured,
        np.interp(position_cm - edge_cm, [-0.8, -0.3, 0, 0.3, 1.5], [0.5, 2, 1, 2, 0.5]),
    )


def _profile_curve(model: BeamModel, profile: Profile, off_axis: np.ndarray) -> _Curve:
    position_cm, measured, tolerance = edge_samples(profile, model.sad_cm)
    measured /= off_axis_at(off_axis, profile, position_cm)
    return _Curve(Points.along(model, profile, position_cm), 100 * measured / measured[0], tolerance)


def _output_curves(model: BeamModel, factors: Sequence[OutputFactor]) -> list[_Curve]:
    """Each setup's squares as one curve, that nearest 10x10 first.

    They show how wide head scatter is, and the smallest how much of the source the jaws hide. Those hang
    on a tenth of a millimetre in the jaws' position, so they count for less.
    """
    curves, squares = [], [factor for factor in factors if factor.field_cm[0] == factor.field_cm[1]]
    for setup in sorted({(factor.ssd_cm, factor.depth_cm) for factor in squares}):
        alike = [factor for factor in squares if (factor.ssd_cm, factor.depth_cm) == setup]
        alike.sort(key=lambda factor: abs(factor.field_cm[0] - 10))
        points = Points.joined([Points.along(model, factor, np.zeros(1)) for factor in alike])
        sides_cm, measured = np.array([(factor.field_cm[0], factor.factor) for factor in alike]).T
        curves.append(_Curve(points, 100 * measured / measured[0], np.maximum(0.7, 1.5 / sides_cm)))
    return curves
