from pathlib import Path
from typing import Annotated

from typer import Option

from tps_cli.cli import dose_options as dose
from tps_cli.cli import options
from tps_cli.cli.dose_options import FIELD, RESULT
from tps_cli.cli.terminal import command
from tps_cli.core.errors import InputError

PANEL = options.Panel.DOSE


def compute_dose(
    phantom: dose.PhantomOption = None,
    voxel: dose.VoxelOption = None,
    slab: dose.SlabOption = None,
    field: dose.FieldOption = None,
    jaws: dose.JawsOption = None,
    ssd: dose.SsdOption = None,
    gantry: dose.AngleOption = None,
    collimator: dose.AngleOption = None,
    couch: dose.AngleOption = None,
    arc: Annotated[
        str | None,
        Option(
            metavar="FROM:TO", help="Rotate the gantry clockwise between these angles.", rich_help_panel=FIELD
        ),
    ] = None,
    mu: dose.MuOption = None,
    prescribe: Annotated[
        float | None,
        Option(
            metavar="GY", help="Find the MU that give this dose at the first point.", rich_help_panel=FIELD
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DOSE.dcm", help="Write an RTDOSE.", rich_help_panel=RESULT)
    ] = None,
    grid_like: Annotated[
        Path | None, Option(metavar="DOSE.dcm", help="Use the grid of this RTDOSE.", rich_help_panel=RESULT)
    ] = None,
    points: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv",
            help="Give the dose at these points: x_cm,y_cm,depth_cm.",
            rich_help_panel=RESULT,
        ),
    ] = None,
    curves: Annotated[
        Path | None,
        Option(metavar="FILE.csv", help="Write the depth dose and profiles.", rich_help_panel=RESULT),
    ] = None,
    plot: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Draw isodose slices and curves: .png, .pdf or .svg.", rich_help_panel=RESULT
        ),
    ] = None,
    beam_data: options.BeamDataOption = None,
    machine: options.MachineOption = None,
    energy: options.EnergyOption = None,
    algorithm: options.AlgorithmOption = None,
    integrator: options.IntegratorOption = None,
    spacing: options.SpacingOption = None,
    device: options.DeviceOption = None,
    resources: options.ResourcesOption = None,
    converged: options.ConvergedOption = False,
    no_cache: options.NoCacheOption = False,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compute the dose of a field on a phantom.

    Example: tps compute-dose --phantom 30x30x30 --field 10x10 --ssd 90 --out dose.dcm --plot dose.png
    """
    with command(as_json, threads) as outcome:
        from tps_cli.cli.dose_views import dose_keys, dose_views
        from tps_cli.workflows import compute_dose as workflow
        from tps_cli.workflows.choices import Calculation
        from tps_cli.workflows.fields import Field

        dose.refuse_together(mu=mu, prescribe=prescribe)
        dose.refuse_together(gantry=gantry, arc=arc)
        if (opening := dose.parse_jaws(field, jaws)) is None:
            raise InputError("there is no beam to compute", "Give --field 10x10, or --jaws.")
        arc_deg = None if arc is None else dose.numbers("--arc", arc, "181:179")
        angles = dose.given(gantry_deg=gantry, collimator_deg=collimator, couch_deg=couch, arc_deg=arc_deg)
        result = workflow.compute_dose(
            dose.parse_phantom(phantom, voxel, slab),
            Field(opening, **dose.given(mu=mu, ssd_cm=ssd), **angles),
            beam=dose.beam_choice(beam_data, machine, energy, resources),
            calculation=Calculation(
                algorithm, integrator, spacing, device, resources, not no_cache, converged
            ),
            points=points,
            prescribe_gy=prescribe,
            grid_like=grid_like,
            out=out,
            curves=curves,
            plot=plot,
        )
        written = [f"Wrote {path}." for path in (out, curves, plot) if path]
        outcome.set(dose_keys(result), *dose_views(result), *written, timing=result.timing)
