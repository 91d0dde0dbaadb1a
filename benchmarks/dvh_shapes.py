"""Contoured solids whose DVH in a linear dose gradient has a closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from tps_cli.core.grid import Grid, Volume
from tps_cli.core.structures import Roi, slabs_of
from tps_cli.evaluation.dvh import dose_volume_histogram

CENTRE_CM = np.array([0.13, -0.21, 0.07])  # off the dose's voxels, so no contour lies on a dose plane
CENTRE_GY, GY_PER_CM = 50.0, 10.0
PERCENTS = (2, 5, 25, 50, 75, 95, 98)


class Solid(NamedTuple):
    name: str
    radii: Callable  # of its circles, at a height from -half_cm to half_cm
    half_cm: float
    volume_cm3: float
    gradient: tuple  # a unit vector
    share_beyond: Callable  # of the volume, further than t·half_cm along the gradient


def _beyond_in_disc(t):
    t = np.clip(t, -1, 1)
    return (np.arccos(t) - t * np.sqrt(1 - t**2)) / np.pi


def _beyond_across_cone(t):
    u = np.clip(np.abs(t), 1e-12, 1)
    side = (np.arccos(u) - 2 * u * np.sqrt(1 - u**2) + u**3 * np.arccosh(1 / u)) / np.pi
    return np.where(t >= 0, side, 1 - side)


def solids(r):
    """Each is 2r wide and 2r high. The ring's hole is 0.7 as wide."""
    x, y, z, oblique = (1, 0, 0), (0, 1, 0), (0, 0, 1), (2 / 3, -1 / 3, 2 / 3)
    sphere = (lambda h: [np.sqrt(r**2 - h**2)]), r, 4 / 3 * np.pi * r**3
    cone = (lambda h: [(r - h) / 2]), r, 2 / 3 * np.pi * r**3
    ring = (lambda h: [r, 0.7 * r]), r, 0.51 * 2 * np.pi * r**3
    return [
        Solid("sphere, oblique", *sphere, oblique, lambda t: (1 - t) ** 2 * (2 + t) / 4),
        Solid("sphere, along z", *sphere, z, lambda t: (1 - t) ** 2 * (2 + t) / 4),
        Solid("cone, along its axis", *cone, z, lambda t: ((1 - t) / 2) ** 3),
        Solid("cone, across", *cone, y, _beyond_across_cone),
        Solid("ring, along its axis", *ring, z, lambda t: (1 - t) / 2),
        Solid(
            "ring, across", *ring, x, lambda t: (_beyond_in_disc(t) - 0.49 * _beyond_in_disc(t / 0.7)) / 0.51
        ),
    ]


def contoured(solid, slice_cm):
    count = round(2 * solid.half_cm / slice_cm)
    angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    planes = {
        CENTRE_CM[2] + h: [CENTRE_CM[:2] + radius * circle for radius in solid.radii(h)]
        for h in (np.arange(count) - (count - 1) / 2) * slice_cm
    }
    return Roi(solid.name, slabs_of(planes, slice_cm))


def linear_dose(gradient, voxel_cm=0.25):
    grid = Grid.covering((-3, -3, -3), (3, 3, 3), voxel_cm)
    points = np.stack(np.meshgrid(*grid.axes_cm[::-1], indexing="ij")[::-1], axis=-1)
    return Volume(grid, (CENTRE_GY + GY_PER_CM * (points - CENTRE_CM) @ gradient).astype(np.float32))


def errors_percent(solid, slice_cm):
    """The worst errors: of the volume and Dx relative to their own values, of Vx relative to the volume."""
    dvh = dose_volume_histogram(linear_dose(solid.gradient), contoured(solid, slice_cm))
    t = np.linspace(-1, 1, 2001)
    gy_per_t = GY_PER_CM * solid.half_cm
    at = np.array([brentq(lambda t, p=p: solid.share_beyond(t) - p / 100, -1, 1) for p in PERCENTS])
    mean_gy = CENTRE_GY + gy_per_t * (np.trapezoid(solid.share_beyond(t), t) - 1)
    return {
        "volume": 100 * abs(dvh.volume_cm3 / solid.volume_cm3 - 1),
        "mean": 100 * abs(dvh.mean_gy / mean_gy - 1),
        "Dx": 100 * np.abs([dvh.dose_to(p) for p in PERCENTS] / (CENTRE_GY + gy_per_t * at) - 1).max(),
        "Vx": np.abs(dvh.percent_receiving(CENTRE_GY + gy_per_t * t) - 100 * solid.share_beyond(t)).max(),
    }
