"""A finished plan in rows that read the same on the terminal and on paper. Nothing here draws."""

from tps_cli.dose.plan_text import BEAM_HEADINGS, beam_cells, plan_rows
from tps_cli.planning.optimise_plan import OptimisedPlan
from tps_cli.reports.text import Listing, Rows


def summary_rows(result: OptimisedPlan) -> Rows:
    isocentre_mm = ", ".join(f"{10 * cm:z.1f}" for cm in result.plan.beams[0].isocentre_cm or ())
    return [
        *plan_rows(result.plan),
        ("Technique", f"{result.technique}; {result.leaves} leaves"),
        ("Isocentre", f"{isocentre_mm} mm"),
        ("Each fraction", f"{result.mu_per_fraction:.1f} MU, {result.beam_on_seconds:.0f} s of beam"),
        ("Highest dose", f"{result.dose.values.max():.2f} Gy"),
        ("At half the prescription", f"{result.half_prescription_cm3:.1f} cm³"),
    ]


def beam_listing(result: OptimisedPlan) -> Listing:
    rows = [[*beam_cells(beam), str(len(beam.points))] for beam in result.plan.beams]
    return Listing([*BEAM_HEADINGS, "Points"], rows)
