"""How far each beam of a fraction was from its plan."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from tps_cli.core.plan import Beam
from tps_cli.logs.course import snapshot_weights
from tps_cli.logs.fractions import Fraction, Treatment
from tps_cli.logs.log import LogFormat, Meter
from tps_cli.logs.matching import WHOLE, Part

# An error counts when it lasts for this share of a beam's MU. Sound Elekta leaves overshoot for less.
LASTING_SHARE = 0.02
_WORST_LEAVES = 5
_SWEPT_CM = 1.0  # a dynamic wedge's jaw ends 0.5 cm from the other
_JAWS = ("X1", "X2", "Y1", "Y2")


@dataclass(frozen=True)
class LeafError:
    name: str
    bank: str  # X1 or X2, or Y1 or Y2 where the leaves travel along Y
    pair: int  # from 1, in the plan's order
    error_mm: float  # the largest that lasts
    rms_mm: float
    max_mm: float
    gantry_deg: float  # where it was largest


@dataclass(frozen=True)
class BeamErrors:
    """Errors are the largest that last, and None for an axis that is not logged or a beam with no log."""

    number: int
    name: str
    planned_mu: float
    delivered_mu: float = 0.0
    mu_logged: bool = True  # or else they are the plan's, times the share of the beam that the log covers
    logs: tuple[Path, ...] = ()
    format: LogFormat | None = None
    worst_leaves: tuple[LeafError, ...] = ()
    leaf_rms_mm: float | None = None
    jaw: str = ""  # the worst
    jaw_mm: float | None = None
    gantry_deg: float | None = None
    collimator_deg: float | None = None
    couch_deg: float | None = None
    faults: tuple[str, ...] = ()  # what else was not as planned

    @property
    def mu_percent(self) -> float:
        return 100 * (self.delivered_mu / self.planned_mu - 1)

    @property
    def leaf_mm(self) -> float | None:
        return self.worst_leaves[0].error_mm if self.worst_leaves else None


@dataclass(frozen=True)
class FractionErrors:
    number: int  # from 1, among the logged ones
    group: int
    started: datetime | None
    beams: tuple[BeamErrors, ...]

    @property
    def mu_percent(self) -> float:
        return 100 * (sum(b.delivered_mu for b in self.beams) / sum(b.planned_mu for b in self.beams) - 1)

    def largest(self, error: str) -> float | None:
        """Of one of the beams' errors, by its name."""
        return max((value for b in self.beams if (value := getattr(b, error)) is not None), default=None)


def fraction_errors(treatment: Treatment) -> tuple[FractionErrors, ...]:
    return tuple(
        FractionErrors(
            number,
            fraction.group,
            fraction.started,
            tuple(_beam_errors(beam, fraction) for beam in treatment.beams if fraction.planned_mu(beam)),
        )
        for number, fraction in enumerate(treatment.fractions, 1)
    )


def _beam_errors(beam: Beam, fraction: Fraction) -> BeamErrors:
    parts, planned_mu = fraction.parts_of(beam), fraction.planned_mu(beam)
    if not parts:
        return BeamErrors(beam.number, beam.name, planned_mu)
    weights = np.concatenate([snapshot_weights(part.mu(planned_mu)) for part in parts])
    found = [part.course.deviations(part.field.actual, part.shares, part.slack).arrays for part in parts]
    on = weights > 0 if weights.any() else np.ones(len(weights), bool)
    angles_deg, jaws_cm, leaves_cm = (np.abs(np.concatenate(axis))[on] for axis in zip(*found, strict=True))
    weights = weights[on] if weights.any() else np.ones(len(weights))
    gantry, collimator, couch = (_known(value) for value in _lasting(angles_deg, weights))
    jaws_mm = _lasting(10 * jaws_cm, weights)
    jaw = int(np.nan_to_num(jaws_mm, nan=-1).argmax())
    gantries_deg = np.concatenate([part.course.at(part.shares).angles_deg[:, 0] for part in parts])[on]
    return BeamErrors(
        beam.number,
        beam.name,
        planned_mu,
        sum(float(part.mu(planned_mu)[-1]) for part in parts),
        all(part.field.meter is Meter.MU for part in parts),
        tuple(dict.fromkeys(part.log.path for part in parts)),
        parts[0].log.format,
        _worst_leaves(parts[0], 10 * leaves_cm, weights, gantries_deg),
        _pooled_rms(10 * leaves_cm, weights),
        _JAWS[jaw],
        _known(jaws_mm[jaw]),
        gantry,
        collimator,
        couch,
        tuple(_faults(parts, planned_mu)),
    )


