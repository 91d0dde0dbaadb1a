"""A patient's density, from a CT or from contours alone. Only the body, bolus and couch have any."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.materials import UNNAMED, Material, MaterialTable
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.structures import Roi, StructureSet
from tps_cli.physics.body import body_mask
from tps_cli.physics.density_curve import MAX_DENSITY, DensityCurve, electron_density_of

MAX_PATIENT_VOXELS = 250_000_000
_SUPPORTS = ("SUPPORT", "FIXATION")
_WATER_VOXEL_CM = 0.1  # with no CT; larger where the case would have over _WATER_VOXELS
_WATER_VOXELS = 40_000_000


@dataclass(frozen=True, eq=False)
class Override:
    roi: Roi
    density: float | None  # relative electron density; None keeps the CT's
    source: str
    named: bool = False  # by the user, so it holds wherever the ROI lies


def overrides_of(
    structures: StructureSet, densities: Mapping[str, float], boluses: Collection[int] | None, has_ct: bool
) -> list[Override]:
    """In the order of painting: the structure set's from large to small, then the user's as given.

    Only the `boluses` with those ROI numbers are in place; None puts them all in place.
    """
    named = []
    for name, density in densities.items():
        require_range(f"the density of {name}", density, 0, MAX_DENSITY)
        named.append(Override(_drawn(structures.find(name), structures), density, "given", named=True))
    for number in boluses or ():
        roi = next((roi for roi in structures.rois if roi.number == number), None)
        if roi is None:
            cause = f"a beam has the bolus of ROI {number}, but the case has no such ROI"
            raise InputError(cause, "Export the plan's own RTSTRUCT.", file=structures.path)
        _drawn(roi, structures)
    assigned = []
    for roi in structures.rois:
        is_bolus = roi.kind == "BOLUS" or roi.number in (boluses or ())
        if any(roi is override.roi for override in named):
            continue
        if roi.is_empty:
            if roi.electron_density is not None or roi.mass_density is not None or roi.kind in _SUPPORTS:
                warn(f"{roi.name} would set a density, but has no closed contours and is left out.")
        elif is_bolus and boluses is not None and roi.number not in boluses:
            warn(
                f"The bolus {roi.name} is left out for beams that do not refer to it. "
                f'Put it in place for all with `densities="{roi.name}=1"`.'
            )
        elif override := _assigned(replace(roi, kind="BOLUS") if is_bolus else roi, has_ct):
            assigned.append(override)
    return sorted(assigned, key=lambda override: -override.roi.rough_cm3) + named


def _drawn(roi: Roi, structures: StructureSet) -> Roi:
    if roi.is_empty:
        raise InputError(f"the ROI {roi.name} has no closed contours", "Contour it.", file=structures.path)
    return roi


def _assigned(roi: Roi, has_ct: bool) -> Override | None:
    remedy = f'Set it with `densities="{roi.name}=VALUE"`.'
    density, source = roi.electron_density, "RTSTRUCT"
    if density is None and roi.mass_density is not None:
        density, source = electron_density_of(roi.mass_density), "RTSTRUCT, from its mass density"
        warn(f"{roi.name} has only a mass density; its electron density is taken as {density:.3g}. {remedy}")
    if density is not None:
        if not 0 <= density <= MAX_DENSITY:
            raise InputError(f"{roi.name} has a density of {density:g}, outside 0 to {MAX_DENSITY:g}", remedy)
        return Override(roi, density, source)
    if roi.kind == "BOLUS":
        warn(f"The bolus {roi.name} has no density and is taken as water. {remedy}")
        return Override(roi, 1.0, "default")
    if roi.kind in _SUPPORTS:
        warn(f"{roi.name} has no density, so it {'is as scanned' if has_ct else 'is left out'}. {remedy}")
        return Override(roi, None, "CT") if has_ct else None
    return None


def make_patient(
    ct: Volume | None, curve: DensityCurve, body: Roi | Volume, overrides: Sequence[Override]
) -> Patient:
    """On the CT's voxels, cut down or extended to what has density. With no CT the body is water.

    The body is an ROI, or a mask on the CT's grid.
    """
    bounds = (
        body.bounds_cm
        if isinstance(body, Roi)
        else Patient(body.grid, body.values, body.values).body_bounds_cm
    )
    grid = _grid(ct.grid if ct else None, bounds, [override.roi.bounds_cm for override in overrides])
    here, there = _overlap(grid, ct.grid) if ct else ((), ())
    if isinstance(body, Roi):
        inside = body_mask(body, grid, ct.values[there] if ct else None, here)
    else:
        inside = np.zeros(grid.shape, bool)
        inside[here] = body.values[there]
    if not inside.any():
        raise InputError("the body holds no voxel", "Check its contours, or choose another ROI with `body`.")

    density = inside.astype(np.float32)
    if ct and isinstance(body, Roi):
        _check_cover(body, inside, inside[here], ct.grid)
    if ct:
        scanned = inside.copy() if any(override.density is None for override in overrides) else inside
        for support in (override.roi for override in overrides if override.density is None):
            for planes, mask in support.layers(grid):
                scanned[planes] |= mask
        _convert(ct.values[there], scanned[here], curve, density[here])
    _paint([override for override in overrides if override.density is not None], grid, density, inside)
    return Patient(grid, density, inside)


def with_materials(
    patient: Patient, table: MaterialTable, structures: StructureSet, named: Mapping[str, Material]
) -> Patient:
    """The ROIs that are `named` keep their density, and later ones lie over earlier ones."""
    materials = np.full(patient.grid.shape, UNNAMED, np.uint8) if named else None
    for name, material in named.items():
        roi = _drawn(structures.find(name), structures)
        box = _box(roi, patient.grid)
        if not (mask := roi.mask(_part(patient.grid, box))).any():
            warn(f"{roi.name} holds no voxel of the patient, so its material has no effect.")
        assert materials is not None
        materials[box][mask] = material
    return replace(patient, materials=materials, material_table=table)


def _grid(ct: Grid | None, body: tuple[np.ndarray, ...], others: list[tuple[np.ndarray, ...]]) -> Grid:
    """Whole voxels of the CT's grid, or of one that fits the body's box exactly."""
    low, high = np.min([body, *others], axis=(0, 1)), np.max([body, *others], axis=(0, 1))
    if ct:
        corner, spacing = ct.bounds_cm[0], np.array(ct.spacing_cm)
    else:
        voxel_cm = max(_WATER_VOXEL_CM, (np.prod(high - low) / _WATER_VOXELS) ** (1 / 3))
        size = np.maximum(body[1] - body[0], voxel_cm)
        corner, spacing = body[0], size / np.ceil(size / voxel_cm - 1e-6)
    first, stop = np.floor((low - corner) / spacing + 1e-6), np.ceil((high - corner) / spacing - 1e-6)
    nx, ny, nz = (max(int(count), 1) for count in stop - first)
    if nx * ny * nz > MAX_PATIENT_VOXELS:
        raise InputError(
            f"the body and its overrides span {nx} x {ny} x {nz} voxels, over {MAX_PATIENT_VOXELS:,}",
            "Check them for stray contours, or export a coarser CT.",
        )
    (x, y, z), (dx, dy, dz) = (corner + (first + 0.5) * spacing).tolist(), spacing.tolist()
    return Grid((x, y, z), (dx, dy, dz), (nx, ny, nz))


def _overlap(grid: Grid, ct: Grid) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The voxels that two aligned grids share, as indices into each."""
    shift = np.rint(ct.indices(np.array(grid.origin_cm))).astype(int)
    first = np.clip(shift, 0, ct.shape)
    stop = np.maximum(np.minimum(shift + grid.shape, ct.shape), first)
    if (stop == first).any():
        raise InputError(
            "the body's contours lie wholly outside the CT", "Export the structure set's own CT."
        )
    return tuple(map(slice, first - shift, stop - shift)), tuple(map(slice, first, stop))


