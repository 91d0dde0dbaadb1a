"""Plan checks for a script and for a person. It loads Numba: import it inside a command."""

from dataclasses import asdict
from pathlib import Path

from tps_cli.checking.batch import PlanChecks
from tps_cli.checking.check_plan import PlanCheck
from tps_cli.cli.comparison_views import comparison_views
from tps_cli.cli.dose_views import beam_views, noise_views, settings_view
from tps_cli.cli.terminal import BAD_INPUT, Outcome, table
from tps_cli.core.notices import warn
from tps_cli.dose.plan_text import plan_rows


def show_check(outcome: Outcome, result: PlanCheck, *, dvhs: bool, points: bool) -> None:
    outcome.set(
        result.to_dict(),
        *(f"{name}: {value}" for name, value in plan_rows(result.plan)),
        settings_view(result.settings),
        *beam_views(result.beams),
        *noise_views(result.beams, result.settings),
        *comparison_views(result, dvhs=dvhs, points=points),
        written=result.outputs,
        timing=result.timing,
        passed=result.passed,
    )


def show_checks(outcome: Outcome, result: PlanChecks, out: Path | None) -> None:
    """A case that could not be checked is bad input, whatever became of the others."""
    for error in result.errors:
        warn(error)
    outcome.set(
        {
            "passed": result.passed,
            "pass_rate": result.lowest_pass_rate,
            "cases": list(map(asdict, result.cases)),
        },
        table("Plan checks", *result.listing),
        *result.failures,
        *([f"Wrote {out}, and each case's report beside it."] if out else []),
        result.verdict_line,
        timing=result.timing,
        passed=result.passed,
    )
    if result.errors:
        outcome.exit_code = BAD_INPUT
