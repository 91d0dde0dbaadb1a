"""The dose in open rectangles without a grid, for fits that ask for it thousands of times.

A rectangle convolved with Gaussians has a closed form. The source, the extra-focal source, the pencil
kernel and the scanning detector all enter as Gaussians.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from tps_cli.commissioning.curves import profile_points_cm
from tps_cli.core.plane import Plane
from tps_cli.fluence.maps import gaussian_weights, tangents
from tps_cli.physics.attenuation import DEPTH_STEP_CM
from tps_cli.physics.head import EXTRA_FOCAL_SIGMAS_CM, Head
from tps_cli.physics.measurements import OutputFactor, Profile
from tps_cli.physics.model import BeamModel
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM

_RATIO_PIXEL_CM = 0.5


@dataclass(frozen=True, eq=False)
class Points:
    """Points in open fields, with lengths projected to the isocentre plane."""

    half_cm: np.ndarray  # [point, x or y]: half the field
    position_cm: np.ndarray  # [point, x or y]
    scale: np.ndarray  # [point]: from the point's plane to the isocentre's
    direction: np.ndarray  # [point, x or y]: the scan's, along which its detector blurs
    weights: np.ndarray  # [point, term]: the pencil's
    ratios: np.ndarray  # [point, term]: the mean in-air ratio that each term sees

    @classmethod
    def along(cls, model: BeamModel, scan: Profile | OutputFactor, position_cm: np.ndarray) -> "Points":
        """Positions along a profile. An output factor has only the position 0."""
        direction = scan_direction(scan)
        scale, half_cm = model.sad_cm / (scan.ssd_cm + scan.depth_cm), np.divide(scan.field_cm, 2)
        position_cm = scale * np.outer(position_cm, direction)
        weights = model.pencil_gy[:, round(scan.depth_cm / DEPTH_STEP_CM)]
        ratios = _ratios_seen(model, half_cm, position_cm, scale * PENCIL_SIGMAS_CM)
        half_cm, scales, direction, weights = (
            np.repeat([same], len(position_cm), axis=0) for same in (half_cm, scale, direction, weights)
        )
        return cls(half_cm, position_cm, scales, direction, weights, ratios)

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def dose(
        self, head: Head, offset_cm: np.ndarray | float = 0.0, detector_cm2: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Without the inverse square. `detector_cm2` is the variance of the detector's blur."""
        blur_cm2 = self.direction**2 * np.reshape(detector_cm2, (-1, 1))
        variance_cm2 = self.scale[:, None, None] ** 2 * (PENCIL_SIGMAS_CM**2 + blur_cm2[..., None])
        spreads = np.insert(head.spreads, 0, 1, axis=1)
        sources_cm = spreads * np.insert(np.tile(EXTRA_FOCAL_SIGMAS_CM, (2, 1)), 0, head.source_sigma_cm, 1)
        sigma_cm = np.sqrt(variance_cm2[..., None] + sources_cm[:, None] ** 2)
        half_cm = spreads[:, None] * (self.half_cm + offset_cm)[..., None, None]
        position_cm = self.position_cm[..., None, None]
        sides = ndtr((half_cm - position_cm) / sigma_cm) - ndtr((-half_cm - position_cm) / sigma_cm)
        opening = (1 - head.jaw_transmission) * sides[:, 0] * sides[:, 1]
        direct = self.ratios * (head.jaw_transmission + opening[..., 0])
        return (self.weights * (direct + opening[..., 1:] @ head.extra_focal_weights)).sum(axis=1)


def scan_direction(scan: Profile | OutputFactor) -> np.ndarray:
    return np.array(profile_points_cm(scan, np.array(1.0)) if isinstance(scan, Profile) else (0.0, 0.0))


def detector_variance_cm2(width_cm: float | None) -> float:
    """A detector averages evenly over its width."""
    return (width_cm or 0.0) ** 2 / 12


def profile_dose(model: BeamModel, profile: Profile, position_cm: np.ndarray) -> np.ndarray:
    """What the scan's detector reads at those positions, on any scale."""
    offset_cm = np.array(model.head.edge_offset_cm(profile.field_cm))
    points = Points.along(model, profile, position_cm)
    return points.dose(model.head, offset_cm, detector_variance_cm2(profile.detector_cm))


def _ratios_seen(
    model: BeamModel, half_cm: np.ndarray, position_cm: np.ndarray, sigma_cm: np.ndarray
) -> np.ndarray:
    """[point, term]: the in-air ratio's mean over the open field, weighted by each Gaussian."""
    plane = Plane.covering(-half_cm[0], half_cm[0], -half_cm[1], half_cm[1], _RATIO_PIXEL_CM)
    ratio = model.head.ratio_at(tangents(plane, model.sad_cm)).astype(np.float32)
    within_cm, sigma_cm = np.clip(position_cm, -half_cm, half_cm), np.maximum(sigma_cm, _RATIO_PIXEL_CM / 2)
    across = gaussian_weights(within_cm[:, 0], plane.x_cm, _RATIO_PIXEL_CM, sigma_cm)
    along = gaussian_weights(within_cm[:, 1], plane.y_cm, _RATIO_PIXEL_CM, sigma_cm)
    return (((along @ ratio) * across).sum(axis=-1) / along.sum(axis=-1) / across.sum(axis=-1)).T
