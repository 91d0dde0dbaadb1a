"""What matter in the beam does to its spectrum, as one number for each ray.

A ray's hardening is the logarithm of the factor by which its photons' energies are raised. Its fluence is
counted by the dose that it gives 10 cm deep, so hardening changes only how the dose falls with depth.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tps_cli.physics.attenuation import DEPTH_STEP_CM, TABLE_DEPTHS_CM
from tps_cli.physics.pencil import monte_carlo_pencil, within_radius
from tps_cli.physics.spectrum import Spectrum

HARDENING_RANGE = (-0.5, 0.8)
REFERENCE_DEPTH_CM = 10.0
GAIN_DEPTHS_CM = TABLE_DEPTHS_CM[:401]
_REFERENCE_RADIUS_CM = 6.0  # of the circle that scatters like a 10x10 field
_SAMPLED = np.array([-0.3, -0.15, 0.15, 0.3, 0.45])


@dataclass(frozen=True, eq=False)
class HardeningResponse:
    """Hardening h multiplies the dose of a given energy fluence by exp(a h + b h²)."""

    terms: np.ndarray  # [a or b, GAIN_DEPTHS_CM]

    @classmethod
    @lru_cache(maxsize=4)
    def of(cls, spectrum: Spectrum) -> "HardeningResponse":
        """From the Monte Carlo kernels."""

        def dose_gy(hardening: float) -> np.ndarray:
            pencil_gy = monte_carlo_pencil(hardened(spectrum, hardening))[:, : GAIN_DEPTHS_CM.size]
            return within_radius(np.array(_REFERENCE_RADIUS_CM)) @ pencil_gy

        gains = np.log([dose_gy(hardening) for hardening in _SAMPLED] / dose_gy(0.0))
        return cls(np.linalg.lstsq(np.column_stack([_SAMPLED, _SAMPLED**2]), gains)[0])

    def relative_terms(self, depth_cm: np.ndarray) -> np.ndarray:
        """[a or b, depth], for a fluence that is counted at the reference depth."""
        relative = self.terms - self.terms[:, [round(REFERENCE_DEPTH_CM / DEPTH_STEP_CM)]]
        return np.array([np.interp(depth_cm, GAIN_DEPTHS_CM, term) for term in relative])

    def energy_fluence(self, hardening: np.ndarray) -> np.ndarray:
        """What hardened rays carry for each unit of their fluence."""
        a, b = self.terms[:, round(REFERENCE_DEPTH_CM / DEPTH_STEP_CM)]
        return np.exp(-hardening * (a + b * hardening))


def hardened(spectrum: Spectrum, hardening: float) -> Spectrum:
    """It has the same energy fluence, so its photons no longer sum to 1."""
    return Spectrum(spectrum.energy_mev * np.exp(hardening), spectrum.photons / np.exp(hardening))
