"""The Monte Carlo point kernels: where the energy of a photon that interacts in water ends up."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

import beamdata


@dataclass(frozen=True, eq=False)
class PointKernels:
    energy_mev: np.ndarray
    polar_edges_deg: np.ndarray  # from the photon's direction
    radial_edges_cm: np.ndarray
    primary: np.ndarray  # [energy, polar bin, shell]: the share of the photon's energy
    scatter: np.ndarray

    @property
    def polar_centres_rad(self) -> np.ndarray:
        return np.radians(self.polar_edges_deg[1:] + self.polar_edges_deg[:-1]) / 2

    def share_out(self, energy_mev: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Move weights at any energies onto the kernels' own, linearly in log energy."""
        count = self.energy_mev.size
        position = np.interp(np.log(energy_mev), np.log(self.energy_mev), np.arange(count))
        return weights @ np.maximum(1 - np.abs(position[:, None] - np.arange(count)), 0)

    def within(self, shells: np.ndarray, radius_cm: np.ndarray) -> np.ndarray:
        """Energy [..., shell] summed up to any radii, smoothly between the shells' edges."""
        summed = np.cumulative_sum(shells, axis=-1, include_initial=True)
        return scipy.interpolate.PchipInterpolator(self.radial_edges_cm, summed, axis=-1)(radius_cm)

    def split_shells_cm(self, parts: int) -> np.ndarray:
        """The radial edges with each shell cut into `parts`."""
        count = self.radial_edges_cm.size
        return np.interp(np.arange((count - 1) * parts + 1) / parts, np.arange(count), self.radial_edges_cm)


@cache
def point_kernels() -> PointKernels:
    with np.load(beamdata.FOLDER / "water" / "point_kernels.npz") as stored:
        return PointKernels(**{name: stored[name].astype(float) for name in stored})
