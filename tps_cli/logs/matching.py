"""Which beam a logged field is, and which stretch of that beam: by UID and number, else by content."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.plan import Beam
from tps_cli.logs.course import Course, snapshot_weights
from tps_cli.logs.log import Axes, Log, LoggedField, Meter

WHOLE = 0.01  # a share of a beam that may be lacking, or be given twice, where two parts meet
_METER_SLACK_MU = 0.1  # the coarsest meter's step
_SAME_BEAM = 1.0  # mm or degrees: the mean misfit of a beam's own log is under 0.1, and another's over 3
_ALIKE = 0.05  # misfits that differ by less do not tell two beams apart
_SAMPLES = 100
COUCH_LIMIT_DEG = 5.0  # image guidance turns the couch by up to 3° to put the patient where the plan has them


@dataclass(frozen=True, eq=False)
class Part:
    """A logged field laid along a planned beam."""

    log: Log
    field: LoggedField
    course: Course
    shares: np.ndarray  # [snapshot]: how far along the planned beam, from 0 to 1

    @property
    def beam(self) -> Beam:
        return self.course.beam

    @property
    def start(self) -> float:
        return float(self.shares[0])

    @property
    def end(self) -> float:
        return float(self.shares[-1])

    def mu(self, planned_mu: float) -> np.ndarray:
        """[snapshot], from 0. A log without MU gave its share of those planned."""
        counted = self.field.reading if self.field.meter is Meter.MU else planned_mu * self.shares
        return counted - counted[0]

    def wedged_mu(self, planned_mu: float) -> np.ndarray:
        """[snapshot], from 0: those given through a hard wedge. Only an Elekta logs its wedge."""
        if self.field.wedged_mu is not None:
            return self.mu(planned_mu) * self.field.wedged_mu / self.field.amount
        shares = self.course.wedged_share(self.shares)
        return (shares - shares[0]) * self.mu(planned_mu)[-1] / (self.end - self.start or 1)

    @property
    def shows_sweep(self) -> bool:
        """Whether the log would show a dynamic wedge's jaw move. A treatment record keeps it at its start."""
        jaw = self.course.sweeping_jaw
        return jaw is not None and (
            self.field.expected is not None or np.ptp(self.field.actual.jaws_cm[:, jaw]) > 0.1
        )

    @cached_property
    def slack(self) -> float:
        """The share of the beam by which the meter and the positions may be out of step."""
        step = float(np.quantile(np.diff(self.shares), 0.95))
        return self.log.format.lag_snapshots * step + _METER_SLACK_MU / max(self.beam.mu or 0, 10)

    @cached_property
    def _misfits(self) -> Axes:
        """Of where the controller meant to be, so that a faulty delivery still finds its beam."""
        on = np.flatnonzero(snapshot_weights(self.field.reading))
        on = on[:: math.ceil(len(on) / _SAMPLES)]
        return self.course.deviations(
            (self.field.expected or self.field.actual)[on], self.shares[on], self.slack
        )

    @cached_property
    def misfit(self) -> float:
        """The largest mean distance: of leaves or jaws in mm, or of gantry or collimator in degrees."""
        found = self._misfits
        return max(map(_mean_size, (10 * found.leaves_cm, 10 * found.jaws_cm, *found.angles_deg.T[:2])))

    @property
    def completes_beam(self) -> bool:
        """Whether it has just the MU that the beam lacked."""
        planned_mu = self.beam.mu or 1.0
        return abs(self.start + self.mu(planned_mu)[-1] / planned_mu - 1) < WHOLE

    @property
    def couch_fits(self) -> bool:
        return _mean_size(self._misfits.angles_deg[:, 2]) < COUCH_LIMIT_DEG


def match(
    log: Log, field: LoggedField, courses: Sequence[Course], reached: dict[int, float], wanted: set[int]
) -> list[Part]:
    """The field along the beam that it is; none if it is of no beam, and several if they give one dose.

    `reached` is the share at which a beam, by its number, was interrupted. Among beams that the log
    cannot tell apart, those `wanted` are taken.
    """

    def laid_along(some: Iterable[Course]) -> list[Part]:
        layings = (list(_layings(log, field, course, reached.get(course.beam.number))) for course in some)
        return list(filter(None, map(_best, layings)))

    if log.plan_uid and field.beam_number is not None:
        return laid_along(course for course in courses if course.beam.number == field.beam_number)
    named = [c for c in courses if field.name and c.beam.name.casefold() == field.name.casefold()]
    if log.plan_uid and len(parts := laid_along(named)) == 1:
        return parts
    angles_deg = (field.expected or field.actual).angles_deg[snapshot_weights(field.reading) > 0, :2]
    parts = laid_along(course for course in courses if _reaches(course, angles_deg))
    least = min((part.misfit for part in parts), default=0)
    parts = [part for part in parts if part.misfit <= min(_SAME_BEAM, least + _ALIKE)]
    for holds in (
        lambda part: part.couch_fits,
        lambda part: part.beam.energy and field.energy_mv == part.beam.energy.mv,
        lambda part: part.completes_beam,
        lambda part: part.course in named,
        lambda part: part.beam.number in wanted,
    ):
        parts = list(filter(holds, parts)) or parts
    if len({_dose_key(part.beam) for part in parts}) > 1:
        raise InputError(
            f"it fits {' and '.join(str(part.beam) for part in parts)} alike, and does not say which it is",
            "Give this log alone, and name its beam with `beams`.",
            file=log.path,
        )
    return parts


