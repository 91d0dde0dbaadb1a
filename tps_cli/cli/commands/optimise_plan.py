from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from tps_cli.cli import case_options as case
from tps_cli.cli import dose_options as dose
from tps_cli.cli import options
from tps_cli.cli.details import Detail
from tps_cli.cli.terminal import command, table

PANEL = options.Panel.BEAMLETS
_PLAN, _BEAMS, _RUN = "The plan", "The beams", "The run"


class Technique(StrEnum):
    IMRT = "imrt"
    VMAT = "vmat"


def _option(panel: str, metavar: str, text: str, default: str | bool = False) -> Any:
    return Option(metavar=metavar, help=text, show_default=default, rich_help_panel=panel)


def optimise_plan(
    *,
    case_dir: Annotated[
        Path, Argument(metavar="CASE_DIR", help="A folder with a patient's RTSTRUCT and CT.")
    ],
    goals: Annotated[
        Path, _option(_PLAN, "FILE.csv", "Columns roi,goal,priority, as in PTV,D95% >= 50 Gy,1.")
    ],
    fractions: Annotated[int, _option(_PLAN, "N", "How many; the goals' doses are those of all.")],
    out: Annotated[Path, _option(_PLAN, "PLAN.dcm", "The RTPLAN to write.")],
    save_dose: Annotated[Path | None, _option(_PLAN, "DOSE.dcm", "Its RTDOSE.", "PLAN-dose.dcm")] = None,
    report: Annotated[Path | None, _option(_PLAN, "FILE.pdf", "Its report.", "PLAN-report.pdf")] = None,
    voxel: Annotated[float, _option(_PLAN, "CM", "The dose grid's voxels.", True)] = 0.25,
    technique: Annotated[
        Technique | None,
        Option(
            case_sensitive=False,
            help="Fields at fixed angles, or arcs.",
            show_default="imrt, or vmat with --arcs",
            rich_help_panel=_BEAMS,
        ),
    ] = None,
    fields: Annotated[int | None, _option(_BEAMS, "N", "So many fields, even and coplanar.", "9")] = None,
    beams: Annotated[
        Path | None, _option(_BEAMS, "FILE.csv", "Or these: gantry_deg,couch_deg,collimator_deg.", "none")
    ] = None,
    four_pi: Annotated[
        int | None, _option(_BEAMS, "N", "Choose the --fields among N directions over the sphere.", "none")
    ] = None,
    segments: Annotated[
        int | None, _option(_BEAMS, "N", "The most in a field of step-and-shoot.", "14")
    ] = None,
    sliding_window: Annotated[
        bool, Option("--sliding-window", help="Move the leaves with the beam on.", rich_help_panel=_BEAMS)
    ] = False,
    arcs: Annotated[int | None, _option(_BEAMS, "N", "So many full arcs of VMAT.", "2")] = None,
    mlc: Annotated[
        str | None, _option(_BEAMS, "NAME", "The leaves: millennium120, hd120 or agility.", "machine.toml's")
    ] = None,
    isocentre_mm: Annotated[
        str | None, _option(_BEAMS, "X:Y:Z", "In DICOM mm.", "the targets' middle")
    ] = None,
    workers: Annotated[
        int | None, _option(_RUN, "N", "Compute the beamlets on a Dask cluster on this computer.", "none")
    ] = None,
    scheduler: Annotated[str | None, _option(_RUN, "ADDRESS", "Or on this Dask cluster.", "none")] = None,
    anatomy: case.CaseSetup,
    how: dose.CalculationSetup,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Make an RTPLAN that meets a list of goals, by IMRT, VMAT or 4π. Exit 1 if a goal is not met.

    Example: tps optimise-plan CASE_DIR --goals goals.csv --fractions 25 --arcs 2 --out plan.dcm
    """
    with command(as_json, threads) as outcome:
        from tps_cli.cli.dose_views import settings_view
        from tps_cli.planning import optimise_plan as workflow
        from tps_cli.planning.techniques import Imrt, Vmat
        from tps_cli.planning.text import beam_listing, summary_rows
        from tps_cli.reports.goals import goal_listing, goals_line

        way: Imrt | Vmat
        if technique == Technique.VMAT or (technique is None and arcs is not None):
            of_fields = {"fields": fields, "beams": beams, "four_pi": four_pi, "segments": segments}
            case.refuse_given(
                "is for IMRT", "Leave it out: VMAT takes --arcs.", **of_fields, sliding_window=sliding_window
            )
            way = Vmat(**dose.given(arcs=arcs))
        else:
            case.refuse_given("is for VMAT", "Leave it out, or give --technique vmat.", arcs=arcs)
            way = Imrt(fields, beams, four_pi, segments, sliding_window)
        result = workflow.optimise_plan(
            anatomy.case(case_dir, None),
            goals,
            way,
            fractions=fractions,
            out=out,
            mlc=mlc,
            isocentre_cm=dose.parse_isocentre_cm(isocentre_mm),
            beam=how.beam(),
            calculation=how.calculation(),
            voxel_cm=voxel,
            save_dose=save_dose or out.parent / f"{out.stem}-dose.dcm",
            report=report or out.parent / f"{out.stem}-report.pdf",
            workers=workers,
            scheduler=scheduler,
        )
        outcome.set(
            result.to_dict(),
            settings_view(result.settings),
            Detail("the beams", table("Beams", *beam_listing(result))),
            table("Plan: unapproved, for research", ("", ""), summary_rows(result)),
            table("Goals", *goal_listing(result.goals)),
            goals_line(result.goals),
            written=result.outputs,
            timing=result.timing,
            passed=result.passed,
        )
