"""Regions of interest: stacks of transverse contours, and their masks on any grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Triple
from tps_cli.core.jit import kernel

Contours = dict[float, list[np.ndarray]]  # by ascending z: polygons [vertex, (x, y)]

MAX_SLICE_CM = 1.0
_NUDGE = 1e-6  # of a voxel, so that rounding never decides a centre that lies on an edge


@dataclass(frozen=True, eq=False)
class ContourSlab:
    """The contours of one plane, which hold from `low_cm` up to `high_cm`. They combine even-odd."""

    z_cm: float
    low_cm: float
    high_cm: float
    polygons: tuple[np.ndarray, ...]  # each [vertex, (x, y)], closing by itself

    @cached_property
    def edges_cm(self) -> np.ndarray:
        """[edge, (x1, y1, x2, y2)] of every polygon."""
        return np.vstack([np.hstack([p, np.roll(p, -1, axis=0)]) for p in self.polygons]).astype(float)

    def mask(self, grid: Grid) -> np.ndarray:
        """[y, x]: which of the grid's columns have their centre inside."""
        inside = np.zeros(grid.shape[1:], bool)
        _fill((self.edges_cm - grid.origin_cm[:2] * 2) / (grid.spacing_cm[:2] * 2) - _NUDGE, inside)
        return inside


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

    def mask(self, grid: Grid) -> np.ndarray:
        """[z, y, x]: which voxels have their centre inside."""
        mask = np.zeros(grid.shape, bool)
        for planes, inside in self.layers(grid):
            mask[planes] = inside
        return mask

    def layers(self, grid: Grid) -> Iterator[tuple[slice, np.ndarray]]:
        """The mask piece by piece: a range of the grid's planes, and the [y, x] mask that they share."""
        z = grid.axes_cm[2] + _NUDGE * grid.spacing_cm[2]
        for slab in self.slabs:
            first, stop = np.searchsorted(z, [slab.low_cm, slab.high_cm]).tolist()
            if first < stop:
                yield slice(first, stop), slab.mask(grid)


@dataclass(frozen=True, eq=False)
class StructureSet:
    rois: tuple[Roi, ...]
    path: Path | None = None
    uid: str = ""

    def find(self, name: str) -> Roi:
        """The ROI of that name, in any letter case, or else of that number."""
        found = (
            [roi for roi in self.rois if roi.name == name]
            or [roi for roi in self.rois if roi.name.casefold() == name.strip().casefold()]
            or [roi for roi in self.rois if str(roi.number) == name.strip()]
        )
        if len(found) == 1:
            return found[0]
        listed = ", ".join(f"{roi.name} ({roi.number})" for roi in found or self.rois)
        cause = f"several ROIs are named {name!r}" if found else f"there is no ROI {name!r}"
        raise InputError(cause, f"Give the name or number of one of: {listed}.", file=self.path)


def usual_gap_cm(stacks: Sequence[Sequence[float]], slices_cm: np.ndarray | None = None) -> float | None:
    """The usual distance between slices, or without them between the planes of ROIs, each ascending."""
    gaps = np.concatenate([[], *map(np.diff, stacks)]) if slices_cm is None else np.diff(slices_cm)
    return float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else None


def slabs_of(
    planes: Contours, pitch_cm: float, slices_cm: np.ndarray | None = None, *, unbroken: bool = False
) -> tuple[ContourSlab, ...]:
    """Let each plane reach halfway to the next, and half a slice past an end or into a break.

    A gap is a break where it is much wider than the usual `pitch_cm` and the gaps beside it, unless no
    slice lies in it or the ROI is known to be `unbroken`.
    """
    z = np.array(list(planes))
    gaps = np.diff(z)
    slice_wide = np.where(gaps <= 1.05 * MAX_SLICE_CM, gaps, 0)
    beside = np.maximum(np.r_[0, slice_wide][:-1], np.r_[slice_wide, 0][1:])
    joined = (gaps <= 1.5 * pitch_cm) | ((slice_wide > 0) & (gaps <= 1.2 * beside)) | unbroken
    if slices_cm is not None:
        skipped = np.searchsorted(slices_cm, z[1:] - 0.01) - np.searchsorted(slices_cm, z[:-1] + 0.01)
        joined |= (skipped == 0) & (z[:-1] > slices_cm[0] - 0.01) & (z[1:] < slices_cm[-1] + 0.01)
    # Gaps to the plane below and above; at an end, the gap on the other side or else the pitch.
    shared = np.r_[np.nan, np.where(joined, gaps, np.nan), np.nan]
    end = np.minimum(np.nan_to_num(np.fmin(shared[:-1], shared[1:]), nan=pitch_cm), MAX_SLICE_CM)
    room = np.r_[np.inf, gaps, np.inf]
    below = np.where(np.isnan(shared[:-1]), np.minimum(end, room[:-1]), shared[:-1])
    above = np.where(np.isnan(shared[1:]), np.minimum(end, room[1:]), shared[1:])
    return tuple(
        ContourSlab(plane, float(plane - below[k] / 2), float(plane + above[k] / 2), tuple(polygons))
        for k, (plane, polygons) in enumerate(planes.items())
    )


@kernel
def _fill(edges: np.ndarray, inside: np.ndarray) -> None:
    """Mark where each edge (in pixels) crosses each row, then let every mark flip the rest of its row."""
    rows, columns = inside.shape
    first_row, stop_row = rows, 0
    for edge in range(len(edges)):
        x1, y1, x2, y2 = edges[edge]
        if y1 > y2:  # so that an edge and its reverse, as in a keyhole, cancel exactly
            x1, y1, x2, y2 = x2, y2, x1, y1
        first, stop = max(math.ceil(y1), 0), min(math.ceil(y2), rows)
        first_row, stop_row = min(first_row, first), max(stop_row, stop)
        for row in range(first, stop):
            column = max(math.ceil(x1 + (row - y1) / (y2 - y1) * (x2 - x1)), 0)
            if column < columns:
                inside[row, column] ^= True
    for row in range(first_row, stop_row):
        state = False
        for column in range(columns):
            state ^= inside[row, column]
            inside[row, column] = state
