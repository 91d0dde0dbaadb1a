"""Regions of interest: stacks of transverse contours, and their masks on any grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Triple
from tps_cli.core.outlines import edges_of, filled, overlap, region_of

Contours = dict[float, list[np.ndarray]]  # by ascending z: polygons [vertex, (x, y)]

MAX_SLICE_CM = 1.0
TARGET_KINDS = ("PTV", "ITV", "CTV", "GTV")
_USUAL_SLICE_CM = 0.525  # the thickest slices that are contoured today, with room for rounding
_UNKNOWN_SLICE_CM = 0.1
_ON_SLICE_CM = 0.03  # rounding may set a contour this far from the slice that it was drawn on
_NUDGE = 1e-6  # of a voxel, so that rounding never decides a centre that lies on a slab's face


@dataclass(frozen=True, eq=False)
class ContourSlab:
    """The contours of one plane, which hold from `low_cm` up to `high_cm`."""

    z_cm: float
    low_cm: float
    high_cm: float
    polygons: tuple[np.ndarray, ...]  # each [vertex, (x, y)], closing by itself
    even_odd: bool = False  # they cancel wherever they overlap; otherwise only one within another does

    @cached_property
    def edges_cm(self) -> np.ndarray:
        """[edge, (x1, y1, x2, y2)], at each of which a line along x enters or leaves the slab."""
        return edges_of(self.polygons) if self.even_odd else region_of(self.polygons)

    @property
    def may_have_holes(self) -> bool:
        """A single outline has none, unless a keyhole's channel brings it back to itself."""
        if len(self.polygons) > 1:
            return True
        x, y = self.polygons[0].T
        cells = np.rint(x * 10) + 1j * np.rint(y * 10)  # of 1 mm
        return int(np.count_nonzero(cells != np.roll(cells, 1))) > np.unique(cells).size

    def mask(self, grid: Grid) -> np.ndarray:
        """[y, x]: which of the grid's columns have their centre inside."""
        return filled(self.edges_cm, grid.origin_cm[:2], grid.spacing_cm[:2], grid.shape[1:])


