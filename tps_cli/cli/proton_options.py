"""Options that the proton commands share, and what their text means."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn

if TYPE_CHECKING:
    from tps_cli.proton.bragg import PeakCount

NEEDED_BY_ARRAYS = "none; such an array needs it"

PeaksOption = Annotated[
    str | None,
    Option(metavar="N|auto", help="Bortfeld peaks in a depth dose, 1 to 20.", show_default="1"),
]
FirstDepthOption = Annotated[
    float | None,
    Option(metavar="MM", help="The depth of that array's first sample.", show_default="half a step"),
]
OutOption = Annotated[
    Path | None,
    Option(metavar="FILE.csv", help="Write the fitted parameters as a table.", show_default="not written"),
]
PlotOption = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Plot data, fit and residual: .png, .pdf or .svg.", show_default="not written"
    ),
]


def file_or_example(file: Path | None, example: str | None) -> Path:
    """The user's file, or the packaged file named `example`."""
    from tps_cli.proton.files.outputs import EXAMPLES

    if file is not None and example is None:
        return file
    if file is not None or example is None:
        raise InputError("there must be one input", "Name a file, or try --example.")
    warn(f"This example was made from the model, not measured: {EXAMPLES / example}")
    return EXAMPLES / example


def parse_peaks(text: str) -> "PeakCount":
    if text.strip().lower() == "auto":
        return "auto"
    if not re.fullmatch(r"[0-9]{1,6}", text.strip()):
        raise InputError(f"--peaks is {text!r}", "Give a whole number, or auto.")
    return int(text)
