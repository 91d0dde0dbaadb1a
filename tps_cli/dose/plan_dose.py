"""The dose of several beams: each from the cache or from the engine, and their sum."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings, listen_to_progress, report_progress, warn
from tps_cli.core.plan import Beam
from tps_cli.core.settings import LIMITS, SPACINGS, Algorithm, Settings
from tps_cli.dose.cache import CachedDose, DoseCache, digest
from tps_cli.dose.case import Anatomy, CaseChoice
from tps_cli.dose.choices import beam_files
from tps_cli.dose.deliveries import DeliveredBeam
from tps_cli.dose.misses import MISSES, WatchedDirection
from tps_cli.dose.patient_setup import Boluses, PatientSetup
from tps_cli.engines.engine import NO_POINTS, PROGRESS, BeamOnPatient, Engine, SamplingEngine
from tps_cli.engines.registry import find_engine
from tps_cli.evaluation.sampling import peak_width_cm

_STEPS = 100  # of progress for each direction
_RAYS_ACROSS_A_PEAK, _FINEST_CM = 5, LIMITS["spacing_across_cm"][0]


@dataclass(frozen=True, eq=False)
class BeamResult:
    beam: Beam | None  # the plan's
    model: str  # MACHINE/X06
    mu: float  # over all fractions, like the doses
    directions: int
    isocentre_gy: float
    points_gy: np.ndarray
    cached: bool
    used: Mapping[str, float] = field(default_factory=dict)  # what the engine chose or reached by itself

    def to_dict(self) -> dict[str, Any]:
        """`mu` is that of one fraction, as in the plan; the doses are of all."""
        return {
            "number": self.beam and self.beam.number,
            "name": self.beam and self.beam.name,
            "model": self.model,
            "mu": self.beam.mu if self.beam else self.mu,
            "total_mu": self.mu,
            "directions": self.directions,
            "isocentre_dose_gy": self.isocentre_gy,
            "point_doses_gy": self.points_gy.tolist(),
            "cached": self.cached,
            **{
                key: self.used[key]
                for key in (*SPACINGS, "uncertainty_percent", "histories")
                if key in self.used
            },
        }

    def scaled(self, factor: float, points: int) -> "BeamResult":
        """With `factor` times the MU, and only the first `points`."""
        doses = {"isocentre_gy": factor * self.isocentre_gy, "points_gy": factor * self.points_gy[:points]}
        return replace(self, mu=factor * self.mu, **doses)


@dataclass(frozen=True, eq=False)
class SummedDose:
    volume: Volume
    points_gy: np.ndarray
    beams: tuple[BeamResult, ...]


def whole_anatomy(setup: PatientSetup, delivered: Sequence[DeliveredBeam]) -> Anatomy:
    """With every beam's bolus in place: what the dose is shown on."""
    return setup.anatomy(tuple(sorted({roi for part in delivered for roi in part.boluses})))


def input_files(delivered: Sequence[DeliveredBeam]) -> set[Path]:
    return {path for part in delivered for path in (*part.files, *beam_files(part.unit.folder))}


def model_names(delivered: Sequence[DeliveredBeam]) -> str:
    return " + ".join(dict.fromkeys(part.unit.folder.name for part in delivered))


def dose_scope(setup: PatientSetup, delivered: Sequence[DeliveredBeam]) -> list[int] | None:
    """The `beams` of `PatientSetup.write_dose` for the sum of these."""
    numbers = sorted({part.beam.number for part in delivered if part.beam})
    if not (numbers and setup.plan):
        return None
    return numbers if len(numbers) < len(setup.plan.beams) else []


def sum_beams(
    setup: PatientSetup,
    delivered: Sequence[DeliveredBeam],
    settings: Settings,
    grid: Grid,
    points_cm: np.ndarray = NO_POINTS,
    *,
    use_cache: bool = True,
    each: Callable[[DeliveredBeam, Volume], None] | None = None,
) -> SummedDose:
    """In Gy, to the last bit the same with and without the cache. `each` is shown every beam's own dose."""
    engine = find_engine(settings.algorithm)
    _warn_of_unused(setup, settings)
    # The key covers the code of this package alone, so the dose of a user's own engine is not kept.
    store = DoseCache.of_user() if use_cache and settings.algorithm in tuple(Algorithm) else None

    @cache
    def shared_digest(boluses: Boluses) -> str:
        subject = setup.anatomy(boluses).patient if setup.case else setup.subject
        return digest(subject, settings, grid, points_cm)

    def key_of(part: DeliveredBeam) -> str:
        return digest(shared_digest(tuple(sorted(part.boluses))), part.unit.model, part.axis, part.directions)

    def doses_of(parts: Sequence[DeliveredBeam]) -> tuple[list[CachedDose], bool]:
        """Beams that are computed together depend on one another, and so do their keys."""
        together = [key_of(part) for part in parts] if store else []
        keys = [digest(together, number) for number in range(len(together))]
        found = list(takewhile(bool, map(store.get, keys))) if store else []
        if len(found) == len(parts):
            return list(filter(None, found)), True
        doses = _computed(engine, setup, parts, settings, grid, points_cm)
        for key, dose in zip(keys, doses, strict=False):
            assert store
            store.put(key, dose)
        return doses, False

    def each_dose() -> Iterator[tuple[DeliveredBeam, CachedDose, bool]]:
        done, count = 0, sum(len(part.directions) for part in delivered)
        for parts in [delivered] if isinstance(engine, SamplingEngine) else [[part] for part in delivered]:
            own = sum(len(part.directions) for part in parts)
            with _progress_within(_STEPS * done, _STEPS * own, _STEPS * count):
                doses, cached = doses_of(parts)
            done += own
            yield from ((part, dose, cached) for part, dose in zip(parts, doses, strict=True))

    total, results, met = None, [], False
    for part, dose, cached in each_dose():
        if each:
            each(part, Volume(grid, dose.values_gy))
        _warn_of_beam(part, dose, alone=len(delivered) == 1)
        met |= not dose.missed
        total = dose.values_gy if total is None else np.add(total, dose.values_gy, out=total)
        isocentre_gy, points_gy = float(dose.points_gy[-1]), dose.points_gy[:-1]
        name, directions = part.unit.folder.name, len(part.directions)
        results.append(
            BeamResult(part.beam, name, part.mu, directions, isocentre_gy, points_gy, cached, dose.used)
        )
    assert total is not None
    if met:
        _warn_of_doubts(Volume(grid, total), settings)
    return SummedDose(Volume(grid, total), np.sum([r.points_gy for r in results], axis=0), tuple(results))


