from pathlib import Path
from typing import Annotated, Any

from rich.console import RenderableType
from typer import Argument, Option

from tps_cli.cli import proton_options as protons
from tps_cli.cli.options import JsonOption, Panel, ThreadsOption
from tps_cli.cli.terminal import command, table, verdict

PANEL = Panel.PROTONS


def fit_bragg(
    files: Annotated[
        list[Path] | None,
        Argument(
            metavar="FILE...",
            help="CSV (depth_mm, then a column per curve), NumPy, MATLAB, RTDOSE or water-tank files.",
            show_default=False,
        ),
    ] = None,
    peaks: protons.PeaksOption = None,
    expected: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv",
            help="Check the ranges against curve,r80_mm and perhaps tolerance_mm.",
            show_default="none",
        ),
    ] = None,
    tolerance_mm: Annotated[
        float | None,
        Option(metavar="MM", help="The tolerance on R80, where that file gives none.", show_default="1"),
    ] = None,
    spacing_mm: Annotated[
        float | None,
        Option(
            metavar="MM",
            help="The depth step of an array with a curve in each row.",
            show_default=protons.NEEDED_BY_ARRAYS,
        ),
    ] = None,
    first_depth_mm: protons.FirstDepthOption = None,
    out: protons.OutOption = None,
    fitted: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv",
            help="Write data, fit and residual at every sample.",
            show_default="not written",
        ),
    ] = None,
    plot: protons.PlotOption = None,
    example: Annotated[bool, Option("--example", help="Fit packaged curves, made from the model.")] = False,
    threads: ThreadsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit proton depth doses with Bortfeld peaks, and check their ranges.

    Example: tps fit-bragg daily.csv --expected baseline.csv --tolerance-mm 0.5 --plot daily.pdf
    """
    with command(as_json, threads) as outcome:
        from tps_cli.proton import fit_bragg as proton_bragg

        if example or not files:
            files = [
                protons.file_or_example(files[0] if files else None, "depth_doses.csv" if example else None)
            ]
        result = proton_bragg.fit_bragg(
            files,
            peaks=1 if peaks is None else protons.parse_peaks(peaks),
            spacing_mm=spacing_mm,
            first_depth_mm=first_depth_mm,
            expected=expected,
            tolerance_mm=tolerance_mm,
            out=out,
            fitted=fitted,
            plot=plot,
        )
        outcome.set(
            result.to_dict(),
            *_views(result.curves),
            written=(out, fitted, plot),
            timing=result.timing,
            passed=result.passed if expected else None,
        )


def _views(curves: list[dict[str, Any]]) -> list[RenderableType]:
    from tps_cli.proton.records import shown

    listed = sorted(curves, key=lambda c: c["status"] == "ok")  # a long table is cut, so faults come first
    depths = "r90_mm", "r80_mm", "r20_mm", "width80_mm"
    views: list[RenderableType] = [
        table(
            "Peaks (R and σ in mm)",
            ["curve", "R", "σ", "ε", "Φ"],
            (
                [
                    c["name"] * (k == 0),
                    *(shown(peak, key) for key in ("range_mm", "sigma_mm", "epsilon", "phi")),
                ]
                for c in listed
                for k, peak in enumerate(c["peaks"])
            ),
        ),
        table(
            "Each curve's deepest peak (mm)",
            ["curve", "R90", "R80", "R20", "width 80%", "MeV", "RMS %", "fit"],
            (
                [
                    c["name"],
                    *(shown(c, key) for key in depths),
                    shown(c, "energy_mev", 1),
                    shown(c, "rms_percent"),
                    "converged" if c["status"] == "ok" else c["status"].replace("_", " "),
                ]
                for c in listed
            ),
        ),
    ]
    if checked := [c["passed"] for c in curves if c.get("passed") is not None]:
        keys = "r80_mm", "expected_r80_mm", "deviation_mm", "tolerance_mm"
        views.append(
            table(
                "Range check (mm)",
                ["curve", "R80", "expected", "deviation", "tolerance", ""],
                (
                    [c["name"], *(shown(c, key) for key in keys), verdict(c["passed"])]
                    for c in listed
                    if c["passed"] is not None
                ),
            )
        )
    converged = f"{sum(c['status'] == 'ok' for c in curves)} of {len(curves)} fits converged"
    if not checked:
        return [*views, f"{converged}."]
    ranges = f"{sum(checked)} of {len(checked)} ranges are within tolerance"
    return [*views, f"{'PASS' if all(checked) else 'FAIL'}: {ranges}; {converged}."]
