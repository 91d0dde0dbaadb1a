"""A made-up linac with a known truth, scanned by a plain sum over its fluence.

It shares only the Monte Carlo pencil kernel with the product. Its head scatter, contamination and Sc have
other forms than those that commissioning fits.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr

from tps_cli.core.energy import Energy
from tps_cli.physics.measurements import Calibration, DepthDose, Measurements, OutputFactor, Profile
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM, monte_carlo_pencil
from tps_cli.physics.spectrum import AliRogers

SSD_CM, CHAMBER_CM, PIXEL_CM = 90.0, 0.6, 0.125
GRID_CM = PIXEL_CM * np.arange(-240, 241)
SOURCE_SIGMA_CM = (0.15, 0.19)
EDGE_OFFSET_CM, TRANSMISSION = 0.05, 0.004


@dataclass(frozen=True)
class SyntheticLinac:
    """Unflattened: peaked, and softer off the axis."""

    energy = Energy(6, fff=True)
    shape = AliRogers(5.9, 1.0, 2.8, -1.25, 0.01)
    rim_cm: float = 100.0  # the primary collimator's radius at the isocentre

    @cached_property
    def _pencil(self):
        return monte_carlo_pencil(self.shape.spectrum())

    @staticmethod
    def off_centre_ratio(radius_cm):
        return 1 / (1 + (radius_cm / 19.0) ** 1.7)

    @staticmethod
    def sc(x_cm, y_cm):
        """Y weighs more than X: the collimator exchange effect."""
        return 1 + 0.022 * np.log(2.6 * x_cm * y_cm / (1.6 * x_cm + y_cm) / 10)

    @cache  # noqa: B019
    def fluence(self, x_cm, y_cm):
        across, along = (
            ndtr((side / 2 + EDGE_OFFSET_CM - GRID_CM) / sigma)
            - ndtr((-side / 2 - EDGE_OFFSET_CM - GRID_CM) / sigma)
            for side, sigma in zip((x_cm, y_cm), SOURCE_SIGMA_CM, strict=True)
        )
        opening, radius_cm = np.outer(along, across), np.hypot(GRID_CM, GRID_CM[:, None])
        halo = np.exp(-radius_cm / 3)
        opening /= 1 + np.exp(np.minimum((radius_cm - self.rim_cm) / 0.3, 50))
        total = self.off_centre_ratio(radius_cm) * np.maximum(opening, TRANSMISSION)
        total += 0.05 * fftconvolve(opening, halo / halo.sum(), "same")
        return total * self.sc(x_cm, y_cm) / total[GRID_CM.size // 2, GRID_CM.size // 2]

    def dose(self, field_cm, x_cm, y_cm, depth_cm):
        """In arbitrary units, at points of one depth."""
        scale = 100 / (SSD_CM + depth_cm)
        x_cm, y_cm = scale * np.atleast_1d(x_cm), scale * np.atleast_1d(y_cm)
        edges_cm, total = np.append(GRID_CM, GRID_CM[-1] + PIXEL_CM) - PIXEL_CM / 2, 0
        for sigma_cm, weight in zip(
            scale * PENCIL_SIGMAS_CM, self._pencil[:, round(10 * depth_cm)], strict=True
        ):
            across, along = (np.diff(ndtr((edges_cm - at[:, None]) / sigma_cm)) for at in (x_cm, y_cm))
            total = total + weight * ((along @ self.fluence(*field_cm)) * across).sum(axis=1)
        softening = np.exp(-depth_cm * 6e-5 * np.hypot(x_cm, y_cm))
        electrons = 1 + (0.1 + 0.012 * np.sqrt(np.prod(field_cm))) * np.exp(-depth_cm / 0.45)
        return scale**2 * total * softening * electrons

    def depth_dose(self, side_cm, random):
        depth_cm = np.concatenate([np.arange(0.1, 3, 0.1), np.arange(3, 30.1, 0.5)])
        dose = np.concatenate([self.dose((side_cm, side_cm), 0, 0, depth) for depth in depth_cm])
        return DepthDose((side_cm, side_cm), SSD_CM, depth_cm, dose * random.normal(1, 0.001, dose.size))

    def profile(self, side_cm, axis, depth_cm, random, off_centre_cm=0.08):
        x, y = {"x": (1, 0), "y": (0, 1), "diagonal": (np.sqrt(0.5),) * 2}[axis]
        reach = int((side_cm / 2 / max(x, y) * (SSD_CM + depth_cm) / 100 + 4) * 10)
        position_cm = np.arange(-reach, reach + 1) / 10
        dose = self.dose((side_cm, side_cm), x * position_cm, y * position_cm, depth_cm)
        dose = np.convolve(dose, np.array([0.5, 1, 1, 1, 1, 1, 0.5]) / 6, "valid")  # the chamber
        dose *= random.normal(1, 0.001, dose.size)
        return Profile(
            (side_cm, side_cm), SSD_CM, depth_cm, axis, position_cm[3:-3] + off_centre_cm, dose, CHAMBER_CM
        )

    def output_factor(self, x_cm, y_cm):
        factor = self.dose((x_cm, y_cm), 0, 0, 10) / self.dose((10, 10), 0, 0, 10)
        return OutputFactor((x_cm, y_cm), SSD_CM, 10.0, float(factor[0]))

    def measurements(self, sides_cm=(4.0, 10.0, 20.0, 36.0), rectangles=()):
        random = np.random.default_rng(1)
        scans = [(side, axis) for side in sides_cm for axis in "xy"] + [(max(sides_cm), "diagonal")]
        return Measurements(
            self.energy,
            100.0,
            Calibration(10, SSD_CM, 10, 0.78),
            tuple(self.depth_dose(side, random) for side in sides_cm),
            tuple(self.profile(side, axis, depth, random) for side, axis in scans for depth in (5.0, 20.0)),
            tuple(
                self.output_factor(*field) for field in [*((side, side) for side in sides_cm), *rectangles]
            ),
        )
