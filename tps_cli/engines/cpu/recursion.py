"""Collapsed cone by the exponential recursion: one pass along each line, giving each cell's mean dose."""

import numpy as np
from numpy import float32, uint64

from tps_cli.core.jit import kernel
from tps_cli.core.threads import thread_count, thread_map
from tps_cli.engines.cone_lines import ACROSS_X, ACROSS_Y, ALONG, Sweep
from tps_cli.engines.formulas import cross_cell, guarded
from tps_cli.engines.matrix import Lattice

_SIDEWAYS_ORDER = {ACROSS_Y: (1, 0, 2), ACROSS_X: (2, 0, 1)}
_MAX_THREADS = 8  # each needs a dose of its own
_CHUNK = 1024  # nodes whose coefficients stay in the first-level cache


def recurse(terma: np.ndarray, density: np.ndarray, lattice: Lattice, sweeps: list[Sweep]) -> np.ndarray:
    planes, rows, columns = terma.shape
    ringed = np.empty((2, planes, rows + 2, columns + 2), float32)
    _guard(terma, density, *ringed)
    dose, turned = np.zeros_like(ringed[0]), np.empty_like(ringed).reshape(2, -1)
    _sweep_slabs(ringed, [sweep for sweep in sweeps if sweep.axis == ALONG], dose)

    ringed[1] *= (lattice.distances_cm / lattice.first_cm).astype(float32)[:, None, None]  # paths widen
    for axis, order in _SIDEWAYS_ORDER.items():
        if crossing := [sweep for sweep in sweeps if sweep.axis == axis]:
            slabs = turned.reshape(2, *(dose.shape[old] for old in order))
            np.copyto(slabs, ringed.transpose(0, *(old + 1 for old in order)))
            sideways = np.zeros_like(slabs[0])
            _sweep_slabs(slabs, crossing, sideways)
            dose += sideways.transpose(np.argsort(order))
    return np.ascontiguousarray(dose[:, 1:-1, 1:-1])


def _sweep_slabs(slabs: np.ndarray, sweeps: list[Sweep], dose: np.ndarray) -> None:
    """Add the dose of sweeps through [terma or density, slab, row, column]. Threads share the terms."""
    parts, flat = min(thread_count(), _MAX_THREADS), (len(dose), -1)
    terma, density = slabs

    def run(part: int) -> np.ndarray:
        own = np.zeros_like(dose) if part else dose
        for sweep in sweeps:
            offsets = sweep.shifts[..., 0] * dose.shape[2] + sweep.shifts[..., 1]
            cones = offsets, sweep.shares, sweep.group_starts, sweep.amplitudes, sweep.decays
            _sweep(
                terma.reshape(flat),
                density.reshape(flat),
                own.reshape(flat),
                sweep.backwards,
                *cones,
                part,
                parts,
            )
        return own

    for own in list(thread_map(run, range(parts)))[1:]:
        dose += own


@kernel
def _guard(terma: np.ndarray, density: np.ndarray, new_terma: np.ndarray, new_density: np.ndarray) -> None:
    """Copy inside the ring of `formulas.guarded`."""
    planes, rows, columns = terma.shape
    for k in range(planes):
        for j in range(rows + 2):
            row = min(max(j - 1, 0), rows - 1)
            for i in range(columns):
                node = guarded(terma[k, row, i], density[k, row, i], False)
                new_terma[k, j, i + 1], new_density[k, j, i + 1] = node
            for i in range(0, columns + 2, columns + 1 if row == j - 1 else 1):
                column = min(max(i - 1, 0), columns - 1)
                node = guarded(terma[k, row, column], density[k, row, column], True)
                new_terma[k, j, i], new_density[k, j, i] = node


@kernel
def _sweep(
    terma: np.ndarray,
    density: np.ndarray,
    dose: np.ndarray,
    backwards: bool,
    offsets: np.ndarray,
    shares: np.ndarray,
    group_starts: np.ndarray,
    amplitudes: np.ndarray,
    decays: np.ndarray,
    part: int,
    parts: int,
) -> None:
    """Slabs are flat, so a shift is an offset into a cone's lines, which themselves never move.

    A group's cones share the costly coefficients. Unsigned indices spare the test for negative ones.
    """
    slabs, nodes = terma.shape
    span = np.abs(offsets).max()
    length = nodes + 2 * span
    lines = np.empty(np.diff(group_starts).max() * length, float32)
    kept, gained, absorbed = np.empty(_CHUNK, float32), np.empty(_CHUNK, float32), np.empty(_CHUNK, float32)
    task = 0
    for group, term in np.ndindex(amplitudes.shape):
        amplitude, rate = amplitudes[group, term], decays[group, term]
        task += amplitude != 0
        if amplitude == 0 or task % parts != part:
            continue
        first, stop = group_starts[group], group_starts[group + 1]
        local = amplitude * shares[first:stop].sum()
        lines[: (stop - first) * length] = 0
        for step in range(slabs):
            slab = slabs - 1 - step if backwards else step
            for start in range(0, nodes, _CHUNK):
                count, base = uint64(min(_CHUNK, nodes - start)), uint64(start)
                for n in range(count):
                    crossing = cross_cell(rate * density[slab, base + n], terma[slab, base + n])
                    kept[n], gained[n], absorbed[n], own = crossing
                    dose[slab, base + n] += local * own
                for cone in range(first, stop, 2):
                    one = uint64((cone - first) * length + span - offsets[cone, step] + start)
                    two = uint64((cone - first + 1) * length + span - offsets[cone + 1, step] + start)
                    share_one, share_two = amplitude * shares[cone], amplitude * shares[cone + 1]
                    for n in range(count):
                        a, b, keep, gain = lines[one + n], lines[two + n], kept[n], gained[n]
                        dose[slab, base + n] += absorbed[n] * (share_one * a + share_two * b)
                        lines[one + n], lines[two + n] = keep * a + gain, keep * b + gain
