"""Collapsed cone by the exponential recursion: one pass along each line, giving each cell's mean dose."""

import numpy as np
from numpy import float32, uint64

from tps_cli.core.jit import inline, kernel
from tps_cli.core.threads import thread_count, thread_map
from tps_cli.engines.convolution.cone_lines import ACROSS_X, ACROSS_Y, ALONG, Sweep
from tps_cli.engines.convolution.cpu import lanes
from tps_cli.engines.convolution.cpu.nodes import release
from tps_cli.engines.convolution.formulas import ZERO, cross_cell, formula, guarded
from tps_cli.engines.convolution.matrix import FanGrid, Matrix

_MAX_THREADS = 8  # each needs a dose of its own
_PLANES_AT_ONCE = 8  # so that both ends of a copy run through memory, whichever way the slabs lie
_SLABS_AT_ONCE, _RUN = 4, 6 * lanes.WIDTH  # and the nodes crossed in one slab before the next has its turn


def superpose(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray, sweeps: list[Sweep]) -> np.ndarray:
    return recurse(release(matrix, fluence, terma_gy), matrix.density, matrix.fan, sweeps)


def recurse(terma: np.ndarray, density: np.ndarray, fan: FanGrid, sweeps: list[Sweep]) -> np.ndarray:
    dose = np.zeros_like(terma)
    for axis in (ALONG, ACROSS_Y, ACROSS_X):
        if crossing := [sweep for sweep in sweeps if sweep.axis == axis]:
            turned = [array.swapaxes(1, 2) if axis == ACROSS_X else array for array in (terma, density, dose)]
            planes, rows, columns = turned[0].shape[0], turned[0].shape[1] + 2, turned[0].shape[2] + 2
            count, height = (planes, rows) if axis == ALONG else (rows, planes)
            nodes = lanes.rounded_up(height * columns)
            steps = (nodes, columns) if axis == ALONG else (columns, nodes)
            widening = np.ones(planes) if axis == ALONG else fan.distances_cm / fan.first_cm
            slabs = lanes.empty(2, count, nodes)
            slabs[:, :, height * columns :] = 0
            _lay_slabs(turned[0], turned[1], widening.astype(float32), steps, *slabs.reshape(2, -1))
            _add_slabs(_sweep_slabs(slabs, crossing, columns).ravel(), steps, turned[2])
    return dose


def _sweep_slabs(slabs: np.ndarray, sweeps: list[Sweep], columns: int) -> np.ndarray:
    """The dose of sweeps through [terma or density, slab, node]. Threads share the terms."""
    parts = min(thread_count(), _MAX_THREADS)

    def run(part: int) -> np.ndarray:
        own = lanes.empty(*slabs.shape[1:])
        own.fill(0)
        for sweep in sweeps:
            cones = sweep.shifts, sweep.group_starts, sweep.amplitudes, sweep.decays
            _sweep(slabs[0], slabs[1], own, columns, sweep.backwards, *cones, part, parts)
        return own

    dose, *others = thread_map(run, range(parts))
    for own in others:
        dose += own
    return dose


@kernel
def _lay_slabs(
    terma: np.ndarray,
    density: np.ndarray,
    widening: np.ndarray,
    steps: tuple[int, int],
    new_terma: np.ndarray,
    new_density: np.ndarray,
) -> None:
    """Copy inside the ring of `formulas.guarded`. `steps` lead to the next plane and the next row there."""
    planes, rows, columns = terma.shape
    for top in range(0, planes, _PLANES_AT_ONCE):
        for j in range(rows + 2):
            for k in range(top, min(top + _PLANES_AT_ONCE, planes)):
                row, start, wider = min(max(j - 1, 0), rows - 1), k * steps[0] + j * steps[1], widening[k]
                for i in range(columns):
                    released, rho = guarded(terma[k, row, i], density[k, row, i], row != j - 1)
                    at = uint64(start + i + 1)
                    new_terma[at], new_density[at] = released, rho * wider
                for column, node in ((0, start), (columns - 1, start + columns + 1)):
                    released, rho = guarded(terma[k, row, column], density[k, row, column], True)
                    new_terma[node], new_density[node] = released, rho * wider


@kernel
def _add_slabs(slabs: np.ndarray, steps: tuple[int, int], dose: np.ndarray) -> None:
    for k in range(dose.shape[0]):
        for j in range(dose.shape[1]):
            for i in range(dose.shape[2]):
                dose[k, j, i] += slabs[uint64(k * steps[0] + (j + 1) * steps[1] + i + 1)]


