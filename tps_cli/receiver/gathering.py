"""Following a plan's UIDs to its structures, CT and dose, and saying what has not come yet."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tps_cli.core.plan import Plan
from tps_cli.formats.dicom.dataset import Item
from tps_cli.formats.dicom.folder import Entry, scan_folder
from tps_cli.formats.dicom.rtdose import dose_header
from tps_cli.receiver.store import Kind, Store, token

_MISSING_SLICE = 1.9  # a gap of this many of the series' smallest has room for another slice


@dataclass
class Gathering:
    files: list[Path] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # what seems to be missing, but may never come
    shelves: set[Path] = field(default_factory=set)
    tokens: set[str] = field(default_factory=set)  # of the UIDs under which more could arrive


def gather(store: Store, plan: Plan) -> Gathering:
    """Where an object was exported twice, the newer counts."""
    assert plan.path
    found = Gathering([plan.path], shelves={plan.path.parent}, tokens={token(plan.uid)})

    def entries(kind: Kind, links: Iterable[str], frames: Iterable[str] = ()) -> list[Entry]:
        """By the UIDs referred to, else by the frame of reference. The plan's own patient comes first."""
        links, frames = set(links) - {""}, set(frames) - {""}
        found.tokens.update(map(token, links or frames))
        shelves = [shelf for link in links for shelf in store.shelves(kind, link)]
        if not links:
            unlinked = "" if kind is Kind.DOSE else None  # a dose that names another plan is not this one's
            shelves = [shelf for frame in frames for shelf in store.shelves(kind, unlinked, frame)]
        own = [shelf for shelf in shelves if shelf.name.endswith(token(plan.patient_id))]
        found.shelves.update(own or shelves)
        return sorted((entry for shelf in own or shelves for entry in scan_folder(shelf)), key=_arrival)

    drawn = entries(Kind.STRUCTURES, [plan.structure_set_uid], [plan.frame_uid])[-1:]
    frames = drawn[0].frame_uids if drawn else {plan.frame_uid}
    series = entries(Kind.CT, drawn[0].referenced_series if drawn else (), frames)
    found.files += [entry.path for entry in drawn]
    found.missing += ["the structure set"] * (not drawn) + ["the CT"] * (not series)
    for entry in series if drawn else ():
        _add_slices(entry, drawn[0].header, found)
    _add_doses(entries(Kind.DOSE, [plan.uid]) or entries(Kind.DOSE, (), frames), plan, found)
    return found


def _arrival(source: Entry | Item) -> int:
    return source.path.stat().st_mtime_ns


def _add_slices(series: Entry, structures: Item, found: Gathering) -> None:
    """A structure set should list its series' slices. Where it does not, their places must tell."""
    places = {h.text("ImagePositionPatient") or str(h.path): h for h in sorted(series.headers, key=_arrival)}
    found.files += [header.path for header in places.values()]
    present = {header.text("SOPInstanceUID") for header in series.headers}
    listed = _images(
        referenced
        for frame in structures.items("ReferencedFrameOfReferenceSequence")
        for study in frame.items("RTReferencedStudySequence")
        for referenced in study.items("RTReferencedSeriesSequence")
        if referenced.text("SeriesInstanceUID") == series.uid
    )
    if listed & present and listed - present:
        found.missing.append(f"{len(listed - present)} of the CT's {len(listed | present)} slices")
    elif listed != present and all(header.has("ImagePositionPatient") for header in places.values()):
        found.doubts += _lacking_slices(list(places.values()), structures)


def _images(items: Iterable[Item]) -> set[str]:
    return {
        image.text("ReferencedSOPInstanceUID")
        for item in items
        for image in item.items("ContourImageSequence")
    }


def _lacking_slices(slices: list[Item], structures: Item) -> list[str]:
    places = sorted((h.numbers("ImagePositionPatient", 3)[2], h.integer("InstanceNumber", 0)) for h in slices)
    z_mm, numbers = np.array(places).T
    gaps = np.diff(z_mm)
    if not gaps.any():
        return ["all but one of the CT's slices"]
    wide = (gaps > _MISSING_SLICE * gaps[gaps > 0].min()) & (np.abs(np.diff(numbers)) != 1)
    drawn_mm = [
        data[2]
        for roi in structures.items("ROIContourSequence")
        for contour in roi.items("ContourSequence")
        if (data := contour.numbers_or_none("ContourData")) is not None and data.size > 6
    ]
    reach_mm = 0.75 * gaps[gaps > 0].min()
    lacking = [f"between z = {z_mm[i]:g} and {z_mm[i + 1]:g} mm" for i in np.flatnonzero(wide)]
    lacking += [f"below z = {z_mm[0]:g} mm"] * bool(min(drawn_mm, default=np.inf) < z_mm[0] - reach_mm)
    lacking += [f"above z = {z_mm[-1]:g} mm"] * bool(max(drawn_mm, default=-np.inf) > z_mm[-1] + reach_mm)
    return [f"CT slices {', '.join(lacking[:3])}{' and more' * (len(lacking) > 3)}"] if lacking else []


def _add_doses(doses: Sequence[Entry], plan: Plan, found: Gathering) -> None:
    """The dose of the plan, or of each fraction group, or of each beam: whichever is whole and came last."""
    wanted = {(s.group, beam.number) for beam in plan.beams for s in beam.schedules if s.mu * s.fractions}
    sets: dict[tuple[str, str], dict[frozenset[tuple[int, int]], Entry]] = {}
    for entry in doses:
        header = dose_header(entry.header)
        covered = frozenset(
            (group, beam)
            for group, beam in wanted
            if header.summation in ("PLAN", "") or group in (header.fraction_groups or [group])
            if header.summation != "BEAM" or beam in header.beams
        )
        key = header.dose_type or "PHYSICAL", header.summation
        sets[key] = sets.pop(key, {}) | {covered: entry}
    by_preference = sorted(sets, key=lambda key: key[0] == "PHYSICAL")[::-1]
    for key in by_preference:
        if not wanted.difference(*sets[key]):
            found.files += [entry.path for entry in sets[key].values()]
            return
    lacking = sorted({beam for _, beam in wanted.difference(*sets[by_preference[0]])}) if sets else []
    found.missing.append(f"the dose of beam {', '.join(map(str, lacking))}" if lacking else "the dose")
