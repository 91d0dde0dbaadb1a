"""Collapsed cone by the exponential recursion, with a thread for each line of each cone.

Lines move by whole nodes, so none needs another, and one launch takes a whole sweep. The matrix is first
laid out as flat slabs across the sweep's axis, in which neighbouring lines meet neighbouring nodes.
"""

import math

import numpy as np
from numpy import float32

from tps_cli.core.jit import inline
from tps_cli.engines.convolution.cone_lines import ACROSS_X, ACROSS_Y, ALONG, Sweep
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import (
    Flag,
    Floats1,
    Floats2,
    Floats3,
    Int,
    Ints2,
    Items,
    atomic_add,
    device_kernel,
    launch,
    node_of,
)
from tps_cli.engines.convolution.cuda.nodes import release
from tps_cli.engines.convolution.formulas import ZERO, cross_cell, guarded
from tps_cli.engines.convolution.matrix import FanGrid, Matrix

_TERMS = 4  # that a thread carries in its registers
_ARRAYS = 6  # of a piece: terma, density and dose, as they lie and as slabs


def superpose(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray, sweeps: list[Sweep]) -> np.ndarray:
    return recurse(release(matrix, fluence, terma_gy), matrix.density, matrix.fan, sweeps)


def recurse(terma: np.ndarray, density: np.ndarray, fan: FanGrid, sweeps: list[Sweep]) -> np.ndarray:
    if memory.on_host(terma) and memory.nodes_fit(terma.shape):
        return memory.to_host(
            recurse(memory.upload(terma, float32), memory.upload(density, float32), fan, sweeps)
        )
    dose = np.zeros(terma.shape, float32) if memory.on_host(terma) else _zeros(terma.shape)
    for sweep in sweeps:
        _Crossing(terma, density, fan, sweep).add_to(dose)
    return dose


def _zeros(shape: tuple[int, ...]) -> np.ndarray:
    values = memory.empty(shape)
    launch(_clear, values.size, values)
    return values


class _Crossing:
    """One sweep. Where its slabs do not all fit, the lines' energy waits on the device between pieces."""

    def __init__(self, terma: np.ndarray, density: np.ndarray, fan: FanGrid, sweep: Sweep) -> None:
        self._terma, self._density, self._axis, self._backwards = terma, density, sweep.axis, sweep.backwards
        shape = [terma.shape[0], terma.shape[1] + 2, terma.shape[2] + 2]  # with the ring of guards
        self._slabs = shape.pop(sweep.axis)
        self._rows, self._columns = shape
        widening = fan.distances_cm / fan.first_cm
        self._widening = np.ones(terma.shape[0]) if sweep.axis == ALONG else widening
        self._offsets, self._amplitudes, self._decays = _cones(sweep, self._columns)

    def add_to(self, dose: np.ndarray) -> None:
        nodes, room_bytes = self._rows * self._columns, memory.piece_bytes() / 2
        lines = nodes + int(np.ptp(self._offsets, axis=1).max())
        pieces, batches = [slice(0, self._slabs)], [slice(0, len(self._offsets))]
        if memory.on_host(dose):
            pieces = memory.pieces(self._slabs, _ARRAYS * memory.FLOAT_BYTES * nodes, room_bytes)
        if split := len(pieces) > 1:
            batches = memory.pieces(len(self._offsets), _TERMS * memory.FLOAT_BYTES * lines, room_bytes)
        for cones in batches:
            waiting = memory.empty((_TERMS, cones.stop - cones.start, lines) if split else (1, 1, 1))
            for slabs in reversed(pieces) if self._backwards else pieces:
                self._cross(slabs, cones, lines, waiting, dose)
            del waiting

    def _cross(self, slabs: slice, cones: slice, lines: int, waiting: np.ndarray, dose: np.ndarray) -> None:
        first, box = 0, tuple(slice(None) for _ in range(3))  # the nodes that make these slabs
        if memory.on_host(dose):
            ends = np.array([slabs.start, slabs.stop - 1]) - (self._axis != ALONG)
            first, last = np.clip(ends, 0, dose.shape[self._axis] - 1).tolist()
            box = (*box[: self._axis], slice(first, last + 1), *box[self._axis + 1 :])
        terma, density, target = (
            memory.upload(values[box], float32) if memory.on_host(values) else values
            for values in (self._terma, self._density, dose)
        )
        count = slabs.stop - slabs.start
        laid = [memory.empty((count, self._rows * self._columns)) for _ in range(3)]
        where = self._axis, slabs.start, first, self._rows, self._columns
        launch(_lay_slabs, laid[0].size, terma, density, self._widening, *where, self._slabs, *laid)

        done = self._slabs - slabs.stop if self._backwards else slabs.start
        offsets = self._offsets[cones]
        offsets = offsets[:, done : done + count] - offsets.max(axis=1, keepdims=True)
        terms, ends = (self._amplitudes[cones], self._decays[cones]), (done > 0, done + count < self._slabs)
        launch(
            _sweep_lines, len(offsets) * lines, *laid, self._backwards, offsets, *terms, lines, *ends, waiting
        )

        launch(_add_slabs, target.size, laid[2], self._axis, slabs.start, first, self._columns, target)
        if memory.on_host(dose):
            dose[box] = memory.to_host(target)


