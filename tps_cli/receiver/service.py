"""The receiver's round: see what has arrived, check one case, clear old ones, and write the index."""

import gc
import logging
import math
import shutil
import sqlite3
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.dicom.dataset import open_header
from tps_cli.receiver.cases import Case, Status, all_cases, case_name
from tps_cli.receiver.checker import Checker, Rules
from tps_cli.receiver.index import write_index
from tps_cli.receiver.placing import place_logs, unplaced_logs
from tps_cli.receiver.store import Kind, Store, files_on, last_arrival, tokens_of
from tps_cli.receiver.watching import Watcher

SETTLE_SECONDS = 1.0  # a sender's objects follow one another more closely than this
_RETRY_SECONDS = 10.0
_CLOCK_SECONDS = 0.1  # by which a file's time may trail the clock
_CLEARING_SECONDS = 3600.0
_PROBLEMS = 20
_logger = logging.getLogger(__name__)


class Service:
    """All that it holds in memory is found again in its folder at the start."""

    def __init__(self, root: Path, store: Store, watcher: Watcher | None, rules: Rules) -> None:
        self.root, self.store, self.watcher, self.keep_days = root, store, watcher, rules.keep_days
        self.checker = Checker(root, store, rules, self.publish, self.note)
        self.state = ""
        self._queue: dict[str, float] = {}  # the plans' shelves, each with the time of its turn
        self._changes: dict[str, float] = {shelf.name: shelf.stat().st_mtime for shelf in store.shelves()}
        self._resumed = False
        self._problems: deque[str] = deque(maxlen=_PROBLEMS)
        self._shown: list[str] | None = None  # the problems in the index; None when it is out of date
        self._next_clearing = self._paused_until = 0.0

    def note(self, problem: str) -> None:
        """Any thread may call it."""
        _logger.warning("%s", problem)
        self._problems.appendleft(f"{datetime.now():%Y-%m-%d %H:%M} {problem}")

    def round(self) -> bool:
        """Returns whether a case had its turn. A disk that fails holds the work up, and loses none."""
        if time.monotonic() < self._paused_until:
            return False
        try:
            with collect_warnings(isolated=True):
                return self._round()
        except (InputError, OSError, sqlite3.Error) as error:
            self.note(str(error))
            self._paused_until = time.monotonic() + _RETRY_SECONDS
            self.publish()
            return False

    def publish(self) -> None:
        self._shown = None
        with suppress(InputError, OSError):  # the next round tries again
            problems, cases = self._current_problems(), list(all_cases(self.root))
            listed = [*problems, *unplaced_logs(self.store)]
            write_index(self.root, [*cases, *self._without_plan(cases)], listed, self.state)
            self._shown = problems

    def _round(self) -> bool:
        if self.watcher:
            self.watcher.look()
        self._clear_old()
        self._changes |= dict.fromkeys(self.store.settled(SETTLE_SECONDS), math.inf)
        if self._changes:
            self._enqueue(self._changes)
            self._changes, self._shown = {}, None
        if self._shown != self._current_problems():
            self.publish()
        name = next((name for name, turn in self._queue.items() if turn <= time.time()), None)
        if name is None:
            return False
        shelf = self.store.folder / name
        del self._queue[name]
        self._queue[name] = 0.0  # should it fail, the others come first
        again = self.checker.update(shelf) if files_on(shelf) else None
        del self._queue[name]
        self._queue |= {name: again} if again else {}
        gc.collect()
        return True

    def _enqueue(self, changes: Mapping[str, float]) -> None:
        """The plans that have changed, and those that a changed shelf concerns."""
        if any(name.startswith((Kind.PLAN, Kind.UNPLACED)) for name in changes):
            place_logs(self.store)
        for name in changes:
            if name.startswith(Kind.PLAN) and files_on(self.store.folder / name):
                self.checker.enter(self.store.folder / name)
        changed: dict[str, float] = {}
        for name, when in changes.items():
            changed |= {token: max(when, changed.get(token, 0)) for token in tokens_of(name)}
        for case in sorted(all_cases(self.root), key=lambda case: case.arrived):
            unfinished = case.status not in (Status.PASS, Status.FAIL) or not case.announced
            latest = max(changed.get(token, 0) for token in {*case.tokens, *tokens_of(case.shelf)})
            if latest > case.gathered - _CLOCK_SECONDS or (unfinished and not self._resumed):
                self._queue[case.shelf] = 0.0
        self._resumed = True

    def _clear_old(self) -> None:
        """A case is as old as its newest object or log."""
        if self.keep_days is None or time.monotonic() < self._next_clearing:
            return
        keep_seconds = 86400 * self.keep_days
        limit, folder = time.time() - keep_seconds, self.store.folder
        young = {shelf.name for shelf in self.store.shelves() if last_arrival(shelf) > limit}
        used = {name for case in all_cases(self.root) if young & set(case.shelves) for name in case.shelves}
        for shelf in folder.glob("*-*"):
            if shelf.name not in used:
                self.store.remove(shelf, unless_newer_than=limit)
        kept = {
            case_name(s.name, of_logs) for s in self.store.shelves(Kind.PLAN) for of_logs in (False, True)
        }
        for case_folder in self.root.glob(f"case-{'[0-9a-f]' * 16}*"):
            if case_folder.name not in kept:
                shutil.rmtree(case_folder)
        self._next_clearing = time.monotonic() + min(_CLEARING_SECONDS, max(keep_seconds / 10, 1))
        self._shown = None

    def _current_problems(self) -> list[str]:
        return [*self._problems.copy(), *(self.watcher.problems[:_PROBLEMS] if self.watcher else ())]

    def _without_plan(self, cases: list[Case]) -> Iterator[Case]:
        """A row for each patient whose newest objects no plan leads to."""
        used = {name for case in cases for name in (case.shelf, *case.shelves)}
        listed: dict[str, float] = {}
        for case in cases:
            patient = case.shelf.rpartition("-")[2]
            listed[patient] = max(case.arrived, listed.get(patient, 0))
        for shelf in self.store.shelves():
            kind, link, _, patient = shelf.name.split("-")
            if shelf.name in used or kind in (Kind.PLAN, Kind.OTHER, Kind.UNPLACED):
                continue
            key, arrived = link if kind == Kind.LOG else patient, last_arrival(shelf)
            if arrived > listed.get(key, 0):
                listed[key] = math.inf
                header = next(filter(None, map(open_header, files_on(shelf)[:1])), None)
                case = Case(shelf.name, "", kind == Kind.LOG, missing=["the plan"], arrived=arrived)
                if header:
                    case.patient_id, case.patient_name = header.text("PatientID"), header.text("PatientName")
                yield case
