"""The head's parameters, fitted to the profiles and output factors.

A rectangle convolved with Gaussians has a closed form, so the source, the extra-focal source, the pencil
kernel and the scanning chamber enter without a grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import interpn
from scipy.optimize import least_squares
from scipy.special import ndtr

from tps_cli.commissioning.curves import nominal_edge_cm, profile_points_cm, smoothed
from tps_cli.commissioning.off_axis import fit_off_axis
from tps_cli.core.plane import Plane
from tps_cli.fluence.maps import gaussian_weights, tangents
from tps_cli.physics.attenuation import DEPTH_STEP_CM
from tps_cli.physics.head import EXTRA_FOCAL_SIGMAS_CM, TABLE_TANGENTS, Head
from tps_cli.physics.measurements import FieldSize, OutputFactor, Profile
from tps_cli.physics.model import OFF_AXIS_DEPTHS_CM, BeamModel
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM

TYPICAL_HEAD = Head(
    source_sigma_cm=np.full(2, 0.08),
    jaw_transmission=0.003,
    extra_focal_weights=np.array([0.01, 0.03, 0.03]),
    extra_focal_spreads=np.array([1, 1.2, 1.2]),
)

# Source variance along x and y, jaw transmission, the extra-focal weights, and the wide ones' spread less 1.
_TYPICAL = np.array(
    [*TYPICAL_HEAD.source_sigma_cm**2, TYPICAL_HEAD.jaw_transmission, *TYPICAL_HEAD.extra_focal_weights, 0.2]
)
_PRIOR_SPREAD = np.array([0.03, 0.03, 0.001, 0.03, 0.03, 0.03, 0.1])
_HIGHEST = np.array([0.09, 0.09, 0.02, 0.2, 0.2, 0.2, 0.5])
_SHARED = _TYPICAL.size  # the edge offsets follow these

# A matrix blurs by a third of its spacing squared. That of a fine one is kept out of the source.
MATRIX_CM2 = 0.18**2 / 3
_MAX_OFFSET_CM = 0.4


@dataclass(frozen=True, eq=False)
class _Points:
    """Points in open fields, with lengths projected to the isocentre plane."""

    half_cm: np.ndarray  # [point, x or y]: half the field
    position_cm: np.ndarray  # [point, x or y]
    variance_cm2: np.ndarray  # [point, x or y, term]: of the pencil's Gaussians, the chamber and the matrix
    weights: np.ndarray  # [point, term]: the pencil's
    ratios: np.ndarray  # [point, term]: the mean off-centre ratio that each term sees

    @classmethod
    def at(
        cls,
        model: BeamModel,
        scan: Profile | OutputFactor,
        x_cm: np.ndarray,
        y_cm: np.ndarray,
        chamber_cm2: np.ndarray,
    ) -> "_Points":
        scale = model.sad_cm / (scan.ssd_cm + scan.depth_cm)
        position_cm, half_cm = scale * np.column_stack([x_cm, y_cm]), np.divide(scan.field_cm, 2)
        variance_cm2 = scale**2 * (PENCIL_SIGMAS_CM**2 + chamber_cm2[:, None] + MATRIX_CM2)

        plane = Plane.covering(-half_cm[0], half_cm[0], -half_cm[1], half_cm[1], 0.5)
        ratio = model.head.ratio_at(tangents(plane, model.sad_cm))
        sigma_cm, within_cm = (
            np.maximum(scale * PENCIL_SIGMAS_CM, 0.35),
            np.clip(position_cm, -half_cm, half_cm),
        )
        across = gaussian_weights(within_cm[:, 0], plane.x_cm, 0.5, sigma_cm)
        along = gaussian_weights(within_cm[:, 1], plane.y_cm, 0.5, sigma_cm)
        seen = ((along @ ratio) * across).sum(axis=-1) / along.sum(axis=-1) / across.sum(axis=-1)
        weights = model.pencil_gy[:, round(scan.depth_cm / DEPTH_STEP_CM)]
        half_cm, variance_cm2, weights = (
            np.repeat([same], x_cm.size, axis=0) for same in (half_cm, variance_cm2, weights)
        )
        return cls(half_cm, position_cm, variance_cm2, weights, seen.T)

    @classmethod
    def along(
        cls, model: BeamModel, profile: Profile, position_cm: np.ndarray, detector_cm: float
    ) -> "_Points":
        chamber_cm2 = np.square(profile_points_cm(profile, np.array(detector_cm))) / 12
        return cls.at(model, profile, *profile_points_cm(profile, position_cm), chamber_cm2)

    @classmethod
    def joined(cls, parts: Sequence["_Points"]) -> "_Points":
        return cls(
            *(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True))
        )

    def dose(self, head: Head, offset_cm: np.ndarray | float = 0.0) -> np.ndarray:
        spreads, extra_cm = np.append(1, head.extra_focal_spreads), np.tile(EXTRA_FOCAL_SIGMAS_CM, (2, 1))
        sources_cm = spreads * np.column_stack([head.source_sigma_cm, extra_cm])
        sigma_cm = np.sqrt(self.variance_cm2[..., None] + sources_cm[:, None] ** 2)
        half_cm = spreads * (self.half_cm + offset_cm)[..., None, None]
        position_cm = self.position_cm[..., None, None]
        opening = (ndtr((half_cm - position_cm) / sigma_cm) - ndtr((-half_cm - position_cm) / sigma_cm)).prod(
            axis=1
        )
        opening *= 1 - head.jaw_transmission
        direct = self.ratios * (head.jaw_transmission + opening[..., 0])
        return (self.weights * (direct + opening[..., 1:] @ head.extra_focal_weights)).sum(axis=1)


def fit_off_centre_ratio(
    model: BeamModel, widest: Sequence[Profile], detector_cm: float, *, measured_in_air: bool
) -> tuple[Head, np.ndarray]:
    """The head with its in-air ratio, which is the profiles' at depth 0, and what depth then adds to that."""

    def computed(profile: Profile, position_cm: np.ndarray) -> np.ndarray:
        offset_cm = np.array(model.head.edge_offset_cm(profile.field_cm))
        return _Points.along(model, profile, position_cm, detector_cm).dose(model.head, offset_cm)

    for _ in range(0 if measured_in_air else 3):
        ratio = fit_off_axis(widest, computed, model.sad_cm, keeps_falling=model.energy.fff)[:, 0]
        model = replace(model, head=replace(model.head, off_centre_ratio=model.head.off_centre_ratio * ratio))
    return model.head, fit_off_axis(widest, computed, model.sad_cm)


