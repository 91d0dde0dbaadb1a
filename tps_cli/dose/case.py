"""A folder exported by a planning system, as a plan, structures, a patient and the planned dose."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError
from tps_cli.core.geometry import PatientPosition
from tps_cli.core.grid import Triple, Volume
from tps_cli.core.materials import DEFAULT_MATERIALS, Material
from tps_cli.core.memory import require_memory
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.plan import Beam, Plan
from tps_cli.core.settings import DoseTo
from tps_cli.core.structures import StructureSet
from tps_cli.core.timing import untimed
from tps_cli.formats.density_curve import read_density_curve
from tps_cli.formats.dicom.archives import archive_of
from tps_cli.formats.dicom.ct import CtSeries, ct_series, read_ct
from tps_cli.formats.dicom.dataset import Item
from tps_cli.formats.dicom.dose_parts import dose_header, dose_kind
from tps_cli.formats.dicom.folder import Entry, scan_folder
from tps_cli.formats.dicom.matching import Choice, choose, choose_doses
from tps_cli.formats.dicom.rtdose import read_dose_parts, summed
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.dicom.rtstruct import read_structures
from tps_cli.formats.dicom.writing import MANUFACTURER
from tps_cli.formats.material_table import read_material_table
from tps_cli.physics.body import body_roi, find_body
from tps_cli.physics.density import Override, make_patient, overrides_of, with_materials
from tps_cli.physics.density_curve import DEFAULT_CURVE

_CT_VOXEL_BYTES = 4  # its numbers, and the density and body in the part that the patient fills


@dataclass(frozen=True, eq=False)
class Case:
    """What a folder holds. No pixels are read until a patient or a dose is asked for."""

    folder: Path
    plan: Plan | None
    structures: StructureSet | None
    ct: CtSeries | None
    frame_uid: str
    entries: tuple[Entry, ...] = field(repr=False)  # all that was found, used or not
    patient_ids: tuple[tuple[str, str], ...] = ()  # the modality and the PatientID of each file in use

    @property
    def files(self) -> list[Path]:
        """The inputs that no output may replace. Doses that this program wrote are not among them."""
        headers = (header for entry in self.entries for header in entry.headers)
        found = [header.path for header in headers if header.text("Manufacturer") != MANUFACTURER]
        found += [part.path for part in (self.plan, self.structures) if part and part.path]
        return found + list(filter(None, {archive_of(entry.path) for entry in self.entries}))

    @property
    def header(self) -> Item:
        """Of a file that names the case's patient and study."""
        return next((e for e in self.entries if self.frame_uid in e.frame_uids), self.entries[0]).header

    @property
    def position(self) -> PatientPosition:
        """How the patient lies for a beam that is not the plan's: as in the plan, else as in the CT."""
        planned = [beam.position for beam in self.plan.beams] if self.plan else []
        name = next(filter(None, planned), self.ct.position if self.ct else "")
        if not name:
            warn("The case gives no patient position; head first and supine is taken.")
        elif name not in set(PatientPosition):
            cause = f"the patient position {name} is not handled"
            raise InputError(cause, f"Only {', '.join(PatientPosition)} are.", file=self.folder)
        return PatientPosition(name or "HFS")

    def require_plan(self) -> Plan:
        if self.plan is None:
            raise InputError("there is no RTPLAN", "Export it, or name one with `plan`.", file=self.folder)
        return self.plan


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A patient, and what it was made from."""

    patient: Patient
    body: str  # the ROI's name, or "" where the body was found in the CT
    overrides: tuple[Override, ...]  # in the order applied
    density_source: str
    scanned_cm: tuple[np.ndarray, np.ndarray] | None = None  # the low and the high corner of the CT
    materials: Mapping[str, Material] = field(default_factory=dict)  # those that were given, by ROI


@dataclass(frozen=True, eq=False)
class PlannedDose:
    volume: Volume  # Gy, of all fractions
    files: tuple[Path, ...]  # that were added up
    patient_ids: tuple[str, ...] = ()
    plan_uids: tuple[str, ...] = ()
    dose_to: DoseTo | None = None  # where the files say so


@dataclass(frozen=True)
class CaseChoice:
    """The patient whose DICOM files are in `folder`.

    `plan`, `structures` and `ct` choose where there are several, and `body` names the outer ROI.
    `densities` and `materials` override those of ROIs by name. The CT is read through the CSV files
    `density_curve` and `material_table`.
    """

    folder: AnyPath
    plan: Choice = None
    structures: Choice = None
    ct: Choice = None
    body: str | None = None
    densities: Mapping[str, float] = field(default_factory=dict)
    density_curve: AnyPath | None = None
    materials: Mapping[str, str] = field(default_factory=dict)
    material_table: AnyPath | None = None

    def load(self) -> Case:
        return load_case(as_path(self.folder), plan=self.plan, structures=self.structures, ct=self.ct)

    def anatomy(self, case: Case, boluses: Collection[int] | None = None) -> Anatomy:
        return build_patient(
            case,
            body=self.body,
            densities=self.densities,
            density_curve=as_path(self.density_curve),
            boluses=boluses,
            materials=self.materials,
            material_table=as_path(self.material_table),
        )

    def files(self, case: Case) -> list[Path]:
        """The inputs that no output may replace."""
        return [*case.files, *filter(None, [as_path(self.density_curve), as_path(self.material_table)])]


def load_case(folder: Path, *, plan: Choice = None, structures: Choice = None, ct: Choice = None) -> Case:
    """Find a case's files and join them by UID.

    A choice is a file, a label or a UID, and is needed only where the folder is ambiguous. "none" does
    without that part. A plan or a structure set may be a file outside the folder.
    """
    entries = scan_folder(folder)
    if not entries:
        cause = "it holds no CT, RTSTRUCT, RTPLAN or RTDOSE"
        raise InputError(cause, "Name the folder that the case was exported to.", file=folder)
    plan_entry = choose(folder, entries, "RTPLAN", plan)
    the_plan = read_plan(plan_entry.path) if plan_entry else None
    frames = plan_entry.frame_uids if plan_entry else set()
    wanted = [the_plan.structure_set_uid] if the_plan and the_plan.structure_set_uid else []
    drawn = choose(folder, entries, "RTSTRUCT", structures, referenced=wanted, frames=frames)
    if drawn:
        frames = frames & drawn.frame_uids or frames or drawn.frame_uids
    drawn_on = drawn.referenced_series if drawn else ()
    scanned = choose(
        folder, entries, "CT", ct, referenced=drawn_on, frames=frames, trusted=structures is not None
    )
    series = ct_series(scanned.headers) if scanned else None
    frame_uid = (series and series.frame_uid) or min(frames, default="")

    if drawn and drawn.frame_uids and frame_uid not in drawn.frame_uids:
        drawn_frame_uid = min(frames & drawn.frame_uids or drawn.frame_uids)  # it was taken all the same
    else:
        drawn_frame_uid = frame_uid

    used = filter(None, (plan_entry, drawn, scanned))
    patient_ids = tuple(dict.fromkeys((e.modality, h.text("PatientID")) for e in used for h in e.headers))
    if len(patients := {patient_id for _, patient_id in patient_ids} - {""}) > 1:
        warn(f"The case's files name different patients: {', '.join(sorted(patients))}.")
    return Case(
        folder,
        _positioned(the_plan, series) if the_plan and series else the_plan,
        _read_structures(drawn.path, series, drawn_frame_uid) if drawn else None,
        series,
        frame_uid,
        tuple(entries),
        patient_ids,
    )


def build_patient(
    case: Case,
    *,
    body: str | None = None,
    densities: Mapping[str, float] | None = None,
    density_curve: Path | None = None,
    boluses: Collection[int] | None = None,
    materials: Mapping[str, str] | None = None,
    material_table: Path | None = None,
) -> Anatomy:
    """`densities` are relative electron densities by ROI, and beat those of the structure set.

    `boluses` are the numbers of the bolus ROIs that are in place; by default all are. For Monte Carlo,
    `materials` names those of ROIs, and the CSV file `material_table` gives the others by their density.
    """
    if not case.structures and (body is not None or densities or materials):
        raise InputError("there is no RTSTRUCT to name ROIs from", "Export it too.", file=case.folder)
    structures = case.structures or StructureSet((), case.folder)
    made_of = {roi: Material.named(name) for roi, name in (materials or {}).items()}
    _refuse_two_values(structures, densities or {}, "densities")
    _refuse_two_values(structures, made_of, "materials")
    named = None if body is None else structures.find(body)
    overrides = overrides_of(structures, densities or {}, boluses, case.ct is not None)
    with untimed():
        curve = read_density_curve(density_curve) if density_curve else DEFAULT_CURVE
        table = read_material_table(material_table) if material_table else DEFAULT_MATERIALS
        ct = _read_ct(case.ct) if case.ct else None
    outline = named or body_roi(structures, ct, _inner_points_cm(case.plan))
    if ct:
        source = f"CT, by {density_curve or 'the default curve'}"
        if not density_curve:
            warn(f"The default density curve is used ({curve}). Give your scanner's with `density_curve`.")
        if not outline:
            warn("No ROI outlines the body, so it was found in the CT. A thin couch in the CT is left out.")
        patient = make_patient(ct, curve, outline or find_body(ct), overrides)
    elif outline:
        source = "water"
        warn(f"There is no CT, so {outline.name} is filled with water.")
        if density_curve:
            warn(f"The density curve {density_curve} is not used: there is no CT.")
        patient = make_patient(None, curve, outline, overrides)
    else:
        names = ", ".join(roi.name for roi in structures.rois if not roi.is_empty)
        remedy = f"Name the body with `body`, among: {names}." if names else "Export the CT or the RTSTRUCT."
        raise InputError("there is neither a CT nor a body contour", remedy, file=case.folder)
    scanned_cm = ct.grid.bounds_cm if ct else None
    patient = with_materials(patient, table, structures, made_of)
    return Anatomy(patient, outline.name if outline else "", tuple(overrides), source, scanned_cm, made_of)


def planned_dose(
    case: Case, *, dose: Choice = None, beams: Collection[int] | None = None, relative: bool = False
) -> PlannedDose:
    """The planning system's dose of the whole plan, or of the beams with these numbers.

    With `relative`, it may be in relative units.
    """
    plan = case.require_plan()
    parts = choose_doses(case.folder, case.entries, plan, dose, beams)
    for part in parts:
        if case.frame_uid and part.frame_uids - {case.frame_uid, plan.frame_uid}:
            cause = "its frame of reference is not the case's"
            raise InputError(cause, "Export the dose that was computed on this case.", file=part.path)
    with untimed():
        # Relative doses of several beams have no common scale.
        total = summed(
            [read_dose_parts(part.headers, relative=relative and len(parts) == 1) for part in parts]
        )
    kinds = {dose_kind(part.header) for part in parts}
    return PlannedDose(
        total.volume,
        tuple(header.path for part in parts for header in part.headers),
        tuple(part.header.text("PatientID") for part in parts),
        tuple(uid for part in parts for uid in dose_header(part.header).plan_uids if uid),
        kinds.pop() if len(kinds) == 1 else None,
    )


def _positioned(plan: Plan, ct: CtSeries) -> Plan:
    """The plan says how the patient is treated; only where it does not, the CT does."""

    def positioned(beam: Beam) -> Beam:
        if beam.position and ct.position and beam.position != ct.position:
            warn(
                f"The patient was scanned {ct.position} but is treated {beam.position}; the plan is followed."
            )
        if beam.position or not ct.position or beam.unsupported:
            return beam
        if ct.position not in set(PatientPosition):
            return replace(beam, unsupported=(f"the CT's patient position {ct.position} is not handled",))
        warn(f"The plan gives no patient position; the CT's {ct.position} is taken.")
        return replace(beam, position=PatientPosition(ct.position))

    return replace(plan, beams=tuple(map(positioned, plan.beams)))


def _inner_points_cm(plan: Plan | None) -> list[Triple]:
    """Where each beam's axis lies 1 cm under the skin, by its SSD."""
    points = []
    for beam in plan.beams if plan else ():
        if beam.isocentre_cm and beam.ssd_cm:
            gantry, collimator, couch = beam.points.angles_deg[0].tolist()
            geometry = beam.geometry(gantry, collimator, couch, beam.sad_cm or 100.0)
            points.append(tuple(geometry.to_patient(np.array([0, 0, beam.ssd_cm + 1])).tolist()))
    return points