def _lasting(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the first axis. NaN where nothing is known."""
    found = np.quantile(np.nan_to_num(errors), 1 - LASTING_SHARE, 0, method="inverted_cdf", weights=weights)
    return np.where(np.isnan(errors).all(axis=0), np.nan, found)


def _pooled_rms(errors: np.ndarray, weights: np.ndarray) -> float | None:
    counted = np.count_nonzero(~np.isnan(errors), axis=(1, 2)) @ weights
    return float(np.sqrt(np.nansum(errors**2, axis=(1, 2)) @ weights / counted)) if counted else None


def _worst_leaves(
    part: Part, errors_mm: np.ndarray, weights: np.ndarray, gantries_deg: np.ndarray
) -> tuple[LeafError, ...]:
    if np.isnan(errors_mm).all():
        return ()
    layers, label = part.beam.points.leaves, part.log.format.leaf_label
    names = [
        (pair, f" of layer {layer}" * (len(layers) > 1))
        for layer, banks in enumerate(layers, 1)
        for pair in range(1, len(banks.boundaries_cm))
    ]
    errors_mm = np.nan_to_num(errors_mm)
    lasting, rms = _lasting(errors_mm, weights), np.sqrt(np.average(errors_mm**2, 0, weights))
    worst = []
    for flat in np.lexsort((-rms.ravel(), -lasting.ravel()))[:_WORST_LEAVES]:
        side, index = divmod(int(flat), len(names))
        (pair, layer), bank, own = (
            names[index],
            f"{layers[0].travel.upper()}{side + 1}",
            errors_mm[:, side, index],
        )
        name = f"leaf {pair}{layer} in bank {bank}" + (
            f" ({label(side, pair)})" if label and not layer else ""
        )
        figures = (lasting[side, index], rms[side, index], own.max(), gantries_deg[own.argmax()] % 360)
        worst.append(LeafError(name, bank, pair, *map(float, figures)))
    return tuple(worst)


def _faults(parts: list[Part], planned_mu: float) -> Iterator[str]:
    last, course = parts[-1], parts[-1].course
    for energy_mv in {part.field.energy_mv for part in parts}:
        if energy_mv and last.beam.energy and round(energy_mv) != last.beam.energy.mv:
            yield f"was given at {energy_mv:g} MV, not at {last.beam.energy_label}"
    wedged_mu = sum(part.wedged_mu(planned_mu)[-1] for part in parts)
    due_mu = planned_mu * sum(np.ptp(course.wedged_share(part.shares)) for part in parts)
    if last.field.wedged_mu is not None and abs(wedged_mu - due_mu) > WHOLE * planned_mu:
        yield f"had the motorised wedge in for {wedged_mu:.1f} MU, not for {due_mu:.1f}"
    if last.shows_sweep and last.end > 1 - WHOLE:
        jaws_cm = last.field.actual.jaws_cm[snapshot_weights(last.field.reading) > 0]
        jaw = course.sweeping_jaw or 0
        if (gap_cm := np.abs(jaws_cm[:, jaw] - jaws_cm[:, jaw ^ 1]).min()) > _SWEPT_CM:
            yield f"has a dynamic wedge, but its jaw {_JAWS[jaw]} stopped {gap_cm:.1f} cm from the other"


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
