"""A judged comparison on the terminal. It loads Numba: import it inside a command."""

from tps_cli.checking import text
from tps_cli.checking.report import DoseComparison
from tps_cli.cli.details import Detail, View
from tps_cli.cli.terminal import table


def comparison_views(result: DoseComparison, *, dvhs: bool, points: bool) -> list[View]:
    """The verdict's line comes last. The `dvhs` and the `points` are details unless they were asked for."""
    comparison, verdict = result.comparison, result.verdict
    asked = [
        (
            "the DVHs",
            dvhs,
            table("Dose-volume figures (doses in Gy)", *text.dvh_listing(comparison, verdict)),
        ),
        ("the point doses", points, table("Point doses", *text.point_listing(comparison))),
        ("the differences", False, table("Comparison", ("", ""), text.summary_rows(comparison))),
        ("the targets", True, table("Targets", *text.target_listing(verdict))),
        ("the checks", True, table("Checks", *text.check_listing(verdict, findings=False))),
    ]
    return [
        *(view if shown else Detail(name, view) for name, shown, view in asked if view.rows),
        text.limits_line(comparison.gamma.criteria),
        verdict.line,
    ]
