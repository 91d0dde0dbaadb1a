"""What made a plan's dose, in rows that read the same on the terminal and on paper."""

from collections.abc import Sequence

from tps_cli.core.plan import Beam, Plan
from tps_cli.core.settings import Settings
from tps_cli.reports.comparison_text import Listing, Rows, grid_line
from tps_cli.workflows.case import Anatomy
from tps_cli.workflows.plan_deliveries import Irradiation
from tps_cli.workflows.plan_dose import BeamResult


def angle_cells(beam: Beam) -> list[str]:
    """Gantry, collimator and couch: where each starts and, if it turns, where it stops."""
    starts, stops = beam.points.angles_deg[[0, -1]].round(1) % 360
    turns = (beam.points.angles_deg.round(1) != beam.points.angles_deg[0].round(1)).any(axis=0)
    return [f"{a:g} to {b:g}" if turn else f"{a:g}" for a, b, turn in zip(starts, stops, turns, strict=True)]


def beam_listing(results: Sequence[BeamResult]) -> Listing:
    rows = [
        [
            f"{beam.number} {beam.name}",
            beam.technique,
            beam.energy_label,
            *angle_cells(beam),
            " + ".join(f"{s.mu:.1f} × {s.fractions}" for s in beam.schedules),
            f"{result.isocentre_gy:.3f}",
        ]
        for result in results
        if (beam := result.beam)
    ]
    return Listing(["Beam", "Technique", "Energy", "Gantry", "Coll.", "Couch", "MU × fx", "Gy at iso"], rows)


def plan_rows(plan: Plan) -> Rows:
    fractions = " + ".join(str(group.fractions) for group in plan.fraction_groups)
    return [
        (
            "Patient",
            f"{plan.patient_name.replace('^', ' ').strip() or 'unnamed'}, ID {plan.patient_id or 'none'}",
        ),
        ("Plan", f"{plan.label or 'unnamed'}; fractions: {fractions}"),
    ]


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


def model_rows(parts: Sequence[Irradiation]) -> Rows:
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
