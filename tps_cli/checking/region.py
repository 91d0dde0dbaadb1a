"""Where two doses can be compared, and how much of the high dose lies there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from tps_cli.core.grid import Grid, Triple, Volume
from tps_cli.evaluation.sampling import centre_of_largest_cm, centres_within, resample

Box = tuple[np.ndarray, np.ndarray]  # the low and the high corner (x, y, z), cm

HIGH_DOSE_SHARE = 0.7  # of the planned maximum in the body
_NO_DOSE_SHARE = 0.1  # a planned dose under this share of ours was not calculated, or lacks a beam


def everywhere(grid: Grid) -> np.ndarray:
    return np.ones(grid.shape, bool)


@dataclass(frozen=True)
class Coverage:
    """How much of a region was compared."""

    percent: float = 100.0
    cause: str = ""  # where most of the rest lies, such as "outside the body"
    place_cm: Triple | None = None  # in that rest


@dataclass(frozen=True, eq=False)
class DosePair:
    """A planned and an evaluated dose on one grid, with the anatomy that they are compared in."""

    planned: Volume
    evaluated: Volume  # on any grid
    body_on: Callable[[Grid], np.ndarray] = everywhere
    scanned_cm: Box | None = None  # what the CT covers, where there is one
    surroundings: Volume | None = None  # the evaluated dose beyond the planned grid, where that is known

    @property
    def grid(self) -> Grid:
        return self.planned.grid

    @cached_property
    def planned_gy(self) -> np.ndarray:
        return self.planned.values

    @cached_property
    def evaluated_gy(self) -> np.ndarray:
        """NaN beyond its own grid."""
        return resample(self.evaluated, self.grid).values

    @cached_property
    def either_gy(self) -> np.ndarray:
        """The higher of the two, so that a dose which one of them lacks is still seen. NaN with neither."""
        either = np.fmax(self.planned_gy, self.evaluated_gy)
        if self.surroundings and (unknown := np.isnan(either)).any():
            either[unknown] = resample(self.surroundings, self.grid).values[unknown]
        return either

    @cached_property
    def body(self) -> np.ndarray:
        return self.body_on(self.grid)

    @cached_property
    def maximum_gy(self) -> float:
        """Of the planned dose in the body."""
        return float(self.planned_gy.max(initial=0, where=self.body))

    @cached_property
    def gaps(self) -> dict[str, np.ndarray]:
        """The voxels that cannot be compared, by where they lie."""
        unscanned = np.full(self.grid.shape, self.scanned_cm is not None)
        if self.scanned_cm is not None:
            unscanned[centres_within(self.grid, *self.scanned_cm)] = False
        return {
            "outside the CT": unscanned,
            "outside the body": ~self.body,
            "beyond the planned dose's grid": np.isnan(self.planned_gy),
            "beyond the evaluated dose's grid": np.isnan(self.evaluated_gy),
        }

    @cached_property
    def compared(self) -> np.ndarray:
        return ~np.logical_or.reduce(list(self.gaps.values()))

    def around(self, box_cm: Box, margin_cm: float) -> "DosePair":
        """The pair in a box, on the planned dose's voxels, which go on past its grid as NaN."""
        spacing, corner = np.array(self.grid.spacing_cm), np.array(self.grid.origin_cm)
        known = [self.grid.bounds_cm, *([self.surroundings.grid.bounds_cm] if self.surroundings else [])]
        low, high = np.clip(box_cm, np.min(known, axis=(0, 1)), np.max(known, axis=(0, 1)))
        first = np.floor((low - margin_cm - corner) / spacing)
        counts = np.ceil((high + margin_cm - corner) / spacing) - first + 1
        grid = Grid(tuple(corner + first * spacing), self.grid.spacing_cm, tuple(counts))
        return replace(self, planned=resample(self.planned, grid))

    def coverage(self, region: np.ndarray, more: dict[str, np.ndarray] | None = None) -> Coverage:
        """Of a region's voxels, with `more` gaps than the pair's own."""
        gaps = {cause: gap & region for cause, gap in (self.gaps | (more or {})).items()}
        missed = np.count_nonzero(np.logical_or.reduce(list(gaps.values())))
        if not missed:
            return Coverage()
        cause = max(gaps, key=lambda cause: np.count_nonzero(gaps[cause]))
        return Coverage(
            100 * (1 - missed / np.count_nonzero(region)), cause, centre_of_largest_cm(self.grid, gaps[cause])
        )


def high_dose_coverage(pair: DosePair) -> Coverage:
    """The share of the high dose, planned anywhere or evaluated in the body, that was compared.

    The voxels on either side of the skin are let off, since no two programs draw it through the same ones.
    """
    level_gy = HIGH_DOSE_SHARE * pair.maximum_gy
    high = np.where(pair.body, pair.either_gy, pair.planned_gy) >= level_gy
    lacking = pair.planned_gy < _NO_DOSE_SHARE * pair.evaluated_gy
    if (doubtful := high & (lacking | ~pair.body)).any():
        high &= ~(
            doubtful
            & (scipy.ndimage.maximum_filter(pair.body, 3) != scipy.ndimage.minimum_filter(pair.body, 3))
        )
    inside = pair.coverage(high, {"where the planned dose has none": lacking})
    if pair.surroundings is None:
        return inside
    grid, beyond = pair.surroundings.grid, pair.surroundings.values >= level_gy
    beyond[centres_within(grid, *pair.grid.bounds_cm)] = False
    if not (beyond.any() and (beyond := beyond & pair.body_on(grid)).any()):
        return inside
    inside_cm3, beyond_cm3 = high.sum() * pair.grid.voxel_cm3, beyond.sum() * grid.voxel_cm3
    percent = float(inside.percent * inside_cm3 / (inside_cm3 + beyond_cm3))
    if beyond_cm3 < inside_cm3 * (1 - inside.percent / 100):
        return replace(inside, percent=percent)
    return Coverage(percent, "beyond the planned dose's grid", centre_of_largest_cm(grid, beyond))
