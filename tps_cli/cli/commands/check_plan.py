from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from tps_cli.cli import case_options as case
from tps_cli.cli import comparison_options as comparing
from tps_cli.cli import epid_options as imaging
from tps_cli.cli import options
from tps_cli.cli.dose_options import RESULT, ClusterSetup, refuse_together
from tps_cli.cli.flags import KNOWN, in_flags
from tps_cli.cli.log_options import LogOption, add_logs
from tps_cli.cli.terminal import command

PANEL = options.Panel.DOSE


def check_plan(
    *,
    case_dirs: Annotated[
        list[Path],
        Argument(
            metavar="CASE_DIR...",
            help="A folder with a CT, RTSTRUCT, RTPLAN and RTDOSE, in any layout. Several give one summary.",
        ),
    ],
    anatomy: case.CaseSetup,
    plan: case.PlanOption = None,
    dose: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="The planned RTDOSE, by file, label or UID.",
            show_default="the plan's own",
            rich_help_panel=case.PLAN,
        ),
    ] = None,
    beam: case.BeamOption = None,
    arc_step: case.ArcStepOption = None,
    log: LogOption = None,
    images: imaging.EpidSetup,
    gamma: comparing.GammaSetup,
    means: comparing.MeansSetup,
    rescale: comparing.RescaleOption = False,
    within: comparing.WithinOption = None,
    roi: comparing.RoiOption = None,
    metric: comparing.MetricOption = None,
    goals: comparing.GoalsOption = None,
    dvh: comparing.DvhOption = None,
    points: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv",
            help="Give both doses at these points: x_mm,y_mm,z_mm.",
            show_default="the isocentres",
            rich_help_panel=RESULT,
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="REPORT.pdf|html",
            help="Write the report; for several cases a summary, with each one's beside it.",
            show_default="not written",
            rich_help_panel=RESULT,
        ),
    ] = None,
    save_dose: Annotated[
        Path | None,
        Option(
            metavar="DOSE.dcm",
            help="Write the recomputed dose.",
            show_default="not written",
            rich_help_panel=RESULT,
        ),
    ] = None,
    how: ClusterSetup,
    converged: options.ConvergedOption = False,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Recompute a plan and compare it with the planning system's dose.

    Example: tps check-plan export/ --out report.pdf

    Example: tps check-plan export/ --log logs/ --out fractions.html

    Example: tps check-plan export/ --epid images/ --epid-kernel kernel.json --out report.pdf
    """
    with command(as_json, threads) as outcome:
        from tps_cli.checking import check_plan as workflow
        from tps_cli.checking.batch import check_plans
        from tps_cli.cli.epid_views import add_images
        from tps_cli.cli.plan_views import show_check, show_checks
        from tps_cli.dose.deliveries import Planned
        from tps_cli.formats.preferences import find_resources
        from tps_cli.logs.logged import Logged

        criteria = gamma.criteria()
        images.refuse_unused()
        refuse_together(epid=images.epid or None, log=log or None)
        delivery = Logged(log, beam or (), arc_step) if log else Planned(beam or (), arc_step)

        def check(folder: Path, report: Path | None) -> workflow.PlanCheck:
            return workflow.check_plan(
                anatomy.case(folder, plan),
                images.portal_images(beam, arc_step=arc_step) if images.epid else delivery,
                dose=dose,
                beam=how.beam(),
                calculation=how.calculation(converged=converged),
                criteria=criteria,
                **means.arguments(),
                rescale=rescale,
                rois=roi or (),
                within=within,
                metrics=metric or (),
                goals=goals,
                points=points,
                out=report,
                dvh=dvh,
                save_dose=save_dose,
            )

        if len(case_dirs) == 1:
            result = check(case_dirs[0], out)
            show_check(outcome, result, dvhs=bool(roi or metric), points=bool(points))
            add_images(outcome, result.imaged)
            add_logs(outcome, [result.log], result.beams)
        else:
            case.refuse_given(
                "is for one case",
                "Check each by itself.",
                dvh=dvh,
                save_dose=save_dose,
                epid=images.epid,
                log=log,
            )
            spread: dict[str, Any] = {"workers": how.workers, "scheduler": how.scheduler}
            # A worker's home folder may point to other preference files.
            how = replace(how, resources=find_resources(how.resources), workers=None, scheduler=None)
            worded = partial(in_flags, set(KNOWN), check)
            show_checks(outcome, check_plans(case_dirs, worded, criteria=criteria, out=out, **spread), out)
