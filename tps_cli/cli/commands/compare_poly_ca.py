from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from tps_cli.cli import monte_carlo_options as monte_carlo
from tps_cli.cli import options
from tps_cli.cli.dose_options import beam_choice
from tps_cli.cli.terminal import command, table

PANEL = options.Panel.BEAMS


class Algorithms(StrEnum):
    CC = "cc"
    PB = "pb"
    MC = "mc"
    BOTH = "both"


def compare_poly_ca(
    tolerance: Annotated[
        float, Option(metavar="PERCENT", help="Of the maximum, for 95% of a field's points from dmax on.")
    ] = 1.0,
    out: Annotated[
        Path | None,
        Option(metavar="REPORT.pdf", help="Write a printable report.", show_default="not written"),
    ] = None,
    algorithm: Annotated[
        Algorithms | None,
        Option(
            case_sensitive=False,
            help="Collapsed cone, pencil beam, Monte Carlo, or both of the first two.",
            show_default="the preference file's, else cc",
        ),
    ] = None,
    uncertainty: monte_carlo.UncertaintyOption = None,
    seed: monte_carlo.SeedOption = None,
    beam_data: options.BeamDataOption = None,
    machine: options.MachineOption = None,
    energy: options.EnergyOption = None,
    integrator: options.IntegratorOption = None,
    spacing: options.SpacingOption = None,
    device: options.DeviceOption = None,
    resources: options.ResourcesOption = None,
    no_cache: options.NoCacheOption = False,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compare measured and computed central-axis dose for every field size.

    Example: tps compare-poly-ca --algorithm both --out depth-doses.pdf
    """
    with command(as_json, threads) as outcome:
        from tps_cli.commissioning import compare_poly_ca as workflow
        from tps_cli.commissioning.report.records import depth_dose_rows
        from tps_cli.dose.choices import Calculation

        both = algorithm == Algorithms.BOTH
        result = workflow.compare_poly_ca(
            beam_choice(beam_data, machine, energy, resources),
            Calculation(
                "cc" if both else algorithm,
                integrator,
                spacing,
                device,
                resources,
                not no_cache,
                uncertainty_percent=uncertainty,
                seed=seed,
            ),
            both_algorithms=both,
            tolerance_percent=tolerance,
            out=out,
        )
        keys = result.to_dict()
        keys["settings"]["algorithm"]["value"] = algorithm or result.settings.algorithm
        view = table(
            f"{result.beam}: computed against measured", *depth_dose_rows(result.agreements, tolerance)
        )
        start = "PASS:" if result.passed else "FAIL: not"
        summary = f"{start} every field is within {tolerance:g}%."
        outcome.set(
            keys,
            view,
            summary,
            written=[out],
            timing=result.timing,
            passed=result.passed,
        )
