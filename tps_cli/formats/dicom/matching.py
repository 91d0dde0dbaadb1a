"""Joining a folder's files by UID. What is ambiguous is listed, and never guessed."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NoReturn

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.plan import NO_MU, Plan
from tps_cli.formats.dicom.archives import is_archive
from tps_cli.formats.dicom.dataset import open_dicom
from tps_cli.formats.dicom.dose_parts import dose_header
from tps_cli.formats.dicom.folder import Entry, scan_folder
from tps_cli.formats.dicom.rtdose import with_other_planes
from tps_cli.formats.dicom.writing import MANUFACTURER

Choice = str | Path | None  # a file, a label or a UID; "none" does without
_SETTINGS = {"RTPLAN": "plan", "RTSTRUCT": "structures", "CT": "ct", "RTDOSE": "dose"}


def choose(
    folder: Path,
    entries: Sequence[Entry],
    modality: str,
    choice: Choice = None,
    *,
    referenced: Collection[str] = (),
    frames: set[str] | None = None,
    trusted: bool = False,
) -> Entry | None:
    """The one chosen, else the one `referenced` by UID, else the only one in the frames of reference.

    One in another frame is taken where a UID ties it to the case, and it is chosen or that tie is `trusted`.
    """
    if str(choice).lower() == "none" and choice is not None:
        return None
    present = [entry for entry in entries if entry.modality == modality]
    if choice is not None:
        present = _called(folder, present, modality, choice)
    if not present:
        return None
    linked = [entry for entry in present if entry.uid in referenced]
    fitting = [e for e in linked or present if not frames or not e.frame_uids or frames & e.frame_uids]
    if not fitting:
        fitting = _tied(entries, present, linked, frames or set())
        if not (fitting and (trusted or choice is not None)):
            remedy = f"If {fitting[0].path.name} is right all the same, name it with" if fitting else ""
            raise InputError(
                f"no {modality} shares the case's frame of reference: {_listed(linked or present)}",
                f"Export the one that belongs to it, or do without by `{_SETTINGS[modality]}=none`."
                + f" {remedy} `{_SETTINGS[modality]}`." * bool(remedy),
                file=folder,
            )
        warn(f"{_listed(fitting)} is in another frame of reference, and is used with no registration.")
    chosen = _only(folder, fitting, modality)
    if referenced and not linked:
        warn(f"{chosen} is not the {modality} that the case refers to, but it is taken in its place.")
    return chosen


def _tied(
    entries: Sequence[Entry], present: list[Entry], linked: list[Entry], frames: set[str]
) -> list[Entry]:
    """A structure set's word on its CT counts first, since contours drawn on another CT lie elsewhere."""
    scans = {entry.uid: entry.frame_uids for entry in entries if entry.modality == "CT"}
    if present[0].modality != "RTSTRUCT" or not any(frames & own for own in scans.values()):
        return linked
    return [
        e for e in linked or present if any(frames & scans.get(uid, set()) for uid in e.referenced_series)
    ]


def choose_doses(
    folder: Path, entries: Sequence[Entry], plan: Plan, choice: Choice, beams: Collection[int] | None
) -> list[Entry]:
    """The files that add up to the dose of the whole plan, or of some of its beams."""
    doses = [entry for entry in entries if entry.modality == "RTDOSE"]
    doses = doses if choice is None else _called(folder, doses, "RTDOSE", choice)
    if not doses:
        raise InputError("there is no RTDOSE", "Export the plan's dose into this folder.", file=folder)
    headers = {entry: dose_header(entry.header) for entry in doses}
    own = [entry for entry in doses if plan.uid in headers[entry].plan_uids]
    if not own:
        own = [entry for entry in doses if choice is not None or not any(headers[entry].plan_uids)]
        if not own:
            cause = f"no RTDOSE refers to the plan {plan.label}: {_listed(doses)}"
            raise InputError(cause, "Export its dose, or name one with `dose`.", file=folder)
        warn(f"The dose does not refer to the plan {plan.label}, but it is taken as that plan's.")
    # Our own earlier results, and biological doses, never compete with the planning system's physical dose.
    own = [entry for entry in own if entry.header.text("Manufacturer") != MANUFACTURER] or own
    own = [entry for entry in own if headers[entry].dose_type in ("PHYSICAL", "")] or own
    own = [entry for entry in own if len(set(headers[entry].plan_uids)) < 2] or _refuse_sum(entries, own[0])

    every = {beam.number for beam in plan.beams}

    def beams_of(entry: Entry) -> set[int]:
        header = headers[entry]
        groups = [
            g
            for g in plan.fraction_groups
            if g.number in header.fraction_groups or not header.fraction_groups
        ]
        held = header.beams if header.summation == "BEAM" else [n for group in groups for n in group.beams]
        return every if header.summation in ("PLAN", "") else every.intersection(held)

    wanted = set(beams or every)
    idle = {beam.number for beam in plan.beams if beam.schedules and not beam.total_mu}
    for kinds in (("PLAN", ""), ("FRACTION",), ("BEAM",)):
        parts = [e for e in own if headers[e].summation in kinds and set() < beams_of(e) <= wanted | idle]
        covered = [number for entry in parts for number in beams_of(entry)]
        if parts and set(covered) >= wanted - idle:
            _refuse_overlap(folder, parts, covered, plan, kinds[0])
            if any(entry.header.text("Manufacturer") == MANUFACTURER for entry in parts):
                warn("The case's dose was computed by this program, so it is no independent check.")
            # A beam that lacks its MU is not computed, but its dose must not drop out of the check with it.
            unmetered = {s.number for s in plan.skipped if s.reason == NO_MU and wanted == every}
            return parts + [
                e for e in own if kinds == ("BEAM",) and set() < set(headers[e].beams) <= unmetered
            ]
    found = {number for entry in own if headers[entry].summation == "BEAM" for number in beams_of(entry)}
    lacking = ", ".join(map(str, sorted(wanted - idle - found or wanted)))
    raise InputError(
        f"no dose covers {'just the chosen beams' if wanted < every else 'the whole plan'}, "
        f"and beam {lacking} has none of its own among {_listed(own)}",
        "Export the dose of all fractions, summed by PLAN or for every BEAM.",
        file=folder,
    )