def _reaches(course: Course, angles_deg: np.ndarray) -> bool:
    """Whether the beam's gantry and collimator come near these angles. It rules out most beams quickly."""
    planned = course.axes.angles_deg[:, :2]
    middle, half = (planned.max(axis=0) + planned.min(axis=0)) / 2, np.ptp(planned, axis=0) / 2
    beyond_deg = np.maximum(np.abs((angles_deg - middle + 180) % 360 - 180) - half, 0)
    return max(map(_mean_size, beyond_deg.T)) <= 2 * _SAME_BEAM


def _best(parts: list[Part]) -> Part | None:
    """The first, and so the likeliest, of those that fit best. All fit a beam in which nothing moves."""
    least = min((part.misfit for part in parts), default=0)
    return next((part for part in parts if part.misfit <= least + _ALIKE / 10), None)


def _layings(log: Log, logged: LoggedField, course: Course, reached: float | None) -> Iterator[Part]:
    for field in _with_plans_leaves(logged, course):
        for shares in _possible_shares(field, course, reached):
            yield Part(log, field, course, shares)


def _possible_shares(field: LoggedField, course: Course, reached: float | None) -> Iterator[np.ndarray]:
    if field.meter is Meter.SHARE:
        yield field.reading
    elif field.meter is Meter.GANTRY:
        planned = course.axes.angles_deg[:, 0]
        ahead_deg = (field.actual.angles_deg[0, 0] - planned[0]) * np.sign(planned[-1] - planned[0])
        yield np.interp((ahead_deg + 1) % 360 - 1 + field.reading, course.turned_deg, course.weights)
    elif mu := course.beam.mu:
        given = (field.reading - field.reading[0]) / mu
        room = 1 + WHOLE - given[-1]
        # It resumes, or it starts the beam, or its meter runs on from an earlier part, or it ends the beam.
        for start in dict.fromkeys([reached, 0.0, field.reading[0] / mu, 1 - given[-1]]):
            if start == 0 or (start is not None and WHOLE / 10 < start <= room):
                yield start + given
        yield given / given[-1]  # the whole course, with other MU than planned


def _with_plans_leaves(field: LoggedField, course: Course) -> Iterator[LoggedField]:
    """The field with its leaves in the plan's order, if they can be the plan's."""

    def arranged(change: Callable[[np.ndarray], np.ndarray]) -> LoggedField:
        expected = field.expected and replace(field.expected, leaves_cm=change(field.expected.leaves_cm))
        return replace(field, actual=replace(logged, leaves_cm=change(logged.leaves_cm)), expected=expected)

    layers, pairs, logged = course.beam.points.leaves, course.axes.leaves_cm.shape[2], field.actual
    if logged.leaves_cm.shape[2] == pairs:
        yield field
        if len(layers) == 2:  # a log does not say which layer it lists first
            yield arranged(lambda leaves_cm: np.roll(leaves_cm, layers[0].positions_cm.shape[2], axis=2))
    elif not logged.leaves_cm.size:
        yield arranged(lambda leaves_cm: np.full((len(leaves_cm), 2, pairs), np.nan))
    elif not layers:  # a field of jaws alone, so the leaves must be parked behind them
        reach_cm = (logged.leaves_cm - logged.jaws_cm[:, :2, None]) * [[1], [-1]]
        if not (reach_cm[snapshot_weights(field.reading) > 0] > _SAME_BEAM / 10).any():
            yield arranged(lambda leaves_cm: leaves_cm[..., :0])


def _dose_key(beam: Beam) -> str:
    """All that a log cannot show of a beam, and that changes its dose."""
    unseen = vars(beam) | {"number": 0, "name": "", "assumptions": (), "points": beam.points.angles_deg[0, 2]}
    return repr(unseen)


def _mean_size(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.abs(known).mean()) if known.size else 0.0