@inline
def _line_starts(
    shifts: np.ndarray, first: int, count: int, columns: int, nodes: int
) -> tuple[np.ndarray, int, int]:
    """Slabs are flat, so a shift is an offset into a cone's lines.

    Each slab writes them back from the start of a cache line just before, since a store that straddles two
    is slow. Gives where some cones' lines are read [step, cone], their whole length, and the furthest that
    one moves back in a step, in whole lanes.
    """
    steps = shifts.shape[1]
    starts, length, back = np.empty((steps, count), np.int64), 0, 0
    for cone in range(count):
        start = lowest = highest = offset = 0
        for step in range(steps):
            move = shifts[first + cone, step, 0] * columns + shifts[first + cone, step, 1] - offset
            start, offset, back = (start & -lanes.WIDTH) - move, offset + move, max(back, -move)
            starts[step, cone], lowest, highest = start, min(lowest, start), max(highest, start)
        room = lanes.rounded_up(-lowest)
        for step in range(steps):
            starts[step, cone] += length + room
        length += room + lanes.rounded_up(highest) + nodes + lanes.WIDTH
    return starts, length, lanes.rounded_up(back)


@formula
def _carry(lines: np.ndarray, first: int, kept: float32, gained: float32) -> float32:
    """Take lanes of lines through their cells, and give what arrived there."""
    arriving = lanes.load(lines, first)
    lanes.store(lines, first & -lanes.WIDTH, kept * arriving + gained)
    return arriving


@formula
def _sweep_term(
    terma: np.ndarray,
    density: np.ndarray,
    dose: np.ndarray,
    backwards: bool,
    lines: np.ndarray,
    starts: np.ndarray,
    lag: int,
    amplitude: float32,
    rate: float32,
) -> None:
    """Add one exponential's dose along a group's lines.

    Several slabs are crossed together, each `lag` nodes behind the one before it, so that a line is still in
    the nearest cache when the next slab needs it.
    """
    (slabs, nodes), cones = terma.shape, starts.shape[1]
    for top in range(0, slabs, _SLABS_AT_ONCE):
        for front in range(0, nodes + (_SLABS_AT_ONCE - 1) * lag, _RUN):
            for step in range(top, min(top + _SLABS_AT_ONCE, slabs)):
                slab, low = (slabs - 1 - step if backwards else step) * nodes, front - (step - top) * lag
                for n in range(max(low, 0), min(low + _RUN, nodes), lanes.WIDTH):
                    u, released = rate * lanes.load(density, slab + n), lanes.load(terma, slab + n)
                    kept, gained, absorbed, local = cross_cell(u, released)
                    arriving = _carry(lines, starts[step, 0] + n, kept, gained)
                    for cone in range(1, cones):
                        arriving = arriving + _carry(lines, starts[step, cone] + n, kept, gained)
                    given = amplitude * (absorbed * arriving + float32(cones) * local)
                    lanes.store(dose, slab + n, lanes.load(dose, slab + n) + given)
                if low < nodes <= low + _RUN:  # nothing comes in from beyond the slab's end
                    for cone in range(cones):
                        lanes.store(
                            lines, (starts[step, cone] & -lanes.WIDTH) + nodes, ZERO * lanes.load(terma, 0)
                        )


@kernel
def _sweep(
    terma: np.ndarray,
    density: np.ndarray,
    dose: np.ndarray,
    columns: int,
    backwards: bool,
    shifts: np.ndarray,
    group_starts: np.ndarray,
    amplitudes: np.ndarray,
    decays: np.ndarray,
    part: int,
    parts: int,
) -> None:
    """This `part`'s share of the terms. A group's cones share the costly coefficients."""
    nodes, task = terma.shape[1], 0
    for group in range(len(amplitudes)):
        first, count = group_starts[group], group_starts[group + 1] - group_starts[group]
        starts, length, lag = _line_starts(shifts, first, count, columns, nodes)
        room = np.empty(length + lanes.WIDTH, float32)
        lines = room[-np.int64(room.ctypes.data // room.itemsize) % lanes.WIDTH :]
        for term in range(amplitudes.shape[1]):
            amplitude = amplitudes[group, term]
            task += amplitude != 0
            if amplitude == 0 or task % parts != part:
                continue
            lines[:] = 0
            _sweep_term(terma, density, dose, backwards, lines, starts, lag, amplitude, decays[group, term])
