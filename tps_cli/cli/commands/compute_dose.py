from pathlib import Path
from typing import Annotated

from typer import Option

from tps_cli.cli import case_options as case
from tps_cli.cli import dose_options as dose
from tps_cli.cli import epid_options as imaging
from tps_cli.cli import options
from tps_cli.cli.dose_options import FIELD, RESULT
from tps_cli.cli.log_options import LogOption, SoFarOption, add_logs
from tps_cli.cli.terminal import command

PANEL = options.Panel.DOSE


def compute_dose(
    *,
    case_dir: case.CaseArgument = None,
    phantom: dose.PhantomOption = None,
    voxel: dose.VoxelOption = None,
    slab: dose.SlabOption = None,
    box: dose.BoxOption = None,
    anatomy: case.CaseSetup,
    plan: case.PlanOption = None,
    beam: case.BeamOption = None,
    arc_step: case.ArcStepOption = None,
    log: LogOption = None,
    so_far: SoFarOption = False,
    field: dose.FieldOption = None,
    jaws: dose.JawsOption = None,
    wedge: dose.WedgeOption = None,
    cone: dose.ConeOption = None,
    fluence: imaging.FluenceOption = None,
    ssd: dose.SsdOption = None,
    isocentre_mm: dose.IsocentreOption = None,
    gantry: dose.AngleOption = None,
    collimator: dose.AngleOption = None,
    couch: dose.AngleOption = None,
    arc: Annotated[
        str | None,
        Option(
            metavar="FROM:TO",
            help="Rotate the gantry clockwise between these angles, in degrees.",
            show_default="a fixed gantry",
            rich_help_panel=FIELD,
        ),
    ] = None,
    mu: dose.MuOption = None,
    prescribe: Annotated[
        float | None,
        Option(
            metavar="GY",
            help="Find the MU that give this dose at the first point.",
            show_default="the dose of --mu",
            rich_help_panel=FIELD,
        ),
    ] = None,
    images: imaging.EpidSetup,
    out: Annotated[
        Path | None,
        Option(
            metavar="DOSE.dcm", help="Write an RTDOSE.", show_default="not written", rich_help_panel=RESULT
        ),
    ] = None,
    per_beam: Annotated[
        bool,
        Option("--per-beam", help="Also write each beam's dose, as DOSE-beamN.dcm.", rich_help_panel=RESULT),
    ] = False,
    grid_like: Annotated[
        Path | None,
        Option(
            metavar="DOSE.dcm",
            help="Use the grid of this RTDOSE.",
            show_default="a phantom's voxels, or the spacing over the body",
            rich_help_panel=RESULT,
        ),
    ] = None,
    points: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv",
            help="Give the dose at these points: x_cm,y_cm,depth_cm, or in a patient x_mm,y_mm,z_mm.",
            show_default="none",
            rich_help_panel=RESULT,
        ),
    ] = None,
    curves: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv",
            help="Write the depth dose and profiles.",
            show_default="not written",
            rich_help_panel=RESULT,
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Draw isodose slices and curves: .png, .pdf or .svg.",
            show_default="not written",
            rich_help_panel=RESULT,
        ),
    ] = None,
    how: dose.ClusterSetup,
    converged: options.ConvergedOption = False,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compute the dose of a field, a plan, its logs or portal images, on a phantom or a patient.

    Example: tps compute-dose --phantom 30x30x30 --field 10x10 --ssd 90 --out dose.dcm --plot dose.png

    Example: tps compute-dose export/ --spacing 0.25 --out dose.dcm
    """
    with command(as_json, threads) as outcome:
        from tps_cli.cli.dose_views import dose_views
        from tps_cli.cli.epid_views import add_images
        from tps_cli.dose import compute_dose as workflow
        from tps_cli.dose.deliveries import Delivery, Planned
        from tps_cli.logs.logged import Logged

        patient = anatomy.case_or_none(case_dir, plan)
        if patient:
            case.refuse_given(
                "is for a phantom",
                "Leave it or CASE_DIR out.",
                phantom=phantom,
                voxel=voxel,
                slab=slab,
                box=box,
            )
        setup = dose.FieldSetup(ssd, isocentre_mm, gantry, collimator, couch, arc, mu)
        dose.refuse_together(mu=mu, prescribe=prescribe)
        recorded = {"fluence": fluence, "epid": images.epid or None, "log": log or None}
        dose.refuse_together(field=field, jaws=jaws, **recorded)
        dose.refuse_together(cone=cone, **recorded)
        if (opening := dose.parse_jaws(field, jaws, cone)) is None:
            case.refuse_given("needs a field", "Give --field or --jaws, or leave it out.", wedge=wedge)
        if not log:
            case.refuse_given("needs logs", "Give --log, or leave it out.", so_far=so_far)
        images.refuse_unused(fluence)
        delivery: Delivery
        if source := opening or fluence:
            unused = {"beam": beam, "arc_step": arc_step, "plan": None if patient else plan}
            case.refuse_given("does not go with a field", "Give a field or a plan.", **unused)
            delivery = (
                images.fluence_image(source, setup)
                if isinstance(source, Path)
                else setup.open_field(source, wedge, cone)
            )
        else:
            if patient or plan:
                case.refuse_given("is for a field, and a plan sets its own", "Leave it out.", **vars(setup))
            delivery = Logged(log, beam or (), arc_step, so_far) if log else Planned(beam or (), arc_step)
            if images.epid:
                delivery = images.portal_images(beam, setup, arc_step=arc_step, prescribe=prescribe)
        result = workflow.compute_dose(
            patient or dose.parse_phantom(phantom, voxel, slab, box),
            delivery,
            plan=plan,
            beam=how.beam(),
            calculation=how.calculation(converged=converged),
            points=points,
            prescribe_gy=prescribe,
            grid_like=grid_like,
            out=out,
            per_beam=per_beam,
            curves=curves,
            plot=plot,
        )
        outcome.set(result.to_dict(), *dose_views(result), written=result.outputs, timing=result.timing)
        add_images(outcome, result.imaged)
        add_logs(outcome, result.records, result.beams)
