"""Photons. Each one stands for many, and is followed along its whole ray instead of to one collision.

Along the ray it sets electrons going at even steps of the energy released, and scatters once, at a place
drawn as for a single photon. Electrons too slow to leave a voxel give their kerma on the spot.
"""

import math

import numpy as np
from numpy import float32, int32, uint32

from tps_cli.core.jit import inline
from tps_cli.engines.monte_carlo import tables
from tps_cli.engines.monte_carlo.particles import (
    DENSITY,
    HALF,
    ONE,
    TINY,
    TWO,
    ZERO,
    Box,
    Particle,
    Vector,
    bits_of,
    deflected,
    deposit,
    material_of,
    next_bits,
    packed,
    push,
    to_face_cm,
    uniform,
)

# Weights count electrons. These three change the noise for a given time, and never the mean dose.
PRIMARY_MEV = float32(200)  # weight x energy of a photon from the source
_SCATTERED_MEV = float32(300)  # and at least of any other, by Russian roulette
_SLOW_MEV = float32(0.8)  # slower electrons are fewer and heavier
_FADED = float32(0.1)  # of a ray's energy, below which it plays Russian roulette too

_REST_MEV, _LOWEST_MEV = float32(tables.ELECTRON_MEV), float32(tables.LOWEST_MEV)
_ROWS_PER_LOG, _LAST_ROW = float32(tables.PHOTON_ROWS_PER_LOG), float32(tables.PHOTON_ROWS - 1)

Faces = tuple[float32, float32, float32]  # the way from a ray's start to the next face along each axis
Ray = tuple[Vector, tuple[int32, int32, int32]]  # per axis, the cm between faces and the change of cell


@inline
def ray_of(place: Vector, direction: Vector, box: Box) -> tuple[Ray, Faces]:
    (per_x, per_y, per_z), y_stride, z_stride = box
    x_cm, x_apart, x_move = _axis(place[0], direction[0] * per_x, int32(1))
    y_cm, y_apart, y_move = _axis(place[1], direction[1] * per_y, y_stride)
    z_cm, z_apart, z_move = _axis(place[2], direction[2] * per_z, z_stride)
    return ((x_apart, y_apart, z_apart), (x_move, y_move, z_move)), (x_cm, y_cm, z_cm)


@inline
def _axis(place: float32, rate: float32, stride: int32) -> tuple[float32, float32, int32]:
    rate = rate if abs(rate) > TINY else TINY
    return to_face_cm(place, rate), ONE / abs(rate), int32(-stride) if rate < ZERO else stride


@inline
def crossed(voxel: uint32, faces: Faces, ray: Ray) -> tuple[uint32, Faces, float32]:
    """The next voxel, the faces ahead in it, and the way to where the ray enters it."""
    (x_cm, y_cm, z_cm), (apart, moves) = faces, ray
    way_cm = min(x_cm, min(y_cm, z_cm))
    by_x, by_y, by_z = x_cm <= way_cm, y_cm <= way_cm, z_cm <= way_cm
    move = moves[0] * int32(by_x) + moves[1] * int32(by_y) + moves[2] * int32(by_z)
    faces = x_cm + apart[0] * float32(by_x), y_cm + apart[1] * float32(by_y), z_cm + apart[2] * float32(by_z)
    return uint32(voxel + uint32(move)), faces, way_cm


@inline
def _place_at(way_cm: float32, start: Vector, direction: Vector, box: Box) -> Vector:
    x = start[0] + direction[0] * box[0][0] * way_cm
    y = start[1] + direction[1] * box[0][1] * way_cm
    z = start[2] + direction[2] * box[0][2] * way_cm
    return _fraction(x), _fraction(y), _fraction(z)


@inline
def _fraction(position: float32) -> float32:
    rest = position - float32(int32(position))
    return rest + float32(rest < ZERO)


