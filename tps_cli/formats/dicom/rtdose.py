"""RTDOSE, read onto ascending axes in Gy and written in its plainest form."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Volume
from tps_cli.core.notices import warn
from tps_cli.formats.dicom.dataset import Item, open_dicom
from tps_cli.formats.dicom.stack import SAME_PLACE_CM, FrameLayout, read_layout, to_volume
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


@dataclass(frozen=True)
class DoseHeader:
    """What a dose is the dose of. Whatever the file leaves out is empty."""

    path: Path
    uid: str
    frame_uid: str
    summation: str  # PLAN, FRACTION (a fraction group), BEAM, ...
    plan_uids: tuple[str, ...]
    fraction_groups: tuple[int, ...]
    beams: tuple[int, ...]
    units: str  # as stored
    dose_type: str  # PHYSICAL, EFFECTIVE or ERROR


@dataclass(frozen=True, eq=False)
class Dose:
    volume: Volume  # float32, Gy
    header: DoseHeader


def dose_header(item: Item) -> DoseHeader:
    plans = item.items("ReferencedRTPlanSequence")
    groups = [group for plan in plans for group in plan.items("ReferencedFractionGroupSequence")]
    beams = [beam for group in groups for beam in group.items("ReferencedBeamSequence")]
    return DoseHeader(
        item.path,
        item.text("SOPInstanceUID"),
        item.text("FrameOfReferenceUID"),
        item.text("DoseSummationType").upper(),
        tuple(plan.text("ReferencedSOPInstanceUID") for plan in plans),
        tuple(group.integer("ReferencedFractionGroupNumber", 1) for group in groups),
        tuple(beam.integer("ReferencedBeamNumber") for beam in beams),
        item.text("DoseUnits").upper(),
        item.text("DoseType").upper(),
    )


def read_dose(path: Path) -> Dose:
    item = open_dicom(path, "RTDOSE")
    header = dose_header(item)
    if header.units not in _GY_PER_UNIT:
        raise item.error(f"DoseUnits is {header.units or 'missing'}, not GY", "Export the absolute dose.")
    if header.dose_type not in ("PHYSICAL", ""):
        warn(f"{path}: its DoseType is {header.dose_type}, not PHYSICAL; it is taken as it stands.")
    stored, layout = item.pixels(), read_layout(item)
    scale = item.number("DoseGridScaling") * _GY_PER_UNIT[header.units]
    if not 0 < scale * max(float(stored.max()), -float(stored.min()), 1) < _MAX_DOSE_GY:
        raise item.error(f"DoseGridScaling is {item.number('DoseGridScaling'):g}")
    frames = np.multiply(stored, scale, out=np.empty(stored.shape, np.float32), casting="same_kind")
    return Dose(to_volume(item, frames, layout, _offsets_cm(item, layout, len(frames)), "the dose"), header)


def _offsets_cm(item: Item, layout: FrameLayout, frames: int) -> np.ndarray:
    if frames == 1:
        return np.zeros(1)
    offsets = item.numbers("GridFrameOffsetVector", frames) / 10
    if abs(offsets[0]) <= SAME_PLACE_CM:
        return offsets
    if layout.directions[0, 2] and abs(offsets[0] - layout.first_cm[2]) <= 5 * SAME_PLACE_CM:
        return (offsets - offsets[0]) * layout.directions[0, 2]  # they were the planes' z
    raise item.error(
        f"GridFrameOffsetVector starts at {offsets[0] * 10:g} mm, "
        f"which is neither 0 nor the first plane's z of {layout.first_cm[2] * 10:g} mm"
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
            DoseSummationType="BEAM" if plan and beams else "PLAN",
            DoseGridScaling=scale,
            ReferencedRTPlanSequence=[_plan_reference(plan, beams)],
            **pixel_module(stored),
        )
    )
    if grid.counts[2] > 1:
        dataset.NumberOfFrames = grid.counts[2]
        dataset.FrameIncrementPointer = Tag("GridFrameOffsetVector")
        dataset.GridFrameOffsetVector = decimals(np.arange(grid.counts[2]) * grid.spacing_cm[2] * 10)
    setups = plan.items("PatientSetupSequence") if plan and frame_uid != PHANTOM_FRAME_UID else []
    positions = {setup.text("PatientPosition") for setup in setups}
    if len(positions) == 1 and positions - {"HFS", ""}:  # HFS is what the orientation above suggests
        dataset.update(dataset_of(PatientPosition=positions.pop()))
    save(path, dataset)


def _plan_reference(plan: Item | None, beams: Collection[int] | None) -> Dataset:
    """The standard demands a reference even where there is no plan: then its UID names nothing."""
    reference = dataset_of(
        ReferencedSOPClassUID=(plan and plan.text("SOPClassUID")) or uid.RTPlanStorage,
        ReferencedSOPInstanceUID=(plan and plan.text("SOPInstanceUID")) or new_uid(),
    )
    if plan and beams:
        reference.ReferencedFractionGroupSequence = []
        missing = set(beams)
        for group in plan.items("FractionGroupSequence"):
            held = {beam.integer("ReferencedBeamNumber") for beam in group.items("ReferencedBeamSequence")}
            if chosen := sorted(held & missing):
                missing -= held
                reference.ReferencedFractionGroupSequence.append(
                    dataset_of(
                        ReferencedFractionGroupNumber=group.integer("FractionGroupNumber", 1),
                        ReferencedBeamSequence=[dataset_of(ReferencedBeamNumber=n) for n in chosen],
                    )
                )
        if missing:
            raise plan.error(f"no fraction group holds beam {min(missing)}", "Choose among the plan's beams.")
    return reference
