"""The lines along which the cones carry energy through a matrix.

The cones are tilted to the source because they are laid out relative to the fan lines. Each cone crosses
the matrix slab by slab along one axis, and its lines move sideways by whole nodes only, since
interpolating at every slab would smear the penumbra.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from tps_cli.core import jit
from tps_cli.engines.convolution.matrix import FanGrid
from tps_cli.physics.cones import ConeKernel

ALONG, ACROSS_Y, ACROSS_X = range(3)  # the matrix's axes
# Nodes sideways per plane, beyond which a cone crosses the matrix sideways instead. A longer jump would
# pass over the nodes that most of its energy belongs to.
_STEEPEST = 1.5
# A ring's spread is its share of the energy times the distance that this goes sideways. At 6 MV the near
# kernel's rings add up to 0.19 cm. One with less than _WIDE_CM has fewer azimuths in proportion, and terms
# with less than _SLIGHT_CM make a ring of their own.
_WIDE_CM, _SLIGHT_CM = 0.02, 0.002
_FEWEST_AZIMUTHS = 4  # that keep the symmetry and the spread
_FAINT = 0.03  # of the energy: a ring with less takes one mean path length for each sweep
_START_CM = 40.0  # from the skin or the axis to where the lines start: beyond any patient
_GOLDEN = 0.6180339887  # its multiples fill the unit interval most evenly


class Cones(NamedTuple):
    """How finely each polar bin is divided."""

    azimuths: int
    lines: int = 1  # for each cone. They shift at other slabs, which smooths what is left of the rounding
    turn: float = 0.0  # of all the cones about the ray, in steps of azimuth


@dataclass(frozen=True, eq=False)
class Sweep:
    """The cones that cross the matrix one way along one axis, in groups that share a path length.

    A slab's rows and columns are the other two axes in their usual order. In a sideways sweep a path's
    length is that in the first plane, and grows with the distance from the source.
    """

    axis: int
    backwards: bool
    shifts: np.ndarray  # [cone, slab in the order of travel, row or column]: nodes moved since the start
    group_starts: np.ndarray  # [group + 1]
    amplitudes: np.ndarray  # [group, term]: of each of its cones
    decays: np.ndarray  # [group, term]: rate x path length through a cell, at unit density


def azimuths_rad(count: int, polar_bin: int, turn: float = 0.0) -> np.ndarray:
    """Every other bin is turned by half a step, which fills the gaps between rays."""
    return 2 * np.pi / count * (np.arange(count) + turn + polar_bin % 2 / 2)


class _Families(NamedTuple):
    """Mirror images are of one family and move alike, which keeps symmetry exact."""

    of_cones: np.ndarray  # [cone]
    signs: np.ndarray  # [cone, row or column]
    groups: np.ndarray  # [family]
    slopes: np.ndarray  # [family, row or column]: cm sideways per cm along the axis


@dataclass(frozen=True, eq=False)
class _Bundle:
    """The part of a sweep that is the same in every matrix of a kind."""

    axis: int
    backwards: bool
    group_starts: np.ndarray
    amplitudes: np.ndarray
    rates_per_cm: np.ndarray  # [group, term]: per cm along the axis
    families: _Families


def plan_sweeps(kernel: ConeKernel, fan: FanGrid, cones: Cones, reference_cm: float) -> list[Sweep]:
    """`reference_cm` is the distance from the source at which sideways cones have their exact polar angle."""
    pitch_cm = fan.pitches_cm[0]
    reference_pitch_cm = pitch_cm * reference_cm / fan.first_cm
    steep = np.abs(np.tan(kernel.polar_rad)) * fan.step_cm > _STEEPEST * reference_pitch_cm
    widening = fan.step_cm / fan.first_cm  # per plane
    sweeps = []
    for bundle in _bundles(kernel, cones, tuple(steep.tolist())):
        lead_in, slabs = _lead_in(fan, bundle), fan.shape[bundle.axis]
        if bundle.axis == ALONG:
            planes = np.arange(-lead_in, slabs)
            planes = slabs - 1 - planes if bundle.backwards else planes
            nodes_per_slope = np.empty((planes.size, 2))
            nodes_per_slope.T[:] = fan.step_cm / pitch_cm / np.maximum(1 + planes * widening, 0.1)
        else:  # with a guard at either end
            nodes_per_slope = np.full((lead_in + slabs + 2, 2), (reference_pitch_cm / fan.step_cm, 1))
        decays = bundle.rates_per_cm * (fan.step_cm if bundle.axis == ALONG else pitch_cm)
        shifts = _balanced_shifts(bundle.families, bundle.amplitudes, decays, nodes_per_slope, lead_in)
        single = bundle.amplitudes.astype(np.float32), decays.astype(np.float32)
        sweeps.append(Sweep(bundle.axis, bundle.backwards, shifts, bundle.group_starts, *single))
    return sweeps


def _lead_in(fan: FanGrid, bundle: _Bundle) -> int:
    """Slabs before the first. Lines start at a fixed place, so they do not depend on the matrix's extent."""
    if bundle.axis == ALONG:
        first_cm, step_cm = fan.first_cm - fan.skin_cm + fan.step_cm / 2, fan.step_cm
    else:
        first_cm, step_cm = fan.rays.origin_cm[bundle.axis == ACROSS_Y], fan.rays.pixel_cm[0]
    if bundle.backwards:
        first_cm = -(first_cm + step_cm * (fan.shape[bundle.axis] - 1))
    return max(round(first_cm / step_cm) + int(_START_CM / step_cm), 0)


class _Ring(NamedTuple):
    """Some of a polar bin's exponential terms, and the cones that carry them."""

    polar_bin: int
    amplitudes: np.ndarray  # [term]
    azimuths_rad: np.ndarray


