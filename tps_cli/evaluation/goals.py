"""Clinical goals such as `D95% >= 50 Gy`, and whether a dose meets them."""

import math
import operator
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Volume
from tps_cli.core.notices import warn
from tps_cli.core.structures import Roi
from tps_cli.evaluation.checks import Check
from tps_cli.evaluation.dvh import Dvh, Metric, dose_volume_histogram

MAX_GOAL_GY = 1000.0
_NUMBER = r"(\d+(?:[.,]\d*)?|[.,]\d+)"
_GOAL = re.compile(rf"(.+?)(<=|>=|<|>){_NUMBER}(\D*)", re.ASCII)
_DOSE_TO = re.compile(rf"d{_NUMBER}(%|cc|)", re.ASCII)
_VOLUME_AT = re.compile(rf"v{_NUMBER}(gy|cgy|%|)", re.ASCII)
_SPELLINGS = {"≤": "<=", "≥": ">=", "=<": "<=", "=>": ">=", "cm3": "cc", "cm^3": "cc", "ml": "cc"}
_NAMED = {"max": 0.0, "maximum": 0.0, "median": 50.0, "min": 100.0, "minimum": 100.0}  # the hottest per cent
_GY_PER_UNIT = {"gy": 1.0, "cgy": 0.01}
_RELATIONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_EXAMPLES = "Write it like D95% >= 50 Gy, D0.03cc <= 45 Gy, V20Gy <= 30%, V12Gy <= 5 cc or mean <= 26 Gy."


@dataclass(frozen=True, eq=False)
class Goal:
    roi: Roi
    text: str  # as it was written
    metric: Metric | None  # None for the mean
    relation: str
    limit: float  # in `unit`
    priority: int = 1  # 1 is the highest

    @classmethod
    def parse(cls, roi: Roi, text: str, priority: int = 1) -> "Goal":
        plain = re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", text).casefold())
        for spelling, meaning in _SPELLINGS.items():
            plain = plain.replace(spelling, meaning)
        try:
            if not (parts := _GOAL.fullmatch(plain)):
                raise InputError("it needs a figure, <= or >=, and a limit", _EXAMPLES)
            metric = _metric(parts[1], in_cm3=parts[4] == "cc")
            limit = _limit(metric, _number(parts[3]), parts[4])
        except InputError as error:
            raise InputError(f"{text[:60]!r} is no goal: {error.cause}", error.remedy) from None
        return cls(roi, text.strip(), metric, parts[2], limit, priority)

    def __str__(self) -> str:
        return f"{self.roi.name} {self.text}"

    @property
    def at_least(self) -> bool:
        return self.relation.startswith(">")

    @property
    def unit(self) -> str:
        return self.metric.unit if self.metric else "Gy"

    @property
    def dose_gy(self) -> float:
        """The dose that it names. V20Gy <= 30% says what D30% <= 20 Gy says."""
        return self.metric.level if self.metric and not self.metric.of_dose else self.limit

    def share(self, volume_cm3: float) -> float | None:
        """The part of the ROI that it names, from 0 to 1, or None for the mean."""
        if self.metric is None:
            return None
        volume = self.metric.level if self.metric.of_dose else self.limit
        return min(volume / (volume_cm3 if self.metric.in_cm3 else 100), 1.0)

    def reached_gy(self, dvh: Dvh) -> float:
        """What a dose gives in the place of `dose_gy`."""
        share = self.share(dvh.volume_cm3)
        return dvh.mean_gy if share is None else dvh.dose_to(100 * share)


@dataclass(frozen=True, eq=False)
class GoalResult:
    goal: Goal
    value: float  # in the goal's unit; NaN, which meets no goal, where the dose does not tell
    dvh: Dvh | None

    @property
    def met(self) -> bool:
        return _RELATIONS[self.goal.relation](self.value, self.goal.limit)

    @property
    def value_text(self) -> str:
        """Rounded against the goal, so that a miss never reads as its limit."""
        if not math.isfinite(self.value):
            return "–"
        rounding = math.floor if self.goal.at_least else math.ceil
        return f"{rounding(round(100 * self.value, 7)) / 100:.2f} {self.goal.unit}"

    @property
    def check(self) -> Check:
        goal, bound = self.goal, "≥" if self.goal.at_least else "≤"
        finding = f"{goal.roi.name} has {self.value_text} for the goal {goal.text}"
        return Check(f"goal: {goal}", self.value, goal.limit, self.met, finding, goal.unit, bound=bound)

    def to_dict(self) -> dict[str, Any]:
        goal = self.goal
        keys = {"roi": goal.roi.name, "goal": goal.text, "priority": goal.priority, "limit": goal.limit}
        return keys | {"value": self.value, "unit": goal.unit, "met": self.met}


def judge_goals(dose: Volume, goals: Sequence[Goal]) -> tuple[GoalResult, ...]:
    dvhs = {roi: dose_volume_histogram(dose, roi) for roi in dict.fromkeys(goal.roi for goal in goals)}
    return tuple(judge_goal(goal, dvhs[goal.roi]) for goal in goals)


def judge_goal(goal: Goal, dvh: Dvh | None) -> GoalResult:
    if dvh is None or dvh.outside_percent > 99.9:
        warn(f"{goal.roi.name} has no volume in the dose's grid, so its goals count as not met.")
        return GoalResult(goal, math.nan, dvh)
    if dvh.outside_percent > 1:
        warn(
            f"{dvh.outside_percent:.0f}% of {goal.roi.name} is off the grid; its goals take that as no dose."
        )
    value = goal.metric.of(dvh) if goal.metric else dvh.mean_gy
    # A volume that is summed in bins may miss 100% by a rounding error.
    return GoalResult(goal, round(value, 9), dvh)


def _number(text: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"the comma in {text} may mark decimals or thousands", "Write it with no comma.")
    return float(text.replace(",", "."))


def _metric(name: str, *, in_cm3: bool) -> Metric | None:
    word = name.removeprefix("d").removesuffix("dose")
    if word == "mean":
        return None
    if word in _NAMED:
        return Metric(True, _NAMED[word])
    if parts := _DOSE_TO.fullmatch(name):
        if parts[2] != "cc" and _number(parts[1]) > 100:
            raise InputError("it names over 100% of the volume", _EXAMPLES)
        return Metric(True, _number(parts[1]), parts[2] == "cc")
    if parts := _VOLUME_AT.fullmatch(name):
        return Metric(False, _gray(_number(parts[1]), parts[2] or "gy"), in_cm3)
    raise InputError(f"{name[:20]!r} is no figure of a DVH", _EXAMPLES)


def _limit(metric: Metric | None, number: float, unit: str) -> float:
    if metric is None or metric.of_dose:
        return _gray(number, unit)
    if unit not in ("%", "cc") or (unit == "%" and number > 100):
        raise InputError("its limit is no volume", "Give it in cc, or in % up to 100.")
    return number


def _gray(number: float, unit: str) -> float:
    if unit not in _GY_PER_UNIT:
        raise InputError("its dose is not in Gy or cGy", "Give the dose of all fractions, with its unit.")
    if (dose_gy := number * _GY_PER_UNIT[unit]) > MAX_GOAL_GY:
        raise InputError(f"its dose is over {MAX_GOAL_GY:g} Gy", "Check the unit.")
    return dose_gy
