"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from tps_cli.core.settings import Algorithm, Device, Integrator


class Panel(StrEnum):
    """The groups of commands in `tps --help`, in order."""

    START = "Getting started"
    BEAMS = "Commissioning"
    DOSE = "Dose and plan checks"
    EPID = "EPID"
    BEAMLETS = "Planning and beamlets"
    PROTONS = "Protons"


_BEAM, _CALCULATION = "Choosing a beam", "Choosing a calculation"

JsonOption = Annotated[bool, Option("--json", help="Print one JSON object instead of tables.")]
ThreadsOption = Annotated[int | None, Option(metavar="N", help="CPU threads.", show_default="every core")]

BeamDataOption = Annotated[
    Path | None,
    Option(
        metavar="DIR", help="The beam data folder.", show_default="from BeamData.loc", rich_help_panel=_BEAM
    ),
]
MachineOption = Annotated[
    str | None,
    Option(metavar="NAME", help="The machine.", show_default="the only one", rich_help_panel=_BEAM),
]
EnergyOption = Annotated[
    str | None,
    Option(metavar="MV", help="6, 6MV, X06 or 6FFF.", show_default="the only one", rich_help_panel=_BEAM),
]
ResourcesOption = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="The folder of preference files.",
        show_default="from rlresources.dir.loc",
        rich_help_panel=_CALCULATION,
    ),
]
AlgorithmOption = Annotated[
    Algorithm | None,
    Option(
        case_sensitive=False,
        help="Collapsed cone or pencil beam.",
        show_default="the preference file's, else cc",
        rich_help_panel=_CALCULATION,
    ),
]
IntegratorOption = Annotated[
    Integrator | None,
    Option(
        case_sensitive=False,
        help="Collapsed cone's line integral.",
        show_default="recursion",
        rich_help_panel=_CALCULATION,
    ),
]
SpacingOption = Annotated[
    float | None,
    Option(
        metavar="CM",
        help="Matrix spacing across and along the rays.",
        show_default="the preference file's, else 0.5",
        rich_help_panel=_CALCULATION,
    ),
]
DeviceOption = Annotated[
    Device | None,
    Option(
        case_sensitive=False, help="Where to calculate.", show_default="auto", rich_help_panel=_CALCULATION
    ),
]
ConvergedOption = Annotated[
    bool,
    Option(
        "--converged",
        help="Put everything on the fine matrix: much slower, for checking the default.",
        rich_help_panel=_CALCULATION,
    ),
]
NoCacheOption = Annotated[
    bool, Option("--no-cache", help="Neither read nor write cached doses.", rich_help_panel=_CALCULATION)
]