def _computed(
    engine: Engine,
    setup: PatientSetup,
    parts: Sequence[DeliveredBeam],
    settings: Settings,
    grid: Grid,
    points_cm: np.ndarray,
) -> list[CachedDose]:
    """The last point of each beam is its isocentre."""
    beams, met, patients = [], [threading.Event() for _ in parts], cache(lambda b: setup.anatomy(b).patient)
    for part, event in zip(parts, met, strict=True):
        patient = patients(tuple(sorted(part.boluses)))
        watched = [WatchedDirection(direction, patient, event) for direction in part.directions]
        beams.append(
            BeamOnPatient(patient, watched, part.unit.model, np.vstack([points_cm, part.axis.isocentre_cm]))
        )
    with collect_warnings(isolated=True) as warnings:
        if isinstance(engine, SamplingEngine):
            doses = engine.doses(beams, settings, grid)
        else:
            doses = [
                engine.dose(b.patient, b.directions, b.model, settings, grid, b.points_cm) for b in beams
            ]
    return [
        CachedDose(
            dose.values_gy,
            dose.points_gy,
            tuple(warnings),
            bool(beam.directions) and not event.is_set(),
            dose.used,
        )
        for beam, dose, event in zip(beams, doses, met, strict=True)
    ]


def summed_uncertainty_percent(beams: Sequence[BeamResult]) -> float | None:
    """Of the sum of beams that were computed together. None where the algorithm has no noise."""
    return beams[0].used.get("summed_uncertainty_percent") if beams else None


def _warn_of_unused(setup: PatientSetup, settings: Settings) -> None:
    if settings.algorithm not in (Algorithm.CC, Algorithm.PB):
        return
    if isinstance(case := setup.subject, CaseChoice) and (case.materials or case.material_table):
        warn(f"The materials are not used: {settings.algorithm} takes every tissue as water of its density.")
    if settings.workers:
        warn("The cluster is not used: it takes Monte Carlo's batches, or the cases of a batch check.")


def _warn_of_beam(part: DeliveredBeam, dose: CachedDose, *, alone: bool) -> None:
    """A cached dose serves a beam of any name, so the name is put in only here."""
    name = str(part.beam or "the field")
    for warning in dose.warnings:
        warn(warning)
    if dose.missed:
        warn(f"{name[0].upper()}{name[1:]} {MISSES}")
    if part.beam and part.mu and not (alone or dose.missed or dose.values_gy.any()):
        warn(f"There is no dose from {part.beam} on the grid: it is shut, or it misses the grid.")


def _warn_of_doubts(dose: Volume, settings: Settings) -> None:
    """An engine that chooses its own spacing follows any peak."""
    width_cm, spacing_cm = peak_width_cm(dose), settings.spacing_across_cm
    if width_cm is None:
        warn("The dose is 0 on the whole grid: no beam has any MU or opening, or the grid misses the body.")
    elif not settings.refine_small_fields and spacing_cm > max(width_cm / _RAYS_ACROSS_A_PEAK, _FINEST_CM):
        finer_cm = max(_FINEST_CM, math.floor(20 * width_cm / (1.5 * _RAYS_ACROSS_A_PEAK)) / 20)
        warn(
            f"The dose's peak is only {width_cm:.1f} cm wide, so a spacing of {spacing_cm:g} cm "
            f"may flatten it by several per cent. Use `spacing_cm={finer_cm:g}`."
        )


@contextmanager
def _progress_within(before: int, own: int, count: int) -> Iterator[None]:
    """Show one beam's progress as part of that of all."""
    outer = copy_context()

    def forward(description: str, done: int, total: int) -> None:
        steps = (before + own * done // max(total, 1), count) if description == PROGRESS else (done, total)
        outer.copy().run(report_progress, description, *steps)

    with listen_to_progress(forward):
        yield
