"""Collapsed cone by the exponential recursion: one pass along each line, giving each cell's mean dose."""

import numpy as np
from numpy import float32, uint64

from tps_cli.core.jit import kernel
from tps_cli.core.threads import thread_count, thread_map
from tps_cli.engines.cone_lines import ACROSS_X, ACROSS_Y, ALONG, Sweep
from tps_cli.engines.formulas import ONE, decay
from tps_cli.engines.matrix import Lattice

_SLAB_ORDER = {ALONG: (0, 1, 2), ACROSS_Y: (1, 0, 2), ACROSS_X: (2, 0, 1)}
_OPAQUE = 1e4  # a density that no line gets through
_FLOOR = 1e-20  # added to the terma, so that no line fades into slow denormal numbers
_CHUNK = 1024  # nodes whose coefficients stay in the first-level cache


def recurse(terma: np.ndarray, density: np.ndarray, lattice: Lattice, sweeps: list[Sweep]) -> np.ndarray:
    """The dose on the lattice. Beyond its sides, the terma is taken to go on as it is there."""
    spread = (lattice.distances_cm / lattice.first_cm).astype(float32)
    dose = np.zeros_like(terma)
    for axis, order in _SLAB_ORDER.items():
        if crossing := [sweep for sweep in sweeps if sweep.axis == axis]:
            scale = np.ones_like(spread) if axis == ALONG else spread
            _add_unguarded(
                dose, _sweep_axis(terma, density, scale, crossing, order).transpose(np.argsort(order))
            )
    return dose


def _sweep_axis(
    terma: np.ndarray, density: np.ndarray, scale: np.ndarray, sweeps: list[Sweep], order: tuple[int, ...]
) -> np.ndarray:
    """The dose [slab, row, column] of the sweeps along one axis, guard nodes included."""
    guarded = (terma.shape[0], terma.shape[1] + 2, terma.shape[2] + 2)
    shape = tuple(guarded[axis] for axis in order)
    slab_terma, slab_density = np.empty(shape, float32), np.empty(shape, float32)
    back = np.argsort(order)
    _guard(terma, density, scale, slab_terma.transpose(back), slab_density.transpose(back))
    flat = slab_terma.reshape(shape[0], -1), slab_density.reshape(shape[0], -1)

    def run(part: int) -> np.ndarray:
        dose = np.zeros_like(flat[0])
        for sweep in sweeps:
            offsets = sweep.shifts[..., 0] * shape[2] + sweep.shifts[..., 1]
            cones = offsets, sweep.shares, sweep.group_starts, sweep.amplitudes, sweep.decays
            _sweep(*flat, dose, sweep.backwards, *cones, part, parts)
        return dose

    parts = min(thread_count(), 8)
    doses = thread_map(run, range(parts))
    total = next(doses)
    for dose in doses:
        total += dose
    return total.reshape(shape)


@kernel
def _guard(
    terma: np.ndarray, density: np.ndarray, scale: np.ndarray, new_terma: np.ndarray, new_density: np.ndarray
) -> None:
    """Copy inside a ring of opaque nodes. A line that meets one starts anew, in equilibrium with the side."""
    planes, rows, columns = terma.shape
    for k in range(planes):
        for j in range(rows + 2):
            row = min(max(j - 1, 0), rows - 1)
            for i in range(columns + 2):
                column = min(max(i - 1, 0), columns - 1)
                released, rho = terma[k, row, column], density[k, row, column] * scale[k]
                if row != j - 1 or column != i - 1:
                    released, rho = released * float32(rho > 0.05), float32(_OPAQUE)
                new_terma[k, j, i], new_density[k, j, i] = released + float32(_FLOOR), rho


@kernel
def _add_unguarded(dose: np.ndarray, guarded: np.ndarray) -> None:
    for k in range(dose.shape[0]):
        for j in range(dose.shape[1]):
            for i in range(dose.shape[2]):
                dose[k, j, i] += guarded[k, j + 1, i + 1]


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
                    remaining, mean = decay(rate * density[slab, base + n])
                    released = terma[slab, base + n]
                    kept[n], gained[n], absorbed[n] = remaining, (ONE - remaining) * released, mean
                    dose[slab, base + n] += local * (ONE - mean) * released
                for cone in range(first, stop, 2):
                    one = uint64((cone - first) * length + span - offsets[cone, step] + start)
                    two = uint64((cone - first + 1) * length + span - offsets[cone + 1, step] + start)
                    share_one, share_two = amplitude * shares[cone], amplitude * shares[cone + 1]
                    for n in range(count):
                        a, b, keep, gain = lines[one + n], lines[two + n], kept[n], gained[n]
                        dose[slab, base + n] += absorbed[n] * (share_one * a + share_two * b)
                        lines[one + n], lines[two + n] = keep * a + gain, keep * b + gain