@inline
def follow_photon(
    photon: Particle,
    cells: np.ndarray,
    table: np.ndarray,
    box: Box,
    slowest_mev: float32,
    electrons: np.ndarray,
    photons: np.ndarray,
    counts: tuple[int, int],
) -> tuple[int, int]:
    """Stack the ray's electrons and its scattered photon, and return the stacks' counts."""
    voxel, place, direction, energy, weight, key = photon
    row = uint32(min(max(float32(math.log(energy / _LOWEST_MEV)) * _ROWS_PER_LOG, ZERO), _LAST_ROW))
    column, chance, electron_mev, heading, key = _electron(energy, direction, table, row, slowest_mev, key)
    electron_weight = max(ONE, _SLOW_MEV / electron_mev)
    release = column, ONE / (chance * electron_weight * electron_mev)
    photon = voxel, place, direction, energy, weight, key
    waiting, (voxel, way_cm, weight), key = _walk(
        photon, cells, table, row, release, box, electrons, counts[0]
    )

    for n in range(counts[0], waiting):
        own_key, key = next_bits(key)
        born_in, site = bits_of(electrons[n, 0]), _place_at(electrons[n, 1], place, direction, box)
        push(electrons, n, (born_in, site, heading, electron_mev, electron_weight, own_key))
    if weight == ZERO:
        return waiting, counts[1]
    photon = voxel, _place_at(way_cm, place, direction, box), direction, energy, weight, key
    scattered = _scattered(photon, table, row, material_of(cells[voxel, DENSITY]))
    return waiting, push_photon(photons, counts[1], scattered)


@inline
def _walk(
    photon: Particle,
    cells: np.ndarray,
    table: np.ndarray,
    row: uint32,
    release: tuple[uint32, float32],
    box: Box,
    sites: np.ndarray,
    count: int,
) -> tuple[int, tuple[uint32, float32, float32], uint32]:
    """Leave the local kerma along a ray, and note the voxel and the way of each electron in `sites`.

    `release` is a kerma's column and the electrons for each MeV of it. Returns the sites' count, the voxel,
    way and weight of the scattering, and the key.
    """
    voxel, place, direction, energy, weight, key = photon
    due, key = uniform(key)  # the part of an electron that is still to be released before the next
    luck, key = uniform(key)
    carried, last = weight * energy, sites.shape[0] - 1
    scatters_at, fades_at, scatter = luck * carried, _FADED * carried, (voxel, ZERO, ZERO)
    (ray, faces), from_cm = ray_of(place, direction, box), ZERO
    while cells[voxel, DENSITY] > ZERO:
        next_voxel, faces, to_cm = crossed(voxel, faces, ray)
        material, length_cm = material_of(cells[voxel, DENSITY]), to_cm - from_cm
        water_cm = cells[voxel, DENSITY] * length_cm
        paths = table[row, material, tables.ATTENUATION] * water_cm
        series = ONE + paths * (HALF + paths * (float32(1 / 6) + paths * float32(1 / 24)))
        left = carried * (ONE / (ONE + paths * series))
        fluence = left * series * water_cm  # so that exactly what the ray loses is released
        deposit(cells, voxel, fluence * table[row, material, tables.LOCAL_KERMA])
        released = fluence * table[row, material, release[0]] * release[1]
        while True:  # a site is noted whether or not it is due, since a branch would often be guessed wrong
            sites[uint32(count), 0], sites[uint32(count), 1] = (
                packed(voxel),
                from_cm + length_cm * due / released,
            )
            count, due = min(count + (due < released), last), due + float32(due < released)
            if due >= released:
                break
        due -= released
        if left < max(scatters_at, fades_at):
            if left < scatters_at:
                scatter = voxel, from_cm + length_cm * (carried - scatters_at) / (carried - left), weight
                scatters_at = ZERO
            if left < fades_at:
                luck, key = uniform(key)
                if luck < HALF:
                    break
                left, scatters_at, weight = TWO * left, TWO * scatters_at, TWO * weight
        voxel, from_cm, carried = next_voxel, to_cm, left
    return count, scatter, key