def _check_cover(body: Roi, inside: np.ndarray, scanned: np.ndarray, ct: Grid) -> None:
    total = np.count_nonzero(inside)
    if (beyond := total - np.count_nonzero(scanned)) > 1e-4 * total:
        warn(f"{beyond * ct.voxel_cm3:.3g} cm³ of {body.name} lie outside the CT and are filled with water.")


def _convert(ct_numbers: np.ndarray, used: np.ndarray, curve: DensityCurve, density: np.ndarray) -> None:
    """Slice by slice through a table of every int16, so that nothing as large as the CT is made."""
    table = curve(np.arange(65536, dtype=np.uint16).view(np.int16)).astype(np.float32)
    low, high = curve.ct_numbers[0], curve.ct_numbers[-1]
    below = above = 0
    for numbers, mask, plane in zip(ct_numbers, used, density, strict=True):
        chosen = numbers[mask].astype(np.int16, copy=False)
        plane[mask] = table[chosen.view(np.uint16)]
        below, above = (
            below + int(np.count_nonzero(chosen < low)),
            above + int(np.count_nonzero(chosen > high)),
        )
    for count, side, end in ((below, "below", low), (above, "above", high)):
        if count:
            warn(
                f"{count:,} voxels lie {side} the density curve's end at {end:g} and take its {curve(end):g}."
            )


