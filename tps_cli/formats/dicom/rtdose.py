"""RTDOSE, read onto ascending axes in Gy and written in its plainest form."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from pydicom import uid
from pydicom.tag import Tag

from tps_cli.core.arguments import AnyPath
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.settings import DoseTo
from tps_cli.formats.dicom.archives import is_archive
from tps_cli.formats.dicom.dataset import Item, modality_of, open_dicom, open_header
from tps_cli.formats.dicom.dose_parts import (
    PARTIAL_COMMENT,
    PARTIAL_PLAN,
    DoseHeader,
    dose_header,
    plane_places_cm,
    whole_doses,
)
from tps_cli.formats.dicom.folder import scan_folder
from tps_cli.formats.dicom.stack import SAME_PLACE_CM, read_layout, to_volume
from tps_cli.formats.dicom.writing import (
    dataset_of,
    decimal,
    decimals,
    new_object,
    new_uid,
    pixel_module,
    save,
)

# Every phantom has the same origin and axes, so their doses share one frame of reference.
PHANTOM_FRAME_UID = "2.25.214376590183442761905512873346092817403"
_GY_PER_UNIT = {"GY": 1.0, "CGY": 0.01}
_MAX_DOSE_GY = 1e12
_FULL_SCALE = 65_535  # 16 bits: finer than any calculation, and some programs fail on 32
_MAX_SIDE = 65_535


@dataclass(frozen=True, eq=False, repr=False)
class Dose(Volume):
    """A `Volume` in Gy as an RTDOSE held it, with that file's `header`."""

    header: DoseHeader
    extended: Volume | None = None  # where oblique planes leave a voxel at 0, this has the nearest dose

    @property
    def volume(self) -> Volume:
        return Volume(self.grid, self.values)


def read_dose(path: AnyPath, *, relative: bool = False) -> Dose:
    """Read the RTDOSE at `path`, which may be a folder or an archive that holds one dose in parts.

    With `relative`, a dose in RELATIVE units is taken by its numbers.
    """
    path = Path(path)
    if path.is_dir() or is_archive(path):
        doses = [entry.headers for entry in scan_folder(path) if entry.modality == "RTDOSE"]
        _require_beams_of_one_plan(path, [dose_header(parts[0]) for parts in doses])
        dose = summed([read_dose_parts(parts, relative=relative and len(doses) == 1) for parts in doses])
        return replace(dose, header=replace(dose.header, path=path))
    item = open_dicom(path, "RTDOSE")
    return read_dose_parts(with_other_planes(item), relative=relative)


def read_dose_parts(parts: Sequence[Item], *, relative: bool = False) -> Dose:
    """`parts` are the headers of the files that hold its planes."""
    items = [part if part.has("PixelData") else open_dicom(part.path, "RTDOSE") for part in parts]
    first, header = items[0], dose_header(items[0])
    if header.units == "RELATIVE" and relative:
        warn(f"{first.path} is in relative units, so the figures given in Gy are in those units.")
    elif header.units not in _GY_PER_UNIT:
        remedy = "Export the absolute dose" + ", or compare shapes with `rescale`" * (
            header.units == "RELATIVE"
        )
        raise first.error(f"DoseUnits is {header.units or 'missing'}, not GY", f"{remedy}.")
    if header.dose_type not in ("PHYSICAL", ""):
        warn(f"{first.path}: its DoseType is {header.dose_type}, not PHYSICAL; it is taken as it stands.")
    stacks = [_scaled(item, _GY_PER_UNIT.get(header.units, 1.0)) for item in items]
    frames, places = stacks[0], np.concatenate(list(map(plane_places_cm, items)))
    if len(items) > 1:
        frames, places = _in_order(first, np.concatenate(stacks), places)
    layout = read_layout(first)
    volume, known = to_volume(
        first, frames, layout, places - layout.first_cm @ layout.directions[0], "the dose"
    )
    if known is None:
        return Dose(volume.grid, volume.values, header)
    return Dose(volume.grid, volume.values * known, header, volume)


