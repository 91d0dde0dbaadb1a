"""Everything that is said of two doses: gamma, differences, DVHs and point doses."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Triple, Volume
from tps_cli.core.notices import track, warn
from tps_cli.core.structures import Roi
from tps_cli.core.threads import thread_map
from tps_cli.evaluation.dvh import Dvh, Metric, dose_volume_histogram
from tps_cli.evaluation.gamma import Gamma, counted_points, gamma_index, pass_rate, points_outside
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.evaluation.sampling import resample, values_at

DEFAULT_METRICS = (Metric(True, 98), Metric(True, 95), Metric(True, 50), Metric(True, 2))
HIGH_DOSE_SHARE = 0.5  # of the greatest dose compared
_SUSPECT_RATIO = 1.2


@dataclass(frozen=True)
class Differences:
    """Evaluated less reference, in per cent of the normalisation, at the counted points that both cover."""

    mean_percent: float
    rms_percent: float
    minimum_percent: float
    maximum_percent: float
    within_criterion_percent: float  # the share of points that pass on their dose alone
    high_dose_ratio: float  # the median of evaluated over reference, in the high dose


@dataclass(frozen=True, eq=False)
class RoiComparison:
    roi: Roi
    reference: Dvh
    evaluated: Dvh
    pass_rate: float  # of the counted points in the ROI; NaN with none

    def to_dict(self, metrics: Sequence[Metric]) -> dict[str, Any]:
        def figures(dvh: Dvh) -> dict[str, float]:
            doses = {"mean_gy": dvh.mean_gy, "minimum_gy": dvh.minimum_gy, "maximum_gy": dvh.maximum_gy}
            return doses | {str(metric): metric.of(dvh) for metric in metrics}

        return {
            "roi": self.roi.name,
            "volume_cm3": self.reference.volume_cm3,
            "outside_percent": self.reference.outside_percent,
            "pass_rate": self.pass_rate,
            "reference": figures(self.reference),
            "evaluated": figures(self.evaluated),
        }


@dataclass(frozen=True)
class PointDose:
    """A dose is NaN outside its grid."""

    point_cm: Triple
    reference_gy: float
    evaluated_gy: float

    @property
    def difference_percent(self) -> float:
        """Of the reference's dose at this point."""
        return 100 * (self.evaluated_gy / self.reference_gy - 1) if self.reference_gy > 0 else math.nan

    def to_dict(self) -> dict[str, float]:
        return {
            **{f"{axis}_mm": 10 * cm for axis, cm in zip("xyz", self.point_cm, strict=True)},
            "reference_gy": self.reference_gy,
            "evaluated_gy": self.evaluated_gy,
            "difference_percent": self.difference_percent,
        }


@dataclass(frozen=True, eq=False)
class Comparison:
    reference: Volume
    evaluated: Volume  # after `scale`, like everything below
    scale: float | None  # what the evaluated dose was multiplied by, if it was rescaled
    gamma: Gamma
    differences: Differences
    rois: tuple[RoiComparison, ...]
    metrics: tuple[Metric, ...]
    point_doses: tuple[PointDose, ...]

    @property
    def passed(self) -> bool:
        """By gamma alone."""
        return self.gamma.passed

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.gamma.to_dict(),
            "scale_factor": self.scale or 1.0,
            "differences": asdict(self.differences),
            "dvh": [result.to_dict(self.metrics) for result in self.rois],
            "point_doses": [point.to_dict() for point in self.point_doses],
        }


