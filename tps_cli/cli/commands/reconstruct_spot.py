from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tps_cli.cli import proton_options as protons
from tps_cli.cli.dose_options import numbers
from tps_cli.cli.options import JsonOption, Panel, ThreadsOption
from tps_cli.cli.terminal import command, table
from tps_cli.core.errors import InputError

PANEL = Panel.PROTONS
_EXAMPLES = {"strips": "strips.csv", "layers": "layers.csv"}


class Shape(StrEnum):
    AUTO = "auto"
    ISOTROPIC = "isotropic"
    ELLIPTICAL = "elliptical"


class Example(StrEnum):
    STRIPS = "strips"
    LAYERS = "layers"


def reconstruct_spot(
    file: Annotated[
        Path | None,
        Argument(
            metavar="FILE",
            help="CSV with position_mm,x,y, or with --wiring layer,channel,reading; or a NumPy array.",
            show_default=False,
        ),
    ] = None,
    wiring: Annotated[
        Path | None,
        Option(
            metavar="FILE.toml",
            help="The layers of a multi-layer chamber, for a 3D dose.",
            show_default="none",
        ),
    ] = None,
    components: Annotated[int, Option(metavar="N", help="Gaussians about one centre, 1 to 8.")] = 2,
    model: Annotated[
        Shape,
        Option(case_sensitive=False, metavar="NAME", help="isotropic, elliptical (along x and y) or auto."),
    ] = Shape.AUTO,
    centre: Annotated[
        str | None, Option(metavar="X,Y", help="The spot's known centre, in cm.", show_default="fitted")
    ] = None,
    centre_mm: Annotated[
        str | None, Option(metavar="X,Y", help="The same, in mm.", show_default="fitted")
    ] = None,
    peaks: protons.PeaksOption = None,
    spacing_mm: Annotated[
        float | None,
        Option(
            metavar="MM",
            help="The strips' pitch, for an array of two planes.",
            show_default=protons.NEEDED_BY_ARRAYS,
        ),
    ] = None,
    out: protons.OutOption = None,
    dose: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the dose, in readings per pixel: .npz, .npy or .csv.",
            show_default="not written",
        ),
    ] = None,
    plot: protons.PlotOption = None,
    example: Annotated[
        Example | None,
        Option(
            case_sensitive=False, help="Use a packaged example, made from the model.", show_default="none"
        ),
    ] = None,
    threads: ThreadsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Reconstruct a proton spot's 2D or 3D dose from a strip chamber.

    Example: tps reconstruct-spot strips.csv --centre 0,0 --dose spot.npz --plot spot.png
    """
    with command(as_json, threads) as outcome:
        from tps_cli.proton import reconstruct_spot as proton_strips
        from tps_cli.proton.files.outputs import EXAMPLES
        from tps_cli.proton.records import lateral_summary

        if centre is not None and centre_mm is not None:
            raise InputError("the centre is given twice", "Keep --centre or --centre-mm.")
        option, text, per_cm = (
            ("--centre", centre, 1) if centre_mm is None else ("--centre-mm", centre_mm, 10)
        )
        place = None if text is None else numbers(option, text, "0.5,-1")
        result = proton_strips.reconstruct_spot(
            protons.file_or_example(file, _EXAMPLES[example] if example else None),
            wiring=wiring or (EXAMPLES / "wiring.toml" if example == Example.LAYERS else None),
            components=components,
            elliptical=None if model == Shape.AUTO else model == Shape.ELLIPTICAL,
            centre_cm=(place[0] / per_cm, place[1] / per_cm) if place else None,
            peaks=None if peaks is None else protons.parse_peaks(peaks),
            spacing_mm=spacing_mm,
            out=out,
            dose=dose,
            plot=plot,
        )
        lines, headings, rows = lateral_summary(result.record, "the highest reading")
        lines += [
            "What these data cannot determine:",
            *(f"- {item}" for item in result.record["undetermined"]),
        ]
        gaussians = table(f"{result.record['model'].capitalize()} Gaussians", headings, rows)
        outcome.set(result.record, gaussians, *lines, timing=result.timing)
