from pathlib import Path
from typing import Annotated

from typer import Option

from tps_cli.cli import options
from tps_cli.cli.details import Detail
from tps_cli.cli.terminal import command, table

PANEL = options.Panel.START


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The workspace to make.")] = Path("tps-demo"),
    quick: Annotated[
        bool, Option("--quick", help="Stop after the phantom, before the patient's plan.")
    ] = False,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Commission a simulated 6 MV beam, plan an invented patient, and check that plan by Monte Carlo.

    Example: tps demo --out demo
    """
    with command(as_json, threads) as outcome:
        from tps_cli.commissioning.report.records import depth_dose_rows, model_rows
        from tps_cli.reports.goals import goal_listing
        from tps_cli.starter import demo as workflow

        result = workflow.demo(out, with_patient=not quick)
        comparison, dose_gy = result.comparison, result.dose.point_doses_gy[0]
        outcome.set(
            {
                "workspace": out,
                "passed": not result.failures,
                "outputs": result.outputs,
                **result.dose.to_dict(),
                "plan": result.plan and result.plan.to_dict(),
                "check": result.check and result.check.to_dict(),
            },
            Detail("the model", table("The demo machine", *model_rows(result.commissioned.model))),
            table(
                "Computed against simulated depth doses",
                *depth_dose_rows(comparison.agreements, comparison.tolerance_percent),
            ),
            f"100 MU of a 10x10 field give {dose_gy:.3f} Gy at 10 cm, behind 5 cm of lung.",
            *([table("The plan's goals", *goal_listing(result.plan.goals))] if result.plan else []),
            *([f"Checked by Monte Carlo. {result.check.verdict.line}"] if result.check else []),
            *(f"Wrote {path}" for path in result.outputs),
            f"FAIL: see {' and '.join(map(str, result.failures))}." if result.failures else "PASS",
            timing=result.timing,
            passed=not result.failures,
        )
