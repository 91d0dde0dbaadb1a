"""Where the body is: which ROI outlines it, or without one where the CT shows it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Triple, Volume
from tps_cli.core.notices import warn
from tps_cli.core.structures import TARGET_KINDS, Roi, StructureSet

BODY_NAMES = ("body", "external", "patient", "outline", "outer contour", "skin")
NO_ANATOMY = ("SUPPORT", "FIXATION", "BOLUS")
THRESHOLD_HU = -850  # above foam, yet below lung, which a slab phantom shows to the air
_AIR_HU = -930  # the mean of a cavity lies below it, and that of the lightest lung above
_TISSUE_HU = -400
_COARSE_CM = 0.3  # what is thinner than three such voxels is a couch shell, a mask or a cable
_SMALLEST_PART = 0.05  # of the largest: an arm stays and a marker goes
_SURVEY_VOXELS = 64  # a side, on which ROIs are compared with one another


def body_roi(structures: StructureSet, ct: Volume | None, inner_cm: Sequence[Triple]) -> Roi | None:
    """The ROI of type EXTERNAL, else the one that encloses the patient.

    `inner_cm` are points that the plan puts inside the patient.
    """
    drawn = [roi for roi in structures.rois if not roi.is_empty and roi.kind not in NO_ANATOMY]
    external = [roi for roi in drawn if roi.kind == "EXTERNAL"]
    if len(external) > 1:
        names = ", ".join(roi.name for roi in external)
        raise InputError(f"several ROIs are EXTERNAL: {names}", "Choose with `body`.", file=structures.path)
    if external or not drawn:
        return next(iter(external), None)
    if found := _enclosing(drawn, ct, inner_cm):
        warn(f"No ROI has the type EXTERNAL; {found.name} is taken as the body. Choose another with `body`.")
    return found


def _enclosing(rois: list[Roi], ct: Volume | None, inner_cm: Sequence[Triple]) -> Roi | None:
    """The ROI whose outline holds every target, and most of all else that is known to be patient.

    A body's usual name halves what is asked of it. Among several, a solid one beats a rind.
    """

    bounds = np.array([roi.bounds_cm for roi in rois])
    low, high = bounds.min(axis=(0, 1)), bounds.max(axis=(0, 1))
    if ct:
        low[:2], high[:2] = (corner[:2] for corner in ct.grid.bounds_cm)
    size = np.maximum(high - low, 1e-3) / _SURVEY_VOXELS
    grid = Grid(tuple(low + size / 2), tuple(size), (_SURVEY_VOXELS,) * 3)
    numbers = _nearest(ct, grid) if ct else None

    def voxels(points_cm: np.ndarray) -> tuple[np.ndarray, ...]:
        """Indices into a mask with a rim of two voxels."""
        return tuple(np.rint(grid.indices(points_cm) + 2).clip(0, _SURVEY_VOXELS + 3).astype(int).T)

    marks = {roi: voxels(_some_vertices_cm(roi)) for roi in rois}
    ranks = {}
    for roi in (roi for roi in rois if roi.kind not in TARGET_KINDS):
        own = roi.mask(grid)
        solid = _solid(roi, grid)
        near = scipy.ndimage.maximum_filter(np.pad(solid, 2), 3)
        held = {other: near[mark].mean() > 0.5 for other, mark in marks.items() if other is not roi}
        if not solid.any() or not all(inside for other, inside in held.items() if other.kind in TARGET_KINDS):
            continue
        shares = [np.mean(list(held.values())) / 0.6] if held else []
        if numbers is not None:
            tissue = (numbers > _TISSUE_HU) & solid.any(axis=(1, 2), keepdims=True)
            shares += [
                solid[tissue].sum() / max(tissue.sum(), 1) / 0.8,
                (numbers[solid] > _AIR_HU).mean() / 0.7,
            ]
        elif len(inner_cm):
            shares.append(near[voxels(np.array(inner_cm))].mean() / 0.7)
        named = roi.name.casefold() in BODY_NAMES
        if min(shares, default=0.5) >= (0.5 if named else 1):
            ranks[roi] = own.sum() > solid.sum() / 2, named, solid.sum(), own.sum()
    return max(ranks, key=ranks.__getitem__, default=None)


def _some_vertices_cm(roi: Roi) -> np.ndarray:
    slabs = roi.slabs[:: len(roi.slabs) // 20 + 1]
    return np.vstack(
        [np.insert(p[:: len(p) // 20 + 1], 2, s.z_cm, axis=1) for s in slabs for p in s.polygons]
    )


def _solid(roi: Roi, grid: Grid) -> np.ndarray:
    """All within its outlines, on a grid so coarse that a rind may fall between the voxels."""
    solid = np.zeros(grid.shape, bool)
    for planes, slab in roi.placed(grid):
        for polygon in slab.polygons:
            solid[planes] |= replace(slab, polygons=(polygon,)).mask(grid)
        solid[planes] |= _holes(solid[planes.start]) > 0
    return solid


def _nearest(ct: Volume, grid: Grid) -> np.ndarray:
    axes = zip(grid.axes_cm, ct.grid.origin_cm, ct.grid.spacing_cm, ct.grid.counts, strict=True)
    x, y, z = (np.rint((cm - first) / step).clip(0, count - 1).astype(int) for cm, first, step, count in axes)
    return ct.values[np.ix_(z, y, x)]


def body_mask(body: Roi, grid: Grid, ct_numbers: np.ndarray | None, scanned: tuple[slice, ...]) -> np.ndarray:
    """[z, y, x], with the holes that are patient too. `ct_numbers` are those of the `scanned` part of `grid`.

    With a CT, a hole is patient unless it shows air. Without one, only a rind's hollow is.
    """
    inside, holes, added = body.mask(grid), [], 0
    for planes, slab in body.placed(grid):
        if slab.may_have_holes:
            labels = _holes(inside[planes.start])
            holes += [
                (k, np.flatnonzero(labels), labels[labels > 0]) for k in range(planes.start, planes.stop)
            ]
    hollow, whole = sum(len(places) for _, places, _ in holes), np.count_nonzero(inside)
    for k, places, labels in holes:
        if ct_numbers is not None and scanned[0].start <= k < scanned[0].stop:
            numbers = np.full(grid.shape[1:], -1000, np.int16)
            numbers[scanned[1:]] = ct_numbers[k - scanned[0].start]
            places = places[np.bincount(labels, numbers.flat[places] - float(_AIR_HU))[labels] > 0]
        elif hollow < whole:
            continue
        inside[k].flat[places] = True
        added += len(places)
    if added > 1e-3 * whole:
        warn(f"The holes in {body.name} hold {added * grid.voxel_cm3:.3g} cm³, taken as part of the body.")
    elif ct_numbers is None and hollow > 0.01 * whole:
        warn(f"With no CT, the holes in {body.name} ({hollow * grid.voxel_cm3:.3g} cm³) are taken as air.")
    return inside


def find_body(ct: Volume) -> Volume:
    """A mask of the large, thick parts of a CT, with the cavities that each slice encloses."""

    steps = [max(round(_COARSE_CM / spacing), 1) for spacing in ct.grid.spacing_cm[::-1]]
    coarse = ct.values[:: steps[0], :: steps[1], :: steps[2]] > THRESHOLD_HU
    square = np.ones((1, 3, 3), bool)
    labels, count = scipy.ndimage.label(scipy.ndimage.binary_opening(coarse, square))
    if not count:
        raise InputError("no body is found in the CT", "Export its RTSTRUCT, and name the body with `body`.")
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    near = scipy.ndimage.maximum_filter((sizes >= _SMALLEST_PART * sizes.max())[labels], size=(3, 5, 5))
    body = np.empty(ct.grid.shape, bool)
    rows, columns = (np.arange(ct.grid.shape[axis]) // steps[axis] for axis in (1, 2))
    for index, numbers in enumerate(ct.values):
        body[index] = (numbers > THRESHOLD_HU) & near[index // steps[0]][rows][:, columns]
        body[index] |= _holes(body[index]) > 0
    return Volume(ct.grid, body)


def _holes(mask: np.ndarray) -> np.ndarray:
    """[y, x]: a number above 0 for each region that the mask encloses."""

    labels, _ = scipy.ndimage.label(np.pad(~mask, 1, constant_values=True))
    return np.maximum(labels[1:-1, 1:-1] - 1, 0)  # the first region is the one round the mask