def _refuse_sum(entries: Sequence[Entry], dose: Entry) -> NoReturn:
    """A dose that refers to several plans is their sum, whatever its DoseSummationType says."""
    known = {entry.uid: str(entry) for entry in entries if entry.modality == "RTPLAN"}
    plans = [known.get(uid, f"the plan with the UID {uid}") for uid in dose_header(dose.header).plan_uids]
    cause = f"it is the summed dose of {' and '.join(plans)}, so it cannot be compared with one of them"
    raise InputError(cause, "Export each plan's own dose.", file=dose.path)


def _refuse_overlap(folder: Path, parts: list[Entry], covered: list[int], plan: Plan, kind: str) -> None:
    """A beam may recur in several fraction groups, but no group's dose of it may be counted twice."""
    headers = [dose_header(entry.header) for entry in parts]
    keys = [(h.fraction_groups, n) for h in headers for n in (h.beams if kind == "BEAM" else [0])]
    if len(set(keys)) < len(keys) or (kind == "PLAN" and len(parts) > 1):
        _only(folder, parts, "RTDOSE")
    for beam in plan.beams:
        groups = {g for h in headers if kind != "BEAM" or beam.number in h.beams for g in h.fraction_groups}
        lacking = [s.group for s in beam.schedules if s.group not in groups and len(beam.schedules) > 1]
        whole = any(h.beams and not h.fraction_groups for h in headers if beam.number in h.beams)
        if not whole and kind != "PLAN" and beam.number in covered and lacking:
            cause = f"{beam} has no dose for fraction group {lacking[0]} among {_listed(parts)}"
            raise InputError(cause, "Export the dose summed by PLAN.", file=folder)
    if kind == "FRACTION":
        warn("The dose is summed by FRACTION, which is taken to mean all fractions of a fraction group.")


def _called(folder: Path, present: list[Entry], modality: str, choice: str | Path) -> list[Entry]:
    if called := [entry for entry in present if entry.is_called(choice, folder)]:
        return called
    if modality == "RTDOSE" and (os.path.isdir(choice) or is_archive(Path(choice))):  # noqa: PTH112
        return [entry for entry in scan_folder(Path(choice)) if entry.modality == modality]
    if modality != "CT" and os.path.isfile(choice):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        item = open_dicom(Path(choice), modality)
        parts = with_other_planes(item) if modality == "RTDOSE" else [item]
        return [Entry(modality, item.text("SOPInstanceUID"), tuple(parts))]
    remedy = f"Choose among: {_listed(present)}." if present else "The folder holds none."
    raise InputError(f"no {modality} has the file, label or UID {str(choice)!r}", remedy, file=folder)


def _only(folder: Path, entries: Sequence[Entry], modality: str) -> Entry:
    if len(entries) > 1:
        cause = f"{len(entries)} of modality {modality} could be meant: {_listed(entries)}"
        raise InputError(cause, f"Choose one with `{_SETTINGS[modality]}=FILE`.", file=folder)
    return entries[0]


def _listed(entries: Sequence[Entry], most: int = 30) -> str:
    return "; ".join([*map(str, entries[:most]), *["..."] * (len(entries) > most)])