def summed(doses: Sequence[Dose]) -> Dose:
    """On the finest of their grids, as far as all of them reach: beyond its grid, a dose is unknown."""
    if len(doses) == 1:
        return doses[0]
    grid = min((dose.volume.grid for dose in doses), key=lambda grid: grid.voxel_cm3)
    if not all(_same_grid(dose.volume.grid, grid) for dose in doses):
        bounds = np.array([dose.volume.grid.bounds_cm for dose in doses])
        low, high = (grid.indices(cm)[::-1] for cm in (bounds[:, 0].max(axis=0), bounds[:, 1].min(axis=0)))
        first, last = np.ceil(low - 1e-6), np.floor(high + 1e-6)
        if (last < first).any():
            cause = "the doses to be added have no voxel in common"
            raise InputError(cause, "Export the dose summed by PLAN.", file=doses[0].header.path)
        grid = Grid(tuple(grid.origin_cm + first * grid.spacing_cm), grid.spacing_cm, tuple(last - first + 1))
        warn(
            f"The {len(doses)} parts of the dose have different grids, and are added where all of them reach."
        )
    total = reduce(np.add, (_on(dose, grid) for dose in doses))
    beams = tuple(sorted({number for dose in doses for number in dose.header.beams}))
    return Dose(grid, total, replace(doses[0].header, beams=beams))


def _same_grid(one: Grid, other: Grid) -> bool:
    return one.counts == other.counts and np.allclose(
        one.bounds_cm, other.bounds_cm, rtol=0, atol=SAME_PLACE_CM
    )


def _on(volume: Volume, grid: Grid) -> np.ndarray:
    if _same_grid(volume.grid, grid):
        return volume.values

    steps, first = (
        np.divide(grid.spacing_cm, volume.grid.spacing_cm),
        volume.grid.indices(np.array(grid.origin_cm)),
    )
    return scipy.ndimage.affine_transform(
        volume.values, np.diag(steps[::-1]), first, grid.shape, order=1, mode="nearest"
    )


def _scaled(item: Item, gy_per_unit: float) -> np.ndarray:
    stored, scale = item.pixels(), item.number("DoseGridScaling") * gy_per_unit
    empty_plane = scale == 0 and len(stored) == 1 and not stored.any()
    if not (empty_plane or 0 < scale * max(float(stored.max()), -float(stored.min()), 1) < _MAX_DOSE_GY):
        raise item.error(f"DoseGridScaling is {item.number('DoseGridScaling'):g}")
    return np.multiply(stored, scale, out=np.empty(stored.shape, np.float32), casting="same_kind")


