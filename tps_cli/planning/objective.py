"""What the optimiser lowers: a penalty for each goal, and for dose that no target needs.

Doses in here are shares of the highest prescription. A goal's penalty aims a little beyond the goal, and its
weight is raised or lowered between rounds until the goal is just met, as in the method of multipliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.structures import Roi
from tps_cli.evaluation.goals import Goal, GoalResult
from tps_cli.evaluation.sampling import values_at
from tps_cli.planning.samples import Sample, distances_cm, joined, roi_sample, tissue_sample, within

# These were tuned on the cases of benchmarks/planning.py.
_LINEAR_FROM = 0.04  # a greater excess pulls no harder, so that a goal out of reach cannot wreck the others
_BEYOND = 0.025  # how far beyond its goal a penalty aims
_STRIDE = 0.02  # how much of a shortfall one round tries to make up, beside that
_SPARE = (0.012, 0.003)  # by how much a goal should be met: with ease, and at its highest weight
_FIRST_WEIGHT, _MOST_WEIGHT, _PER_PRIORITY, _MOST_STEP = 30.0, 3000.0, 5.0, 3.0
_YIELDING = 0.6  # a power that damps the answer of lesser goals, which would else swing
_GUARD_SHARE, _ABOVE_GOAL = 0.3, 1.03  # of the highest weight, against spots; of a target's upper goal
_COLDEST, _HOTTEST = 0.93, 1.07  # of a target's prescription, where no goal says otherwise
_SPOT = 0.1  # the most of an ROI that a goal on its hottest part names
_TISSUE_FLOOR, _FALL_OFF, _FALL_OFF_CM = 0.25, 0.35, (0.4, 1.5)  # the fall-off is that share of the radius
_TISSUE_WEIGHT, _ORGAN_WEIGHT = 1.0, 0.2


@dataclass(eq=False)
class Penalty:
    """On the doses beyond a limit, less those of the share of the volume that may lie beyond it."""

    rows: slice
    shares: np.ndarray  # of the volume, for each row
    sign: int  # 1 holds the dose down, and -1 up
    limits: np.ndarray | float
    weight: float
    spared: float | None = 0.0  # None judges the mean

    def add_to(self, dose: np.ndarray, gradient: np.ndarray) -> float:
        excess = self.sign * (dose[self.rows] - self.limits)
        if self.spared is None:
            mean = max(float(self.shares @ excess), 0.0)
            pull = min(mean, _LINEAR_FROM)
            gradient[self.rows] += 2 * self.sign * self.weight * pull * self.shares
            return self.weight * pull * (2 * mean - pull)
        over = np.flatnonzero(excess > 0)
        if self.spared:
            over = over[np.argsort(-excess[over])]
        excess, shares = excess[over], self.shares[over]
        if self.spared:
            shares = np.clip(np.cumsum(shares) - self.spared, 0, shares)
        pull = np.minimum(excess, _LINEAR_FROM)
        gradient[self.rows][over] += 2 * self.sign * self.weight * pull * shares
        return self.weight * float(shares @ (pull * (2 * excess - pull)))

    def reached(self, dose: np.ndarray) -> float:
        """The mean, or the dose at the border of the spared share."""
        own = dose[self.rows]
        if self.spared is None:
            return float(self.shares @ own)
        order = np.argsort(-self.sign * own)
        return float(own[order[np.searchsorted(np.cumsum(self.shares[order])[:-1], self.spared)]])


@dataclass(eq=False)
class _Aim:
    """A goal as the optimiser pursues it."""

    goal: Goal
    rank: int  # of its priority among those in use, from 0
    level: float  # the dose that the goal names
    whole: Penalty  # on all of its ROI
    penalty: Penalty  # the same, unless a more important goal takes part of the ROI
    gain: float  # on its weight, so that a spot in a large organ counts like one in a target
    weight: float
    bias: float = 0.0  # what the contours' DVH gives, less what the points give

    @property
    def beyond(self) -> float:
        return min(_BEYOND, max(self.level / 4, 1e-3))

    @property
    def weights(self) -> tuple[float, float]:
        """Its least and its most."""
        return _FIRST_WEIGHT / _PER_PRIORITY**self.rank, _MOST_WEIGHT / (1 + self.rank)

    @property
    def spare(self) -> float:
        return float(np.interp(np.log(self.weight), np.log(self.weights), _SPARE))

    def shortfall(self, dose: np.ndarray, of: Penalty) -> float:
        return of.sign * (of.reached(dose) + self.bias - self.level)

    def place(self, shortfall: float) -> None:
        """An upper goal that is far off is approached in steps, to pull on the doses that decide it."""
        later = 0 if self.goal.at_least else max(shortfall - _STRIDE, 0)
        self.penalty.limits = self.level - self.bias - self.penalty.sign * (self.beyond + self.spare - later)
        self.penalty.weight = self.gain * self.weight


def prescriptions_gy(goals: Sequence[Goal]) -> dict[Roi, float]:
    """The targets, which are the ROIs with a least dose, and for each the highest such dose."""
    doses_gy: dict[Roi, float] = {}
    for goal in goals:
        if goal.at_least and goal.dose_gy > 0:
            doses_gy[goal.roi] = max(doses_gy.get(goal.roi, 0), goal.dose_gy)
    if not doses_gy:
        raise InputError("no goal asks for dose", "Give a target a least dose, as in PTV,D95% >= 50 Gy,1.")
    return doses_gy


class Objective:
    def __init__(self, goals: Sequence[Goal], grid: Grid, body: np.ndarray) -> None:
        targets_gy = prescriptions_gy(goals)
        self.unit_gy = max(targets_gy.values())
        self._targets = {roi: dose_gy / self.unit_gy for roi, dose_gy in targets_gy.items()}
        away_cm = {roi: distances_cm(roi, grid) for roi in targets_gy}
        nearest_cm = Volume(grid, np.minimum.reduce([volume.values for volume in away_cm.values()]))
        rois = dict.fromkeys(goal.roi for goal in goals)
        samples: dict[Roi | None, Sample] = {
            roi: roi_sample(roi, nearest_cm, is_target=roi in targets_gy) for roi in rois
        }
        sample, self._rows = joined({**samples, None: tissue_sample(body, nearest_cm)})
        self.points_cm, self._volumes_cm3 = sample.points_cm, sample.volumes_cm3
        self._inside = {roi: within(roi, self.points_cm) for roi in rois}
        self._targets_cm3 = sum(map(self._volume_cm3, targets_gy))

        priorities = sorted({goal.priority for goal in goals})
        self._aims = [self._aim(goal, priorities.index(goal.priority), goals) for goal in goals]
        self._tissue = self._tissue_penalties(away_cm)
        self._hot_guards = [self._tissue[1], *(self._hot_guard(roi, goals) for roi in targets_gy)]
        self._cold_guards = {roi: self._cold_guard(roi, goals) for roi in targets_gy}
        organs = [roi for roi in rois if roi not in targets_gy]  # a goal that is met is no reason to stop
        self._penalties = [
            *(aim.penalty for aim in self._aims),
            *(Penalty(self._rows[roi], self._shares(roi), 1, 0.0, _ORGAN_WEIGHT, None) for roi in organs),
            self._tissue[0],
            *self._hot_guards,
            *self._cold_guards.values(),
        ]
        self.prescribed = np.zeros(len(self.points_cm))  # at the targets' own points
        for roi, level in self._targets.items():
            self.prescribed[self._rows[roi]] = level

    def __call__(self, dose: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and its gradient by each point's dose."""
        return _summed(self._penalties, dose)

    def tissue_gradient(self, dose: np.ndarray) -> np.ndarray:
        """That of the normal tissue's part alone."""
        return _summed(self._tissue, dose)[1]

    def shortfalls_gy(self, dose: np.ndarray) -> np.ndarray:
        """By how much each goal's dose is missed; negative where it is met."""
        return self.unit_gy * np.array([aim.shortfall(dose, aim.whole) for aim in self._aims])

    def reweigh(self, dose: np.ndarray) -> None:
        """Raise the weights of the goals that are missed, as far as those of higher priority leave room."""
        rooms: dict[int, float] = {}  # by rank: the factor by which its weights could still rise
        for aim in sorted(self._aims, key=lambda aim: aim.rank):
            shortfall = aim.shortfall(dose, aim.penalty) if aim.gain else -np.inf
            growth = max(1 + (shortfall + aim.spare) / aim.beyond, 0) ** (2 if aim.penalty.spared else 1)
            growth = float(np.clip(growth, 1 / _MOST_STEP**0.5, _MOST_STEP))
            growth = min([growth, *(room**_YIELDING for rank, room in rooms.items() if rank < aim.rank)])
            least, most = aim.weights
            rooms[aim.rank] = min(rooms.get(aim.rank, np.inf), most / (aim.weight * growth))
            aim.weight = float(np.clip(aim.weight * growth, least, most))
            aim.place(shortfall)
        for guard in self._hot_guards:
            guard.weight = max(_FIRST_WEIGHT, _GUARD_SHARE * max(aim.weight for aim in self._aims))
        for roi, guard in self._cold_guards.items():
            covering = [aim.weight for aim in self._aims if aim.goal.roi is roi and aim.goal.at_least]
            guard.weight = _GUARD_SHARE * max(covering)

    def calibrate(self, dose: np.ndarray, results: Sequence[GoalResult]) -> None:
        """Take note of how the goals' true values differ from those at the points, which have this dose."""
        for aim, result in zip(self._aims, results, strict=True):
            if result.dvh:
                aim.bias = aim.goal.reached_gy(result.dvh) / self.unit_gy - aim.whole.reached(dose)
                aim.place(aim.shortfall(dose, aim.penalty))

    def _shares(self, roi: Roi) -> np.ndarray:
        volumes_cm3 = self._volumes_cm3[self._rows[roi]]
        return volumes_cm3 / volumes_cm3.sum()

    def _volume_cm3(self, roi: Roi) -> float:
        return float(self._volumes_cm3[self._rows[roi]].sum())

    def _spared(self, goal: Goal) -> float | None:
        """The share of its ROI that a goal lets lie beyond its dose."""
        share = goal.share(self._volume_cm3(goal.roi))
        return 1 - share if goal.at_least and share is not None else share

    def _aim(self, goal: Goal, rank: int, goals: Sequence[Goal]) -> _Aim:
        roi, spared, gain = goal.roi, self._spared(goal), 1.0
        whole = penalty = Penalty(
            self._rows[roi], self._shares(roi), -1 if goal.at_least else 1, 0, 0, spared
        )
        if spared is not None:
            volume_cm3 = self._volume_cm3(roi)
            gain = max(volume_cm3 / max(3 * spared * volume_cm3, self._targets_cm3), 1)
            left = whole.shares * ~self._lost(goal, goals)
            penalty = replace(whole, shares=left / left.sum()) if left.any() else whole
            gain *= left.any()
        weight = _FIRST_WEIGHT / _PER_PRIORITY**rank
        aim = _Aim(goal, rank, goal.dose_gy / self.unit_gy, whole, penalty, gain, weight)
        aim.place(0)
        return aim

    def _lost(self, goal: Goal, goals: Sequence[Goal]) -> np.ndarray:
        """A goal's points in the ROIs of more important goals, where the two cannot both be met.

        Of two goals of one priority, a target's coverage goes first.
        """
        rows = self._rows[goal.roi]
        lost = np.zeros(rows.stop - rows.start, bool)
        for rival in goals:
            lower, upper = (goal, rival) if goal.at_least else (rival, goal)
            opposed = lower.at_least and not upper.at_least and lower.dose_gy > upper.dose_gy
            first = (rival.priority, not rival.at_least) < (goal.priority, not goal.at_least)
            if opposed and first and rival.metric:
                overlap = self._inside[rival.roi][rows]
                room_cm3 = sum((self._spared(one) or 0) * self._volume_cm3(one.roi) for one in (goal, rival))
                lost |= overlap & (self._volumes_cm3[rows] @ overlap > room_cm3)
        return lost

    def _cold_guard(self, roi: Roi, goals: Sequence[Goal]) -> Penalty:
        """Against cold spots in a target, but for those that an overlapping organ's hottest part needs."""
        rows, own = self._rows[roi], [goal for goal in goals if goal.roi is roi and goal.at_least]
        limits_gy = np.full(rows.stop - rows.start, min(goal.dose_gy for goal in own))
        for goal in goals:
            if not goal.at_least and goal.metric and (self._spared(goal) or 0) <= _SPOT:
                needed = self._inside[goal.roi][rows] & ~self._lost(goal, goals).any()
                limits_gy[needed] = np.minimum(limits_gy[needed], goal.dose_gy)
        return Penalty(rows, self._shares(roi), -1, _COLDEST * limits_gy / self.unit_gy, _FIRST_WEIGHT)

    def _hot_guard(self, roi: Roi, goals: Sequence[Goal]) -> Penalty:
        """Against hot spots in a target, but for those that its own upper goals or a boost in it allow."""
        rows = self._rows[roi]
        limits_gy = np.zeros(rows.stop - rows.start)
        for goal in (goal for goal in goals if goal.roi in self._targets):
            allowed_gy = goal.dose_gy * (_HOTTEST if goal.at_least else _ABOVE_GOAL)
            limits_gy = np.maximum(limits_gy, allowed_gy * self._inside[goal.roi][rows])
        return Penalty(rows, self._shares(roi), 1, limits_gy / self.unit_gy, _FIRST_WEIGHT)

    def _tissue_penalties(self, away_cm: dict[Roi, Volume]) -> list[Penalty]:
        """The dose should fall with the distance from each target, the faster the smaller that is."""
        rows = self._rows[None]
        limits = np.zeros(rows.stop - rows.start)
        for roi, level in self._targets.items():
            radius_cm = np.cbrt(3 * self._volume_cm3(roi) / (4 * np.pi))
            fall_offs = values_at(away_cm[roi], self.points_cm[rows]) / np.clip(
                _FALL_OFF * radius_cm, *_FALL_OFF_CM
            )
            limits = np.maximum(limits, level * (_TISSUE_FLOOR + (1 - _TISSUE_FLOOR) * np.exp(-fall_offs)))
        shares = self._volumes_cm3[rows] / self._targets_cm3
        return [
            Penalty(rows, shares, 1, limits, _TISSUE_WEIGHT),
            Penalty(rows, shares, 1, _HOTTEST, _FIRST_WEIGHT),
        ]


def _summed(penalties: Sequence[Penalty], dose: np.ndarray) -> tuple[float, np.ndarray]:
    gradient = np.zeros(dose.size)
    return sum(penalty.add_to(dose, gradient) for penalty in penalties), gradient
