"""Depth tables adapted to the planes' spacing, so that the build-up depends little on it.

The build-up curve bends within one cell. Straight lines between exact nodes would all lie below it, and
the recursion's cell means lower still. The nodes are raised so that the lines straddle the curve.
"""

from functools import lru_cache

import numpy as np

from tps_cli.physics.attenuation import TABLE_DEPTHS_CM
from tps_cli.physics.cones import ConeKernel
from tps_cli.physics.model import CONTAMINATION_DEPTHS_CM, BeamModel


@lru_cache(maxsize=8)
def pencil_tables(model: BeamModel, step_cm: float) -> np.ndarray:
    return _straddling(model.pencil_gy, step_cm).astype(np.float32)


@lru_cache(maxsize=8)
def shallow_tables(model: BeamModel, step_cm: float, *, cell_means: bool) -> np.ndarray:
    """The contamination's tables. The first multiplies the ray's own fluence, and adapts the photons too."""
    depth_cm = CONTAMINATION_DEPTHS_CM
    tables = _straddling(model.contamination_gy, step_cm)
    exact = computed = _broad_beam(model.near, depth_cm)
    if cell_means:
        within_cell = np.linspace(-1, 1, 33)[1::2] * np.minimum(depth_cm, step_cm / 2)[:, None]
        computed = _broad_beam(model.near, depth_cm[:, None] + within_cell).mean(axis=1)
    tables[0] += (_straddling(exact[None], step_cm)[0] - computed) * model.near.terma_gy[: depth_cm.size]
    return tables.astype(np.float32)


def _straddling(tables: np.ndarray, step_cm: float) -> np.ndarray:
    """Node values whose straight lines have the mean of the curves [term, depth]."""
    depth_cm = TABLE_DEPTHS_CM[: tables.shape[1]]
    reach_cm = np.minimum(depth_cm, step_cm / 2)
    around = [
        np.interp(depth_cm - reach_cm, depth_cm, t) + np.interp(depth_cm + reach_cm, depth_cm, t)
        for t in tables
    ]
    # The first node stands for the skin above it too, so it is raised by only two thirds as much.
    return tables - (np.array(around) - 2 * tables) / 3 * np.minimum(1.6 * depth_cm / step_cm, 1) ** 2


def _broad_beam(cones: ConeKernel, depth_cm: np.ndarray) -> np.ndarray:
    """The share of a uniform terma that the forward cones deposit at each depth."""
    forward = cones.polar_rad < np.pi / 2
    rates_per_cm = cones.rates_per_cm[forward] / np.cos(cones.polar_rad[forward, None])
    return -np.expm1(-depth_cm[..., None] * rates_per_cm.ravel()) @ cones.amplitudes[forward].ravel()
