from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tps_cli.cli import dose_options as dose
from tps_cli.cli import epid_options as imaging
from tps_cli.cli import options
from tps_cli.cli.terminal import command, table

PANEL = options.Panel.EPID


def fit_epid_kernel(
    *,
    images: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE_OR_DIR...",
            help="One panel's images of open fields in air, of three or more sizes.",
        ),
    ],
    out: Annotated[Path, Option(metavar="KERNEL", help="The kernel file to write.", show_default=False)],
    report: Annotated[
        Path | None,
        Option(metavar="REPORT.pdf", help="The report of the fit.", show_default="KERNEL-report.pdf"),
    ] = None,
    flood_corrected: Annotated[
        bool,
        Option(
            "--flood-corrected", help="The images were divided by a flood field: restore the beam's horns."
        ),
    ] = False,
    flood_sid: Annotated[
        float | None,
        Option(
            metavar="CM",
            help="The flood field's SID. It implies --flood-corrected.",
            show_default="the images'",
        ),
    ] = None,
    field: Annotated[
        list[str] | None,
        Option(
            metavar="IMAGE=XxY",
            help="An image's field in cm, or its jaws as X1:X2:Y1:Y2. Repeat for more; "
            "without IMAGE=, for all that state none.",
            show_default="the image's own",
            rich_help_panel=imaging.TAGS,
        ),
    ] = None,
    mu: Annotated[
        list[str] | None,
        Option(
            "--mu",
            metavar="IMAGE=MU",
            help="Its MU, likewise.",
            show_default="the image's own",
            rich_help_panel=imaging.TAGS,
        ),
    ] = None,
    tags: imaging.TagSetup,
    beam_data: options.BeamDataOption = None,
    machine: options.MachineOption = None,
    energy: options.EnergyOption = None,
    algorithm: options.AlgorithmOption = None,
    resources: options.ResourcesOption = None,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Fit a portal imager's deconvolution kernel and gain, for one beam and one algorithm.

    Example: tps fit-epid-kernel open-fields/ --algorithm cc --out kernel.json
    """
    with command(as_json, threads) as outcome:
        from tps_cli.core.plane import Jaws
        from tps_cli.dose.choices import Calculation
        from tps_cli.epid import fit_epid_kernel as workflow
        from tps_cli.epid.text import kernel_listings

        def jaws(text: str) -> Jaws:
            if ":" in text:
                return Jaws(*dose.numbers("--field", text, "-5:5:-5:5"))
            return Jaws.centred(*dose.numbers("--field", text, "10x10"))

        report = report or out.parent / f"{out.stem}-report.pdf"
        result = workflow.fit_epid_kernel(
            images,
            beam=dose.beam_choice(beam_data, machine, energy, resources),
            calculation=Calculation(algorithm, resources=resources),
            flood_corrected=flood_corrected,
            flood_sid_cm=flood_sid,
            fields=imaging.by_image("--field", field, jaws),
            mu=imaging.by_image("--mu", mu, lambda text: dose.numbers("--mu", text, "100")[0]),
            missing=tags.missing(),
            out=out,
            report=report,
        )
        outcome.set(
            result.to_dict() | {"kernel": out, "report": report},
            *(table(title, *listing) for title, listing in kernel_listings(result.kernel).items()),
            f"Wrote {out} and {report}.",
            timing=result.timing,
        )
