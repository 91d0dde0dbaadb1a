"""What made a plan's dose, in rows that read the same on the terminal and on paper."""

from collections.abc import Sequence
from typing import Any

from tps_cli.checking.analysis import Analysis
from tps_cli.checking.recomputation import Recomputation
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.dose.case import Anatomy
from tps_cli.dose.deliveries import DeliveredBeam
from tps_cli.dose.plan_dose import model_names
from tps_cli.dose.plan_text import beam_listing, plan_rows
from tps_cli.epid.text import image_listing
from tps_cli.logs.report import LogReport
from tps_cli.reports.text import Rows, grid_line


def plan_check_fields(again: Recomputation, analysis: Analysis) -> dict[str, Any]:
    """The fields of a `PlanCheck` that say what was computed, and from what."""
    plan, models, imaged = again.plan, model_names(again.delivered), again.imaged
    log = next((part.record for part in again.delivered if isinstance(part.record, LogReport)), None)
    place = "in the body" + (f" and in {analysis.within.name}" if analysis.within else "")
    return {
        "title": f"Plan check: {plan.label}, patient {plan.patient_id or 'without an ID'}",
        "dose_names": ("Planned", "Recomputed"),
        "subject": [
            *plan_rows(plan),
            ("Compared", f"the planned dose (reference) with that of {models}, {place}"),
            *[("Fluence", "measured with portal images in air")] * bool(imaged),
            *([("Delivery", log.progress_line(again.summed.beams))] if log else []),
        ],
        "provenance": [
            ("Plan", f"{plan.path}; UID {plan.uid}"),
            *(("Planned dose", str(path)) for path in again.planned.files),
            *(("EPID kernel", str(kernel)) for kernel in dict.fromkeys(beam.kernel for beam in imaged)),
            *model_rows(again.delivered),
            *anatomy_rows(again.anatomy),
            *material_rows(again.anatomy) * (again.settings.algorithm == Algorithm.MC),
            *setting_rows(again.settings),
        ],
        "tables": {
            **(log.listings() if log else {}),
            "Beams, each with its own dose at its isocentre, not rescaled": beam_listing(again.summed.beams),
            "Images": image_listing(imaged),
        },
        "patient": again.anatomy.patient,
        "imaged": imaged,
        "log": log,
        "plan": plan,
        "beams": again.summed.beams,
        "settings": again.settings,
    }


def anatomy_rows(anatomy: Anatomy) -> Rows:
    overrides = [
        (f"Density of {o.roi.name}", "as scanned" if o.density is None else f"{o.density:g} ({o.source})")
        for o in anatomy.overrides
    ]
    return [
        ("Body", anatomy.body or "found in the CT"),
        ("Density", f"{anatomy.density_source}; {grid_line(anatomy.patient.grid)}"),
        *overrides,
    ]


def material_rows(anatomy: Anatomy) -> Rows:
    given = [(f"Material of {roi}", str(material)) for roi, material in anatomy.materials.items()]
    return [("Materials from each density", str(anatomy.patient.material_table)), *given]


def model_rows(parts: Sequence[DeliveredBeam]) -> Rows:
    """Each model by its file, and by a fingerprint that changes whenever it is commissioned anew."""
    units = {part.unit.folder: part.unit for part in parts}
    return [
        (f"Model {folder.name}", f"{folder.model_file}; SHA-256 {unit.fingerprint}")
        for folder, unit in units.items()
    ]


def setting_rows(settings: Settings) -> Rows:
    return [
        (name, f"{s['value']} ({s['source']}{'; ' + s['note'] if 'note' in s else ''})")
        for name, s in settings.describe().items()
    ]
