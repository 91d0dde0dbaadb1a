from pathlib import Path
from typing import Annotated

from typer import Argument

from tps_cli.cli.details import Detail
from tps_cli.cli.options import JsonOption, Panel
from tps_cli.cli.terminal import command, table
from tps_cli.reports.inspection import DetailListing

PANEL = Panel.START
_MOST_ROWS = 40  # here the tables are the result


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
        tables = [(one, table(*one, most_rows=_MOST_ROWS)) for one in found.listings if one.rows]
        views = (
            Detail(f"“{one.title}”", view) if isinstance(one, DetailListing) else view for one, view in tables
        )
        outcome.set({"kind": found.kind, "path": path, **found.facts}, *views)
