from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from rich.console import RenderableType
from typer import Argument, Option

from tps_cli.cli import proton_options as protons
from tps_cli.cli.dose_options import numbers
from tps_cli.cli.options import JsonOption, Panel, ThreadsOption
from tps_cli.cli.terminal import command, table

PANEL = Panel.PROTONS
_EXAMPLES = {"profiles": "profiles.csv", "image": "image.npz", "volume": "volume.npz"}


class Model(StrEnum):
    GAUSS = "gauss"
    GAUSS_LORENTZ = "gauss-lorentz"
    ISOTROPIC = "isotropic"
    ROTATED = "rotated"


class Example(StrEnum):
    PROFILES = "profiles"
    IMAGE = "image"
    VOLUME = "volume"


def fit_spot(
    file: Annotated[
        Path | None,
        Argument(
            metavar="FILE",
            help="Profiles (CSV with position_mm, or a water-tank file), or an image or volume (CSV with "
            "x_mm,y_mm, perhaps depth_mm, and dose; NumPy, MATLAB or RTDOSE).",
            show_default=False,
        ),
    ] = None,
    model: Annotated[
        Model | None,
        Option(
            case_sensitive=False,
            metavar="NAME",
            help="gauss or gauss-lorentz for profiles; isotropic or rotated for images and volumes.",
            show_default="gauss; rotated for an image; isotropic for a volume",
        ),
    ] = None,
    components: Annotated[
        int | None,
        Option(metavar="N", help="Gaussians, 1 to 8.", show_default="1; 2 for gauss-lorentz and volumes"),
    ] = None,
    shared_centre: Annotated[bool, Option("--shared-centre", help="Give all Gaussians one centre.")] = False,
    background: Annotated[bool, Option("--background", help="Fit a constant too; not in a volume.")] = False,
    peaks: protons.PeaksOption = None,
    spacing_mm: Annotated[
        str | None,
        Option(
            metavar="MM",
            help="The steps of a bare array: one for all axes, or x, y and depth as 1x1x2.",
            show_default=protons.NEEDED_BY_ARRAYS,
        ),
    ] = None,
    first_depth_mm: protons.FirstDepthOption = None,
    out: protons.OutOption = None,
    fitted: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the fitted dose: .csv, or for a grid also .npz or .npy.",
            show_default="not written",
        ),
    ] = None,
    plot: protons.PlotOption = None,
    example: Annotated[
        Example | None,
        Option(
            case_sensitive=False, help="Fit a packaged example, made from the model.", show_default="none"
        ),
    ] = None,
    threads: ThreadsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a proton spot's 1D profiles, 2D image or 3D dose.

    Example: tps fit-spot image.npy --spacing-mm 0.5 --components 2 --plot spot.png
    """
    with command(as_json, threads) as outcome:
        from tps_cli.proton import fit_spot as proton_spot

        result = proton_spot.fit_spot(
            protons.file_or_example(file, _EXAMPLES[example] if example else None),
            model=model.value if model else None,
            components=components,
            shared_centre=shared_centre,
            background=background,
            peaks=None if peaks is None else protons.parse_peaks(peaks),
            spacing_mm=None
            if spacing_mm is None
            else numbers("--spacing-mm", spacing_mm, "1.5", "1x2", "1x1x2"),
            first_depth_mm=first_depth_mm,
            out=out,
            fitted=fitted,
            plot=plot,
        )
        outcome.set(result.record, *_views(result.record), timing=result.timing)


def _views(record: dict[str, Any]) -> list[RenderableType]:
    from tps_cli.proton.records import component_table, lateral_summary, shown

    if record["kind"] != "profiles":
        lines, headings, rows = lateral_summary(record, "the maximum")
        return [table(f"{record['model'].capitalize()} Gaussians", headings, rows), *lines]
    listed = sorted(
        record["profiles"], key=lambda p: p["status"] == "ok"
    )  # a long table is cut: faults first
    keys = "centre_mm", "fwhm_mm", "rms_percent", "worst_percent"
    views: list[RenderableType] = [
        table(
            "Components (the width is σ, or a Lorentz's half width)",
            *component_table([(p["name"], p["components"]) for p in listed], "profile"),
        ),
        table(
            "Profiles",
            ["profile", "centre mm", "FWHM mm", "RMS %", "worst %", "fit"],
            (
                [
                    p["name"],
                    *(shown(p, key) for key in keys),
                    "converged" if p["status"] == "ok" else p["status"].replace("_", " "),
                ]
                for p in listed
            ),
        ),
    ]
    return [*views, f"{sum(p['status'] == 'ok' for p in listed)} of {len(listed)} fits converged."]
