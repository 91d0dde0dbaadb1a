"""A plan in words and rows, the same on the terminal and on paper. Nothing here draws."""

from collections.abc import Sequence

from tps_cli.core.plan import Beam, Plan
from tps_cli.dose.plan_dose import BeamResult
from tps_cli.reports.text import Listing

BEAM_HEADINGS = ("Beam", "Technique", "Energy", "Gantry", "Coll.", "Couch", "MU × fx")


def beam_cells(beam: Beam) -> list[str]:
    """An angle that changes is given from its start to its stop."""
    angles_deg = beam.points.angles_deg.round(1)
    ends = zip(
        angles_deg[0] % 360, angles_deg[-1] % 360, (angles_deg != angles_deg[0]).any(axis=0), strict=True
    )
    return [
        f"{beam.number} {beam.name}" if beam.name != str(beam.number) else beam.name,
        ", ".join(filter(None, (beam.technique, str(beam.accessories)))),
        beam.energy_label,
        *(f"{start:g}→{stop:g}" if turns else f"{start:g}" for start, stop, turns in ends),
        " + ".join(f"{schedule.mu:.1f}×{schedule.fractions}" for schedule in beam.schedules),
    ]


def plan_rows(plan: Plan) -> list[tuple[str, str]]:
    name = plan.patient_name.replace("^", " ").strip()
    fractions = " + ".join(str(group.fractions) for group in plan.fraction_groups)
    return [
        ("Patient", f"{name or 'unnamed'}, ID {plan.patient_id or 'none'}"),
        ("Plan", f"{plan.label or 'unnamed'}; fractions: {fractions or 'none'}"),
    ]


def beam_listing(results: Sequence[BeamResult]) -> Listing:
    rows = [[*beam_cells(result.beam), f"{result.isocentre_gy:.3f}"] for result in results if result.beam]
    return Listing([*BEAM_HEADINGS, "Gy at iso"], rows)
