"""Monte Carlo in the water tank, as a ratio to a smooth dose.

Few histories pass any one point. So both doses are averaged over the same voxels in the middle of the field,
and the smooth one only carries that mean to the axis.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.polynomial import Polynomial

from tps_cli.commissioning.curves import stretched
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid, Triple
from tps_cli.core.notices import listen_to_progress
from tps_cli.core.patient import Patient
from tps_cli.core.settings import LIMITS, Settings
from tps_cli.engines.registry import find_engine
from tps_cli.fluence.direction import GivenDirection
from tps_cli.fluence.filtration import arriving
from tps_cli.fluence.maps import Fluence
from tps_cli.physics.measurements import FieldSize, equivalent_square_cm
from tps_cli.physics.model import BeamModel

TankDose = Callable[[np.ndarray], np.ndarray]  # the Gy at `phantom_points`

_LAYER_CM, _WIDEST_VOXEL_CM = 0.2, 2.0
_MOST_VOXELS = 100  # across; beyond them lies too little water to matter to so narrow a field
_PENUMBRA_CM, _WIDEST_MIDDLE_CM = 1.0, 10.0  # the second from the axis
_LAYER_NOISE = 0.3  # of the settings' uncertainty. Neighbouring layers share much of it
_DEGREE, _TERMS_ACROSS_FIELDS = 6, 3
FITTING_NOISE_PERCENT = 1.5  # the settings' uncertainty for ratios that `across_fields` smooths


def water(size_cm: Triple, voxel_cm: Triple) -> Patient:
    """Both are x, depth and y. The axis runs between voxels."""
    counts = 2 * np.ceil(np.divide(size_cm, voxel_cm) / 2 - 1e-9).astype(int)
    first_cm = np.multiply(voxel_cm, (1 - counts * [1, 0, 1]) / 2)
    grid = Grid(tuple(first_cm.tolist()), voxel_cm, tuple(counts.tolist()))
    return Patient(grid, np.ones(grid.shape, np.float32), np.ones(grid.shape, bool))


def sampled_gy(
    model: BeamModel, settings: Settings, fluence: Fluence, geometry: BeamGeometry, tank: Patient
) -> np.ndarray:
    direction = GivenDirection(geometry, arriving(fluence, tank, geometry))
    with listen_to_progress(lambda *_: None):  # the caller counts fields
        return find_engine(settings.algorithm).dose(tank, [direction], model, settings, tank.grid).values_gy


def centres_cm(grid: Grid, chosen: np.ndarray) -> np.ndarray:
    """[n, (x, y, z)] of the voxels that a mask picks."""
    return np.column_stack(
        [cm[index] for cm, index in zip(grid.axes_cm, np.nonzero(chosen)[::-1], strict=True)]
    )


def voxel_means(dose: TankDose, grid: Grid, points_cm: np.ndarray) -> np.ndarray:
    """Of the voxels with these centres, by Gauss's two points along each axis."""
    offsets_cm = np.array(list(product((-1, 1), repeat=3))) * grid.spacing_cm / np.sqrt(12)
    return np.mean([dose(points_cm + offset_cm) for offset_cm in offsets_cm], axis=0, dtype=float)


def axis_ratio(
    model: BeamModel,
    settings: Settings,
    fluence: Fluence,
    geometry: BeamGeometry,
    field_cm: FieldSize,
    tank_cm: Triple,
    smooth: TankDose,
) -> Callable[[np.ndarray], np.ndarray]:
    """Monte Carlo's dose over the `smooth` one, by depth. `tank_cm` is the width, depth and length."""
    sides_cm = np.array(field_cm)
    x_cm, y_cm = np.clip(sides_cm / 6, 0.05, _WIDEST_VOXEL_CM).tolist()
    size_cm = min(tank_cm[0], _MOST_VOXELS * x_cm), tank_cm[1], min(tank_cm[2], _MOST_VOXELS * y_cm)
    tank = water(size_cm, (x_cm, _LAYER_CM, y_cm))
    grid, half_cm = tank.grid, np.clip(sides_cm / 2 - _PENUMBRA_CM, sides_cm / 6, _WIDEST_MIDDLE_CM)
    columns, rows = (np.abs(grid.axes_cm[axis]) < cm for axis, cm in zip((0, 2), half_cm, strict=True))
    middle = np.broadcast_to(rows[:, None, None] & columns, grid.shape)

    noise_percent = _LAYER_NOISE * settings.uncertainty_percent * np.sqrt(rows.sum() * columns.sum())
    settings = replace(settings, uncertainty_percent=min(noise_percent, LIMITS["uncertainty_percent"][1]))
    doses_gy = sampled_gy(model, settings, fluence, geometry, tank)[middle]
    smooth_gy = voxel_means(smooth, grid, centres_cm(grid, middle))
    ours, theirs = (
        gy.reshape(rows.sum(), -1, columns.sum()).sum(axis=(0, 2)) for gy in (doses_gy, smooth_gy)
    )
    used = slice(1, -round(1 / _LAYER_CM))  # the first layer holds the surface, and the last lack backscatter
    depth_cm = grid.axes_cm[1][used]
    curve = Polynomial.fit(stretched(depth_cm), ours[used] / theirs[used], _DEGREE)
    return lambda at_cm: curve(stretched(np.clip(at_cm, depth_cm[0], depth_cm[-1])))


def across_fields(fields_cm: np.ndarray, ratios: np.ndarray, at_cm: np.ndarray) -> np.ndarray:
    """Ratios [field, ...] to collapsed cone, which change slowly with the field, with less of their noise."""
    known, wanted = (np.log(equivalent_square_cm((cm[:, 0], cm[:, 1]))) for cm in (fields_cm, at_cm))
    terms = int(np.clip(np.unique(known).size // 2, 1, _TERMS_ACROSS_FIELDS))
    return np.vander(wanted, terms) @ np.linalg.lstsq(np.vander(known, terms), ratios)[0]
