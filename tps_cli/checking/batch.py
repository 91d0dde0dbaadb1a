"""Check several cases for one summary. A case that cannot be checked does not stop the others."""

import math
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tps_cli.checking.check_plan import PlanCheck
from tps_cli.checking.report import REPORT_ENDINGS
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings, track, warn
from tps_cli.core.timing import Timing
from tps_cli.core.workers import Workers
from tps_cli.evaluation.checks import rounded_down
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.formats.files import check_outputs, check_report_name
from tps_cli.reports.text import Listing, number

_WORKING_FOLDER = threading.Lock()


@dataclass(frozen=True)
class CaseOutcome:
    """What is kept of a case's check, or else its `error`."""

    folder: Path
    error: str | None = None
    patient_id: str = ""
    plan: str = ""
    passed: bool = False
    verdict: str = "error"
    pass_rate: float = math.nan
    mean_gamma: float = math.nan
    scale_factor: float = math.nan
    report: Path | None = None
    warnings: tuple[str, ...] = ()
    summary: str = ""  # the verdict's line
    checks: tuple[dict[str, Any], ...] = ()


Check = Callable[[Path, Path | None], PlanCheck]
Task = tuple[Path, Path | None]  # a case's folder, and its report
Outcome = tuple[CaseOutcome, Timing]


@dataclass(frozen=True)
class PlanChecks:
    cases: tuple[CaseOutcome, ...]
    timing: Timing
    warnings: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return all(case.passed for case in self.cases)

    @property
    def lowest_pass_rate(self) -> float:
        return min((case.pass_rate for case in self.cases if not case.error), default=math.nan)

    @property
    def errors(self) -> list[str]:
        return [f"{case.folder} was not checked: {case.error}" for case in self.cases if case.error]

    @property
    def failures(self) -> list[str]:
        return [f"{case.folder}: {case.summary}" for case in self.cases if not (case.passed or case.error)]

    @property
    def verdict_line(self) -> str:
        count = f"{sum(case.passed for case in self.cases)} of {len(self.cases)} cases pass"
        return f"{'PASS' if self.passed else 'FAIL'}: {count}" + f", {len(self.errors)} not checked" * bool(
            self.errors
        )

    @property
    def listing(self) -> Listing:
        rows = [
            [
                str(case.folder),
                case.patient_id,
                case.plan,
                "not checked" if case.error else "pass" if case.passed else "FAIL",
                rounded_down(case.pass_rate),
                number(case.mean_gamma, ".3f"),
                number(case.scale_factor, ".4f"),
                str(len(case.warnings)),
            ]
            for case in self.cases
        ]
        return Listing(["Case", "Patient", "Plan", "Result", "Pass %", "Mean γ", "Scale", "Warnings"], rows)


def check_plans(
    folders: Sequence[Path],
    check: Check,
    *,
    criteria: GammaCriteria | None = None,
    out: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> PlanChecks:
    """`check` takes a case's folder and the name of its report, and `criteria` are those that it uses.

    `out` is the summary, a PDF or an HTML page. Each case's report goes beside it, as SUMMARY-1-CASE.pdf.
    The cases go to so many Dask `workers` on this computer, or to those of a `scheduler`, which must find the
    files under the same paths.
    """
    check_report_name(out, REPORT_ENDINGS)
    reports = [out and _report_name(out, index, folder) for index, folder in enumerate(folders, 1)]
    check_outputs([out, *reports])
    timing, cases = Timing(), []
    with collect_warnings() as warnings, _checking(check, Workers(workers, scheduler)) as run:
        outcomes = run(zip(folders, reports, strict=True))
        for folder, (case, spent) in zip(track(folders, "Checking the cases"), outcomes, strict=True):
            cases.append(case)
            timing.calculation_seconds += spent.calculation_seconds
            timing.calculation_cpu_seconds += spent.calculation_cpu_seconds
            for warning in case.warnings:
                warn(f"{folder}: {warning}")
    result = PlanChecks(tuple(cases), timing, tuple(warnings))
    if out and out.suffix.lower() == ".html":
        from tps_cli.checking.viewer.page import write_summary_page

        write_summary_page(out, result)
    elif out:
        from tps_cli.checking.pdf import write_summary_pdf  # Matplotlib is slow to load

        write_summary_pdf(out, result, criteria or GammaCriteria())
    return result


def _report_name(summary: Path, index: int, folder: Path) -> Path:
    name = re.sub(r"[^\w.-]+", "_", folder.absolute().name)[:40]
    return summary.with_name(f"{summary.stem}-{index}-{name}{summary.suffix}")


@contextmanager
def _checking(check: Check, workers: Workers) -> Iterator[Callable[[Iterable[Task]], Iterator[Outcome]]]:
    with workers.cluster() as cluster:
        if cluster:
            with cluster.running(partial(_outcome_on_worker, check, Path.cwd())) as run:
                yield run
        else:
            yield partial(map, partial(_outcome, check))


def _outcome_on_worker(check: Check, here: Path, task: Task) -> Outcome:
    """Paths count from where the check started. A process has one such folder, so its cases take turns."""
    if not here.is_dir():
        raise InputError("a worker has no such folder", "Start the check in one that they share.", file=here)
    with _WORKING_FOLDER, chdir(here):
        return _outcome(check, task)


def _outcome(check: Check, task: Task) -> Outcome:
    folder, report = task
    try:
        with collect_warnings(isolated=True):
            result = check(folder, report)
    except (InputError, OSError, MemoryError) as error:
        return CaseOutcome(folder, str(error) or "there is not enough memory."), Timing()
    gamma = result.comparison.gamma
    return CaseOutcome(
        folder,
        None,
        result.plan.patient_id,
        result.plan.label,
        result.passed,
        result.verdict.grade,
        gamma.pass_rate,
        gamma.mean,
        result.comparison.scale or 1.0,
        report,
        result.warnings,
        result.verdict.line,
        tuple(check.to_dict() for check in result.verdict.checks),
    ), result.timing