def _paint(overrides: Sequence[Override], grid: Grid, density: np.ndarray, body: np.ndarray) -> None:
    """Where the structure set's densities overlap, the smaller connected piece holds; the user's last."""
    boxes = {override: _box(override.roi, grid) for override in overrides}
    masks = {}
    for override in sorted(overrides, key=lambda override: override.roi.kind != "BOLUS"):
        masks[override] = _extent(override, _part(grid, boxes[override]), body[boxes[override]])
    assigned = [override for override in overrides if not override.named]
    pieces = []
    for override in assigned:
        box, mask = boxes[override], masks[override]
        rivals = (boxes[o] for o in assigned if o.density != override.density)
        contested = any(
            all(a.start < b.stop and b.start < a.stop for a, b in zip(box, other, strict=True))
            for other in rivals
        )
        parts = _connected(mask) if contested and override.roi.kind not in _SUPPORTS else [(..., mask)]
        pieces += [(override, density[box][within], piece) for within, piece in parts]
    pieces.sort(key=lambda entry: -np.count_nonzero(entry[2]))
    pieces += [
        (override, density[boxes[override]], masks[override]) for override in overrides if override.named
    ]
    for override, place, piece in pieces:
        np.copyto(place, np.float32(override.density), where=piece)


def _extent(override: Override, grid: Grid, body: np.ndarray) -> np.ndarray:
    """A couch never displaces the body, a bolus joins it, and tissue drawn past the skin ends there."""
    roi, mask = override.roi, override.roi.mask(grid)
    total, within = np.count_nonzero(mask), np.count_nonzero(mask & body)
    if not total:
        warn(f"{roi.name} is too small or thin to hold a voxel, so its density has no effect.")
    is_tissue = within > total / 2
    if roi.kind == "BOLUS":
        body |= mask
    elif is_tissue and not override.named:
        if total - within > 0.02 * total:
            warn(
                f"{1 - within / total:.0%} of {roi.name} lies outside the body, where its density is unused."
            )
        mask &= body
    elif roi.kind in _SUPPORTS and not is_tissue:
        mask &= ~body
    return mask


def _box(roi: Roi, grid: Grid) -> tuple[slice, ...]:
    low, high = (grid.indices(corner).clip(0, np.subtract(grid.shape, 1)) for corner in roi.bounds_cm)
    return tuple(slice(math.floor(a), math.ceil(b) + 1) for a, b in zip(low, high, strict=True))


def _part(grid: Grid, box: tuple[slice, ...]) -> Grid:
    first, stop = np.array([(axis.start, axis.stop) for axis in box[::-1]]).T
    return Grid(tuple(grid.origin_cm + first * grid.spacing_cm), grid.spacing_cm, tuple(stop - first))


def _connected(mask: np.ndarray) -> list[tuple[Any, np.ndarray]]:
    """The box round each connected piece, and the piece within it."""

    labels, _ = scipy.ndimage.label(mask)
    return [(box, labels[box] == label) for label, box in enumerate(scipy.ndimage.find_objects(labels), 1)]
