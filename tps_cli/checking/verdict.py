"""The verdict on a dose: a list of named checks, all of which must hold.

Nothing else decides whether a plan passes. The terminal, reports, JSON and exit code only show it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tps_cli.checking.analysis import Analysis
from tps_cli.checking.region import HIGH_DOSE_SHARE, DosePair, high_dose_coverage
from tps_cli.checking.targets import Target, measure_targets
from tps_cli.core.grid import Triple
from tps_cli.evaluation.checks import Check, high_or_low, rounded_down
from tps_cli.evaluation.comparison import Comparison
from tps_cli.evaluation.gamma import PASSING_GAMMA
from tps_cli.evaluation.gamma_criteria import Grade
from tps_cli.evaluation.goals import GoalResult, judge_goals
from tps_cli.evaluation.sampling import centre_of_largest_cm

COVERAGE_PERCENT = 95.0  # as much may go uncompared as gamma lets fail
_NOISE_SHARE = 0.5  # of gamma's dose criterion: more noise finds matches where there are none
_FIRST = ("identity", "coverage", "target", "high dose")  # a failure of one of these explains those after it
_MOST_NAMED = 6
_GRADES = {
    Grade.PASS: "PASS",
    Grade.OUT_OF_TOLERANCE: "FAIL, out of tolerance",
    Grade.ACTION: "FAIL, below the action limit",
}


@dataclass(frozen=True)
class Verdict:
    """`checks` are the named checks, and `targets` the means of every target, judged or not."""

    checks: tuple[Check, ...]
    targets: tuple[Target, ...] = ()
    gamma_grade: Grade = Grade.PASS
    rescaled: bool = False
    goals: tuple[GoalResult, ...] = ()

    def adding(self, *checks: Check) -> "Verdict":
        """With further checks, such as those of a delivery."""
        return replace(self, checks=self.checks + checks)

    def with_goals(self, comparison: Comparison, analysis: Analysis) -> "Verdict":
        """With a check for each goal, on the evaluated dose."""
        results = judge_goals(comparison.evaluated, analysis.goals)
        return replace(self.adding(*(result.check for result in results)), goals=results)

    @property
    def of_gamma(self) -> "Verdict":
        """With no other check, and the targets only shown."""
        shown = tuple(replace(target, judged=False) for target in self.targets)
        return replace(self, checks=tuple(c for c in self.checks if c.kind == "gamma"), targets=shown)

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def grade(self) -> Grade:
        if self.passed:
            return Grade.PASS
        return Grade.ACTION if self.gamma_grade is Grade.ACTION else Grade.OUT_OF_TOLERANCE

    @property
    def failures(self) -> list[Check]:
        """The most telling first, and of one kind the furthest from its limit."""
        return sorted((check for check in self.checks if not check.passed), key=_rank)

    @property
    def worst_place_cm(self) -> Triple | None:
        """Where it fails, or else where a mean dose comes closest to its limit."""
        means = sorted((c for c in self.checks if c.bound == "±"), key=lambda c: -abs(c.value) / c.limit)
        return next((check.place_cm for check in (*self.failures, *means) if check.place_cm), None)

    @property
    def headline(self) -> str:
        return _GRADES[self.grade] + " (rescaled)" * self.rescaled

    @property
    def findings(self) -> list[str]:
        """The worst failure of each kind, with the names of the others; or else the main figures."""
        kinds: dict[str, list[Check]] = {}
        for check in self.failures:
            kinds.setdefault(check.kind, []).append(check)
        if kinds:
            return [f"{worst}{_also(others)}" for worst, *others in kinds.values()]
        targets = sorted((c for c in self.checks if c.kind == "target"), key=lambda c: -abs(c.value))
        main = [check.finding for check in self.checks if check.kind in ("gamma", "high dose")]
        return main + [
            f"{c.finding}{f', the most of {len(targets)}' * (len(targets) > 1)}" for c in targets[:1]
        ]

    @property
    def line(self) -> str:
        return f"{_GRADES[self.grade]}: {'; '.join(self.findings)}{' (rescaled)' * self.rescaled}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "verdict": self.grade,
            "summary": self.line,
            "checks": [check.to_dict() for check in self.checks],
            "targets": [target.to_dict() for target in self.targets],
            **({"goals": [result.to_dict() for result in self.goals]} if self.goals else {}),
        }


def judge_gamma(comparison: Comparison) -> Verdict:
    """By gamma alone."""
    gamma = comparison.gamma
    failing = gamma.values > PASSING_GAMMA
    check = Check.at_least(
        "gamma",
        gamma.pass_rate,
        gamma.criteria.pass_rate_percent,
        f"{rounded_down(gamma.pass_rate)}% of points pass gamma",
        place_cm=centre_of_largest_cm(comparison.reference.grid, failing) if failing.any() else None,
    )
    return Verdict((check,), (), gamma.verdict, comparison.scale is not None)


def judge(
    comparison: Comparison,
    pair: DosePair,
    analysis: Analysis,
    *,
    uncertainty_percent: float | None = None,
) -> Verdict:
    """By gamma, the high dose, each target and the coverage.

    `uncertainty_percent` is the evaluated dose's noise, as the mean 1σ of a voxel above half its maximum.
    """
    targets = measure_targets(pair, analysis.targets)
    checks = [
        _high_dose_check(pair, analysis.high_dose_percent),
        *(_target_check(target, analysis.target_percent) for target in targets if target.judged),
        _coverage_check(pair, targets),
    ]
    if uncertainty_percent is not None:
        finding = f"the evaluated dose has {uncertainty_percent:.2f}% of noise, which flatters gamma"
        limit = _NOISE_SHARE * comparison.gamma.criteria.percent
        checks.append(Check.at_most("noise", uncertainty_percent, limit, finding))
    return replace(judge_gamma(comparison).adding(*checks), targets=targets)


def identity_check(patients: Iterable[tuple[str, str]], other_plans: Sequence[str] = ()) -> Check:
    """`patients` pairs each file's role with its patient's ID, and `other_plans` says which belong elsewhere.

    The value counts the patients and plans beyond the first. A file without an ID contradicts none.
    """
    by_id: dict[str, tuple[str, dict[str, None]]] = {}
    for role, patient_id in patients:
        if patient_id.strip():
            by_id.setdefault(patient_id.strip().casefold(), (patient_id.strip(), {}))[1][role] = None
    listed = " and ".join(f"{patient_id} ({', '.join(roles)})" for patient_id, roles in by_id.values())
    faults = [f"the files name different patients: {listed}"] * (len(by_id) > 1) + list(other_plans)
    finding = ", and ".join(faults) or "the files belong to one patient and one plan"
    return Check.at_most("identity", max(len(by_id) - 1, 0) + len(other_plans), 0, finding, unit="")


def _high_dose_check(pair: DosePair, limit: float) -> Check:
    high = pair.compared & (pair.planned_gy >= HIGH_DOSE_SHARE * pair.maximum_gy)
    if not (high.any() and pair.maximum_gy > 0):
        return Check.within("high dose", math.nan, limit, "none of the high dose could be compared")
    percent = float(
        100 * (pair.evaluated_gy[high].sum(dtype=float) / pair.planned_gy[high].sum(dtype=float) - 1)
    )
    finding = f"the high dose's mean is {high_or_low(percent)}"
    return Check.within("high dose", percent, limit, finding, place_cm=centre_of_largest_cm(pair.grid, high))


def _target_check(target: Target, limit: float) -> Check:
    name, percent = f"target {target.name}", target.difference_percent
    finding = f"{name} is {high_or_low(percent)}" if math.isfinite(percent) else f"{name} has no planned dose"
    return Check.within(f"target: {target.name}", percent, limit, finding, place_cm=target.place_cm)


def _coverage_check(pair: DosePair, targets: Sequence[Target]) -> Check:
    """Each treated target counts by itself too, or a large one would outvote a small one that was missed."""
    regions = [("the high dose", high_dose_coverage(pair)), *((t.name, t.coverage) for t in targets)]
    name, worst = min(regions, key=lambda region: region[1].percent)
    finding = (
        f"{rounded_down(worst.percent)}% of {name} was compared, and the rest lies {worst.cause}"
        if worst.cause
        else "all of the high dose was compared"
    )
    return Check.at_least("coverage", worst.percent, COVERAGE_PERCENT, finding, place_cm=worst.place_cm)


def _rank(check: Check) -> tuple[int, float]:
    excess = abs(abs(check.value) - check.limit) if math.isfinite(check.value) else math.inf
    return (*_FIRST, check.kind).index(check.kind), -excess


def _also(others: Sequence[Check]) -> str:
    names = ", ".join(check.subject for check in others[:_MOST_NAMED])
    more = f" and {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
    return f", and {names}{more} {'fail' if others[1:] else 'fails'} too" * bool(others)
