"""The gamma index between two doses or two fluence maps, on any two grids, and the verdict on it."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import track, warn
from tps_cli.core.plane import FluenceMap
from tps_cli.core.threads import thread_map
from tps_cli.evaluation.gamma_criteria import GammaCriteria, Grade
from tps_cli.evaluation.gamma_search import build_pyramid, search_rows
from tps_cli.evaluation.sampling import as_float32, centres_within

PASSING_GAMMA = 1.00001  # a difference of exactly the tolerance passes, whatever float32 makes of it
_POINTS_PER_PART = 20_000
_FLAT_CM = 1e-6  # the thickness given to a single plane of dose
_LEAST_LOCAL_DOSE = 1e-6  # of the normalisation dose: keeps a local tolerance above zero


@dataclass(frozen=True, eq=False, repr=False)
class Gamma:
    """The gamma `values` of the `points` that were counted, their `pass_rate`, and whether it `passed`."""

    criteria: GammaCriteria
    values: np.ndarray  # shaped like the reference; NaN at the points that are not counted
    normalisation: float  # the 100% of the criteria, in the reference's unit
    points_outside: int  # counted points that lie beyond the evaluated grid

    def __repr__(self) -> str:
        return f"<Gamma {self.pass_rate:.1f}% of {self.points:,} points pass at {self.criteria}>"

    @cached_property
    def counted(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def samples(self) -> np.ndarray:
        """The gamma of each counted point."""
        return self.values[self.counted]

    @property
    def points(self) -> int:
        return self.samples.size

    @property
    def pass_rate(self) -> float:
        """In per cent."""
        return pass_rate(self.samples)

    @property
    def mean(self) -> float:
        return float(self.samples.mean(dtype=float))

    @property
    def maximum(self) -> float:
        return float(self.samples.max())

    @property
    def verdict(self) -> Grade:
        return self.criteria.judge(self.pass_rate)

    @property
    def passed(self) -> bool:
        return self.verdict is Grade.PASS

    def to_dict(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "verdict": self.verdict,
            "pass_rate": self.pass_rate,
            "mean_gamma": self.mean,
            "max_gamma": self.maximum,
            "points": self.points,
            "points_outside": self.points_outside,
            "criteria": asdict(self.criteria) | {"normalisation": self.normalisation},
        }


def pass_rate(gammas: np.ndarray) -> float:
    return 100 * int(np.count_nonzero(gammas <= PASSING_GAMMA)) / gammas.size


def gamma_index(
    reference: Volume, evaluated: Volume, criteria: GammaCriteria, *, mask: np.ndarray | None = None
) -> Gamma:
    """Gamma by `criteria` at every voxel of `reference` that reaches the cutoff and lies in `mask`.

    The mask is on the reference's grid. Nothing else decides what is counted: a point with no match in
    `evaluated` fails.
    """
    wanted, dose = _finite(reference.values, "reference"), _finite(evaluated.values, "evaluated")
    normalisation, counted = counted_points(wanted, criteria, mask)
    outside = points_outside(reference.grid, counted, evaluated.grid)

    flat = np.equal(evaluated.grid.counts, 1)
    if flat.any():
        dose = np.pad(dose, [(0, int(single)) for single in flat[::-1]], mode="edge")
    cell_cm = np.where(flat, _FLAT_CM, evaluated.grid.spacing_cm)
    origin = tuple(np.subtract(reference.grid.origin_cm, evaluated.grid.origin_cm) / cell_cm)
    step, scale = tuple(reference.grid.spacing_cm / cell_cm), tuple(cell_cm / (criteria.dta_mm / 10))
    share = criteria.percent / 100
    tolerance = share * normalisation * (_LEAST_LOCAL_DOSE if criteria.local else 1.0)
    ranges, levels = build_pyramid(dose)
    values = np.full(wanted.shape, np.nan, np.float32)

    def search(rows: tuple[int, int]) -> None:
        limits = tolerance, share * criteria.local, float(criteria.max_gamma)
        search_rows(*rows, wanted, counted, origin, step, dose, ranges, levels, scale, *limits, values)

    parts = _even_parts(counted)
    for _ in zip(track(parts, "Gamma"), thread_map(search, parts), strict=True):
        pass
    return Gamma(criteria, values, normalisation, outside)


def gamma_of_maps(
    reference: FluenceMap, evaluated: FluenceMap, criteria: GammaCriteria, *, mask: np.ndarray | None = None
) -> Gamma:
    """The same in two dimensions; the values are [y, x] on the reference's plane."""

    def volume(fluence: FluenceMap) -> Volume:
        plane = fluence.plane
        grid = Grid((*plane.origin_cm, 0.0), (*plane.pixel_cm, 1.0), (*plane.counts, 1))
        return Volume(grid, fluence.values[None])

    gamma = gamma_index(volume(reference), volume(evaluated), criteria, mask=mask)
    return Gamma(criteria, gamma.values[0], gamma.normalisation, gamma.points_outside)


def counted_points(
    reference: np.ndarray, criteria: GammaCriteria, mask: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    """The dose that stands for 100%, by default the greatest in `mask`, and the points to count."""
    greatest = float(reference.max(initial=0, where=True if mask is None else mask))
    if greatest <= 0:
        where = "" if mask is None else " in the region to compare"
        raise InputError(f"the reference holds no dose{where}", "Check that it is the right one.")
    normalisation = criteria.normalisation or greatest
    counted = reference >= np.float32(normalisation * criteria.cutoff_percent / 100)
    if mask is not None:
        counted &= mask
    if not counted.any():
        raise InputError(
            f"no point reaches {criteria.cutoff_percent:g}% of {normalisation:g}",
            "Lower the cutoff or the normalisation dose.",
        )
    return normalisation, counted


def _finite(values: np.ndarray, role: str) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = as_float32(values)
    if not np.isfinite(values).all():
        raise InputError(f"the {role} dose holds values that are not finite", "Compute or export it again.")
    return values


def points_outside(grid: Grid, counted: np.ndarray, other: Grid) -> int:
    """How many counted points `other` does not cover. It must cover some."""
    total = int(np.count_nonzero(counted))
    outside = total - int(np.count_nonzero(counted[centres_within(grid, *other.bounds_cm)]))
    if outside == total:
        raise InputError(
            f"the evaluated dose ({_extent(other)}) does not overlap the reference's ({_extent(grid)})"
            " where that reaches the cutoff",
            "Both must be in the same coordinates.",
        )
    if outside:
        warn(
            f"{outside:,} of the {total:,} points compared ({100 * outside / total:.3g}%) lie outside the "
            "evaluated grid. They are counted, and fail unless they find a match inside it."
        )
    return outside


def _extent(grid: Grid) -> str:
    spans = zip("xyz", *grid.bounds_cm, strict=True)
    return ", ".join(f"{axis} {low:.1f} to {high:.1f}" for axis, low, high in spans) + " cm"


def _even_parts(counted: np.ndarray) -> list[tuple[int, int]]:
    """Ranges of rows that hold about as many points each."""
    so_far = np.cumsum(np.count_nonzero(counted, axis=2))
    edges = [0, *np.searchsorted(so_far, range(_POINTS_PER_PART, so_far[-1], _POINTS_PER_PART)).tolist()]
    return list(zip(edges, [*edges[1:], len(so_far)], strict=True))
