"""Photon spectra, and the two functional forms that commissioning fits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from tps_cli.physics.attenuation import absorption_per_cm, attenuation_per_cm

MIN_ENERGY_MEV, MAX_ENERGY_MEV = 0.0695, 25.0
ANNIHILATION_MEV = 0.511
PHOTONS_PER_CM2_MU = 1e9
_GY_PER_MEV_G = 1.602176634e-10


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Lines: each energy carries its share of the photons."""

    energy_mev: np.ndarray
    photons: np.ndarray  # sums to 1

    @classmethod
    def from_bins(cls, low_mev: np.ndarray, high_mev: np.ndarray, photons: np.ndarray) -> "Spectrum":
        """Photons spread evenly within each bin."""
        within = (np.arange(8) + 0.5) / 8
        energy_mev = (low_mev[:, None] + (high_mev - low_mev)[:, None] * within).ravel()
        return cls(energy_mev, np.repeat(photons / photons.sum() / within.size, within.size))

    @classmethod
    def from_energy_fluence(cls, energy_mev: np.ndarray, energy_fluence: np.ndarray) -> "Spectrum":
        photons = energy_fluence / energy_mev
        return cls(energy_mev, photons / photons.sum())

    @property
    def mean_energy_mev(self) -> float:
        return float(self.energy_mev @ self.photons)

    @property
    def energy_fluence(self) -> np.ndarray:
        """Per line and MU, in Gy g/cm², for `PHOTONS_PER_CM2_MU`."""
        return self.photons * self.energy_mev * PHOTONS_PER_CM2_MU * _GY_PER_MEV_G

    def released_gy(self, depth_cm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Terma [depth, line] per MU without the inverse square: to charged particles, and to photons."""
        mu, mu_en = attenuation_per_cm(self.energy_mev), absorption_per_cm(self.energy_mev)
        fluence = self.energy_fluence * np.exp(-np.outer(depth_cm, mu))
        return fluence * mu_en, fluence * (mu - mu_en)


def _bins(end_mev: float) -> tuple[np.ndarray, np.ndarray]:
    edges = np.geomspace(MIN_ENERGY_MEV, min(end_mev, MAX_ENERGY_MEV), 101)
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


class AliRogers(NamedTuple):
    """Ali and Rogers, Phys. Med. Biol. 57 (2012) 31: a thin target behind tungsten and aluminium."""

    end_mev: float
    c1: float
    c2: float
    c3: float
    c4: float

    def energy_fluence_per_mev(self, energy_mev: np.ndarray) -> np.ndarray:
        """The continuous part."""
        x = energy_mev / self.end_mev
        thin_target = np.log(self.end_mev * (1 - x) / x + 1.65) - 0.5
        return (1 + self.c3 * x + x * x) * thin_target * self._filtration(energy_mev)

    def spectrum(self) -> Spectrum:
        energy_mev, width_mev = _bins(self.end_mev)
        line_mev = np.array([ANNIHILATION_MEV])
        fluence = np.append(
            self.energy_fluence_per_mev(energy_mev) * width_mev, self.c4 * self._filtration(line_mev)
        )
        return Spectrum.from_energy_fluence(np.append(energy_mev, line_mev), fluence)

    def _filtration(self, energy_mev: np.ndarray) -> np.ndarray:
        tungsten = np.exp(
            polyval(energy_mev, [6.575, -36.23, -1.578]) / polyval(energy_mev, [1, 9.667, 0.7132, -3.778e-4])
        )
        above = polyval(np.log(energy_mev), [6.107e-2, 1.694e-2, -2.390e-3, 3.116e-4, 5.286e-4, 2.507e-5])
        below = polyval(np.log(energy_mev), [1, 0.7769, 0.2434, 3.838e-2, 3.042e-3, 9.686e-5])
        return np.exp(-(self.c1**2) * tungsten - self.c2**2 * above / below)


# The paper's fits to Varian heads, by nominal MV.
PUBLISHED_SPECTRA = {
    4: AliRogers(3.75, 3.824, 3.522, -1.222, 0.00308),
    6: AliRogers(5.76, 1.222, 5.147, -1.186, 0.00881),
    10: AliRogers(10.46, 0.702, 6.226, -1.285, 0.03891),
    15: AliRogers(14.58, 4.614, 3.804, -1.060, 0.14034),
    18: AliRogers(18.33, 3.347, 5.847, -1.228, 0.43160),
}


class SplitGaussian(NamedTuple):
    """Energy fluence as a Gaussian with one spread below its peak and another above."""

    end_mev: float
    peak_mev: float
    lower_spread_mev: float
    upper_spread_mev: float

    def spectrum(self) -> Spectrum:
        energy_mev, width_mev = _bins(self.end_mev)
        spread_mev = np.where(energy_mev < self.peak_mev, self.lower_spread_mev, self.upper_spread_mev)
        fluence = np.exp(-0.5 * ((energy_mev - self.peak_mev) / spread_mev) ** 2)
        return Spectrum.from_energy_fluence(energy_mev, fluence * width_mev)
