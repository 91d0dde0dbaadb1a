"""A batch on one thread of the CPU. Photons go one by one, and electrons many at a time in vector lanes."""

import numpy as np
from numpy import float32, uint32

from tps_cli.core.jit import bare_kernel, inline
from tps_cli.engines.monte_carlo import electrons as moves
from tps_cli.engines.monte_carlo import tables
from tps_cli.engines.monte_carlo.electrons import COLLIDING, FLYING, Aim, Rungs
from tps_cli.engines.monte_carlo.histories import ELECTRON_STACK, PHOTON_STACK, Emitter, begin_history, box_of
from tps_cli.engines.monte_carlo.particles import (
    DENSITY,
    ENERGY,
    ONE,
    PARTICLE_FIELDS,
    ZERO,
    Box,
    Particle,
    bits_of,
    deposit,
    packed,
    particle_at,
)
from tps_cli.engines.monte_carlo.photons import follow_photon
from tps_cli.engines.monte_carlo.problem import Problem

# The lanes' fields lie at fixed distances in one array, so the compiler can see that they do not overlap.
_LANES = 128
_FIELDS = tuple(uint32(field * _LANES) for field in range(20))
_VOXEL, _X, _Y, _Z, _U, _V, _W, _ENERGY, _WEIGHT, _KEY = _FIELDS[:10]
_END, _ROW, _STOPPING, _SPREAD, _CHANCE, _LOST, _LOST_IN, _STATE, _CELL, _EVENTFUL = _FIELDS[10:]


def run_batch(problem: Problem, histories: int, key: int) -> np.ndarray:
    """The energy left in each cell."""
    cells = np.zeros((problem.cells.size, 2), float32)
    cells[:, DENSITY] = problem.cells
    stacks = [np.empty((rows, PARTICLE_FIELDS), float32) for rows in (ELECTRON_STACK + _LANES, PHOTON_STACK)]
    lanes = np.zeros(len(_FIELDS) * _LANES, float32)
    _run(histories, uint32(key), problem.source, cells, *problem.physics, stacks[0], stacks[1], lanes)
    return cells[:, ENERGY]


@bare_kernel
def _run(
    histories: int,
    key: uint32,
    source: Emitter,
    cells: np.ndarray,
    counts: np.ndarray,
    per_cm: np.ndarray,
    rungs: np.ndarray,
    photon_table: np.ndarray,
    electron_table: np.ndarray,
    electrons: np.ndarray,
    photons: np.ndarray,
    lanes: np.ndarray,
) -> None:
    box, ladder = box_of(counts, per_cm), (rungs[0], rungs[1])
    history = waiting = waiting_photons = 0
    while True:
        if waiting < _LANES and waiting_photons:
            photon, stacked = particle_at(photons, waiting_photons - 1), (waiting, waiting_photons - 1)
            waiting, waiting_photons = follow_photon(
                photon, cells, photon_table, box, ladder[1] * ladder[1], electrons, photons, stacked
            )
        elif waiting < _LANES and history < histories:
            waiting_photons = begin_history(history, histories, key, source, cells, counts, box, photons)
            history += 1
        else:
            idle, (waiting, waiting_photons) = _serve(
                lanes, cells, electron_table, ladder, electrons, photons, (waiting, waiting_photons)
            )
            if idle == _LANES and not waiting_photons:
                return
            _advance(lanes, box, ladder)


