"""Which regions are a plan's targets, and the mean of both doses in the part of each that can be judged."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from tps_cli.checking.region import Coverage, DosePair
from tps_cli.core.arguments import as_texts
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Triple, Volume
from tps_cli.core.structures import TARGET_KINDS, Roi, StructureSet
from tps_cli.evaluation.sampling import centre_of_largest_cm, part_of, resample

SKIN_CM = 0.5  # in the build-up, planning systems differ from one another and from measurement
_RING_CM = 1.0, 2.0  # round a target: beyond its margins, and yet in its own fall-off
# A plan treats a target with a high mean dose, and none with a low one, in shares of the maximum. Between the
# two it must stand out: over its ring's median, unlike a bath, and near its ring's top, unlike a flank.
_NEVER_TREATED, _ALWAYS_TREATED, _OF_RING_MEDIAN, _OF_RING_TOP = 0.2, 0.5, 1.15, 0.5
# A peak is the connected dose above a share of its own top. Those under the least height are mostly streaks.
_PEAK_SHARE, _LEAST_PEAK, _MOST_PEAKS = 0.8, 0.4, 40
_LEVEL_STEP = 0.95


@dataclass(frozen=True)
class Target:
    """The means are over the planned dose's voxels that are judged, or over all of a target that is not."""

    name: str
    source: str  # the ROI's type, "dose reference", "named" or "peak"
    volume_cm3: float  # of the voxels that the means are over
    planned_gy: float
    evaluated_gy: float
    place_cm: Triple
    judged: bool
    note: str = ""  # why it is not judged, or how much of it is not
    coverage: Coverage = Coverage()  # noqa: RUF009 (it is frozen)

    @property
    def difference_percent(self) -> float:
        if self.planned_gy > 0:
            return 100 * (self.evaluated_gy / self.planned_gy - 1)
        return math.inf if self.evaluated_gy > 0 else math.nan

    def to_dict(self) -> dict[str, Any]:
        keys = (
            "name",
            "source",
            "volume_cm3",
            "planned_gy",
            "evaluated_gy",
            "difference_percent",
            "judged",
            "note",
        )
        return {key: getattr(self, key) for key in keys} | {
            "place_mm": [round(10 * cm, 4) for cm in self.place_cm]
        }


def target_rois(
    structures: StructureSet, names: Sequence[str] = (), referenced: Collection[int | str] = ()
) -> dict[Roi, str]:
    """Each with its source: those named, or else those of a target's type or `referenced` by the plan."""
    if named := [structures.find(name) for name in as_texts(names)]:
        for roi in (roi for roi in named if roi.is_empty):
            raise InputError(f"the target {roi.name} has no closed contours", "Name another ROI.")
        return dict.fromkeys(named, "named")
    wanted = {key.casefold() if isinstance(key, str) else key for key in referenced}
    return {
        roi: roi.kind if roi.kind in TARGET_KINDS else "dose reference"
        for roi in structures.rois
        if not roi.is_empty and roi.kind != "EXTERNAL"
        if roi.kind in TARGET_KINDS or wanted & {roi.number, roi.name.casefold()}
    }


def measure_targets(pair: DosePair, rois: Mapping[Roi, str]) -> tuple[Target, ...]:
    """The ROIs, and where none of them can be judged, the dose's peaks too. Those judged come first."""
    targets = []
    for roi, source in rois.items():
        near = pair.around(roi.bounds_cm, _RING_CM[1])
        targets.append(_measure(roi.name, source, near, _voxels_of(roi, near.grid), pair.maximum_gy))
    if not any(target.judged for target in targets):
        for number, peak in enumerate(_peaks(pair), 1):
            near = pair.around(peak.grid.bounds_cm, _RING_CM[1])
            inside = resample(peak, near.grid).values > 0.5
            targets.append(_measure(f"peak {number}", "peak", near, inside, pair.maximum_gy))
    return tuple(sorted(targets, key=lambda target: not target.judged))


def _voxels_of(roi: Roi, grid: Grid) -> np.ndarray:
    """Those whose centres it holds. An ROI that holds none has the voxels that its contours pass through."""
    inside = roi.mask(grid)
    if not inside.any():
        middles_cm = [(*polygon.mean(axis=0), slab.z_cm) for slab in roi.slabs for polygon in slab.polygons]
        index = np.rint(grid.indices(np.array(middles_cm))).clip(0, np.subtract(grid.shape, 1))
        inside[tuple(index.astype(int).T)] = True
    return inside