@inline
def push_photon(photons: np.ndarray, count: int, photon: Particle) -> int:
    voxel, place, direction, energy, weight, key = photon
    luck, key = uniform(key)
    if luck * _SCATTERED_MEV >= weight * energy or count == photons.shape[0]:
        return count
    return push(photons, count, (voxel, place, direction, energy, max(weight, _SCATTERED_MEV / energy), key))


@inline
def _electron(
    energy: float32, direction: Vector, table: np.ndarray, row: uint32, slowest_mev: float32, key: uint32
) -> tuple[uint32, float32, float32, Vector, uint32]:
    """The kind of electron that a ray releases: its kerma's column and chance, its energy and direction.

    It is drawn by the energy that it carries, so that every ray releases just its kerma.
    """
    pair_chance = table[row, 0, tables.PAIR_CHANCE]
    luck, key = uniform(key)
    azimuth, key = uniform(key)
    if luck < pair_chance:  # the pair shares its energy evenly at random, and leaves at about mc² / E
        draw, key = uniform(key)
        given = max((energy - TWO * _REST_MEV) * float32(math.sqrt(draw)), _LOWEST_MEV)
        column, chance = uint32(tables.PAIR_KERMA), pair_chance
        cosine = float32(math.sqrt(given * (given + TWO * _REST_MEV))) / (given + _REST_MEV)
    else:
        given, key = _compton_electron_mev(energy, slowest_mev, key)
        column, chance = uint32(tables.COMPTON_KERMA), ONE - pair_chance
        cosine = (ONE + _REST_MEV / energy) * float32(math.sqrt(given / (given + TWO * _REST_MEV)))
    return column, chance, given, deflected(direction, cosine, azimuth), key


@inline
def _klein_nishina(kept: float32, energy: float32) -> tuple[float32, float32]:
    """For a photon that keeps a share of its energy: the cross section over 2 / share, and the cosine."""
    versine = (ONE / kept - ONE) * _REST_MEV / energy
    return HALF * (ONE + kept * (kept - versine * (TWO - versine))), ONE - versine


@inline
def _compton_electron_mev(energy: float32, slowest_mev: float32, key: uint32) -> tuple[float32, uint32]:
    least, most = _REST_MEV / (_REST_MEV + TWO * energy), ONE - slowest_mev / energy
    if most <= least:
        return slowest_mev, key
    span = float32(math.log(least / most))
    while True:
        draw, key = uniform(key)
        luck, key = uniform(key)
        kept = most * float32(math.exp(draw * span))
        bound = (ONE - least) * HALF * (ONE + most * most)
        if luck * bound < (ONE - kept) * _klein_nishina(kept, energy)[0]:
            return (ONE - kept) * energy, key


@inline
def _scattered(photon: Particle, table: np.ndarray, row: uint32, material: uint32) -> Particle:
    """What a collision sends on. A positron's two photons start where it was made; absorption sends none."""
    voxel, place, direction, energy, weight, key = photon
    luck, key = uniform(key)
    azimuth, key = uniform(key)
    luck = luck * table[row, material, tables.ATTENUATION] - table[row, material, tables.COMPTON]
    if luck > ZERO:
        draw, key = uniform(key)
        weight = TWO * weight if luck < table[row, material, tables.PAIR] else ZERO
        return voxel, place, deflected(direction, TWO * draw - ONE, azimuth), _REST_MEV, weight, key
    span = float32(math.log(_REST_MEV / (_REST_MEV + TWO * energy)))
    while True:
        draw, key = uniform(key)
        luck, key = uniform(key)
        kept = float32(math.exp(draw * span))
        chance, cosine = _klein_nishina(kept, energy)
        if luck < chance:
            return voxel, place, deflected(direction, cosine, azimuth), kept * energy, weight, key
