"""Finding the plan of a log that names none. It must fit just one of the plans that have arrived."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.core.plan import Plan
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.files import write_text
from tps_cli.logs.fractions import sort_into_fractions
from tps_cli.logs.log import Log
from tps_cli.logs.reading import read_logs
from tps_cli.receiver.store import Kind, Store, files_on, last_arrival

_TRIED = ".tried.json"  # until when the plans have been tried, and the UIDs of those that fit
_LISTED = 5


def place_logs(store: Store) -> None:
    """Each log is tried once on each plan."""
    now, plans = time.time(), {shelf: last_arrival(shelf) for shelf in store.shelves(Kind.PLAN)}
    for shelf in store.shelves(Kind.UNPLACED):
        until, fitting = _tried(shelf)
        if not (new := [plan for plan, arrived in plans.items() if arrived > until]):
            continue
        with suppress(InputError):
            logs = read_logs([shelf])
            fitting |= {plan.uid for plan in _plans(new) if _fits(plan, logs)}
        if len(fitting) == 1:
            store.place(shelf, *fitting)
        else:
            write_text(shelf / _TRIED, json.dumps([now - 1, sorted(fitting)]))


def unplaced_logs(store: Store) -> list[str]:
    """A line for each of the newest."""
    shelves = sorted(store.shelves(Kind.UNPLACED), key=last_arrival, reverse=True)
    lines = []
    for shelf in shelves[:_LISTED]:
        count = len(_tried(shelf)[1])
        fit = f"fits {count} plans alike" if count else "fits none that has arrived"
        lines += [f"The log {path} names no plan, and {fit}." for path in files_on(shelf)[:1]]
    return lines + [f"{len(shelves) - _LISTED} older logs have no plan either."] * (len(shelves) > _LISTED)


def _tried(shelf: Path) -> tuple[float, set[str]]:
    try:
        until, fitting = json.loads((shelf / _TRIED).read_bytes())
        return until, set(fitting)
    except (OSError, ValueError):
        return 0.0, set()


def _plans(shelves: list[Path]) -> Iterator[Plan]:
    for path in (path for shelf in shelves for path in files_on(shelf)):
        with suppress(InputError):  # its own case says what is wrong with it
            yield read_plan(path)


def _fits(plan: Plan, logs: list[Log]) -> bool:
    try:
        return bool(sort_into_fractions(plan, logs).fractions)
    except InputError:
        return False
