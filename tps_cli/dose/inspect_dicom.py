"""`inspect` for a plan, a structure set, a dose or a whole case. It lists what a calculation would refuse."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.plan import Beam
from tps_cli.dose.plan_text import BEAM_HEADINGS, beam_cells, plan_rows
from tps_cli.fluence.leaves import recognise
from tps_cli.formats.dicom.dataset import modality_of, open_header
from tps_cli.formats.dicom.folder import Entry, scan_folder
from tps_cli.formats.dicom.rtdose import Dose, read_dose, read_dose_parts
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.dicom.rtstruct import read_structures
from tps_cli.reports.inspection import Inspection, TitledListing
from tps_cli.reports.text import grid_line


def inspect_dicom(path: Path) -> Inspection | None:
    if path.is_dir() or path.suffix.lower() == ".zip":
        return _case(path)
    header = open_header(path) if path.is_file() else None
    inspector = _BY_MODALITY.get(modality_of(header)) if header else None
    return inspector(path) if inspector else None


def _plan(path: Path) -> Inspection:
    plan = read_plan(path)
    beams = [_beam_facts(beam) for beam in plan.beams]
    facts = {
        "label": plan.label,
        "uid": plan.uid,
        "patient_id": plan.patient_id,
        "fraction_groups": list(map(asdict, plan.fraction_groups)),
        "beams": beams,
        "skipped_beams": list(map(asdict, plan.skipped)),
    }
    setups = [
        (
            b["number"],
            b["machine"],
            b["leaves"] or "none",
            b["position"] or "not given",
            _place(b["isocentre_mm"]),
        )
        for b in beams
    ]
    refused = [(beam.number, reason) for beam in plan.beams for reason in beam.unsupported]
    listings = [
        TitledListing(f"Plan {path}", ("", ""), plan_rows(plan)),
        TitledListing("Treatment beams", BEAM_HEADINGS, [beam_cells(beam) for beam in plan.beams]),
        TitledListing("Their setup", ("Beam", "Machine", "Leaves", "Position", "Isocentre (mm)"), setups),
        TitledListing(
            "Skipped", ("Beam", "Name", "Why"), [(s.number, s.name, s.reason) for s in plan.skipped]
        ),
        TitledListing("Cannot be computed", ("Beam", "Why"), refused),
    ]
    return Inspection("plan", facts, listings)


def _beam_facts(beam: Beam) -> dict[str, Any]:
    gantry, collimator, couch = (beam.points.angles_deg[0] % 360).tolist()
    return {
        "number": beam.number,
        "name": beam.name,
        "mu": beam.mu,
        "total_mu": beam.total_mu,
        "machine": beam.machine,
        "radiation": beam.radiation,
        "energy": beam.energy_label,
        "technique": beam.technique,
        "leaves": recognise(beam.points.leaves).name if beam.points.leaves else None,
        "control_points": len(beam.points),
        "gantry_deg": gantry,
        "collimator_deg": collimator,
        "couch_deg": couch,
        "isocentre_mm": beam.isocentre_cm and [round(10 * cm, 6) for cm in beam.isocentre_cm],
        "position": beam.position,
        "blocks": len(beam.blocks),
        "bolus_rois": beam.bolus_rois,
        "unsupported": beam.unsupported,
    }


def _place(point_mm: list[float] | None) -> str:
    return ", ".join(f"{mm:z.1f}" for mm in point_mm) if point_mm else "not given"


def _structures(path: Path) -> Inspection:
    rois = [
        {
            "number": r.number,
            "name": r.name,
            "type": r.kind,
            "planes": len(r.slabs),
            "density": r.electron_density,
        }
        for r in read_structures(path).rois
    ]
    rows = [["" if value is None else value for value in roi.values()] for roi in rois]
    headings = ("ROI", "Name", "Type", "Planes", "Electron density")
    return Inspection("structures", {"rois": rois}, [TitledListing(f"Structures {path}", headings, rows)])


def _dose(path: Path) -> Inspection:
    return _of_dose(read_dose(path, relative=True))


def _of_dose(dose: Dose) -> Inspection:
    grid, header, highest_gy = dose.volume.grid, dose.header, float(dose.volume.values.max())
    facts = {
        "summation": header.summation,
        "beam_numbers": header.beams,
        "max_dose_gy": highest_gy,
        **asdict(grid),
    }
    scope = " ".join([header.summation, ", ".join(map(str, header.beams))])
    rows = [("Summed by", scope), ("Grid", grid_line(grid)), ("Maximum", f"{highest_gy:.4g} Gy")]
    return Inspection("dose", facts, [TitledListing(f"Dose {header.path}", ("", ""), rows)])


_BY_MODALITY = {"RTPLAN": _plan, "RTSTRUCT": _structures, "RTDOSE": _dose}


def _case(folder: Path) -> Inspection | None:
    """All that the folder holds, however ambiguous. The facts of its only plan are the case's too."""
    entries = scan_folder(folder)
    if not entries:
        return None
    found = [(entry, _contents(entry)) for entry in entries]
    files = [
        {
            "modality": e.modality,
            "path": e.path,
            "uid": e.uid,
            "files": len(e.headers),
            **(own.facts if own else {}),
        }
        for e, own in found
    ]
    plans = [own for entry, own in found if own and entry.modality == "RTPLAN"]
    overview = TitledListing(
        f"Case {folder}", ("Modality", "File"), [(entry.modality, entry) for entry in entries]
    )
    listings = [overview, *(listing for _, own in found if own for listing in own.listings)]
    return Inspection("case", {**(plans[0].facts if len(plans) == 1 else {}), "objects": files}, listings)


def _contents(entry: Entry) -> Inspection | None:
    try:
        if entry.modality == "RTDOSE":
            return _of_dose(read_dose_parts(entry.headers, relative=True))
        return _BY_MODALITY[entry.modality](entry.path) if entry.modality in _BY_MODALITY else None
    except InputError as error:
        warn(str(error))
        return None