def _refuse_two_values(structures: StructureSet, by_roi: Mapping[str, object], what: str) -> None:
    """An ROI answers to its number, and to its name in any letter case."""
    for (one, first), (other, second) in combinations(by_roi.items(), 2):
        if first != second and structures.find(one) is structures.find(other):
            raise InputError(f"{one} and {other} are one ROI, with two {what}", "Give it one.")


def _read_ct(series: CtSeries) -> Volume:
    header = series.slices[0][0]
    voxels = math.prod([len(series.files), header.integer("Rows"), header.integer("Columns")])
    require_memory(f"a CT of {voxels:,} voxels", _CT_VOXEL_BYTES * voxels, "Export fewer or thicker slices.")
    return read_ct(series)


def _read_structures(path: Path, ct: CtSeries | None, frame_uid: str) -> StructureSet:
    slices_cm = ct.slices_cm if ct else None
    structures = read_structures(path, slices_cm)
    if foreign := [roi for roi in structures.rois if frame_uid and roi.frame_uid not in (frame_uid, "")]:
        warn(f"ROIs in another frame of reference are left out: {', '.join(r.name for r in foreign)}.")
        structures = replace(structures, rois=tuple(roi for roi in structures.rois if roi not in foreign))
    if slices_cm is not None:
        low, high = 1.5 * slices_cm[[0, -1]] - 0.5 * slices_cm[[1, -2]]
        for roi in structures.rois:
            if beyond := sum(not low <= slab.z_cm <= high for slab in roi.slabs):
                warn(f"{beyond} of the {len(roi.slabs)} contoured planes of {roi.name} lie outside the CT.")
    return structures
