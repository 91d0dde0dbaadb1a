"""The small formulas that the CPU's and the GPU's compiled functions share, in single precision."""

import numpy as np
from numpy import float32

from tps_cli.core.jit import F, inline
from tps_cli.physics.attenuation import DEPTH_STEP_CM

ZERO, HALF, ONE = float32(0), float32(0.5), float32(1)
ROWS_PER_CM = float32(1 / DEPTH_STEP_CM)
TINY = float32(1e-30)
EMPTY = float32(1e-4)  # a plane with no greater density holds no matter
_AIR, _OPAQUE = float32(0.05), float32(1e4)  # densities: one that sends nothing in, one that no line crosses
_FLOOR = float32(1e-20)  # added to the terma, so that no line fades into slow denormal numbers
_NEGLIGIBLE_TAP = float32(2e-5)


def formula(function: F) -> F:
    """`inline` for a function that makes no array, and so need not count references."""
    compiled = inline(function)
    compiled.targetoptions["_nrt"] = False  # type: ignore[attr-defined]
    return compiled


@formula
def locate(position: float32, count: int) -> tuple[int, float32]:
    """The lower of the two rows round a fractional one, and the way to the upper. The ends hold beyond."""
    position = min(max(position, ZERO), float32(count - 1))
    row = min(np.uint32(position), np.uint32(count - 2))
    return row, position - float32(row)  # type: ignore[return-value]


@formula
def mix(lower: float32, upper: float32, share: float32) -> float32:
    return lower + share * (upper - lower)


@formula
def at_depth(table: np.ndarray, depth_cm: float32) -> float32:
    row, share = locate(depth_cm * ROWS_PER_CM, table.size)
    return mix(table[row], table[row + 1], share)


@formula
def decay(u: float32) -> tuple[float32, float32]:
    """exp(-u), and its mean over 0 to u, within 3e-4.

    A rational form, since a library's exp stops the vectoriser. The two stay consistent with each other,
    so the recursion conserves energy exactly.
    """
    tail = float32(0.086454) + u * (float32(-0.019912) + u * float32(0.007663))
    series = ONE + u * (float32(0.503855) + u * (float32(0.141123) + u * tail))
    remaining = ONE / (ONE + u * series)
    return remaining, series * remaining


@formula
def cross_cell(u: float32, terma: float32) -> tuple[float32, float32, float32, float32]:
    """The recursion's step over a cell `u` decay lengths thick: (kept, gained, absorbed, local).

    A line leaves with kept x line + gained, and gives the cell a mean dose of absorbed x line + local.
    """
    remaining, mean = decay(u)
    return remaining, (ONE - remaining) * terma, mean, (ONE - mean) * terma


@formula
def guarded(terma: float32, density: float32, in_ring: bool) -> tuple[float32, float32]:
    """The recursion's matrix has a ring of opaque nodes, each made from the nearest node within.

    A line that meets one starts anew, in equilibrium with the side.
    """
    if in_ring:
        return (terma if density > _AIR else ZERO) + _FLOOR, _OPAQUE
    return terma + _FLOOR, density


@formula
def tap_counts(tap: float32) -> bool:
    """A pencil's Gaussian ends at the first tap that does not."""
    return bool(tap > _NEGLIGIBLE_TAP)
