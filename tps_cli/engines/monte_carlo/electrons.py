"""Electrons and positrons: condensed histories with explicit knock-ons and bremsstrahlung.

An electron flies straight, losing energy, to the next rung of the `Ladder` and turns there. Every voxel's
face is met exactly and the rungs are energies, not lengths, so a change of density only stretches a track:
Fano's theorem holds at any step size.
"""

import math

import numpy as np
from numpy import float32, int32, uint32

from tps_cli.core.jit import inline
from tps_cli.engines.monte_carlo import tables
from tps_cli.engines.monte_carlo.particles import (
    HALF,
    ONE,
    TWO,
    ZERO,
    Box,
    Particle,
    Vector,
    deflected,
    material_of,
    next_bits,
    push,
    rotated,
    share_of,
    to_face_cm,
    uniform,
)
from tps_cli.engines.monte_carlo.photons import push_photon

FLYING, STOPPED, COLLIDING = uint32(0), uint32(1), uint32(2)
_ROWS_PER_ROOT, _ROWS = float32(tables.ELECTRON_ROWS_PER_ROOT), uint32(tables.ELECTRON_ROWS)
_REST_MEV = float32(tables.ELECTRON_MEV)
_SOFTEST_KNOCK_ON, _LOG_SOFTEST = float32(tables.SOFTEST_KNOCK_ON), float32(math.log(tables.SOFTEST_RADIATED))
_PER_16_BITS = float32(2.0**-16)

Rungs = tuple[float32, float32]  # a `Ladder`
Aim = tuple[float32, uint32]  # the root of the energy at which the step ends, and the step's row in the table


@inline
def aim(root: float32, share: float32, ladder: Rungs) -> Aim:
    """For a step that is a share of a rung. From near the ladder's foot it is the last."""
    rung, foot = ladder
    end = root - share * rung
    start = root if end < foot else end + rung
    return ZERO if end < foot else end, uint32(int32(start * _ROWS_PER_ROOT))


@inline
def started(electron: Particle, ladder: Rungs) -> Aim:
    """The first step is a random share of a rung, so that no energy is more likely to see a turn."""
    return aim(float32(math.sqrt(electron[3])), share_of(electron[5]), ladder)


@inline
def row_in(cell: float32, row: uint32) -> uint32:
    return uint32(material_of(cell) * _ROWS + row)


@inline
def step_data(table: np.ndarray, row: uint32) -> tuple[float32, float32, float32]:
    return table[row, tables.STOPPING], table[row, tables.SPREAD], table[row, tables.COLLISION_CHANCE]


@inline
def turned(direction: Vector, spread: float32, bits: uint32) -> Vector:
    """The half angle's tangent has a near-Gaussian core and a long tail, as in Molière's distribution."""
    polar = (float32(int32(bits >> uint32(16))) + HALF) * _PER_16_BITS
    tangent2 = spread * max(ONE / float32(math.sqrt(polar)) - ONE, ZERO)
    scale, azimuth = ONE / (ONE + tangent2), float32(int32(bits & uint32(0xFFFF))) * _PER_16_BITS
    return rotated(direction, (ONE - tangent2) * scale, TWO * float32(math.sqrt(tangent2)) * scale, azimuth)