def _in_order(item: Item, frames: np.ndarray, places_cm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The planes of several files, each once. A gap wider than those on both sides is a missing file."""
    order = np.argsort(places_cm)
    order = order[np.diff(places_cm[order], prepend=-np.inf) > SAME_PLACE_CM]
    gaps = np.diff(places_cm[order])
    if gaps.size > 1 and (wide := gaps > 1.5 * np.maximum(np.r_[0, gaps[:-1]], np.r_[gaps[1:], 0])).any():
        cause = f"its dose comes in several files, and lacks the planes in a gap of {10 * gaps[wide][0]:g} mm"
        raise item.error(cause, "Export all its files.")
    return frames[order], places_cm[order]


def with_other_planes(item: Item) -> Sequence[Item]:
    """One plane is only part of a dose where the others of its series lie beside it."""
    if item.integer("NumberOfFrames", 1) > 1 or not item.path.is_file():
        return [item]
    series, others = item.text("SeriesInstanceUID"), []
    with collect_warnings(isolated=True), suppress(OSError):
        for path in sorted(item.path.parent.glob(f"*{item.path.suffix}")):
            with suppress(InputError):  # the folder's other files are no input
                header = open_header(path) if path != item.path and path.is_file() else None
                if header and modality_of(header) == "RTDOSE" and header.text("SeriesInstanceUID") == series:
                    others.append(header)
    parts = next(parts for parts in whole_doses([item, *others]) if parts[0] is item)
    if len(parts) > 1:
        warn(f"{item.path} is one of {len(parts)} files of a dose, and the whole dose is taken.")
    return parts


def _require_beams_of_one_plan(path: Path, headers: list[DoseHeader]) -> None:
    if not headers:
        raise InputError("it holds no RTDOSE", "Name an RTDOSE file.", file=path)
    kinds = {(h.summation, h.plan_uids, h.frame_uid, h.patient_id, h.units, h.dose_type) for h in headers}
    keys = [(h.fraction_groups, number) for h in headers for number in h.beams or (None, None)]
    if len(headers) > 1 and (len(kinds) > 1 or headers[0].summation != "BEAM" or len(set(keys)) < len(keys)):
        names = ", ".join(header.path.name for header in headers[:10])
        raise InputError(
            f"it holds {len(headers)} doses that are not one plan's beams: {names}", "Name one.", file=path
        )


def write_dose(
    path: Path,
    dose: Volume,
    *,
    plan_file: Path | None = None,
    beams: Collection[int] | None = None,
    frame_uid: str = "",
    patient_of: Item | None = None,
    description: str = "",
    dose_to: DoseTo = DoseTo.WATER,
) -> None:
    """Write a dose in Gy, of all fractions.

    With `plan_file` it belongs to that plan, its patient and its study, and is the dose of the whole plan or
    else of the `beams` with those numbers. `frame_uid` stands in for the plan's frame of reference: give
    the case's, which some plans leave out, or PHANTOM_FRAME_UID for a plan that was moved onto a phantom.
    With no plan, it is of the patient and study of `patient_of`, or else of a phantom.
    """
    grid, highest = dose.grid, float(dose.values.max())
    if not (np.isfinite(highest) and dose.values.min() >= -1e-4 * highest):
        raise InputError("the dose holds negative or undefined values", file=path)
    if max(grid.counts) > _MAX_SIDE:
        raise InputError(f"DICOM holds at most {_MAX_SIDE} voxels a side", "Use larger voxels.", file=path)
    plan = open_dicom(plan_file, "RTPLAN") if plan_file else None
    scale = decimal(highest / _FULL_SCALE if highest > 1e-20 else 1.0)
    stored = np.empty(grid.shape, "<u2")
    for frame, values in zip(stored, dose.values, strict=True):
        frame[:] = np.rint(np.maximum(values, 0, dtype=float) / float(scale))

    dataset = new_object(uid.RTDoseStorage, "RTDOSE", description, plan or patient_of)
    dataset.update(
        dataset_of(
            FrameOfReferenceUID=frame_uid
            or ((plan.text("FrameOfReferenceUID") or new_uid()) if plan else PHANTOM_FRAME_UID),
            PositionReferenceIndicator="",
            ImagePositionPatient=decimals(np.multiply(grid.origin_cm, 10).round(6)),
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
            PixelSpacing=decimals([grid.spacing_cm[1] * 10, grid.spacing_cm[0] * 10]),
            SliceThickness=decimal(grid.spacing_cm[2] * 10),
            DoseUnits="GY",
            DoseType="PHYSICAL",
            DoseGridScaling=scale,
            **_scope(plan, beams),
            **pixel_module(stored),
        )
    )
    dataset.DoseComment = "; ".join(filter(None, [f"Dose to {dose_to}", dataset.get("DoseComment")]))[:64]
    if grid.counts[2] > 1:
        dataset.NumberOfFrames = grid.counts[2]
        dataset.FrameIncrementPointer = Tag("GridFrameOffsetVector")
        dataset.GridFrameOffsetVector = decimals(np.arange(grid.counts[2]) * grid.spacing_cm[2] * 10)
    setups = plan.items("PatientSetupSequence") if plan and frame_uid != PHANTOM_FRAME_UID else []
    positions = {setup.text("PatientPosition") for setup in setups}
    if len(positions) == 1 and positions - {"HFS", ""}:  # HFS is what the orientation above suggests
        dataset.update(dataset_of(PatientPosition=positions.pop()))
    save(path, dataset)


def _scope(plan: Item | None, beams: Collection[int] | None) -> dict[str, Any]:
    """What the dose is of. The standard demands a reference even with no plan: then its UID names nothing."""
    reference = dataset_of(
        ReferencedSOPClassUID=(plan and plan.text("SOPClassUID")) or uid.RTPlanStorage,
        ReferencedSOPInstanceUID=(plan and plan.text("SOPInstanceUID")) or new_uid(),
    )
    if not (plan and beams):
        return {"DoseSummationType": "PLAN", "ReferencedRTPlanSequence": [reference]}
    held = {
        group.integer("FractionGroupNumber", 1): chosen
        for group in plan.items("FractionGroupSequence")
        if (
            chosen := set(beams)
            & {b.integer("ReferencedBeamNumber") for b in group.items("ReferencedBeamSequence")}
        )
    }
    if missing := set(beams).difference(*held.values()):
        raise plan.error(f"no fraction group holds beam {min(missing)}", "Choose among the plan's beams.")
    if len(held) > 1:
        listed = ", ".join(map(str, sorted(beams)))
        warn(f"A BEAM dose is of one fraction group, so that of beam {listed} is labelled {PARTIAL_PLAN}.")
        return {
            "DoseSummationType": PARTIAL_PLAN,
            "DoseComment": f"Beams {listed} in fraction groups {', '.join(map(str, held))}"[:64],
            "ImageComments": PARTIAL_COMMENT.format(beams=listed, plan=reference.ReferencedSOPInstanceUID),
        }
    numbers = [dataset_of(ReferencedBeamNumber=number) for number in sorted(beams)]
    group = dataset_of(ReferencedFractionGroupNumber=min(held), ReferencedBeamSequence=numbers)
    reference.ReferencedFractionGroupSequence = [group]
    return {"DoseSummationType": "BEAM", "ReferencedRTPlanSequence": [reference]}
