"""What photons and electrons share, on the CPU and the GPU: random numbers, directions, voxels and stacks.

All of it is single precision. A particle is (voxel, place, direction, energy, weight, key): its place is
within its voxel, from 0 to 1, and its key is the counter of its own random numbers.
"""

import math
from typing import Any

import numpy as np
from numba.extending import overload
from numpy import float32, int32, uint32

from tps_cli.core.jit import inline

ZERO, HALF, ONE, TWO = float32(0), float32(0.5), float32(1), float32(2)
TINY = float32(1e-12)
PARTICLE_FIELDS = 10
MATERIAL_BITS = 15  # the lowest bits of a cell's density hold its material, so one load fetches both
DENSITY, ENERGY = 0, 1  # the columns of the cells

Vector = tuple[float32, float32, float32]
Particle = tuple[uint32, Vector, Vector, float32, float32, uint32]
Box = tuple[Vector, int32, int32]  # voxels a cm along x, y and z, and the cells' strides along y and z


@inline
def scrambled(key: uint32) -> uint32:
    """A hash in which every bit depends on every other. The constants are Chris Wellons's lowbias32."""
    key = uint32(uint32(key ^ (key >> uint32(16))) * uint32(0x7FEB352D))
    key = uint32(uint32(key ^ (key >> uint32(15))) * uint32(0x846CA68B))
    return uint32(key ^ (key >> uint32(16)))


@inline
def next_bits(key: uint32) -> tuple[uint32, uint32]:
    """32 random bits, and the key for the next ones."""
    key = uint32(key + uint32(0x9E3779B9))
    return scrambled(key), key


@inline
def share_of(bits: uint32) -> float32:
    """Strictly between 0 and 1."""
    return (float32(int32(bits >> uint32(9))) + HALF) * float32(2.0**-23)


@inline
def uniform(key: uint32) -> tuple[float32, uint32]:
    bits, key = next_bits(key)
    return share_of(bits), key


@inline
def on_circle(share: float32) -> tuple[float32, float32]:
    """The cosine and sine of a share of a full turn, within 1e-4. A library's would stop the vectoriser."""
    half = (share - HALF) * float32(math.pi)
    square = half * half
    sine = half * (float32(0.9996949) + square * (float32(-0.1656700) + square * float32(0.0075134)))
    tail = float32(0.0414877) + square * float32(-0.0012712)
    cosine = float32(0.9999933) + square * (float32(-0.4999124) + square * tail)
    return cosine * cosine - sine * sine, TWO * sine * cosine


@inline
def rotated(direction: Vector, cosine: float32, sine: float32, azimuth: float32) -> Vector:
    """Turn by a polar angle, in the branchless frame of Duff et al., J. Comput. Graph. Tech. 6 (2017)."""
    u, v, w = direction
    across, along = on_circle(azimuth)
    sign = ONE if w >= ZERO else -ONE
    across, along = sign * across * sine, along * sine
    tilt = across * u + along * v
    shrink = cosine - tilt / (sign + w)
    u, v, w = u * shrink + sign * across, v * shrink + sign * along, w * cosine - tilt
    length = float32(1.5) - HALF * (u * u + v * v + w * w)  # one Newton step keeps it a unit vector
    return u * length, v * length, w * length


@inline
def deflected(direction: Vector, cosine: float32, azimuth: float32) -> Vector:
    cosine = min(max(cosine, -ONE), ONE)
    return rotated(direction, cosine, float32(math.sqrt(ONE - cosine * cosine)), azimuth)


@inline
def to_face_cm(place: float32, rate: float32) -> float32:
    """The way to a voxel's face along one axis, at `rate` voxels a cm."""
    return max(place if rate < ZERO else ONE - place, TINY) / max(abs(rate), TINY * TINY)


@inline
def material_of(cell: float32) -> uint32:
    return uint32(bits_of(cell) & uint32(MATERIAL_BITS))


@inline
def bits_of(value: float32) -> uint32:
    return float32(value).view(uint32)


@inline
def packed(bits: uint32) -> float32:
    """An integer's bits, for keeping among floats."""
    return uint32(bits).view(float32)


@inline
def push(stack: np.ndarray, count: int, particle: Particle) -> int:
    voxel, (x, y, z), (u, v, w), energy, weight, key = particle
    n = uint32(count)
    stack[n, 0], stack[n, 1], stack[n, 2], stack[n, 3], stack[n, 4] = packed(voxel), x, y, z, u
    stack[n, 5], stack[n, 6], stack[n, 7], stack[n, 8], stack[n, 9] = v, w, energy, weight, packed(key)
    return count + 1


@inline
def particle_at(stack: np.ndarray, index: int) -> Particle:
    n = uint32(index)
    place, direction = (stack[n, 1], stack[n, 2], stack[n, 3]), (stack[n, 4], stack[n, 5], stack[n, 6])
    return bits_of(stack[n, 0]), place, direction, stack[n, 7], stack[n, 8], bits_of(stack[n, 9])


def deposit(cells: np.ndarray, voxel: uint32, energy: float32) -> None:
    """On the CPU each batch has cells of its own. `cuda` gives this its atomic form."""
    cells[voxel, ENERGY] += energy


@overload(deposit, target="cpu", jit_options={"forceinline": True}, strict=False)
def _deposit_on_cpu(*_: Any) -> Any:
    return deposit
