"""A history's start: a photon from the source, and the contamination that comes with it."""

import math

import numpy as np
from numpy import float32, int32, uint32

from tps_cli.core.jit import inline
from tps_cli.engines.monte_carlo.particles import (
    DENSITY,
    HALF,
    ONE,
    TINY,
    TWO,
    ZERO,
    Box,
    Vector,
    deposit,
    on_circle,
    push,
    scrambled,
    share_of,
    uniform,
)
from tps_cli.engines.monte_carlo.photons import PRIMARY_MEV, crossed, ray_of
from tps_cli.physics.attenuation import DEPTH_STEP_CM
from tps_cli.physics.spectrum import MAX_ENERGY_MEV

# A ray releases at most about 400 electrons, and each generation of photons replaces the one before.
ELECTRON_STACK, PHOTON_STACK = 1024, 64
CUMULATIVE_BITS = 30
SOURCE, X_AXIS, Y_AXIS, W_AXIS, CORNER, PIXEL = range(6)  # a frame's rows; the last two are tangents
_ROWS_PER_CM, _MAX_MEV = float32(1 / DEPTH_STEP_CM), float32(MAX_ENERGY_MEV)
_GOLDEN, _SILVER = uint32(0x9E3779B9), uint32(0x6A09E667)  # steps that fill an interval evenly

Emitter = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # a `Source`'s arrays


@inline
def box_of(counts: np.ndarray, per_cm: np.ndarray) -> Box:
    return (per_cm[0], per_cm[1], per_cm[2]), int32(counts[0]), int32(counts[0] * counts[1])


@inline
def begin_history(
    history: int,
    histories: int,
    batch_key: uint32,
    source: Emitter,
    cells: np.ndarray,
    counts: np.ndarray,
    box: Box,
    photons: np.ndarray,
) -> int:
    """Put a batch's photon on the empty stack, unless it misses the voxels, and return the stack's count.

    The histories share out the fluence evenly and in order, which lowers the noise and keeps the voxels that
    they need in the cache. Their energies spread evenly too.
    """
    cumulative, energy_scale, maps, frames, energies_mev, contamination = source
    key = scrambled(uint32(scrambled(uint32(history)) ^ batch_key))
    draw = (((history << 16) + (key >> uint32(16))) << (CUMULATIVE_BITS - 16)) // histories
    pixel = _last_not_above(cumulative, draw)
    number = _last_not_above(maps[0], pixel)
    row, column = divmod(pixel - maps[0, number], maps[1, number])
    across = (float32(draw - cumulative[pixel]) + HALF) / float32(cumulative[pixel + 1] - cumulative[pixel])
    along = share_of(uint32(uint32(history) * _SILVER + scrambled(batch_key)))
    x = frames[number, CORNER, 0] + (float32(column) + across) * frames[number, PIXEL, 0]
    y = frames[number, CORNER, 1] + (float32(row) + along) * frames[number, PIXEL, 1]

    if contamination.shape[0]:
        term = history % contamination.shape[0]
        radius, key = uniform(key)
        azimuth, key = uniform(key)
        radius = contamination[term, 0] * float32(math.sqrt(-TWO * float32(math.log(radius))))
        cosine, sine = on_circle(azimuth)
        entry = _entry(frames, number, x + radius * cosine, y + radius * sine, counts, box)
        _contaminate(entry, contamination, term, cells, box)

    voxel, place, direction = _entry(frames, number, x, y, counts, box)
    if voxel == 0:
        return 0
    quantile = share_of(uint32(uint32(history) * _GOLDEN + batch_key)) * float32(energies_mev.size)
    energy = min(energies_mev[uint32(quantile)] * energy_scale[pixel], _MAX_MEV)
    return push(photons, 0, (voxel, place, direction, energy, PRIMARY_MEV / energy, key))


@inline
def _last_not_above(ascending: np.ndarray, value: int | np.integer) -> int:
    low, high = 0, ascending.size
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if ascending[middle] <= value else (low, middle)
    return low


@inline
def _entry(
    frames: np.ndarray, number: int, x: float32, y: float32, counts: np.ndarray, box: Box
) -> tuple[uint32, Vector, Vector]:
    """Where the ray with these tangents enters the voxels, and its direction. A miss gives voxel 0."""
    per_cm, y_stride, z_stride = box
    scale = ONE / float32(math.sqrt(ONE + x * x + y * y))
    u, u_in, u_out = _slab(frames, number, 0, x, y, scale, per_cm[0], counts[0])
    v, v_in, v_out = _slab(frames, number, 1, x, y, scale, per_cm[1], counts[1])
    w, w_in, w_out = _slab(frames, number, 2, x, y, scale, per_cm[2], counts[2])
    way_cm = max(max(u_in, v_in), max(w_in, ZERO))
    i, across = _split(frames[number, SOURCE, 0] + u * per_cm[0] * way_cm, counts[0])
    j, along = _split(frames[number, SOURCE, 1] + v * per_cm[1] * way_cm, counts[1])
    k, down = _split(frames[number, SOURCE, 2] + w * per_cm[2] * way_cm, counts[2])
    voxel = i + j * y_stride + k * z_stride if way_cm < min(u_out, min(v_out, w_out)) else 0
    return uint32(voxel), (across, along, down), (u, v, w)


@inline
def _slab(
    frames: np.ndarray,
    number: int,
    axis: int,
    x: float32,
    y: float32,
    scale: float32,
    per_cm: float32,
    count: int,
) -> tuple[float32, float32, float32]:
    """Along one axis: the ray's cosine, and the way to its entering and leaving the voxels within the rim."""
    cosine = (
        x * frames[number, X_AXIS, axis] + y * frames[number, Y_AXIS, axis] + frames[number, W_AXIS, axis]
    )
    cosine = cosine * scale if abs(cosine) > TINY else TINY
    start, cm_per_voxel = frames[number, SOURCE, axis], ONE / (cosine * per_cm)
    first, last = (ONE - start) * cm_per_voxel, (float32(count - 1) - start) * cm_per_voxel
    return cosine, min(first, last), max(first, last)


@inline
def _split(position: float32, count: int) -> tuple[int32, float32]:
    index = int32(min(max(position, ONE), float32(count - 2)))
    return index, min(max(position - float32(index), ZERO), ONE)


@inline
def _contaminate(
    entry: tuple[uint32, Vector, Vector], table: np.ndarray, term: int, cells: np.ndarray, box: Box
) -> None:
    """The head's electrons are not followed: their ray leaves the fitted depth dose."""
    voxel, place, direction = entry
    (ray, faces), from_cm = ray_of(place, direction, box), ZERO
    position, given, last = ONE, ZERO, float32(table.shape[1] - 2)
    while position < last and cells[voxel, DENSITY] > ZERO:
        next_voxel, faces, to_cm = crossed(voxel, faces, ray)
        position = min(position + cells[voxel, DENSITY] * (to_cm - from_cm) * _ROWS_PER_CM, last)
        row = int32(position)
        total = table[term, row] + (position - float32(row)) * (table[term, row + 1] - table[term, row])
        deposit(cells, voxel, total - given)
        voxel, from_cm, given = next_voxel, to_cm, total