def _measure(name: str, source: str, near: DosePair, inside: np.ndarray, maximum_gy: float) -> Target:
    in_body = inside & near.body
    deep = in_body & _below_skin(near)
    treated = source in ("named", "peak") or _is_treated(
        near, in_body if in_body.any() else inside, maximum_gy
    )
    judged = deep & near.compared if treated else np.zeros_like(inside)
    shown = next((part for part in (judged, in_body & near.compared) if part.any()), inside)
    coverage = near.coverage(deep if in_body.any() else inside) if treated else Coverage()
    if not treated:
        note = "beyond both doses" if np.isnan(near.either_gy[inside]).all() else "not treated by this plan"
    elif not judged.any():
        note = coverage.cause or f"in the first {10 * SKIN_CM:g} mm of skin"
    else:
        left_out = 1 - deep.sum() / inside.sum()
        note = f"{left_out:.0%} in the skin or outside the body is left out" * bool(left_out >= 0.005)
    planned_gy, evaluated_gy = (
        float(gy[shown].mean(dtype=float)) for gy in (near.planned_gy, near.evaluated_gy)
    )
    volume_cm3, place_cm = float(shown.sum() * near.grid.voxel_cm3), centre_of_largest_cm(near.grid, shown)
    return Target(
        name, source, volume_cm3, planned_gy, evaluated_gy, place_cm, bool(judged.any()), note, coverage
    )


def _below_skin(near: DosePair) -> np.ndarray:
    """The skin lies anywhere up to the nearest voxel centre outside the body, so a whole voxel is allowed."""
    if near.body.all():
        return near.body
    spacing_cm = np.array(near.grid.spacing_cm[::-1])
    return scipy.ndimage.distance_transform_edt(near.body, spacing_cm / (SKIN_CM + spacing_cm)) > 1 - 1e-6


def _is_treated(near: DosePair, inside: np.ndarray, maximum_gy: float) -> bool:
    known = inside & ~np.isnan(near.either_gy)
    mean_gy = near.either_gy[known].mean(dtype=float) if known.any() else 0.0
    if not _NEVER_TREATED * maximum_gy <= mean_gy < _ALWAYS_TREATED * maximum_gy:
        return bool(mean_gy >= _ALWAYS_TREATED * maximum_gy)
    inner, outer = (
        scipy.ndimage.maximum_filter(
            inside, [2 * round(cm / step) + 1 for step in near.grid.spacing_cm[::-1]]
        )
        for cm in _RING_CM
    )
    ring_gy = near.either_gy[outer & ~inner & near.body & ~np.isnan(near.either_gy)]
    median_gy, top_gy = np.percentile(ring_gy, [50, 95]) if ring_gy.size else (0, 0)
    return bool(mean_gy >= max(_OF_RING_MEDIAN * median_gy, _OF_RING_TOP * top_gy))


def _peaks(pair: DosePair) -> Iterator[Volume]:
    """Masks of the peaks, the highest first. A top that joins a higher one above its share is none."""
    dose_gy = np.where(pair.body, pair.either_gy, 0)
    least_gy = _LEAST_PEAK * pair.maximum_gy
    (box,) = scipy.ndimage.find_objects((dose_gy >= _PEAK_SHARE * least_gy).astype(np.uint8))
    dose_gy, grid = dose_gy[box], part_of(pair.grid, box)
    tops = np.argwhere((dose_gy == scipy.ndimage.maximum_filter(dose_gy, 3)) & (dose_gy >= least_gy))
    tops = tops[np.argsort(-dose_gy[tuple(tops.T)], kind="stable")]
    heights_gy, found = dose_gy[tuple(tops.T)], 0
    first = 0
    while first < len(tops) and found < _MOST_PEAKS:
        # Tops of about one height share one labelling, which keeps a noisy dose's thousands of them cheap.
        stop = int(np.count_nonzero(heights_gy >= _LEVEL_STEP * heights_gy[first]))
        labels = scipy.ndimage.label(dose_gy >= _PEAK_SHARE * heights_gy[first])[0]
        own, highest = np.unique(labels[tuple(tops[:stop].T)], return_index=True)
        boxes = scipy.ndimage.find_objects(labels)
        for top, label in sorted(zip(highest, own, strict=True)):
            if top >= first and found < _MOST_PEAKS:
                found += 1
                part = boxes[label - 1]
                yield Volume(part_of(grid, part), (labels[part] == label).astype(np.float32))
        first = stop
