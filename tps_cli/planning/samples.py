"""The points at which the optimiser watches the dose: closest together in and near the targets."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.structures import Roi
from tps_cli.evaluation.sampling import values_at

_CELLS = 1e6  # in the box round an ROI, from which its points are drawn
_CM3_PER_POINT = 0.02
_TARGET_POINTS, _ORGAN_POINTS, _TISSUE_POINTS = (1500, 12_000), (800, 3000), 5000
_NEAR_CM = 2.0  # at this distance from a target, points are an eighth as dense as beside it
_RIM_CM = 0.25  # and so far within it, half as dense: its cold spots lie at its rim
_DITHER = 1.2207440846057595 ** -np.arange(
    1, 4
)  # Roberts' sequence, which spreads evenly in three dimensions


@dataclass(frozen=True, eq=False)
class Sample:
    points_cm: np.ndarray  # [point, (x, y, z)]
    volumes_cm3: np.ndarray  # that each stands for


def distances_cm(roi: Roi, grid: Grid) -> Volume:
    """How far each voxel lies outside an ROI, negative within."""
    inside = roi.mask(grid)
    if not inside.any():  # it slips between the voxels' centres
        nearest = np.rint(grid.indices(_cells(roi)[1])).clip(0, np.subtract(grid.shape, 1))
        inside[*nearest.astype(int).T] = True
    half_cm = min(grid.spacing_cm) / 2
    outside_cm, inside_cm = (
        distance_transform_edt(part, grid.spacing_cm[::-1]) for part in (~inside, inside)
    )
    return Volume(grid, np.where(inside, half_cm - inside_cm, outside_cm - half_cm).astype(np.float32))


def roi_sample(roi: Roi, from_targets_cm: Volume, *, is_target: bool) -> Sample:
    cells, centres_cm, cell_cm3 = _cells(roi)
    count = np.clip(len(cells) * cell_cm3 / _CM3_PER_POINT, *(_TARGET_POINTS if is_target else _ORGAN_POINTS))
    away_cm = np.nan_to_num(values_at(from_targets_cm, centres_cm), nan=100)
    return _drawn(cells, centres_cm, cell_cm3, away_cm, count)


def tissue_sample(body: np.ndarray, from_targets_cm: Volume) -> Sample:
    """Of the body outside the targets."""
    grid, tissue = from_targets_cm.grid, body & (from_targets_cm.values > 0)
    cells = np.argwhere(tissue)[:, ::-1]
    centres_cm = grid.origin_cm + cells * grid.spacing_cm
    return _drawn(cells, centres_cm, grid.voxel_cm3, from_targets_cm.values[tissue], _TISSUE_POINTS)


def within(roi: Roi, points_cm: np.ndarray) -> np.ndarray:
    """Whether each point lies in an ROI."""
    grid = _fine_grid(roi)
    index = np.rint(grid.indices(points_cm)).astype(int)
    inside = ((index >= 0) & (index < grid.shape)).all(axis=1)
    inside[inside] = roi.mask(grid)[*index[inside].T]
    return inside


def joined(samples: Mapping[Roi | None, Sample]) -> tuple[Sample, dict[Roi | None, slice]]:
    """All in one, and the rows of each."""
    stops = np.cumsum([len(sample.points_cm) for sample in samples.values()]).tolist()
    points_cm = np.vstack([sample.points_cm for sample in samples.values()])
    volumes_cm3 = np.concatenate([sample.volumes_cm3 for sample in samples.values()])
    return Sample(points_cm, volumes_cm3), dict(zip(samples, map(slice, [0, *stops], stops), strict=False))


def _fine_grid(roi: Roi) -> Grid:
    """Cells that fill the ROI's box exactly, so that its flat ends are not rounded."""
    low, high = roi.bounds_cm
    sides_cm = np.maximum(high - low, 1e-3)
    counts = np.ceil(sides_cm / np.cbrt(sides_cm.prod() / _CELLS)).astype(int)
    return Grid(tuple(low + sides_cm / counts / 2), tuple(sides_cm / counts), tuple(counts))


def _cells(roi: Roi) -> tuple[np.ndarray, np.ndarray, float]:
    """The indices (x, y, z) and the centres of the fine cells in an ROI, and the volume of one."""
    grid = _fine_grid(roi)
    cells = np.argwhere(roi.mask(grid))[:, ::-1]
    if not len(cells):
        raise InputError(f"the ROI {roi.name} is too thin to plan on", "Remove its goals.")
    return cells, grid.origin_cm + cells * grid.spacing_cm, grid.voxel_cm3


def _drawn(
    cells: np.ndarray, centres_cm: np.ndarray, cell_cm3: float, away_cm: np.ndarray, count: float
) -> Sample:
    density = (1 + away_cm.clip(0).astype(float) / _NEAR_CM) ** -3 / (1 - away_cm.clip(-1, 0) / _RIM_CM)
    chance = np.minimum(count * density / density.sum(), 1)
    kept = (cells @ _DITHER) % 1 < chance
    volumes = 1 / chance[kept]
    return Sample(centres_cm[kept], volumes * cell_cm3 * len(cells) / max(volumes.sum(), 1))
