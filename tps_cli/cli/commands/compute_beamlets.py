from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tps_cli.cli import case_options as case
from tps_cli.cli import dose_options as dose
from tps_cli.cli import options
from tps_cli.cli.details import Detail
from tps_cli.cli.terminal import command, table
from tps_cli.core.errors import InputError

PANEL = options.Panel.BEAMLETS
_BEAMS, _BEAMLETS, _RUN = "Beams to a target", "Beamlets", "The run"


def _option(panel: str, metavar: str, text: str, default: str | bool = False) -> Any:
    return Option(metavar=metavar, help=text, show_default=default, rich_help_panel=panel)


def compute_beamlets(
    *,
    out: Annotated[Path, _option(_RUN, "FILE.h5", "The file to write.")],
    case_dir: case.CaseArgument = None,
    phantom: dose.PhantomOption = None,
    voxel: Annotated[
        float | None,
        _option(_BEAMLETS, "CM", "The dose grid's voxels.", "0.25 in a phantom, the spacing in a patient"),
    ] = None,
    slab: dose.SlabOption = None,
    box: dose.BoxOption = None,
    anatomy: case.CaseSetup,
    field: dose.FieldOption = None,
    jaws: dose.JawsOption = None,
    ssd: dose.SsdOption = None,
    gantry: dose.AngleOption = None,
    collimator: dose.AngleOption = None,
    couch: dose.AngleOption = None,
    target: Annotated[
        str | None, _option(_BEAMS, "ROI", "In place of a field: the beamlets that see it.", "none")
    ] = None,
    margin: Annotated[float | None, _option(_BEAMS, "CM", "Grow the target by this.", "0")] = None,
    beams: Annotated[
        Path | None, _option(_BEAMS, "FILE.csv", "Angles: gantry_deg,couch_deg,collimator_deg.", "the plan's")
    ] = None,
    four_pi: Annotated[
        int | None,
        _option(_BEAMS, "N", "Or N directions over the sphere, less those through a cut end.", "none"),
    ] = None,
    isocentre_mm: Annotated[
        str | None,
        _option(_BEAMS, "X:Y:Z", "In DICOM mm.", "the target's centre; a plan's beams keep their own"),
    ] = None,
    plan: case.PlanOption = None,
    beam: case.BeamOption = None,
    beamlet: Annotated[
        float | None, _option(_BEAMLETS, "CM", "A beamlet's side at the isocentre.", "0.5")
    ] = None,
    context_radius: Annotated[
        str,
        _option(
            _BEAMLETS, "CM|auto", "How far from a beamlet's edge its dose is fine; auto widens in lung.", True
        ),
    ] = "auto",
    threshold: Annotated[
        float | None,
        _option(_BEAMLETS, "FRACTION", "Of each beamlet's peak; less goes to the far part.", "0.001"),
    ] = None,
    far_spacing: Annotated[float | None, _option(_BEAMLETS, "CM", "Of the far part's grid.", "1.5")] = None,
    supersample: Annotated[
        int | None, _option(_BEAMLETS, "K", "Trace K x K rays through each cell.", "2 if aligned, else 1")
    ] = None,
    aligned: Annotated[
        bool | None,
        Option(
            "--aligned/--no-aligned",
            help="Put the rays in step with the beamlets, or where compute-dose has them.",
            show_default="aligned for a target",
            rich_help_panel=_BEAMLETS,
        ),
    ] = None,
    grid_like: Annotated[
        Path | None, _option(_BEAMLETS, "DOSE.dcm", "Use the grid of this RTDOSE.", "that of --voxel")
    ] = None,
    batch_mb: Annotated[
        float | None, _option(_RUN, "MB", "The memory for one pass of contexts.", "256")
    ] = None,
    workers: Annotated[
        int | None, _option(_RUN, "N", "Start a Dask cluster on this computer.", "none")
    ] = None,
    scheduler: Annotated[str | None, _option(_RUN, "ADDRESS", "Or join this Dask cluster.", "none")] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with an interrupted run.", rich_help_panel=_RUN)
    ] = False,
    how: dose.ConvolutionSetup,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compute the dose of every beamlet of many beams, for optimisation.

    Example: tps compute-beamlets CASE_DIR --target PTV --four-pi 100 --workers 2 --out beamlets.h5
    """
    with command(as_json, threads) as outcome:
        from tps_cli.beamlets import compute_beamlets as workflow
        from tps_cli.beamlets.inspect_beamlets import beamlet_listings
        from tps_cli.cli.dose_views import settings_view

        patient = anatomy.case_or_none(case_dir, plan)
        if patient:
            case.refuse_given(
                "is for a phantom", "Leave it or CASE_DIR out.", phantom=phantom, slab=slab, box=box, ssd=ssd
            )
            dose.refuse_together(voxel=voxel, grid_like=grid_like)
        if target is None:
            case.refuse_given("needs a target", "Add --target ROI.", margin=margin)
        for name, angle in dose.given(gantry=gantry, couch=couch, collimator=collimator).items():
            dose.refuse_together(**{name: angle}, beams=beams, four_pi=four_pi)
        dose.refuse_together(ssd=ssd, isocentre_mm=isocentre_mm, plan=plan if ssd else None)
        one_beam = (
            None if gantry is couch is collimator is None else [(gantry or 0, couch or 0, collimator or 0)]
        )
        wanted = dose.given(
            field=dose.parse_jaws(field, jaws),
            target=target,
            margin_cm=margin,
            angles=beams or one_beam,
            four_pi=four_pi,
            plan=plan,
            numbers=beam,
            isocentre_cm=dose.parse_isocentre_cm(isocentre_mm),
            ssd_cm=ssd,
        )
        chosen = dose.given(
            beamlet_cm=beamlet,
            context_radius_cm=_radius_cm(context_radius),
            threshold=threshold,
            far_spacing_cm=far_spacing,
            aligned=aligned,
            supersample=supersample,
            batch_mb=batch_mb,
        )
        result = workflow.compute_beamlets(
            patient or dose.parse_phantom(phantom, voxel, slab, box),
            workflow.BeamSet(**wanted),
            out=out,
            beam=how.beam(),
            calculation=how.calculation(),
            options=workflow.BeamletOptions(**chosen),
            voxel_cm=voxel if patient else None,
            grid_like=grid_like,
            workers=workers,
            scheduler=scheduler,
            resume=resume,
        )
        keys = result.to_dict()
        notes = [f"Left out {result.left_out} directions that enter through a cut end."] * bool(
            result.left_out
        )
        notes += [f"{result.resumed} beams were finished already."] * bool(result.resumed)
        summary, beams_view = (table(*listing) for listing in beamlet_listings(result.file))
        outcome.set(
            keys,
            settings_view(result.settings),
            Detail("the beams", beams_view),
            summary,
            *notes,
            f"Wrote {out}.",
            timing=result.timing,
        )


def _radius_cm(text: str) -> float | None:
    from tps_cli.formats.tables import parse_number

    if (value := parse_number(text)) is None and text.strip().lower() != "auto":
        raise InputError(f"--context-radius is {text!r}", "Give a length in cm, or auto.")
    return value
