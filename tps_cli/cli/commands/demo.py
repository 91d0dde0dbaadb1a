from pathlib import Path
from typing import Annotated

from typer import Option

from tps_cli.cli import options
from tps_cli.cli.terminal import command, table

PANEL = options.Panel.START


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The workspace to make.")] = Path("tps-demo"),
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Commission a simulated 6 MV beam, compute a dose and write the reports.

    Example: tps demo --out demo
    """
    with command(as_json, threads) as outcome:
        from tps_cli.commissioning.report.records import depth_dose_rows, model_rows
        from tps_cli.starter import demo as workflow

        result = workflow.demo(out)
        comparison, dose_gy = result.comparison, result.dose.point_doses_gy[0]
        outcome.set(
            {
                "workspace": out,
                "passed": not result.failures,
                "outputs": result.outputs,
                **result.dose.to_dict(),
            },
            table("The demo machine: simulated, no real linac", *model_rows(result.commissioned.model)),
            table(
                "Computed against simulated depth doses",
                *depth_dose_rows(comparison.agreements, comparison.tolerance_percent),
            ),
            f"100 MU of a 10x10 field give {dose_gy:.3f} Gy at 10 cm, behind 5 cm of lung.",
            *(f"Wrote {path}" for path in result.outputs),
            f"FAIL: see {' and '.join(map(str, result.failures))}." if result.failures else "PASS",
            timing=result.timing,
            passed=not result.failures,
        )
