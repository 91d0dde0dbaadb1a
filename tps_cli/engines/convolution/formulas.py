"""The small formulas that kernels share, in single precision. Each is compiled for the CPU and the GPU."""

import numpy as np
from numpy import float32

from tps_cli.core.jit import inline
from tps_cli.physics.attenuation import DEPTH_STEP_CM
from tps_cli.physics.model import CONTAMINATION_SIGMAS_CM, OFF_AXIS_DEPTH_STEP_CM

ZERO, HALF, ONE = float32(0), float32(0.5), float32(1)
ROWS_PER_CM = float32(1 / DEPTH_STEP_CM)
TINY = float32(1e-30)
EMPTY = float32(1e-4)  # a plane with no greater density holds no matter
_OFF_AXIS_ROWS_PER_CM = float32(1 / OFF_AXIS_DEPTH_STEP_CM)
_CONTAMINATION_TERMS = len(CONTAMINATION_SIGMAS_CM)
_AIR, _OPAQUE = float32(0.05), float32(1e4)  # densities: one that sends nothing in, one that no line crosses
_FLOOR = float32(1e-20)  # added to the terma, so that no line fades into slow denormal numbers
_NEGLIGIBLE_TAP = float32(2e-5)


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


@inline
def cross_cell(u: float32, terma: float32) -> tuple[float32, float32, float32, float32]:
    """The recursion's step over a cell `u` decay lengths thick: (kept, gained, absorbed, local).

    A line leaves with kept x line + gained, and gives the cell a mean dose of absorbed x line + local.
    """
    remaining, mean = decay(u)
    return remaining, (ONE - remaining) * terma, mean, (ONE - mean) * terma


@inline
def guarded(terma: float32, density: float32, in_ring: bool) -> tuple[float32, float32]:
    """The recursion's matrix has a ring of opaque nodes, each made from the nearest node within.

    A line that meets one starts anew, in equilibrium with the side.
    """
    if in_ring:
        return (terma if density > _AIR else ZERO) + _FLOOR, _OPAQUE
    return terma + _FLOOR, density


@inline
def tap_counts(tap: float32) -> bool:
    """A pencil's Gaussian ends at the first tap that does not."""
    return bool(tap > _NEGLIGIBLE_TAP)


@inline
def steepest_rise(dose: np.ndarray, inside: np.ndarray, k: int, j: int, i: int) -> float32:
    """From a node to its neighbours in the plane that lie in the body. It may itself lie beyond the skin."""
    along = max(
        dose[k, j - 1, i] * float32(inside[k, j - 1, i]), dose[k, j + 1, i] * float32(inside[k, j + 1, i])
    )
    across = max(
        dose[k, j, i - 1] * float32(inside[k, j, i - 1]), dose[k, j, i + 1] * float32(inside[k, j, i + 1])
    )
    return max(along, across) - dose[k, j, i]


@inline
def contamination(depth_cm: float32, maps: np.ndarray, tables: np.ndarray, j: int, i: int) -> float32:
    """The dose on a ray from `maps` [term, y, x] and `tables` [term, depth]. There is none beyond them."""
    rows, total = tables.shape[1], ZERO
    if depth_cm * ROWS_PER_CM < float32(rows - 1):
        row, share = locate(depth_cm * ROWS_PER_CM, rows)
        for term in range(_CONTAMINATION_TERMS):  # a constant, so that the loop unrolls
            total += maps[term, j, i] * mix(tables[term, row], tables[term, row + 1], share)
    return total


@inline
def finished(
    dose: float32, depth_cm: float32, inside: bool, scale: float32, off_axis: np.ndarray, j: int, i: int
) -> float32:
    """A node's dose in Gy, negative outside the body. `off_axis` is [depth, y, x]."""
    row, share = locate(depth_cm * _OFF_AXIS_ROWS_PER_CM, off_axis.shape[0])
    dose = max(dose * scale * mix(off_axis[row, j, i], off_axis[row + 1, j, i], share), TINY)
    return dose if inside else -dose


Scale = tuple[float32, float32, float32]  # from a tangent or a distance to an index: factor, offset, count
Scales = tuple[Scale, Scale, Scale, Scale, Scale]


@inline
def _scale(table: np.ndarray, row: int) -> Scale:
    return table[row, 0], table[row, 1], table[row, 2]


@inline
def read_scales(table: np.ndarray) -> Scales:
    """`MatrixDose.scales`, as values that stay in registers."""
    return _scale(table, 0), _scale(table, 1), _scale(table, 2), _scale(table, 3), _scale(table, 4)


@inline
def place(x: float32, y: float32, w: float32, scales: Scales) -> tuple[bool, bool, float32, float32, float32]:
    """Of a point in the beam frame: whether a matrix holds it, whether the window does, and its k, j, i."""
    (ux, u0, columns), (vy, v0, rows), outer_x, outer_y, (wz, w0, planes) = scales
    u, v, k = x / w, y / w, w * wz + w0
    i, j = u * ux + u0, v * vy + v0
    fine = (i >= ZERO) & (i < columns - ONE) & (j >= ZERO) & (j < rows - ONE)
    i, j = (i, j) if fine else (u * outer_x[0] + outer_x[1], v * outer_y[0] + outer_y[1])
    coarse = (i >= ZERO) & (i < outer_x[2] - ONE) & (j >= ZERO) & (j < outer_y[2] - ONE)
    return (fine | coarse) & (k >= ZERO) & (k < planes - ONE), fine, k, j, i  # type: ignore[return-value]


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