def fit_edges_and_tails(
    model: BeamModel,
    profiles: Sequence[Profile],
    factors: Sequence[OutputFactor],
    off_axis: np.ndarray,
    detector_cm: float,
) -> Head:
    """The source's size, the jaws' transmission and edge offsets, and the extra-focal source."""
    profiles = [profile for profile in profiles if profile.axis != "diagonal"]
    profiles = [
        profile for profile in profiles if 4.5 <= profile.depth_cm <= 25
    ] or profiles  # uncontaminated
    edges = sorted({_edge(profile) for profile in profiles})
    curves = [_profile_data(model, profile, off_axis, detector_cm) for profile in profiles]
    owners = [edges.index(_edge(profile)) for profile in profiles]
    for curve in _output_data(model, factors):
        curves.append(curve)
        owners.append(len(edges))
    if not curves:
        return model.head

    points = _Points.joined([curve[0] for curve in curves])
    measured, tolerance = (np.concatenate([curve[n] for curve in curves]) for n in (1, 2))
    sizes = [curve[1].size for curve in curves]
    reference, owner = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes), np.repeat(owners, sizes)
    scanned = [any(edge[0] == axis for edge in edges) for axis in (0, 1)]

    def head_of(values: np.ndarray) -> Head:
        variance_cm2 = values[:2] if all(scanned) else np.full(2, values[int(scanned[1])])
        return replace(
            model.head,
            source_sigma_cm=np.sqrt(variance_cm2),
            jaw_transmission=float(values[2]),
            extra_focal_weights=values[3:6],
            extra_focal_spreads=1 + values[6] * np.array([0, 1, 1]),
        )

    def residuals(values: np.ndarray) -> np.ndarray:
        dose = points.dose(head_of(values), np.append(values[_SHARED:], 0)[owner, None])
        prior = np.append((values[:_SHARED] - _TYPICAL) / _PRIOR_SPREAD, values[_SHARED:] / 0.2)
        return np.append((100 * dose / dose[reference] - measured) / tolerance, prior)

    depends = np.column_stack([np.ones((owner.size, _SHARED), bool), owner[:, None] == np.arange(len(edges))])
    reach_cm = np.full(len(edges), _MAX_OFFSET_CM)
    best = least_squares(
        residuals,
        np.append(_TYPICAL, 0 * reach_cm),
        bounds=(np.append(np.zeros(_SHARED), -reach_cm), np.append(_HIGHEST, reach_cm)),
        x_scale=np.append(_PRIOR_SPREAD, reach_cm / 4),
        jac_sparsity=np.vstack([depends, np.eye(depends.shape[1], dtype=bool)]),
        loss="soft_l1",
        ftol=1e-4,
    ).x
    return _with_offsets(head_of(best), edges, best[_SHARED:])


