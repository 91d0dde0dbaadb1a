"""Every beamlet's fluence for 1 MU, as a product of a profile along x and one along y.

It has the source's blur and the off-centre ratio. Sc, head scatter and leakage depend on the final
aperture, and are left out.
"""

from dataclasses import dataclass

import numpy as np

from tps_cli.core.plane import Plane, covered_share
from tps_cli.fluence.head import PIXEL_CM
from tps_cli.fluence.maps import gaussian_weights, interpolation_weights, tangents
from tps_cli.physics.model import BeamModel

_NEGLIGIBLE = 1e-5


@dataclass(frozen=True, eq=False)
class Profiles:
    """Along one axis. The beamlets of a column, or of a row, share a profile."""

    centres_cm: np.ndarray
    pixel_cm: float
    values: np.ndarray  # [profile, pixel]
    of_beamlet: np.ndarray

    @classmethod
    def of(cls, edges_cm: np.ndarray, sigma_cm: float, pixel_cm: float, offset_cm: float) -> "Profiles":
        spans_cm, of_beamlet = np.unique(edges_cm, axis=0, return_inverse=True)
        reach = int(4 * sigma_cm / pixel_cm) + 1
        first, last = np.rint((np.array([spans_cm.min(), spans_cm.max()]) - offset_cm) / pixel_cm)
        centres_cm = offset_cm + pixel_cm * np.arange(first - reach, last + reach + 1)
        opening = covered_share(centres_cm, pixel_cm, spans_cm[:, :1], spans_cm[:, 1:])
        blurred = opening @ gaussian_weights(centres_cm, centres_cm, pixel_cm, sigma_cm).T
        return cls(centres_cm, pixel_cm, blurred, of_beamlet.ravel())

    def means(self, rays_cm: np.ndarray, pitch_cm: float) -> np.ndarray:
        """[beamlet, ray]: the mean over each ray's cell."""
        low_cm = self.centres_cm[:, None] - self.pixel_cm / 2
        means = self.values @ covered_share(rays_cm, pitch_cm, low_cm, low_cm + self.pixel_cm)
        return np.where(means > _NEGLIGIBLE, means, 0).astype(np.float32)[self.of_beamlet]

    def spread(self, rays_cm: np.ndarray, sigmas_cm: np.ndarray) -> np.ndarray:
        """[beamlet, term, ray]: convolved with the contamination's wide Gaussians."""
        weights = gaussian_weights(rays_cm, self.centres_cm, self.pixel_cm, sigmas_cm)
        return np.einsum("pi,tri->ptr", self.values, weights).astype(np.float32)[self.of_beamlet]


@dataclass(frozen=True, eq=False)
class RayFluences:
    """On one plane of rays."""

    across: np.ndarray  # [beamlet, column]
    along: np.ndarray  # [beamlet, row]
    off_centre: np.ndarray  # [row, column]

    @property
    def total(self) -> np.ndarray:
        """[row, column]: of all the beamlets, without the off-centre ratio."""
        return self.along.T @ self.across

    def sharpened(self, rays: Plane, blur: float) -> "RayFluences":
        along, across = interpolation_weights(rays, rays, blur)
        return RayFluences(self.across @ across.T, self.along @ along.T, self.off_centre)

    def within(self, beamlet: int, rows: slice, columns: slice) -> np.ndarray:
        return (
            self.along[beamlet, rows, None] * self.across[beamlet, columns] * self.off_centre[rows, columns]
        )


@dataclass(frozen=True, eq=False)
class BeamletFluences:
    x: Profiles
    y: Profiles
    model: BeamModel

    @classmethod
    def of(cls, edges_cm: np.ndarray, model: BeamModel, aligned_to: Plane | None) -> "BeamletFluences":
        """Drawn on the pixels of a broad beam's map, or on pixels that fill the cells of `aligned_to`."""
        profiles = []
        for axis, sigma_cm in enumerate(model.head.source_sigma_cm):
            pixels = (
                (aligned_to.pixel_cm[axis] / 5, aligned_to.origin_cm[axis]) if aligned_to else (PIXEL_CM, 0)
            )
            profiles.append(Profiles.of(edges_cm[:, 2 * axis : 2 * axis + 2], sigma_cm, *pixels))
        return cls(profiles[0], profiles[1], model)

    def on(self, rays: Plane) -> RayFluences:
        ratio = self.model.head.ratio_at(tangents(rays, self.model.sad_cm))
        across, along = self.x.means(rays.x_cm, rays.pixel_cm[0]), self.y.means(rays.y_cm, rays.pixel_cm[1])
        return RayFluences(across, along, ratio.astype(np.float32))
