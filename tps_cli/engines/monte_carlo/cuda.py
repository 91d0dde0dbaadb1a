"""Batches on an NVIDIA GPU, or on Numba's simulator of one. Each thread follows whole histories.

They are the CPU's very histories, so the two doses differ only where rounding has changed a particle's fate.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, uint32

from tps_cli.core.jit import inline
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import (
    Floats1,
    Floats2,
    Floats3,
    Int,
    Ints1,
    Ints2,
    Items,
    atomic_add,
    device_kernel,
)
from tps_cli.engines.convolution.cuda.stream import launch, to_host
from tps_cli.engines.convolution.devices import is_simulated
from tps_cli.engines.monte_carlo import electrons as moves
from tps_cli.engines.monte_carlo import tables
from tps_cli.engines.monte_carlo.electrons import COLLIDING, STOPPED, Rungs
from tps_cli.engines.monte_carlo.histories import ELECTRON_STACK, PHOTON_STACK, begin_history, box_of
from tps_cli.engines.monte_carlo.particles import (
    DENSITY,
    ENERGY,
    ONE,
    PARTICLE_FIELDS,
    ZERO,
    Box,
    deposit,
    particle_at,
)
from tps_cli.engines.monte_carlo.photons import follow_photon
from tps_cli.engines.monte_carlo.problem import Problem

_MOST_THREADS, _SIMULATED_THREADS = 65_536, 2
_STACKS_SHARE = 1 / 4  # of the budget
_THREAD_BYTES = memory.FLOAT_BYTES * PARTICLE_FIELDS * (ELECTRON_STACK + PHOTON_STACK)  # for its stacks

if not is_simulated():
    from numba.cuda.extending import overload

    @overload(deposit, jit_options={"forceinline": True}, strict=False)
    def _deposit_on_gpu(*_: Any) -> Any:
        return lambda cells, voxel, energy: atomic_add(cells, (voxel, ENERGY), energy)


class Batches:
    """Keeps the beams' arrays and the threads' stacks on the device between batches."""

    def __init__(self) -> None:
        threads = int(min(_STACKS_SHARE * memory.budget_bytes() // _THREAD_BYTES, _MOST_THREADS))
        if not threads:
            raise memory.too_little("Monte Carlo")
        self._threads = _SIMULATED_THREADS if is_simulated() else threads
        rows = ELECTRON_STACK, PHOTON_STACK
        self._stacks = [memory.allocate((self._threads, count, PARTICLE_FIELDS)) for count in rows]
        self._uploaded: dict[int, tuple[np.ndarray, Any]] = {}

    def run_batch(self, problem: Problem, histories: int, key: int) -> np.ndarray:
        """The energy left in each cell."""
        size = problem.cells.size
        if 4 * memory.FLOAT_BYTES * size > (1 - _STACKS_SHARE) * memory.budget_bytes():
            raise memory.too_little(f"Monte Carlo in {size:,} voxels")
        cells, energy = memory.allocate((size, 2)), memory.allocate((size,))
        launch(_clear, size, self._kept(problem.cells), cells)
        arrays = map(self._kept, (*problem.source, *problem.physics))
        launch(_follow, self._threads, histories, key, *arrays, cells, *self._stacks)
        launch(_collect, size, cells, energy)
        return to_host(energy)

    def _kept(self, values: np.ndarray) -> Any:
        if id(values) not in self._uploaded:
            self._uploaded[id(values)] = values, memory.upload(values)
        return self._uploaded[id(values)][1]


@device_kernel
def _clear(items: Items, density: Floats1, cells: Floats2) -> None:
    for cell in range(*items):
        cells[cell, DENSITY], cells[cell, ENERGY] = density[cell], ZERO


@device_kernel
def _collect(items: Items, cells: Floats2, energy: Floats1) -> None:
    for cell in range(*items):
        energy[cell] = cells[cell, ENERGY]


@device_kernel
def _follow(
    items: Items,
    histories: Int,
    key: Int,
    cumulative: Ints1,
    energy_scale: Floats1,
    maps: Ints2,
    frames: Floats3,
    energies_mev: Floats1,
    contamination: Floats2,
    counts: Ints1,
    per_cm: Floats1,
    rungs: Floats1,
    photon_table: Floats3,
    electron_table: Floats2,
    cells: Floats2,
    electron_stacks: Floats3,
    photon_stacks: Floats3,
) -> None:
    source = cumulative, energy_scale, maps, frames, energies_mev, contamination
    box, ladder = box_of(counts, per_cm), (rungs[0], rungs[1])
    for thread in range(*items):
        electrons, photons = electron_stacks[thread], photon_stacks[thread]
        for history in range(thread, histories, electron_stacks.shape[0]):
            waiting = 0, begin_history(history, histories, uint32(key), source, cells, counts, box, photons)
            while waiting[1]:
                photon, waiting = particle_at(photons, waiting[1] - 1), (0, waiting[1] - 1)
                waiting = follow_photon(
                    photon, cells, photon_table, box, ladder[1] * ladder[1], electrons, photons, waiting
                )
                while waiting[0]:
                    waiting = _follow_electron(
                        cells, electron_table, box, ladder, electrons, photons, waiting
                    )


@inline
def _follow_electron(
    cells: np.ndarray,
    table: np.ndarray,
    box: Box,
    ladder: Rungs,
    electrons: np.ndarray,
    photons: np.ndarray,
    waiting: tuple[int, int],
) -> tuple[int, int]:
    """The one on top of the stack, to its end. Returns the stacks' counts."""
    electron, waiting = particle_at(electrons, waiting[0] - 1), (waiting[0] - 1, waiting[1])
    target, state = moves.started(electron, ladder), moves.FLYING
    while state != STOPPED and cells[electron[0], DENSITY] > ZERO:
        voxel, cell = electron[0], cells[electron[0], DENSITY]
        if state == COLLIDING:
            share = table[moves.row_in(cell, target[1]), tables.RADIATIVE_SHARE]
            electron, waiting = moves.collide(
                electron, share, ladder[1] * ladder[1], electrons, photons, waiting
            )
            target = moves.aim(float32(math.sqrt(electron[3])), ONE, ladder)
        stopping, spread, chance = moves.step_data(table, moves.row_in(cell, target[1]))
        electron, target, lost, state = moves.advance(
            electron, target, cell * stopping, spread, chance, box, ladder
        )
        deposit(cells, voxel, lost)
    return waiting