@inline
def _serve(
    lanes: np.ndarray,
    cells: np.ndarray,
    table: np.ndarray,
    ladder: Rungs,
    electrons: np.ndarray,
    photons: np.ndarray,
    counts: tuple[int, int],
) -> tuple[int, tuple[int, int]]:
    """What vectors cannot do: deposit, collide, refill the lanes and look up. Counts the idle lanes.

    The first loop has no branch, so that its many fetches from memory overlap.
    """
    idle, eventful = 0, uint32(0)
    for n in range(_LANES):
        lane = uint32(n)
        deposit(cells, bits_of(lanes[_LOST_IN + lane]), lanes[_LOST + lane])
        lanes[_CELL + lane] = cells[bits_of(lanes[_VOXEL + lane]), DENSITY]
    for n in range(_LANES):
        lane = uint32(n)
        lanes[_EVENTFUL + eventful] = packed(lane)
        eventful += uint32((bits_of(lanes[_STATE + lane]) != FLYING) | (lanes[_CELL + lane] <= ZERO))
    for n in range(eventful):
        lane = bits_of(lanes[_EVENTFUL + uint32(n)])
        cell = lanes[_CELL + lane]
        if (bits_of(lanes[_STATE + lane]) == COLLIDING) & (cell > ZERO):
            share = table[moves.row_in(cell, bits_of(lanes[_ROW + lane])), tables.RADIATIVE_SHARE]
            electron, counts = moves.collide(
                _load(lanes, lane), share, ladder[1] * ladder[1], electrons, photons, counts
            )
            target = moves.aim(np.sqrt(electron[3]), ONE, ladder)
        elif counts[0]:
            counts = counts[0] - 1, counts[1]
            electron = particle_at(electrons, counts[0])
            lanes[_CELL + lane], target = cells[electron[0], DENSITY], moves.started(electron, ladder)
        else:  # with no energy it stops again at once, in the rim
            electron = uint32(0), (ZERO, ZERO, ZERO), (ZERO, ZERO, ONE), ZERO, ZERO, uint32(0)
            lanes[_CELL + lane], target, idle = ONE, (ZERO, uint32(0)), idle + 1
        _store(lanes, lane, electron, target)
    for n in range(_LANES):
        lane = uint32(n)
        row = moves.row_in(lanes[_CELL + lane], bits_of(lanes[_ROW + lane]))
        stopping, spread, chance = moves.step_data(table, row)
        lanes[_STOPPING + lane], lanes[_SPREAD + lane], lanes[_CHANCE + lane] = stopping, spread, chance
    return idle, counts


@inline
def _advance(lanes: np.ndarray, box: Box, ladder: Rungs) -> None:
    for n in range(_LANES):
        lane = uint32(n)
        electron, target = _load(lanes, lane), (lanes[_END + lane], bits_of(lanes[_ROW + lane]))
        stopping = lanes[_CELL + lane] * lanes[_STOPPING + lane]
        spread, chance = lanes[_SPREAD + lane], lanes[_CHANCE + lane]
        lanes[_LOST_IN + lane] = lanes[_VOXEL + lane]
        electron, target, lost, state = moves.advance(electron, target, stopping, spread, chance, box, ladder)
        _store(lanes, lane, electron, target)
        lanes[_LOST + lane], lanes[_STATE + lane] = lost, packed(state)


@inline
def _load(lanes: np.ndarray, lane: uint32) -> Particle:
    place = lanes[_X + lane], lanes[_Y + lane], lanes[_Z + lane]
    direction = lanes[_U + lane], lanes[_V + lane], lanes[_W + lane]
    energy, weight = lanes[_ENERGY + lane], lanes[_WEIGHT + lane]
    return bits_of(lanes[_VOXEL + lane]), place, direction, energy, weight, bits_of(lanes[_KEY + lane])


@inline
def _store(lanes: np.ndarray, lane: uint32, electron: Particle, target: Aim) -> None:
    voxel, place, direction, lanes[_ENERGY + lane], lanes[_WEIGHT + lane], key = electron
    lanes[_X + lane], lanes[_Y + lane], lanes[_Z + lane] = place
    lanes[_U + lane], lanes[_V + lane], lanes[_W + lane] = direction
    lanes[_VOXEL + lane], lanes[_KEY + lane] = packed(voxel), packed(key)
    lanes[_END + lane], lanes[_ROW + lane] = target[0], packed(target[1])
