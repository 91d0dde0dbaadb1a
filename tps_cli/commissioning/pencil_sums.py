"""The dose of any fluence at a few points in water, by the pencil kernel and without a grid.

The fits of wedges and cones ask for it hundreds of times, with the same points and another fluence.
"""

import numpy as np
from scipy.ndimage import map_coordinates

from tps_cli.core.plane import Plane
from tps_cli.fluence.maps import Fluence, gaussian_weights
from tps_cli.physics.attenuation import TABLE_DEPTHS_CM
from tps_cli.physics.model import BeamModel
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM


class PencilSum:
    """It leaves out the calibration and the off-axis correction. Points should lie at the plane's pixels."""

    def __init__(
        self,
        model: BeamModel,
        plane: Plane,
        rays_cm: np.ndarray,
        depth_cm: np.ndarray,
        distance_cm: np.ndarray,
        detector_cm: float = 0.0,
    ) -> None:
        """`rays_cm` is [point, x or y] at the isocentre plane, and `distance_cm` from the source.

        The detector averages over its width along x.
        """
        scale, self._plane = model.sad_cm / distance_cm, plane
        self._pixels = ((rays_cm - plane.origin_cm) / plane.pixel_cm).T[::-1]
        self._weights = scale**2 * np.array(
            [np.interp(depth_cm, TABLE_DEPTHS_CM, w) for w in model.pencil_gy]
        )
        self._terms = model.hardening_response.relative_terms(depth_cm)

        def shares(axis: int, centres_cm: np.ndarray, blur_cm2: float) -> np.ndarray:
            """[term, point, pixel]."""
            sigmas_cm = np.outer(scale, np.sqrt(PENCIL_SIGMAS_CM**2 + blur_cm2))
            pairs = zip(rays_cm[:, axis, None], sigmas_cm, strict=True)
            return np.hstack([gaussian_weights(at, centres_cm, plane.pixel_cm[axis], cm) for at, cm in pairs])

        self._across, self._along = shares(0, plane.x_cm, detector_cm**2 / 12), shares(1, plane.y_cm, 0)

    def __call__(self, fluence: Fluence) -> np.ndarray:
        rows = self._along.reshape(-1, self._along.shape[-1]) @ fluence.on(self._plane).values
        blurred = np.einsum("tpx,tpx->tp", rows.reshape(self._across.shape), self._across, dtype=float)
        hardening = map_coordinates(fluence.hardening_on(self._plane), self._pixels, order=1, mode="nearest")
        gain = np.exp(hardening * (self._terms[0] + hardening * self._terms[1]))
        return gain * (self._weights * blurred).sum(axis=0)
