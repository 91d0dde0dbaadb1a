"""The PDF of a plan's check, and the summary of several."""

from collections.abc import Sequence
from pathlib import Path

from tps_cli.checking import comparison_pages as sections
from tps_cli.checking import comparison_text as text
from tps_cli.core.patient import Patient
from tps_cli.evaluation.comparison import Comparison
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.reports.pages import FAIL_COLOUR, pdf_report


def write_plan_report(
    path: Path,
    comparison: Comparison,
    patient: Patient,
    *,
    title: str,
    subject: text.Rows,
    beams: text.Listing,
    settings: text.Rows,
    warnings: Sequence[str],
) -> None:
    with pdf_report(path, title) as document:
        sections.add_verdict(document, comparison.gamma, scale=comparison.scale, warnings=warnings)
        document.table(("", ""), [*subject, *text.summary_rows(comparison)])
        sections.add_slices(document, comparison, patient)
        sections.add_distributions(document, comparison)
        sections.add_dvhs(document, comparison)
        sections.add_point_doses(document, comparison)
        document.heading("Beams")
        document.paragraph(
            "The dose at its isocentre is each beam's own, over all fractions and not rescaled."
        )
        document.table(*beams)
        document.closing([*settings, *sections.method_rows(comparison)], warnings)


def write_summary_report(
    path: Path,
    cases: text.Listing,
    *,
    verdict: str,
    passed: bool,
    criteria: GammaCriteria,
    reports: text.Rows,
    errors: Sequence[str],
) -> None:
    with pdf_report(path, "Plan checks") as document:
        document.banner(verdict, passed=passed)
        document.paragraph(text.limits_line(criteria))
        document.table(*cases)
        for error in errors:
            document.paragraph(error, FAIL_COLOUR)
        if reports:
            document.heading("Each case's report, with its settings and warnings")
            document.table(("", ""), reports)
        document.signature_lines()
