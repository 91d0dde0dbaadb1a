from pathlib import Path
from typing import Annotated

from typer import Argument

from tps_cli.cli import options
from tps_cli.cli.terminal import command

PANEL = options.Panel.START


def init(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to make it.")] = Path(),
    as_json: options.JsonOption = False,
) -> None:
    """Make a workspace: preference files and the demo machine's scans. Existing files are kept.

    Example: tps init clinic
    """
    with command(as_json) as outcome:
        from tps_cli.starter import workspace

        made = workspace.init(folder)
        lines = [f"Wrote {path}" for path in made.written] + [f"Kept {path}" for path in made.kept]
        keys = {"workspace": folder, "resources": made.resources, "beam_data": made.beam_data}
        hint = f"Next, in {folder.resolve()}: tps generate-beam-parameters"
        outcome.set({**keys, "written": made.written, "kept": made.kept}, *lines, hint)
