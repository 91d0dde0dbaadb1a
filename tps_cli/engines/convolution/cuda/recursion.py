"""Collapsed cone by the exponential recursion, with a thread for each line of each cone.

Lines move by whole nodes, so none needs another, and one launch takes all sweeps. They number the nodes as
the CPU does: in flat slabs across their sweep's axis, within a ring of guards.
"""

import math

import numpy as np
from numpy import float32

from tps_cli.core.jit import inline
from tps_cli.engines.convolution import cpu
from tps_cli.engines.convolution.cone_lines import ACROSS_Y, ALONG, Sweep
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import (
    Floats1,
    Floats2,
    Floats3,
    Int,
    Ints2,
    Items,
    atomic_add,
    device_kernel,
    node_of,
)
from tps_cli.engines.convolution.cuda.stream import alone, beside, empty, launch
from tps_cli.engines.convolution.formulas import ONE, ZERO, at_depth, cross_cell, guarded
from tps_cli.engines.convolution.matrix import Matrix

_TERMS = 4  # that a thread carries in its registers
_AXIS, _BACKWARDS, _SLABS, _ROWS, _COLUMNS, _LINES, _OFFSETS = range(7)  # a cone's entries; the last goes on


@alone
def superpose(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray, sweeps: list[Sweep]) -> np.ndarray:
    fan = matrix.fan
    if not memory.nodes_fit(fan.shape):
        return cpu.superpose(matrix, fluence, terma_gy, sweeps)
    terma, dose = empty(fan.shape), empty(fan.shape)
    launch(_release, terma.size, matrix.depth_cm, fluence, terma_gy, terma, dose)
    cones, amplitudes, decays = map(np.vstack, zip(*(_cones(one, fan.shape) for one in sweeps), strict=True))
    lines, tables = cones[:, _LINES].max(), (fan.distances_cm / fan.first_cm, cones, amplitudes, decays)
    launch(_sweep_lines, len(cones) * lines, terma, matrix.density, *tables, lines, dose)
    return beside(matrix.depth_cm, dose)


def _cones(sweep: Sweep, shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Entries, amplitudes and decays [cone, ...]. A cone of more terms counts as several."""
    sides = [shape[0], shape[1] + 2, shape[2] + 2]
    longest, slabs = max(sides), sides.pop(sweep.axis)
    offsets = sweep.shifts[..., 0] * sides[1] + sweep.shifts[..., 1]
    entries = np.zeros((len(offsets), _OFFSETS + longest), np.int32)
    entries[:, :_LINES] = sweep.axis, sweep.backwards, slabs, *sides
    entries[:, _LINES] = math.prod(sides) + np.ptp(offsets, axis=1)
    entries[:, _OFFSETS : _OFFSETS + slabs] = offsets - offsets.max(axis=1, keepdims=True)
    group = np.repeat(np.arange(len(sweep.amplitudes)), np.diff(sweep.group_starts))
    parts = math.ceil(sweep.amplitudes.shape[1] / _TERMS)
    terms = np.zeros((2, group.size, parts * _TERMS), float32)
    terms[..., : sweep.amplitudes.shape[1]] = sweep.amplitudes[group], sweep.decays[group]
    amplitudes, decays = terms.reshape(2, -1, _TERMS)
    used = amplitudes.any(axis=1)
    return entries.repeat(parts, 0)[used], amplitudes[used], decays[used]


@device_kernel
def _release(
    items: Items, depth_cm: Floats3, fluence: Floats2, table: Floats1, terma: Floats3, dose: Floats3
) -> None:
    for node in range(*items):
        k, j, i = node_of(node, terma.shape)
        terma[k, j, i], dose[k, j, i] = fluence[j, i] * at_depth(table, depth_cm[k, j, i]), ZERO


@inline
def _carry(
    line: float32, amplitude: float32, u: float32, terma: float32, dose: float32
) -> tuple[float32, float32]:
    """One term's energy after a cell, and `dose` with what it leaves there."""
    if amplitude == ZERO:
        return line, dose
    kept, gained, absorbed, local = cross_cell(u, terma)
    return kept * line + gained, dose + amplitude * (absorbed * line + local)


@inline
def _terms(table: np.ndarray, cone: int) -> tuple[float32, float32, float32, float32]:
    return table[cone, 0], table[cone, 1], table[cone, 2], table[cone, 3]


@inline
def _in_matrix(axis: int, slab: int, row: int, column: int) -> tuple[int, int, int]:
    """A guard lies one beyond the matrix's rows or columns."""
    if axis == ALONG:
        return slab, row - 1, column - 1
    return (row, slab - 1, column - 1) if axis == ACROSS_Y else (row, column - 1, slab - 1)


@device_kernel
def _sweep_lines(
    items: Items,
    terma: Floats3,
    density: Floats3,
    widening: Floats1,
    cones: Ints2,
    amplitudes: Floats2,
    decays: Floats2,
    lines: Int,
    dose: Floats3,
) -> None:
    for item in range(*items):
        cone, line = item // lines, item % lines
        axis, slabs = cones[cone, _AXIS], cones[cone, _SLABS]
        rows, columns = cones[cone, _ROWS], cones[cone, _COLUMNS]
        amplitude, decay = _terms(amplitudes, cone), _terms(decays, cone)
        a = b = c = d = ZERO
        for step in range(slabs if line < cones[cone, _LINES] else 0):
            node = line + cones[cone, _OFFSETS + step]
            if 0 <= node < rows * columns:
                _, row, column = node_of(node, (1, rows, columns))
                k, y, x = _in_matrix(axis, slabs - 1 - step if cones[cone, _BACKWARDS] else step, row, column)
                j, i = min(max(y, 0), dose.shape[1] - 1), min(max(x, 0), dose.shape[2] - 1)
                in_ring = j != y or i != x
                released, rho = guarded(terma[k, j, i], density[k, j, i], in_ring)
                rho *= ONE if axis == ALONG else widening[k]
                a, given = _carry(a, amplitude[0], decay[0] * rho, released, ZERO)
                b, given = _carry(b, amplitude[1], decay[1] * rho, released, given)
                c, given = _carry(c, amplitude[2], decay[2] * rho, released, given)
                d, given = _carry(d, amplitude[3], decay[3] * rho, released, given)
                if not in_ring:
                    atomic_add(dose, (k, j, i), given)