def _edge(profile: Profile) -> tuple[int, float]:
    """The jaw pair and the side whose edge a scan crosses."""
    axis = "xy".index(profile.axis)
    return axis, profile.field_cm[axis]


def _with_offsets(head: Head, edges: Sequence[tuple[int, float]], offsets_cm: np.ndarray) -> Head:
    """A jaw pair that was not scanned takes the other's offsets."""
    if not edges:
        return head
    axes, sides_cm = np.array(edges).T
    scanned = [axes == axis if (axes == axis).any() else axes != axis for axis in (0, 1)]
    table = [np.interp(np.unique(sides_cm), sides_cm[own], offsets_cm[own]) for own in scanned]
    return replace(head, edge_sides_cm=np.unique(sides_cm), edge_offsets_cm=np.array(table))


def _profile_data(
    model: BeamModel, profile: Profile, off_axis: np.ndarray, detector_cm: float
) -> tuple[_Points, np.ndarray, np.ndarray]:
    """Points from the axis outward, their doses (both halves averaged), and the error that counts as 1."""
    edge_cm = nominal_edge_cm(profile, model.sad_cm)
    beyond_cm = np.concatenate(
        [[-3, -2, -1.5, -1, -0.75], np.arange(-0.5, 0.51, 0.125), [0.75, 1, 1.5, 2, 2.5, 3, 4, 6, 9]]
    )
    position_cm = np.append(0, (edge_cm + beyond_cm)[edge_cm + beyond_cm > 0])
    position_cm = position_cm[position_cm <= np.abs(profile.position_cm).max()]
    reach_cm = np.clip(0.4 * np.abs(position_cm - edge_cm), 0.12, 1.0)
    halves = np.array(
        [smoothed(profile.position_cm, profile.dose, way * position_cm, reach_cm) for way in (-1, 1)]
    )
    scanned = np.array([position_cm <= abs(end) for end in profile.position_cm[[0, -1]]])
    measured = np.average(halves, axis=0, weights=scanned)

    tangent = np.minimum(position_cm / (profile.ssd_cm + profile.depth_cm), TABLE_TANGENTS[-1])
    depth_cm = np.full_like(tangent, min(profile.depth_cm, OFF_AXIS_DEPTHS_CM[-1]))
    measured /= interpn((TABLE_TANGENTS, OFF_AXIS_DEPTHS_CM), off_axis, np.column_stack([tangent, depth_cm]))
    tolerance = np.interp(position_cm - edge_cm, [-1, -0.3, 0.3, 1.5], [0.7, 2.5, 2.5, 0.5])
    return _Points.along(model, profile, position_cm, detector_cm), 100 * measured / measured[0], tolerance


def _output_data(
    model: BeamModel, factors: Sequence[OutputFactor]
) -> list[tuple[_Points, np.ndarray, np.ndarray]]:
    """Each setup's squares as one curve, that nearest 10x10 first. They show how wide head scatter is."""

    def usable(field_cm: FieldSize) -> bool:
        return field_cm[0] == field_cm[1] >= 3

    curves, axis = [], np.zeros(1)
    for setup in {(factor.ssd_cm, factor.depth_cm) for factor in factors}:
        squares = [f for f in factors if (f.ssd_cm, f.depth_cm) == setup and usable(f.field_cm)]
        if squares := sorted(squares, key=lambda factor: abs(factor.field_cm[0] - 10)):
            points = _Points.joined(
                [_Points.at(model, factor, axis, axis, np.zeros(2)) for factor in squares]
            )
            measured = np.array([100 * factor.factor / squares[0].factor for factor in squares])
            curves.append((points, measured, np.full(measured.size, 0.7)))
    return curves
