"""Bringing one plan's cases up to date: its own check, and that of its logs."""

import logging
import os
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from tps_cli.checking.check_plan import PlanCheck
from tps_cli.core.errors import InputError
from tps_cli.core.json_text import json_text
from tps_cli.core.memory import is_exhaustion
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.timing import Timing
from tps_cli.formats.dicom.dataset import open_header
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.files import write_text
from tps_cli.receiver.cases import RECORD, REPORT, RESULT, Case, Status, case_name, load_case
from tps_cli.receiver.gathering import Gathering, gather
from tps_cli.receiver.store import Kind, Store, files_on, last_arrival, token, tokens_of

_MAX_ATTEMPTS = 3  # a case that takes the process down with it must not keep the others from their turn
_COMMAND_SECONDS = 60
_REPORT_BYTES = 20_000_000
_logger = logging.getLogger(__name__)
Check = Callable[[Path, Path | None, Path], PlanCheck]  # from the case's folder, its logs and its report


@dataclass(frozen=True)
class Rules:
    """What the clinic has chosen."""

    check: Check
    wait_minutes: float
    on_result: str | None
    keep_days: float | None


@dataclass(eq=False)
class Checker:
    root: Path
    store: Store
    rules: Rules
    changed: Callable[[], None]  # is called when the index is out of date
    noted: Callable[[str], None]  # is told of a problem that belongs to no case
    results: Counter[Status] = field(default_factory=Counter)
    timing: Timing = field(default_factory=Timing)
    _started: float = field(default_factory=time.time)

    def enter(self, shelf: Path, of_logs: bool = False) -> Case:
        """The case of a plan's shelf, which is made if it is new."""
        name = case_name(shelf.name, of_logs)
        if not (case := load_case(self.root / name)):
            case = Case(name, shelf.name, of_logs, summary="It is in the queue.", arrived=last_arrival(shelf))
            _label(case, shelf)
            self._save(case)
        return case

    def update(self, shelf: Path) -> float | None:
        """Check what is complete and has changed. Returns the time at which to come back, if any."""
        started, found, logs, fault = time.time(), Gathering(shelves={shelf}), [], ""
        try:
            plan = read_plan(_newest(shelf))
            found, logs = gather(self.store, plan), files_on(self.store.shelf(Kind.LOG, plan.uid))
        except InputError as error:
            found.files, fault = [_newest(shelf)], f"{error.cause}. {error.remedy}"
        found.tokens |= tokens_of(shelf.name)
        cases = [self.enter(shelf), *([self.enter(shelf, of_logs=True)] if logs else [])]
        for case in cases:
            own_logs = logs if case.of_logs else []
            shelves = found.shelves | {path.parent for path in own_logs}
            case.tokens, case.shelves = sorted(found.tokens), sorted(path.name for path in shelves)
            case.arrived = max(map(last_arrival, shelves))
            _label(case, shelf)
            if not self.store.is_changing(found.tokens):  # or else it is called again when they are quiet
                case.gathered = started
                self._advance(case, found, own_logs, fault)
            self._save(case)
        return min((case.due for case in cases if case.due), default=None)

    def _advance(self, case: Case, found: Gathering, logs: list[Path], fault: str) -> None:
        inputs = token(" ".join(sorted(path.name for path in (*found.files, *logs))))
        if inputs != case.inputs:  # no verdict outlives the files that it was about
            case.inputs, case.attempts, case.announced, case.warnings = inputs, 0, False, 0
            case.status, case.summary = Status.WAITING, ""
            for name in (REPORT, RESULT):
                (self.root / case.name / name).unlink(missing_ok=True)
        deadline = max(case.arrived, self._started) + 60 * self.rules.wait_minutes
        patient, case.due = time.time() < deadline, None
        if case.status is Status.WAITING and (found.missing or (found.doubts and patient)):
            case.missing, case.due = found.missing + found.doubts, None if found.missing else deadline
            return
        if case.status not in (Status.PASS, Status.FAIL):
            before = case.summary
            self._check(case, found, logs, fault)
            case.announced &= case.summary == before
        if case.missing and patient and not case.announced:  # the fraction may still be under way
            case.due = deadline
        elif not case.announced:
            self._save(case)
            self._announce(case)
            case.announced = True

    def _check(self, case: Case, found: Gathering, logs: list[Path], fault: str) -> None:
        folder, case.missing = self.root / case.name, []
        if fault or case.attempts >= _MAX_ATTEMPTS:
            case.status = Status.ERROR
            case.summary = (
                fault or f"The receiver was stopped {case.attempts} times while it checked this case."
            )
            return
        if shutil.disk_usage(folder).free < _REPORT_BYTES:
            raise InputError("the disk is full, so no case is checked", "Make room.", file=self.root)
        case.status, case.summary, case.attempts = Status.CHECKING, "", case.attempts + 1
        self._save(case)
        try:
            with collect_warnings(isolated=True) as warnings:
                dicom, own_logs = _linked(found.files, folder / "dicom"), _linked(logs, folder / "logs")
                result = self.rules.check(dicom, own_logs if logs else None, folder / REPORT)
                for doubt in found.doubts:
                    warn(f"The receiver waited in vain for {doubt}.")
            keys = result.to_dict() | {"warnings": warnings}
            write_text(folder / RESULT, json_text(keys))
        except Exception as error:  # whatever one case does, the next must be checked
            case.status, case.summary = Status.ERROR, _explained(error)
        else:
            case.status, case.summary = Status.PASS if result.passed else Status.FAIL, result.verdict.line
            last = result.log.fractions[-1].beams if result.log else ()
            case.missing = [f"the log of beam {beam.number}" for beam in last if not beam.logs]
            case.warnings = len(warnings)
            self.timing.calculation_seconds += result.timing.calculation_seconds
            self.timing.calculation_cpu_seconds += result.timing.calculation_cpu_seconds
        case.attempts = 0

    def _announce(self, case: Case) -> None:
        """The command is the clinic's own text. It gets our paths and one of our words, and no more."""
        self.results[case.status] += 1
        _logger.info("%s: %s", case.name, case.summary)
        if not self.rules.on_result:
            return
        folder = (self.root / case.name).absolute()
        paths = {"TPS_CASE": folder, "TPS_REPORT": folder / REPORT, "TPS_RESULT": folder / RESULT}
        variables = {name: str(path) if path.exists() else "" for name, path in paths.items()}
        told = folder / (RESULT if variables["TPS_RESULT"] else RECORD)
        try:
            with told.open("rb") as stdin:
                environment = os.environ | variables | {"TPS_VERDICT": case.status.value}
                subprocess.run(
                    self.rules.on_result,
                    shell=True,
                    check=True,
                    stdin=stdin,
                    stdout=2,
                    env=environment,
                    timeout=_COMMAND_SECONDS,
                )
        except (OSError, subprocess.SubprocessError) as error:
            self.noted(f"The command for the result of {case.name} failed: {error}")

    def _save(self, case: Case) -> None:
        if case != load_case(self.root / case.name):
            case.save(self.root)
            self.changed()


def _newest(shelf: Path) -> Path:
    return max(files_on(shelf), key=lambda path: path.stat().st_mtime_ns)


def _label(case: Case, shelf: Path) -> None:
    """From the header alone, so that a plan that cannot be read still has its patient's name."""
    with suppress(InputError):
        if header := open_header(_newest(shelf)):
            case.patient_id, case.patient_name = header.text("PatientID"), header.text("PatientName")
            case.plan = header.text("RTPlanLabel") or header.text("RTPlanName")


def _linked(files: Sequence[Path], folder: Path) -> Path:
    """A folder of just these files, which later exports leave as it is. Hard links take no room."""
    shutil.rmtree(folder, ignore_errors=True)
    for path in files:
        folder.mkdir(exist_ok=True)
        try:
            os.link(path, folder / path.name)
        except OSError:
            shutil.copy2(path, folder / path.name)
    return folder


def _explained(error: Exception) -> str:
    if is_exhaustion(error):
        return "There is not enough memory for this case."
    if isinstance(error, InputError | OSError):
        return str(error)
    _logger.exception("A check ended in a fault of this program.")
    return f"The check ended in a fault of this program: {error!r}"