@dataclass(frozen=True, eq=False)
class Roi:
    name: str
    slabs: tuple[ContourSlab, ...]  # by ascending z, not overlapping; none for an empty ROI or a point
    number: int = 0
    kind: str = ""  # RTROIInterpretedType: EXTERNAL, PTV, ORGAN, SUPPORT, BOLUS, ...
    colour: tuple[int, int, int] | None = None  # red, green, blue from 0 to 255
    points_cm: tuple[Triple, ...] = ()
    electron_density: float | None = None  # assigned in the planning system, relative to water
    mass_density: float | None = None  # likewise
    frame_uid: str = ""

    @property
    def is_empty(self) -> bool:
        return not self.slabs

    @cached_property
    def bounds_cm(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner (x, y, z) of the box round it."""
        if self.is_empty:
            raise InputError(f"the ROI {self.name} has no closed contours", "Choose another ROI.")
        vertices = np.vstack([polygon for slab in self.slabs for polygon in slab.polygons])
        return (
            np.append(vertices.min(axis=0), self.slabs[0].low_cm),
            np.append(vertices.max(axis=0), self.slabs[-1].high_cm),
        )

    @cached_property
    def rough_cm3(self) -> float:
        """Its volume to a few per cent, which is enough to rank ROIs."""
        low, high = self.bounds_cm
        pixel = np.maximum(high - low, 1e-6)[:2] / 128
        masks = (filled(slab.edges_cm, low[:2] + pixel / 2, pixel, (128, 128)) for slab in self.slabs)
        heights = [slab.high_cm - slab.low_cm for slab in self.slabs]
        return float(np.dot(list(map(np.count_nonzero, masks)), heights) * pixel.prod())

    def mask(self, grid: Grid) -> np.ndarray:
        """[z, y, x]: which voxels have their centre inside."""
        mask = np.zeros(grid.shape, bool)
        for planes, inside in self.layers(grid):
            mask[planes] = inside
        return mask

    def layers(self, grid: Grid) -> Iterator[tuple[slice, np.ndarray]]:
        """The mask piece by piece: a range of the grid's planes, and the [y, x] mask that they share."""
        return ((planes, slab.mask(grid)) for planes, slab in self.placed(grid))

    def placed(self, grid: Grid) -> Iterator[tuple[slice, ContourSlab]]:
        """Each slab that holds the centres of some of the grid's planes, after their range."""
        z = grid.axes_cm[2] + _NUDGE * grid.spacing_cm[2]
        for slab in self.slabs:
            first, stop = np.searchsorted(z, [slab.low_cm, slab.high_cm]).tolist()
            if first < stop:
                yield slice(first, stop), slab


@dataclass(frozen=True, eq=False)
class StructureSet:
    rois: tuple[Roi, ...]
    path: Path | None = None
    uid: str = ""

    def find(self, name: str) -> Roi:
        """The ROI of that name, in any letter case, or else of that number.

        ROIs that share a name carry their number in it, as "Lesion (2)".
        """
        wanted = name.strip().casefold()
        found = (
            [roi for roi in self.rois if roi.name == name]
            or [roi for roi in self.rois if roi.name.casefold() in (wanted, f"{wanted} ({roi.number})")]
            or [roi for roi in self.rois if str(roi.number) == wanted]
        )
        if len(found) == 1:
            return found[0]
        listed = ", ".join(
            f"{roi.name.removesuffix(f' ({roi.number})')} ({roi.number})" for roi in found or self.rois
        )
        cause = f"several ROIs are named {name!r}" if found else f"there is no ROI {name!r}"
        raise InputError(cause, f"Give the name or number of one of: {listed}.", file=self.path)


def slabs_of(
    planes: Contours,
    slice_cm: float | None = None,
    slices_cm: np.ndarray | None = None,
    *,
    unbroken: bool = False,
    even_odd: bool = False,
) -> tuple[ContourSlab, ...]:
    """Let each plane reach halfway across a gap that the ROI spans, and half a step into any other.

    `slices_cm` are the z of the slices that it may have been drawn on, and `slice_cm` their usual distance.
    They count only for an ROI that steps from slice to slice, and for a plane that stands alone. Any other
    ROI has the steps of its own planes.
    """
    z = np.array(list(planes))
    gaps, (under, over) = np.diff(z), _slice_gaps_cm(z, slices_cm)
    next_slice = np.abs(gaps - over[:-1]) <= 2 * _ON_SLICE_CM
    by_slices = 2 * int(next_slice.sum()) >= max(gaps.size, 1)
    spanned = np.full(gaps.size, unbroken) | (next_slice & by_slices)
    outlines = list(planes.values())
    for k in np.flatnonzero(~spanned & _is_a_step(gaps, by_slices)).tolist():
        spanned[k] = _continues(outlines[k], outlines[k + 1], gaps[k])

    # The gaps below and above each plane. Where one is not spanned, a step stands in for it.
    own = np.r_[np.nan, np.where(spanned, gaps, np.nan), np.nan]
    steps, room = np.fmin(own[:-1], own[1:]), np.r_[np.inf, gaps, np.inf]
    usual = [np.median(gaps[spanned])] if spanned.any() else []
    usual += [slice_cm] if slice_cm else [gap for gap in gaps if gap <= _USUAL_SLICE_CM]
    lone = np.isnan(steps)
    steps[lone] = min(usual, default=_UNKNOWN_SLICE_CM)
    on_slices = by_slices | (lone & (steps == slice_cm))
    below, above = (
        np.where(np.isnan(gap), np.minimum(np.fmin(end, MAX_SLICE_CM), space), gap)
        for gap, space, to_slice in ((own[:-1], room[:-1], under), (own[1:], room[1:], over))
        for end in [np.where(on_slices & ~np.isnan(to_slice), to_slice, steps)]
    )
    return tuple(
        ContourSlab(
            plane, float(plane - below[k] / 2), float(plane + above[k] / 2), tuple(polygons), even_odd
        )
        for k, (plane, polygons) in enumerate(planes.items())
    )


def _slice_gaps_cm(z: np.ndarray, slices_cm: np.ndarray | None) -> np.ndarray:
    """[down or up, plane]: from the slice that each lies on to the next; NaN off the slices or past them."""
    if slices_cm is None:
        return np.full((2, z.size), np.nan)
    nearest = np.abs(z[:, None] - slices_cm).argmin(axis=1)
    gaps = np.r_[np.nan, np.diff(slices_cm), np.nan]
    return np.where(
        np.abs(z - slices_cm[nearest]) <= _ON_SLICE_CM, [gaps[nearest], gaps[nearest + 1]], np.nan
    )


def _is_a_step(gaps: np.ndarray, by_slices: bool) -> np.ndarray:
    """Which gaps are like the ROI's others, and so no sign of a break.

    One twice as wide is a slice left empty where the slices are known, and else may be one of uneven slices.
    """
    if gaps.size < 2:
        return gaps <= _USUAL_SLICE_CM
    usual = np.quantile(gaps, 0.5, method="lower")
    narrow = np.where(gaps <= 1.05 * MAX_SLICE_CM, gaps, 0)
    beside = np.maximum(np.r_[0, narrow[:-1]], np.r_[narrow[1:], 0])
    return (gaps <= 1.5 * usual) | (
        (narrow > 0) & (gaps <= np.maximum(1.2 * beside, 2.1 * usual * (not by_slices)))
    )


def _continues(below: list[np.ndarray], above: list[np.ndarray], gap_cm: float) -> bool:
    """Whether two planes cut one body: they overlap, and widely enough to bridge the gap."""
    if gap_cm <= 0.15:  # too close for anything to lie between
        return True
    return overlap(below, above) > (0 if gap_cm <= _USUAL_SLICE_CM else (gap_cm / 2) ** 2)