@inline
def advance(
    electron: Particle,
    target: Aim,
    stopping: float32,
    spread: float32,
    chance: float32,
    box: Box,
    ladder: Rungs,
) -> tuple[Particle, Aim, float32, uint32]:
    """Go to the voxel's face or to the step's end: the electron, its aim, the energy left behind, its state.

    It works out both and chooses between them, so that a CPU can move many electrons with one instruction.
    """
    voxel, (x, y, z), (u, v, w), energy, weight, key = electron
    (per_x, per_y, per_z), y_stride, z_stride = box
    x_cm, y_cm, z_cm = to_face_cm(x, u * per_x), to_face_cm(y, v * per_y), to_face_cm(z, w * per_z)
    end, row = target
    spare, face_cm = max(energy - end * end, ZERO), min(x_cm, min(y_cm, z_cm))
    ends = stopping * face_cm >= spare
    lost, way_cm = min(spare, stopping * face_cm), min(spare / stopping, face_cm)

    by_x = (not ends) & (x_cm <= y_cm) & (x_cm <= z_cm)
    by_y = (not ends) & (not by_x) & (y_cm <= z_cm)
    by_z = (not ends) & (not by_x) & (not by_y)
    x, x_move = _moved(x, u * per_x, way_cm, by_x, int32(1))
    y, y_move = _moved(y, v * per_y, way_cm, by_y, y_stride)
    z, z_move = _moved(z, w * per_z, way_cm, by_z, z_stride)

    bits, key = next_bits(key)
    luck, key = uniform(key)
    new_u, new_v, new_w = turned((u, v, w), spread, bits)
    direction = new_u if ends else u, new_v if ends else v, new_w if ends else w
    next_end, next_row = aim(end, ONE, ladder)
    state = STOPPED if end == ZERO else COLLIDING if luck < chance else FLYING
    electron = (
        uint32(voxel + uint32(x_move + y_move + z_move)),
        (x, y, z),
        direction,
        energy - lost,
        weight,
        key,
    )
    target = next_end if ends else end, next_row if ends else row
    return electron, target, weight * lost, state if ends else FLYING


@inline
def _moved(
    place: float32, rate: float32, way_cm: float32, crosses: bool | np.bool_, stride: int32
) -> tuple[float32, int32]:
    entry, move = (ONE, int32(-stride)) if rate < ZERO else (ZERO, stride)
    return entry if crosses else place + rate * way_cm, move if crosses else int32(0)


@inline
def collide(
    electron: Particle,
    radiative_share: float32,
    slowest_mev: float32,
    electrons: np.ndarray,
    photons: np.ndarray,
    counts: tuple[int, int],
) -> tuple[Particle, tuple[int, int]]:
    """Stack a photon or a knock-on electron. The electron's own recoil is part of its turns."""
    voxel, place, direction, energy, weight, key = electron
    waiting, waiting_photons = counts
    own_key, key = next_bits(key)
    luck, key = uniform(key)
    given = ZERO
    if luck < radiative_share:
        share, key = _radiated_share(key)
        given = share * energy
        waiting_photons = push_photon(
            photons, waiting_photons, (voxel, place, direction, given, weight, own_key)
        )
    elif energy > TWO * slowest_mev and waiting < electrons.shape[0]:
        share, key = _knock_on_share(energy, slowest_mev, key)
        azimuth, key = uniform(key)
        given = share * energy
        cosine = float32(math.sqrt(share * (energy + TWO * _REST_MEV) / (given + TWO * _REST_MEV)))
        knocked = voxel, place, deflected(direction, cosine, azimuth), given, weight, own_key
        waiting = push(electrons, waiting, knocked)
    return (voxel, place, direction, energy - given, weight, key), (waiting, waiting_photons)


@inline
def _radiated_share(key: uint32) -> tuple[float32, uint32]:
    while True:
        draw, key = uniform(key)
        luck, key = uniform(key)
        share = float32(math.exp(draw * _LOG_SOFTEST))
        if luck > share:
            return share, key


@inline
def _knock_on_share(energy: float32, slowest_mev: float32, key: uint32) -> tuple[float32, uint32]:
    """Møller's cross section, by rejection from 1 / share²."""
    least, slowness = max(slowest_mev / energy, _SOFTEST_KNOCK_ON), _REST_MEV / (energy + _REST_MEV)
    c1, c2 = (ONE - slowness) * (ONE - slowness), slowness * (TWO - slowness)
    while True:
        draw, key = uniform(key)
        luck, key = uniform(key)
        share = least / (ONE - draw * (ONE - TWO * least))
        ratio = share / (ONE - share)
        if luck * (ONE + float32(1.25) * c1) < ONE + c1 * share * share + ratio * (ratio - c2):
            return share, key
