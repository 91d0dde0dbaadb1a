"""The option that names delivery logs, and what is shown of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tps_cli.cli.case_options import PLAN
from tps_cli.cli.terminal import Outcome, table

if TYPE_CHECKING:
    from tps_cli.dose.plan_dose import BeamResult

LogOption = Annotated[
    list[Path] | None,
    Option(
        metavar="FILE_OR_DIR",
        help="Take the beams as the linac logged them, in one fraction or many. May be repeated.",
        show_default="as planned",
        rich_help_panel=PLAN,
    ),
]
SoFarOption = Annotated[
    bool,
    Option(
        "--so-far",
        help="Add up the logged fractions, and do not scale them to all of the plan's.",
        rich_help_panel=PLAN,
    ),
]


def add_logs(outcome: Outcome, records: Sequence[object], beams: Sequence["BeamResult"]) -> None:
    """Put them before the dose's views."""
    from tps_cli.logs.report import LogReport

    for report in (record for record in records if isinstance(record, LogReport)):
        outcome.keys = {**(outcome.keys or {}), "log": report.to_dict(beams)}
        tables = (table(title, *listing) for title, listing in report.listings().items())
        outcome.views = [*tables, report.progress_line(beams), *outcome.views]