class _Line(NamedTuple):
    share: float  # of its ring
    slopes: np.ndarray
    secant: float
    number: int  # among its cone's


def _rings(kernel: ConeKernel, cones: Cones) -> list[_Ring]:
    rings, spreads_cm = [], kernel.amplitudes * np.sin(kernel.polar_rad[:, None]) / kernel.rates_per_cm
    for polar_bin, (amplitudes, spread_cm) in enumerate(zip(kernel.amplitudes, spreads_cm, strict=True)):
        slight = (spread_cm >= 0) & (spread_cm < _SLIGHT_CM)
        for terms in (~slight, slight):
            if (amplitudes * terms).any():
                count = 2 * math.ceil(cones.azimuths * spread_cm[terms].sum() / _WIDE_CM / 2)
                count = min(max(count, _FEWEST_AZIMUTHS), cones.azimuths)
                rings.append(_Ring(polar_bin, amplitudes * terms, azimuths_rad(count, polar_bin, cones.turn)))
    return rings


@lru_cache(maxsize=128)
def _bundles(kernel: ConeKernel, cones: Cones, steep: tuple[bool, ...]) -> list[_Bundle]:
    rings, sweeps = _rings(kernel, cones), dict[tuple[int, bool], dict[tuple[int, float], list[_Line]]]()
    for number, (polar_bin, amplitudes, azimuths) in enumerate(rings):
        cos, sin = np.cos(kernel.polar_rad[polar_bin]), np.sin(kernel.polar_rad[polar_bin])
        for azimuth in azimuths:
            direction = np.round([cos, sin * np.sin(azimuth), sin * np.cos(azimuth)], 9)
            sideways = ACROSS_Y if abs(direction[ACROSS_Y]) > abs(direction[ACROSS_X]) else ACROSS_X
            axis = sideways if steep[polar_bin] else ALONG
            secant, faint = 1 / abs(direction[axis]), amplitudes.sum() < _FAINT
            slopes, count = np.delete(direction, axis) * secant, 1 if faint else cones.lines
            groups = sweeps.setdefault((axis, bool(direction[axis] < 0)), {})
            groups.setdefault((number, 0.0 if faint else secant), []).extend(
                _Line(1 / azimuths.size / count, slopes, secant, line) for line in range(count)
            )
    return [_bundle(kernel, rings, *way, dict(sorted(groups.items()))) for way, groups in sweeps.items()]


def _bundle(
    kernel: ConeKernel,
    rings: list[_Ring],
    axis: int,
    backwards: bool,
    groups: dict[tuple[int, float], list[_Line]],
) -> _Bundle:
    bins, amplitudes, _ = zip(*(rings[number] for number, _ in groups), strict=True)
    sizes, shares = [len(group) for group in groups.values()], [[group[0].share] for group in groups.values()]
    secants = np.array([[1 / np.mean([1 / line.secant for line in group])] for group in groups.values()])
    _, slopes, _, numbers = map(np.array, zip(*chain(*groups.values()), strict=True))
    traits = np.column_stack([np.repeat(np.arange(len(sizes)), sizes), np.abs(slopes).round(6), numbers])
    kinds, family = np.unique(traits, axis=0, return_inverse=True)
    return _Bundle(
        axis,
        backwards,
        np.cumsum([0, *sizes]),
        np.multiply(amplitudes, shares),
        kernel.rates_per_cm[list(bins)] * secants,
        _Families(family.ravel(), np.sign(slopes).astype(int), kinds[:, 0].astype(int), kinds[:, 1:3].copy()),
    )


@jit.kernel
def _balanced_shifts(
    families: _Families, amplitudes: np.ndarray, decays: np.ndarray, nodes_per_slope: np.ndarray, lead_in: int
) -> np.ndarray:
    """Round the lines to whole nodes so that, weighted by energy, their errors cancel in every slab.

    Rounding each line by itself would move more energy sideways in some slabs than in others, and ripple
    a narrow beam's depth dose.
    """
    of_cones, signs, groups, slopes = families
    count, slabs = groups.size, nodes_per_slope.shape[0]
    weights = np.zeros(count)  # the energy that leaves its own cell
    for f in of_cones:
        for term in range(decays.shape[1]):
            decay = decays[groups[f], term]
            weights[f] -= amplitudes[groups[f], term] * math.expm1(-decay) / decay
    shifts = np.zeros((of_cones.size, slabs - lead_in, 2), np.int64)
    lag, moves = np.empty(count), np.empty(count, np.int64)
    for side in range(2):
        for f in range(count):
            lag[f] = (f * _GOLDEN + 0.5 * side + 0.25) % 1 - 0.5 if slopes[f, side] else 0.0
        for slab in range(slabs):
            excess = 0.0
            for f in range(count):
                lag[f] += slopes[f, side] * nodes_per_slope[slab, side]
                moves[f] = max(int(np.floor(lag[f] + 0.5)), 0)
                lag[f] -= moves[f]
                excess += weights[f] * lag[f]
            while True:
                way, best = 1 if excess > 0 else -1, -1
                for f in range(count):
                    helps = 0 < weights[f] < 2 * abs(excess) - 1e-12 and moves[f] + way >= 0
                    if helps and way * lag[f] > 0.25 and (best < 0 or way * lag[f] > way * lag[best]):
                        best = f
                if best < 0:
                    break
                moves[best] += way
                lag[best] -= way
                excess -= way * weights[best]
            step = slab - lead_in
            if step > 0:
                for cone, f in enumerate(of_cones):
                    shifts[cone, step, side] = shifts[cone, step - 1, side] + signs[cone, side] * moves[f]
    return shifts
