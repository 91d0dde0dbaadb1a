"""What an RTDOSE is the dose of, and which files hold the planes of one dose."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.settings import DoseTo
from tps_cli.core.structures import MAX_SLICE_CM
from tps_cli.formats.dicom.dataset import Item
from tps_cli.formats.dicom.stack import SAME_PLACE_CM, FrameLayout, read_layout

# DICOM has no term for some beams of several fraction groups, and lets only its own terms refer to a plan.
PARTIAL_PLAN = "PARTIAL_PLAN"
PARTIAL_COMMENT = "Beams {beams} in all fraction groups of the plan {plan}"
_PARTIAL_COMMENT = re.compile(PARTIAL_COMMENT.format(beams=r"(\d+(?:, \d+)*)", plan=r"(\S*)"))
_DEPOSITION_MEDIUM = 0x30040084  # Dose Deposition Calculation Medium, which pydicom has no keyword for
_KIND = re.compile(r"dose[\W_]*(?:to|in)[\W_]*(water|medium)", re.IGNORECASE)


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
    patient_id: str = ""


def dose_header(item: Item) -> DoseHeader:
    plans = item.items("ReferencedRTPlanSequence")
    groups = [group for plan in plans for group in plan.items("ReferencedFractionGroupSequence")]
    beams = [beam for group in groups for beam in group.items("ReferencedBeamSequence")]
    header = DoseHeader(
        item.path,
        item.text("SOPInstanceUID"),
        item.text("FrameOfReferenceUID"),
        item.text("DoseSummationType").upper(),
        tuple(plan.text("ReferencedSOPInstanceUID") for plan in plans),
        tuple(group.integer("ReferencedFractionGroupNumber", 1) for group in groups),
        tuple(beam.integer("ReferencedBeamNumber") for beam in beams),
        item.text("DoseUnits").upper(),
        item.text("DoseType").upper(),
        item.text("PatientID"),
    )
    if header.summation == PARTIAL_PLAN and (told := _PARTIAL_COMMENT.fullmatch(item.text("ImageComments"))):
        return replace(
            header, summation="BEAM", plan_uids=(told[2],), beams=tuple(map(int, told[1].split(",")))
        )
    return header


def dose_kind(item: Item) -> DoseTo | None:
    """What the dose is to, by the attribute for it or else by the file's own words. Few files say."""
    coded = item.dataset.get_item(_DEPOSITION_MEDIUM)
    for text in (str(coded and coded.value), f"{item.text('DoseComment')} {item.text('SeriesDescription')}"):
        if len(kinds := {kind.lower() for kind in _KIND.findall(text)}) == 1:
            return DoseTo(kinds.pop())
    return None


def frame_offsets_cm(item: Item, layout: FrameLayout) -> np.ndarray:
    """Along the normal, from the first pixel."""
    frames = item.integer("NumberOfFrames", 1)
    if frames <= 1:
        return np.zeros(1)
    offsets = item.numbers("GridFrameOffsetVector", frames) / 10
    if abs(offsets[0]) <= SAME_PLACE_CM:
        return offsets
    if abs(layout.directions[0, 2]) > 0.5 and abs(offsets[0] - layout.first_cm[2]) <= 5 * SAME_PLACE_CM:
        return (offsets - offsets[0]) / layout.directions[0, 2]  # they were the planes' z
    raise item.error(
        f"GridFrameOffsetVector starts at {offsets[0] * 10:g} mm, "
        f"which is neither 0 nor the first plane's z of {layout.first_cm[2] * 10:g} mm"
    )


def plane_places_cm(item: Item) -> np.ndarray:
    """Each frame's distance from the origin, along the normal."""
    layout = read_layout(item)
    return layout.first_cm @ layout.directions[0] + frame_offsets_cm(item, layout)


def whole_doses(headers: Sequence[Item]) -> list[tuple[Item, ...]]:
    """Files of the same dose on aligned grids, each with other planes of it, belong together."""
    alike: dict[object, list[Item]] = defaultdict(list)
    for header in headers:
        alike[_kind(header)].append(header)
    doses: list[tuple[Item, ...]] = []
    for parts in alike.values():
        by_series = defaultdict(list)
        for part in parts:
            by_series[part.text("SeriesInstanceUID")].append(part)
        for group in [parts] if _stack_up(parts) else by_series.values():
            doses += [tuple(group)] if _stack_up(group) else [(part,) for part in group]
    return doses


def _kind(header: Item) -> object:
    try:
        layout, _ = read_layout(header), plane_places_cm(header)
        alignment = np.r_[layout.directions.ravel(), layout.pixel_cm, layout.directions[1:] @ layout.first_cm]
        facts = map(header.text, ("Rows", "Columns", "Manufacturer"))
        return replace(dose_header(header), path=Path(), uid=""), *facts, *alignment.round(2).tolist()
    except InputError:  # it is refused by name if it is ever read
        return header.path


def _stack_up(parts: Sequence[Item]) -> bool:
    """Slabs may share their outer planes. Planes that all lie far apart are doses of their own."""
    if len(parts) < 2:
        return True
    low, high = np.array(sorted((p.min(), p.max()) for p in map(plane_places_cm, parts))).T
    gaps, thick = low[1:] - high[:-1], high - low > SAME_PLACE_CM
    apart = gaps > np.where(thick[1:] & thick[:-1], -SAME_PLACE_CM, SAME_PLACE_CM)
    return bool(apart.all() and np.median(gaps) <= 1.05 * MAX_SLICE_CM)
