"""Options that only Monte Carlo has a use for."""

from typing import Annotated

from typer import Option

from tps_cli.core.settings import DoseTo

MONTE_CARLO = "Monte Carlo"

UncertaintyOption = Annotated[
    float | None,
    Option(
        metavar="PERCENT",
        help="Run until the mean 1σ above half the maximum is this. Half as much takes four times as long.",
        show_default="1",
        rich_help_panel=MONTE_CARLO,
    ),
]
SeedOption = Annotated[
    int | None,
    Option(
        metavar="N", help="Another seed gives other noise.", show_default="1", rich_help_panel=MONTE_CARLO
    ),
]
WorkersOption = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Start a Dask cluster on this computer, for Monte Carlo's batches or for several cases.",
        show_default="none",
        rich_help_panel=MONTE_CARLO,
    ),
]
SchedulerOption = Annotated[
    str | None,
    Option(
        metavar="ADDRESS", help="Or join this Dask cluster.", show_default="none", rich_help_panel=MONTE_CARLO
    ),
]
DoseToOption = Annotated[
    DoseTo | None,
    Option(
        case_sensitive=False,
        help="In bone, the dose to water is up to a tenth more than that to the medium.",
        show_default="water",
        rich_help_panel=MONTE_CARLO,
    ),
]
