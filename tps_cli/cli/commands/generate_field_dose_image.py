from pathlib import Path
from typing import Annotated

from typer import Option

from tps_cli.cli import dose_options as dose
from tps_cli.cli import options
from tps_cli.cli.case_options import PLAN, refuse_given
from tps_cli.cli.terminal import command
from tps_cli.core.errors import InputError

PANEL = options.Panel.EPID


def generate_field_dose_image(
    out: Annotated[Path, Option(metavar="IMAGE.dcm", help="The RTIMAGE to write.", show_default=False)],
    field: dose.FieldOption = None,
    jaws: dose.JawsOption = None,
    wedge: dose.WedgeOption = None,
    cone: dose.ConeOption = None,
    mu: dose.MuOption = None,
    gantry: dose.AngleOption = None,
    collimator: dose.AngleOption = None,
    couch: dose.AngleOption = None,
    plan: Annotated[
        Path | None, Option(metavar="FILE", help="An RTPLAN.", show_default="none", rich_help_panel=PLAN)
    ] = None,
    beam: Annotated[
        int | None,
        Option(metavar="N", help="The beam's number.", show_default="the only one", rich_help_panel=PLAN),
    ] = None,
    beam_data: options.BeamDataOption = None,
    machine: options.MachineOption = None,
    energy: options.EnergyOption = None,
    algorithm: options.AlgorithmOption = None,
    resources: options.ResourcesOption = None,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Write the in-air fluence of a field, or of a plan's beam in one fraction, as an RTIMAGE in relative MU.

    Example: tps generate-field-dose-image --plan plan.dcm --beam 2 --out beam2.dcm
    """
    with command(as_json, threads) as outcome:
        from tps_cli.dose.choices import Calculation
        from tps_cli.dose.fields import Field
        from tps_cli.epid import field_image as workflow

        dose.refuse_together(field=field, jaws=jaws, plan=plan)
        dose.refuse_together(cone=cone, plan=plan)
        source: Field | Path
        if opening := dose.parse_jaws(field, jaws, cone):
            refuse_given("needs a plan", "Give --plan, or leave it out.", beam=beam)
            setting = dose.given(mu=mu, gantry_deg=gantry, collimator_deg=collimator, couch_deg=couch)
            source = Field(opening, wedge=wedge, cone_mm=cone, **setting)
        elif plan:
            unused = {"mu": mu, "gantry": gantry, "collimator": collimator, "couch": couch, "wedge": wedge}
            refuse_given("is for a field, and a plan sets its own", "Leave it out.", **unused)
            source = plan
        else:
            raise InputError("there is no beam to image", "Give --field 10x10, --jaws or --plan.")
        result = workflow.generate_field_dose_image(
            source,
            beam_number=beam,
            beam=dose.beam_choice(beam_data, machine, energy, resources),
            calculation=Calculation(algorithm, resources=resources),
            out=out,
        )
        highest, chosen = result.fluence.values.max(), result.settings.describe()["algorithm"]
        outcome.set(
            result.to_dict(),
            f"{result.beam}, {result.mu:.5g} MU, with the Sc of {chosen['value']} ({chosen['source']}): "
            f"{result.on_axis:.5g} relative MU on the axis, and {highest:.5g} at most.",
            written=[out],
            timing=result.timing,
        )
