from pathlib import Path
from typing import Annotated

from typer import Argument

from tps_cli.cli.options import JsonOption, Panel
from tps_cli.cli.terminal import command, table

PANEL = Panel.START


def inspect(
    path: Annotated[Path, Argument(metavar="FILE_OR_DIR", help="What to look into.")],
    as_json: JsonOption = False,
) -> None:
    """Say what a file or folder holds: scans, a beam, a model, a plan, a case, a kernel or beamlets.

    Example: tps inspect export/10x10.mcc
    """
    with command(as_json) as outcome:
        from tps_cli.starter.inspect import inspect as run

        found = run(path)
        views = (table(*listing) for listing in found.listings if listing.rows)
        outcome.set({"kind": found.kind, "path": path, **found.facts}, *views)
