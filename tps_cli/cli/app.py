"""The `tps` program. Command modules import the heavy libraries only when they run."""

import importlib
import os
import pkgutil
from typing import Annotated

import typer

from tps_cli.cli import commands, flags
from tps_cli.cli.details import with_verbose
from tps_cli.cli.groups import flags_of, flattened
from tps_cli.cli.help import Command, Program
from tps_cli.cli.options import Panel
from tps_cli.cli.terminal import spell_missing_letters
from tps_cli.core.version import VERSION

app = typer.Typer(cls=Program, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tps {VERSION}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Radiotherapy dose, for research and independent checks. No certified medical device.

    Lengths are cm, doses Gy and angles IEC 61217 degrees. Exit 0: done; 1: out of tolerance; 2: bad input.
    """


def _register_commands() -> None:
    names = [found.name for found in pkgutil.iter_modules(commands.__path__)]
    modules = {name: importlib.import_module(f"{commands.__name__}.{name}") for name in names}
    for name in sorted(names, key=lambda name: list(Panel).index(modules[name].PANEL)):
        function = with_verbose(flattened(getattr(modules[name], name)))
        flags.KNOWN.update(flags_of(function))
        app.command(name.replace("_", "-"), cls=Command, rich_help_panel=modules[name].PANEL)(function)


_register_commands()


def main() -> None:
    # The threads are ours to hand out (--threads); the libraries' own would only compete with them.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    spell_missing_letters()
    app(prog_name="tps")
