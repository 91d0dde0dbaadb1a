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

from tps_cli.core.jit import kernel
from tps_cli.engines.convolution.matrix import FanGrid
from tps_cli.physics.cones import ConeKernel

ALONG, ACROSS_Y, ACROSS_X = range(3)  # the matrix's axes
_STEEPEST = 1.5  # nodes sideways per plane, beyond which a cone crosses the matrix sideways instead
_FAINT = 0.03  # a polar bin with less of the energy takes one mean path length for each sweep
_START_CM = 40.0
_GOLDEN = 0.6180339887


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


def azimuths_rad(count: int, polar_bins: int) -> np.ndarray:
    """[polar bin, azimuth]. Every other bin is turned by half a step, which fills the gaps between rays."""
    return 2 * np.pi / count * (np.arange(count) + 0.5 * (np.arange(polar_bins)[:, None] % 2))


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


def plan_sweeps(
    cones: ConeKernel, fan: FanGrid, azimuth_count: int, reference_cm: float, strands: int = 1
) -> list[Sweep]:
    """`reference_cm` is the distance from the source at which sideways cones have their exact polar angle.

    A cone of several `strands` shifts each at other slabs, which smooths what is left of the rounding.
    """
    pitch_cm = fan.pitches_cm[0]
    reference_pitch_cm = pitch_cm * reference_cm / fan.first_cm
    steep = np.abs(np.tan(cones.polar_rad)) * fan.step_cm > _STEEPEST * reference_pitch_cm
    widening = fan.step_cm / fan.first_cm  # per plane
    sweeps = []
    for bundle in _bundles(cones, azimuth_count, strands, tuple(steep.tolist())):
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


class _Cone(NamedTuple):
    share: float
    slopes: np.ndarray
    secant: float
    strand: int


@lru_cache(maxsize=64)
def _bundles(cones: ConeKernel, azimuth_count: int, strands: int, steep: tuple[bool, ...]) -> list[_Bundle]:
    sweeps: dict[tuple[int, bool], dict[tuple[int, float], list[_Cone]]] = {}
    for polar_bin, azimuths in enumerate(azimuths_rad(azimuth_count, len(steep))):
        cos, sin = np.cos(cones.polar_rad[polar_bin]), np.sin(cones.polar_rad[polar_bin])
        for azimuth in azimuths:
            direction = np.round([cos, sin * np.sin(azimuth), sin * np.cos(azimuth)], 9)
            sideways = ACROSS_Y if abs(direction[ACROSS_Y]) > abs(direction[ACROSS_X]) else ACROSS_X
            axis = sideways if steep[polar_bin] else ALONG
            secant = 1 / abs(direction[axis])
            faint = cones.cumulative[polar_bin, -1] < _FAINT
            count = strands if axis == ALONG or faint else max(strands, 2)  # few cones share a sideways sweep
            slopes = np.delete(direction, axis) * secant
            groups = sweeps.setdefault((axis, bool(direction[axis] < 0)), {})
            groups.setdefault((polar_bin, 0.0 if faint else secant), []).extend(
                _Cone(1 / azimuth_count / count, slopes, secant, strand) for strand in range(count)
            )
    return [_bundle(cones, *way, dict(sorted(groups.items()))) for way, groups in sweeps.items()]


def _bundle(
    cones: ConeKernel, axis: int, backwards: bool, groups: dict[tuple[int, float], list[_Cone]]
) -> _Bundle:
    bins, sizes = [polar_bin for polar_bin, _ in groups], [len(group) for group in groups.values()]
    shares = np.array([[group[0].share] for group in groups.values()])
    secants = np.array([[1 / np.mean([1 / cone.secant for cone in group])] for group in groups.values()])
    _, slopes, _, strands = map(np.array, zip(*chain(*groups.values()), strict=True))
    traits = np.column_stack([np.repeat(np.arange(len(sizes)), sizes), np.abs(slopes).round(6), strands])
    kinds, family = np.unique(traits, axis=0, return_inverse=True)
    return _Bundle(
        axis,
        backwards,
        np.cumsum([0, *sizes]),
        cones.amplitudes[bins] * shares,
        cones.rates_per_cm[bins] * secants,
        _Families(family.ravel(), np.sign(slopes).astype(int), kinds[:, 0].astype(int), kinds[:, 1:3].copy()),
    )


@kernel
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
