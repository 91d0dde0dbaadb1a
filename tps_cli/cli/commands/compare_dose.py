from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tps_cli.cli import comparison_options as options
from tps_cli.cli.options import JsonOption, Panel, ThreadsOption
from tps_cli.cli.terminal import command

PANEL = Panel.DOSE


def compare_dose(
    *,
    reference: Annotated[
        Path, Argument(metavar="REF.dcm", help="The reference RTDOSE, whose voxels are counted.")
    ],
    evaluated: Annotated[Path, Argument(metavar="EVAL.dcm", help="The RTDOSE to evaluate, on any grid.")],
    gamma: options.GammaSetup,
    all_checks: options.AllChecksOption = False,
    means: options.MeansSetup,
    rescale: options.RescaleOption = False,
    within: options.WithinOption = None,
    structures: options.StructuresOption = None,
    roi: options.RoiOption = None,
    metric: options.MetricOption = None,
    goals: options.GoalsOption = None,
    dvh: options.DvhOption = None,
    points: options.PointsOption = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="REPORT.pdf|html",
            help="Write a report, to print or to scroll through.",
            show_default="not written",
        ),
    ] = None,
    threads: ThreadsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare two doses: gamma, differences, DVHs and point doses.

    Example: tps compare-dose planned.dcm recomputed.dcm --structures rtstruct.dcm --out report.pdf
    """
    with command(as_json, threads) as outcome:
        from tps_cli.checking import compare_dose as workflow
        from tps_cli.cli.comparison_views import comparison_views

        result = workflow.compare_dose(
            reference,
            evaluated,
            criteria=gamma.criteria(),
            all_checks=all_checks,
            **means.arguments(),
            rescale=rescale,
            structures=structures,
            rois=roi or (),
            within=within,
            metrics=metric or (),
            goals=goals,
            points=points,
            out=out,
            dvh=dvh,
        )
        outcome.set(
            result.to_dict(),
            *comparison_views(result, dvhs=bool(structures), points=bool(points)),
            written=(out, dvh),
            timing=result.timing,
            passed=result.passed,
        )