def compare(
    reference: Volume,
    evaluated: Volume,
    criteria: GammaCriteria,
    *,
    mask: np.ndarray | None = None,
    rescale: bool = False,
    rois: Sequence[Roi] = (),
    metrics: Sequence[Metric] = DEFAULT_METRICS,
    points_cm: np.ndarray | None = None,
    extended: Volume | None = None,
) -> Comparison:
    """Compare two doses in the same coordinates. `mask`, on the reference's grid, limits all but the DVHs.

    With `rescale`, the evaluated dose is first multiplied by the one factor that makes the median ratio of
    the two, where the reference is above half its maximum, 1. Gamma searches `extended` where the evaluated
    dose ends within its grid: in a fall to 0, it would find any dose.
    """
    _, counted = counted_points(reference.values, criteria, mask)
    points_outside(reference.grid, counted, evaluated.grid)  # refuses grids that do not overlap
    found = resample(extended or evaluated, reference.grid).values[counted]
    covered = ~np.isnan(found)
    wanted, found = reference.values[counted][covered], found[covered]
    ratio, scale = _high_dose_ratio(wanted, found), None
    if rescale:
        if not 1e-9 < ratio < 1e9:
            raise InputError(
                "the evaluated dose cannot be rescaled, as it has none where the reference's is high",
                "Check that both are doses of the same plan.",
            )
        ratio, scale = 1.0, 1 / ratio
        evaluated, found = Volume(evaluated.grid, evaluated.values * np.float32(scale)), found * scale
        warn(
            f"The evaluated dose was multiplied by {scale:.4f}: its shape is checked, its absolute value not."
        )
    elif ratio > _SUSPECT_RATIO or ratio < 1 / _SUSPECT_RATIO:
        warn(
            f"The evaluated dose is {ratio:.3g} times the reference. Check that both are for the same beams "
            "and number of fractions; `rescale` compares their shapes alone."
        )
    searched = Volume(extended.grid, extended.values * np.float32(scale or 1)) if extended else evaluated
    gamma = gamma_index(reference, searched, criteria, mask=mask)
    return Comparison(
        reference,
        evaluated,
        scale,
        gamma,
        _differences(wanted, found, gamma, ratio),
        _compare_rois(reference, evaluated, gamma, rois),
        tuple(metrics),
        () if points_cm is None else _point_doses(reference, evaluated, points_cm),
    )


def _high_dose_ratio(wanted: np.ndarray, found: np.ndarray) -> float:
    """A median, so that neither penumbrae nor a local fault pull on it."""
    high = wanted > HIGH_DOSE_SHARE * wanted.max(initial=0)
    return float(np.median(found[high] / wanted[high].astype(float))) if high.any() else math.nan


def _differences(wanted: np.ndarray, found: np.ndarray, gamma: Gamma, ratio: float) -> Differences:
    apart = np.subtract(found, wanted, dtype=float)
    percent = 100 * apart / gamma.normalisation
    allowed = gamma.criteria.percent / 100 * (wanted if gamma.criteria.local else gamma.normalisation)
    return Differences(
        float(percent.mean()),
        float(np.sqrt(np.square(percent).mean())),
        float(percent.min()),
        float(percent.max()),
        pass_rate(np.abs(apart) / np.maximum(allowed, 1e-30)),
        ratio,
    )


def _compare_rois(
    reference: Volume, evaluated: Volume, gamma: Gamma, rois: Sequence[Roi]
) -> tuple[RoiComparison, ...]:
    """Both DVHs cover the same part of each ROI, so that the grids' extents do not set them apart."""
    lows, highs = zip(reference.grid.bounds_cm, evaluated.grid.bounds_cm, strict=True)
    shared_cm = np.maximum(*lows), np.minimum(*highs)

    def compare_in(roi: Roi) -> RoiComparison | None:
        wanted, found = (dose_volume_histogram(d, roi, within_cm=shared_cm) for d in (reference, evaluated))
        if wanted is None or found is None:
            return None
        gammas = gamma.values[roi.mask(reference.grid) & gamma.counted]
        return RoiComparison(roi, wanted, found, pass_rate(gammas) if gammas.size else math.nan)

    results = list(zip(track(rois, "Dose-volume histograms"), thread_map(compare_in, rois), strict=True))
    if empty := [roi.name for roi, result in results if result is None and not roi.points_cm]:
        warn(f"These ROIs are empty and have no DVH: {', '.join(empty)}.")
    compared = tuple(result for _, result in results if result)
    shares = [(result.roi.name, result.reference.outside_percent) for result in compared]
    if beyond := [f"{name} ({percent:.1f}%)" for name, percent in shares if percent >= 0.05]:
        warn(f"Both DVHs give no dose to the share of an ROI beyond either grid: {', '.join(beyond)}.")
    return compared


def _point_doses(reference: Volume, evaluated: Volume, points_cm: np.ndarray) -> tuple[PointDose, ...]:
    wanted, found = values_at(reference, points_cm), values_at(evaluated, points_cm)
    if outside := np.count_nonzero(np.isnan(wanted + found)):
        warn(f"{outside} of the {len(wanted)} points lie outside a dose grid, and have no dose there.")
    rows = zip(np.asarray(points_cm, float).tolist(), wanted.tolist(), found.tolist(), strict=True)
    return tuple(PointDose((x, y, z), a, b) for (x, y, z), a, b in rows)