def _cones(sweep: Sweep, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets [cone, slab], amplitudes and decays [cone, term]. A cone of more terms counts as several."""
    group = np.repeat(np.arange(len(sweep.amplitudes)), np.diff(sweep.group_starts))
    parts = math.ceil(sweep.amplitudes.shape[1] / _TERMS)
    amplitudes, decays = (
        np.pad(terms, ((0, 0), (0, parts * _TERMS - terms.shape[1]))).reshape(-1, _TERMS)
        for terms in (sweep.amplitudes[group], sweep.decays[group])
    )
    offsets, used = (
        (sweep.shifts[..., 0] * columns + sweep.shifts[..., 1]).repeat(parts, 0),
        amplitudes.any(axis=1),
    )
    return offsets[used], amplitudes[used], decays[used]


@device_kernel
def _clear(items: Items, values: Floats3) -> None:
    for node in range(*items):
        values[node_of(node, values.shape)] = ZERO


@device_kernel
def _lay_slabs(
    items: Items,
    terma: Floats3,
    density: Floats3,
    widening: Floats1,
    axis: Int,
    first_slab: Int,
    first_node: Int,
    rows: Int,
    columns: Int,
    slabs: Int,
    new_terma: Floats2,
    new_density: Floats2,
    dose: Floats2,
) -> None:
    """Along `axis`, the slabs start at `first_slab` of `slabs`, and `terma` and `density` at `first_node`."""
    for item in range(*items):
        own, row, column = node_of(item, (0, rows, columns))
        slab, node = first_slab + own, row * columns + column
        if axis == ALONG:
            k, j, i = slab - first_node, row - 1, column - 1
            in_ring = row == 0 or row == rows - 1
        else:
            across, aside = slab - 1 - first_node, column - 1
            k, j, i = (row, across, aside) if axis == ACROSS_Y else (row, aside, across)
            in_ring = slab == 0 or slab == slabs - 1
        j, i = min(max(j, 0), terma.shape[1] - 1), min(max(i, 0), terma.shape[2] - 1)
        released, rho = guarded(
            terma[k, j, i], density[k, j, i], in_ring or column == 0 or column == columns - 1
        )
        new_terma[own, node], new_density[own, node], dose[own, node] = released, rho * widening[k], ZERO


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


@device_kernel
def _sweep_lines(
    items: Items,
    terma: Floats2,
    density: Floats2,
    dose: Floats2,
    backwards: Flag,
    offsets: Ints2,
    amplitudes: Floats2,
    decays: Floats2,
    lines: Int,
    resume: Flag,
    pause: Flag,
    waiting: Floats3,
) -> None:
    slabs, nodes = terma.shape
    for item in range(*items):
        cone, line = item // lines, item % lines
        amplitude, decay = _terms(amplitudes, cone), _terms(decays, cone)
        a = b = c = d = ZERO
        if resume:
            a, b = waiting[0, cone, line], waiting[1, cone, line]
            c, d = waiting[2, cone, line], waiting[3, cone, line]
        for step in range(slabs):
            slab, node = slabs - 1 - step if backwards else step, line + offsets[cone, step]
            if 0 <= node < nodes:
                rho, released = density[slab, node], terma[slab, node]
                a, given = _carry(a, amplitude[0], decay[0] * rho, released, ZERO)
                b, given = _carry(b, amplitude[1], decay[1] * rho, released, given)
                c, given = _carry(c, amplitude[2], decay[2] * rho, released, given)
                d, given = _carry(d, amplitude[3], decay[3] * rho, released, given)
                atomic_add(dose, slab, node, given)
        if pause:
            waiting[0, cone, line], waiting[1, cone, line] = a, b
            waiting[2, cone, line], waiting[3, cone, line] = c, d


@device_kernel
def _add_slabs(
    items: Items, slabs: Floats2, axis: Int, first_slab: Int, first_node: Int, columns: Int, dose: Floats3
) -> None:
    for node in range(*items):
        k, j, i = node_of(node, dose.shape)
        if axis == ALONG:
            slab, row, column = k, j + 1, i + 1
        else:
            slab, row, column = (i + 1, k, j + 1) if axis == ACROSS_X else (j + 1, k, i + 1)
        slab += first_node - first_slab
        if 0 <= slab < slabs.shape[0]:
            dose[k, j, i] += slabs[slab, row * columns + column]
