from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tps_cli.cli import options
from tps_cli.cli.terminal import command

PANEL = options.Panel.BEAMLETS


def sum_beamlets(
    file: Annotated[Path, Argument(metavar="FILE.h5", help="From compute-beamlets.", show_default=False)],
    out: Annotated[Path, Option(metavar="DOSE.dcm", help="The RTDOSE to write.", show_default=False)],
    weights: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="MU for each beamlet, in order: one a line, a CSV column weight_mu, or a .npy array.",
            show_default="1 MU each",
        ),
    ] = None,
    no_far: Annotated[
        bool, Option("--no-far", help="Leave out the far part, to see what the sparse matrix alone gives.")
    ] = False,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Add up weighted beamlets as an RTDOSE on their file's grid.

    Example: tps sum-beamlets beamlets.h5 --weights weights.csv --out dose.dcm
    """
    with command(as_json, threads) as outcome:
        from tps_cli.beamlets import compute_beamlets as workflow

        result = workflow.sum_beamlets(file, weights=weights, out=out, far=not no_far)
        count, highest_gy = result.weights_mu.size, result.dose.values.max()
        outcome.set(
            result.to_dict() | {"out": out},
            f"The sum of {count:,} beamlets has a maximum of {highest_gy:.4g} Gy. Wrote {out}.",
            timing=result.timing,
        )
