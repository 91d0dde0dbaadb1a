"""Pencil kernels: the dose at a depth and a distance from one ray, as a sum of Gaussians in that distance.

The kernel has low rank over distance and depth. With Gaussians as its terms, only their weights depend
on depth, each convolution splits into two one-dimensional ones, and a rectangle has a closed form.
"""

from functools import cache

import numpy as np

from tps_cli.physics.attenuation import TABLE_DEPTHS_CM, attenuation_per_cm
from tps_cli.physics.point_kernels import point_kernels
from tps_cli.physics.spectrum import Spectrum

PENCIL_SIGMAS_CM = np.array([0.04, 0.1, 0.21, 0.43, 0.85, 1.6, 2.8, 5.0, 8.5, 14.0, 24.0])


def within_radius(radius_cm: np.ndarray, sigma_cm: np.ndarray = PENCIL_SIGMAS_CM) -> np.ndarray:
    """[..., term]: the share of each Gaussian inside a circle about its centre."""
    return -np.expm1(-0.5 * (np.asarray(radius_cm)[..., None] / sigma_cm) ** 2)


@cache
def monoenergetic_pencils() -> np.ndarray:
    """[kernel energy, term, TABLE_DEPTHS_CM]: the Gaussians' weights per unit of energy fluence, in water."""
    kernels = point_kernels()
    edges_cm = kernels.split_shells_cm(8)
    cells = np.diff(kernels.within(kernels.primary + kernels.scatter, edges_cm)).reshape(
        len(kernels.energy_mev), -1
    )
    radius_cm, polar_rad = (edges_cm[1:] + edges_cm[:-1]) / 2, kernels.polar_centres_rad[:, None]
    ahead_cm, aside_cm = (np.cos(polar_rad) * radius_cm).ravel(), (np.sin(polar_rad) * radius_cm).ravel()

    # A cell is a ring. Its Gaussians are those that best give its energy inside every circle.
    circles_cm = np.geomspace(0.06, 60, 240)
    order = np.argsort(ahead_cm)
    inside = np.clip(0.5 + np.log(circles_cm[:, None] / aside_cm[order]) / 0.06, 0, 1)
    rings = np.linalg.pinv(within_radius(circles_cm)) @ inside

    # It counts at a depth when the interaction that it stems from lies below the surface.
    reached = np.searchsorted(ahead_cm[order], TABLE_DEPTHS_CM) - 1
    pencils = []
    for mu, energies in zip(attenuation_per_cm(kernels.energy_mev), cells, strict=True):
        summed = np.cumsum(rings * (energies * np.exp(mu * ahead_cm))[order], axis=1)
        pencils.append(mu * np.exp(-mu * TABLE_DEPTHS_CM) * summed[:, reached])
    return np.array(pencils)


def monte_carlo_pencil(spectrum: Spectrum) -> np.ndarray:
    """[term, TABLE_DEPTHS_CM]: the Gaussians' weights in Gy per MU, without the inverse square."""
    weights = point_kernels().share_out(spectrum.energy_mev, spectrum.energy_fluence)
    return np.tensordot(weights, monoenergetic_pencils(), 1)
