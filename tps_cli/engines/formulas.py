"""The small formulas that kernels share, in single precision."""

import numpy as np
from numpy import float32

from tps_cli.core.jit import inline
from tps_cli.physics.attenuation import DEPTH_STEP_CM

ZERO, HALF, ONE = float32(0), float32(0.5), float32(1)
ROWS_PER_CM = float32(1 / DEPTH_STEP_CM)


@inline
def locate(position: float32, count: int) -> tuple[int, float32]:
    """The lower of the two rows round a fractional one, and the way to the upper. The ends hold beyond."""
    position = min(max(position, ZERO), float32(count - 1))
    row = min(np.uint32(position), np.uint32(count - 2))
    return row, position - float32(row)  # type: ignore[return-value]


@inline
def mix(lower: float32, upper: float32, share: float32) -> float32:
    return lower + share * (upper - lower)


@inline
def at_depth(table: np.ndarray, depth_cm: float32) -> float32:
    row, share = locate(depth_cm * ROWS_PER_CM, table.size)
    return mix(table[row], table[row + 1], share)


@inline
def decay(u: float32) -> tuple[float32, float32]:
    """exp(-u), and its mean over 0 to u, within 3e-4.

    A rational form, since a library's exp stops the vectoriser. The two stay consistent with each other,
    so the recursion conserves energy exactly.
    """
    tail = float32(0.086454) + u * (float32(-0.019912) + u * float32(0.007663))
    series = ONE + u * (float32(0.503855) + u * (float32(0.141123) + u * tail))
    remaining = ONE / (ONE + u * series)
    return remaining, series * remaining


Square = tuple[float32, float32, float32, float32]


@inline
def bilinear(corners: Square, along: float32, across: float32) -> float32:
    return mix(mix(corners[0], corners[1], across), mix(corners[2], corners[3], across), along)


@inline
def eight_corners(upper: Square, lower: Square, down: float32, along: float32, across: float32) -> float32:
    """Interpolate a cell whose corners outside the body are negative.

    Those inside are enough if they have over half the weight. In a sharp corner of the body they may
    not, and the dose just outside it then counts too.
    """
    (a, b, c, d), (e, f, g, h) = upper, lower
    signed = mix(bilinear(upper, along, across), bilinear(lower, along, across), down)
    if min(min(min(a, b), min(c, d)), min(min(e, f), min(g, h))) > ZERO:
        return signed
    upper, lower = (abs(a), abs(b), abs(c), abs(d)), (abs(e), abs(f), abs(g), abs(h))
    every = mix(bilinear(upper, along, across), bilinear(lower, along, across), down)
    upper = float32(a > ZERO), float32(b > ZERO), float32(c > ZERO), float32(d > ZERO)
    lower = float32(e > ZERO), float32(f > ZERO), float32(g > ZERO), float32(h > ZERO)
    inside = mix(bilinear(upper, along, across), bilinear(lower, along, across), down)
    return HALF * (every + signed) / inside if inside > HALF else every
