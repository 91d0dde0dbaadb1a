"""Sorting logs into the fractions of a plan. The parts of an interrupted beam come together in one."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.plan import Beam, Plan
from tps_cli.logs import record
from tps_cli.logs.course import Course
from tps_cli.logs.log import Log, LoggedField
from tps_cli.logs.matching import WHOLE, Part, match

_SESSION_GAP = timedelta(hours=3)  # two fractions of one day are at least six hours apart


@dataclass(eq=False)
class Fraction:
    groups: set[int]  # the plan's fraction groups that hold all its beams
    sessions: set[int] = field(default_factory=set)
    parts: list[Part] = field(default_factory=list)

    @property
    def started(self) -> datetime | None:
        return self.parts[0].log.started

    def parts_of(self, beam: Beam) -> list[Part]:
        return sorted((part for part in self.parts if part.beam is beam), key=lambda part: part.start)

    def planned_mu(self, beam: Beam) -> float:
        """0 for a beam of another fraction group."""
        return next((schedule.mu for schedule in beam.schedules if schedule.group == self.group), 0.0)

    @property
    def group(self) -> int:
        """Where a beam is in several, the one whose MU are nearest to those given."""

        def misfit(group: int) -> float:
            planned = ((part, s.mu) for part in self.parts for s in part.beam.schedules if s.group == group)
            return sum(abs(part.mu(mu)[-1] - mu * (part.end - part.start)) for part, mu in planned)

        return min(sorted(self.groups), key=misfit)

    def takes(self, part: Part, session: int) -> bool:
        """A resumed beam may end a fraction of another day."""
        overlaps = (min(part.end, p.end) - max(part.start, p.start) for p in self.parts_of(part.beam))
        belongs = (session in self.sessions or part.start > WHOLE) and self.groups & _groups(part.beam)
        return bool(belongs) and all(
            overlap <= min(WHOLE, (part.end - part.start) / 2) for overlap in overlaps
        )


@dataclass(frozen=True)
class Treatment:
    """All that some logs show of a plan."""

    beams: tuple[Beam, ...]  # those that the fractions should hold
    fractions: tuple[Fraction, ...]
    strays: tuple[str, ...]  # the fields that gave dose, and are of none of the plan's beams


def sort_into_fractions(plan: Plan, logs: Sequence[Log], numbers: Collection[int] = ()) -> Treatment:
    """`logs` are in the order of delivery. With `numbers`, the other beams and their logs are left out."""
    wanted = plan.select(numbers)
    courses = [Course(beam) for beam in plan.beams if beam.total_mu]
    fractions: list[Fraction] = []
    strays = []
    for session, log, logged in _treating_fields(plan, logs):
        reached = _interruptions(fractions, session, logged)
        parts = match(log, logged, courses, reached, {beam.number for beam in wanted})
        if not parts:
            strays.append(f"{_named(log, logged)} fits no beam of the plan")
        elif parts[0].beam in wanted:
            _place(parts, session, fractions)
    if not fractions:
        cause = "; ".join(strays[:3]) or f"no log holds {'a beam' if not numbers else wanted[0]} of the plan"
        raise InputError(cause, f"Give the logs of the plan {plan.label}.", file=plan.path)
    beams = tuple(beam for beam in wanted if beam.total_mu and any(f.planned_mu(beam) for f in fractions))
    return Treatment(beams, tuple(fractions), tuple(strays))


def _treating_fields(plan: Plan, logs: Sequence[Log]) -> Iterator[tuple[int, Log, LoggedField]]:
    foreign = [log for log in logs if log.plan_uid not in ("", plan.uid)]
    for log in foreign:
        cause = f"it is the log of another plan, {log.plan_uid}, and not of {plan.label}, {plan.uid}"
        if len(foreign) == len(logs):
            raise InputError(cause, "Give this plan's logs.", file=log.path)
        warn(f"{log.path} is passed over: {cause}.")
    imaging = {beam.name.casefold() for beam in plan.skipped} - {b.name.casefold() for b in plan.beams} - {""}
    for session, members in enumerate(_sessions([log for log in logs if log not in foreign])):
        for log in _without_doubles(members):
            for logged in log.fields:
                skipped = logged.name.casefold() in imaging or logged.beam_number in {
                    s.number for s in plan.skipped
                }
                if logged.treats and not skipped:
                    yield session, log, logged
                else:
                    warn(f"{_named(log, logged)} is an imaging field or gave no MU, and is passed over.")


def _sessions(logs: Sequence[Log]) -> list[list[Log]]:
    """The logs of each visit: by their times, and where they have none by their folders."""
    sessions: list[list[Log]] = []
    for last, log in zip([None, *logs], logs, strict=False):
        if last and last.started and log.started:
            apart = log.started - last.started > _SESSION_GAP
        else:
            apart = not last or last.path.parent != log.path.parent
        sessions += [[]] * apart
        sessions[-1].append(log)
    return sessions


def _without_doubles(session: list[Log]) -> list[Log]:
    """A treatment record tells less of the same delivery than the linac's own log does."""
    own = [log for log in session if log.format is not record.FORMAT]
    if not any(logged.treats for log in own for logged in log.fields):
        return session
    for log in session:
        if log not in own:
            warn(f"{log.path} is passed over: the linac's own logs of that fraction are used.")
    return own


def _interruptions(fractions: list[Fraction], session: int, logged: LoggedField) -> dict[int, float]:
    """Where each beam last stopped: in this session, or earlier if this field has the MU that it lacked."""
    reached = {}
    for fraction in fractions:
        for part in fraction.parts:
            lacking_mu = (1 - part.end) * (part.beam.mu or 0)
            resumable = (
                session in fraction.sessions or abs(logged.amount - lacking_mu) < WHOLE * logged.amount
            )
            reached[part.beam.number] = part.end if resumable else 0.0
    return reached


def _place(twins: list[Part], session: int, fractions: list[Fraction]) -> None:
    """Into the first fraction that lacks it. Beams that give the same dose stand for one another."""
    open_first = sorted(fractions, key=lambda fraction: session not in fraction.sessions)
    places = ((fraction, part) for fraction in open_first for part in twins if fraction.takes(part, session))
    fraction, part = next(places, (Fraction(_groups(twins[0].beam)), twins[0]))
    if fraction not in fractions:
        fractions.append(fraction)
    fraction.groups &= _groups(part.beam)
    fraction.sessions.add(session)
    fraction.parts.append(part)


def _groups(beam: Beam) -> set[int]:
    return {schedule.group for schedule in beam.schedules if schedule.mu}


def _named(log: Log, logged: LoggedField) -> str:
    facts = [logged.name, "" if logged.mu is None else f"{logged.mu:.1f} MU"]
    return f"{log.path}" + (f" ({', '.join(filter(None, facts))})" if any(facts) else "")
