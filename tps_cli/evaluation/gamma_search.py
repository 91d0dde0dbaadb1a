"""The least gamma of each point, over the whole trilinear interpolant of the evaluated dose.

Nothing is sampled. Branch and bound descends a pyramid of the dose's least and greatest values to the few
cells that can hold a better match. Where a cell's dose is nearly linear, its best point has a closed form;
a twisted cell is split further. Every result is the gamma of a real point, so none comes out too low.

A box is (level, i, j, k) and 2**level cells wide. Positions are in cells of the evaluated grid, and
`scale` turns them into multiples of the distance to agreement. Triples run x, y, z.
"""

import math
from typing import NamedTuple

import numpy as np

from tps_cli.core.grid import Triple
from tps_cli.core.jit import inline, kernel

Trilinear = tuple[float, float, float, float, float, float, float, float]  # of 1, x, y, z, xy, xz, yz, xyz

_FINEST_LEVEL = -3
_WORTH_SOLVING = 0.001  # a box is solved if its gamma may be this much better than the best so far
_WORTH_SPLITTING = 0.05  # and split, in search of a second minimum, if it may be this much better still
_CONVERGED = 0.002  # in dose tolerances
_STACK = 512  # 27 boxes to start with and 7 more for each level


class Pyramid(NamedTuple):
    """The dose's range in every box of level 1 and above."""

    ranges: np.ndarray  # [box, (least, greatest)]
    levels: np.ndarray  # [level, (first box, boxes along x, y, z)]


def build_pyramid(dose: np.ndarray) -> Pyramid:
    """`dose` has at least two voxels along each axis."""
    shapes = [tuple(count - 1 for count in dose.shape)]
    while len(shapes) == 1 or max(shapes[-1]) > 1:
        shapes.append(tuple((count + 1) // 2 for count in shapes[-1]))
    starts = np.cumsum([0, 0, *map(math.prod, shapes[1:])])
    ranges = np.empty((starts[-1], 2), dose.dtype)
    least, greatest = dose, dose
    for level in range(1, len(shapes)):
        boxes = ranges[starts[level] : starts[level + 1]].reshape(*shapes[level], 2)
        width = 3 if level == 1 else 2  # two cells span three voxels
        least, greatest = _merge(np.minimum, least, width), _merge(np.maximum, greatest, width)
        boxes[..., 0], boxes[..., 1] = least, greatest
    return Pyramid(ranges, np.column_stack([starts[:-1], np.array(shapes)[:, ::-1]]))


def _merge(choose: np.ufunc, values: np.ndarray, width: int) -> np.ndarray:
    """`choose` among `width` neighbours along each axis, at every second index."""
    for axis in range(3):
        along = np.moveaxis(values, axis, 0)
        merged = along[: len(along) + 2 - width : 2].copy(order="K")
        for shift in range(1, width):
            others = along[shift::2][: len(merged)]
            choose(merged[: len(others)], others, out=merged[: len(others)])
        values = np.moveaxis(merged, 0, axis)
    return values


@inline
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def _better(gamma2: float, by: float) -> float:
    return max(math.sqrt(gamma2) - by, 0.0) ** 2


@inline
def _nearest(point: Triple, low: Triple, high: Triple) -> Triple:
    return (
        _clip(point[0], low[0], high[0]),
        _clip(point[1], low[1], high[1]),
        _clip(point[2], low[2], high[2]),
    )


@inline
def _minus(a: Triple, b: Triple) -> Triple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _times(a: Triple, b: Triple) -> Triple:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@inline
def _dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _distance2(a: Triple, b: Triple, scale: Triple) -> float:
    apart = _times(_minus(a, b), scale)
    return _dot(apart, apart)


@inline
def _cell(dose: np.ndarray, i: int, j: int, k: int, wanted: float, per_gy: float) -> Trilinear:
    """The dose's excess over `wanted` in tolerances, as a polynomial about the cell's low corner."""
    x, y, z, one = np.uint64(i), np.uint64(j), np.uint64(k), np.uint64(1)  # unsigned: no test for wrapping
    base, above = np.float64(dose[z, y, x]), np.float64(dose[z + one, y, x])
    beside, across = np.float64(dose[z, y + one, x]), np.float64(dose[z + one, y + one, x])
    dx, dx_above = dose[z, y, x + one] - base, dose[z + one, y, x + one] - above
    dx_beside, dx_across = dose[z, y + one, x + one] - beside, dose[z + one, y + one, x + one] - across
    return (
        (base - wanted) * per_gy,
        dx * per_gy,
        (beside - base) * per_gy,
        (above - base) * per_gy,
        (dx_beside - dx) * per_gy,
        (dx_above - dx) * per_gy,
        (across - above - beside + base) * per_gy,
        (dx_across - dx_above - dx_beside + dx) * per_gy,
    )


@inline
def _value(c: Trilinear, at: Triple) -> float:
    x, y, z = at
    return c[0] + z * c[3] + y * (c[2] + z * c[6]) + x * (c[1] + z * c[5] + y * (c[4] + z * c[7]))


@inline
def _gradient(c: Trilinear, at: Triple) -> Triple:
    x, y, z = at
    xy = c[4] + z * c[7]
    return c[1] + z * c[5] + y * xy, c[2] + z * c[6] + x * xy, c[3] + y * c[6] + x * (c[5] + y * c[7])


@inline
def _helpful_slope(slope: float, spread: float, at: float, low: float, high: float) -> float:
    """The fastest that a positive excess can fall, moving from `at` into `low`..`high`."""
    return max(spread - slope if at < high else 0.0, spread + slope if at > low else 0.0, 0.0)


@inline
def _linear_best(
    excess: float, slope: Triple, point: Triple, low: Triple, high: Triple, give: Triple
) -> Triple:
    """The best match in a box where the excess is linear: `excess` at `point`. `give` is 1 / scale².

    The match lies at `point − r·give·slope`, clipped to the box, where r is the excess that is left there.
    That is one rising, piecewise linear equation in r, so its kinks bracket the root exactly.
    """
    pull, least, most = _times(slope, give), _minus(point, high), _minus(point, low)
    below, below_error = 0.0, _dot(slope, _nearest((0.0, 0.0, 0.0), least, most)) - excess
    above = -below_error
    above_error = above + _dot(slope, _nearest(_times(pull, (above, above, above)), least, most)) - excess
    if above < below:
        below, below_error, above, above_error = above, above_error, below, below_error
    for axis in range(3):
        for limit in (least[axis], most[axis]):
            r = limit / pull[axis]  # infinite or NaN without a slope, and then in no bracket
            if below < r < above:
                error = r + _dot(slope, _nearest(_times(pull, (r, r, r)), least, most)) - excess
                if error < 0:
                    below, below_error = r, error
                else:
                    above, above_error = r, error
    r = below - below_error * (above - below) / max(above_error - below_error, 1e-300)
    return _nearest(_minus(point, _times(pull, (r, r, r))), low, high)


@inline
def _search_box(
    c: Trilinear,
    point: Triple,
    low: Triple,
    width: float,
    scale: Triple,
    give: Triple,
    best: float,
    goal: float,
) -> tuple[float, Triple, bool]:
    """Look for a gamma² below `best` in a cell or a part of one.

    Returns the new best, where it lies if it is new, and whether smaller boxes may hold a better one.
    """
    half = width / 2
    high = (low[0] + width, low[1] + width, low[2] + width)
    centre = (low[0] + half, low[1] + half, low[2] + half)
    at, slope = _nearest(point, low, high), _gradient(c, centre)
    xy, xz = abs(c[4] + c[7] * centre[2]) * half, abs(c[5] + c[7] * centre[1]) * half
    yz, xyz = abs(c[6] + c[7] * centre[0]) * half, abs(c[7]) * half * half

    excess = _value(c, at)
    sign = math.copysign(1.0, excess)
    steepest = (
        _helpful_slope(sign * slope[0], xy + xz + xyz, at[0], low[0], high[0]),
        _helpful_slope(sign * slope[1], xy + yz + xyz, at[1], low[1], high[1]),
        _helpful_slope(sign * slope[2], xz + yz + xyz, at[2], low[2], high[2]),
    )
    bound = _distance2(at, point, scale) + excess**2 / (1 + _dot(steepest, _times(steepest, give)))
    if bound >= goal:
        return best, at, False

    twist = (xy + xz + yz + xyz) * half  # the most that the excess departs from linear
    at = found = centre
    excess = _value(c, centre)
    for step in range(5):  # Gauss-Newton
        at_point = excess + _dot(slope, _minus(point, at))
        at = _linear_best(at_point, slope, point, low, high, give)
        expected, excess = at_point + _dot(slope, _minus(at, point)), _value(c, at)
        distance2 = _distance2(at, point, scale)
        if distance2 + excess**2 < best:
            best, found = distance2 + excess**2, at
            goal = _better(best, _WORTH_SOLVING)
        if step == 0:  # the linear problem's least gamma² is convex in a shift of the dose
            bound = max(bound, distance2 + expected**2 - 2 * abs(expected) * twist)
        if bound >= goal or (step > 0 and abs(excess - expected) < _CONVERGED):
            break
        slope = _gradient(c, at)
    return best, found, bound < _better(best, _WORTH_SPLITTING)


@inline
def _span(centre: float, reach: float, cells: int) -> tuple[int, int]:
    return int(_clip(centre - reach, 0.0, cells - 1.0)), int(_clip(centre + reach, 0.0, cells - 1.0))


@inline
def _least_gamma2(
    dose: np.ndarray,
    ranges: np.ndarray,
    levels: np.ndarray,
    stack: np.ndarray,
    point: Triple,
    guess: Triple,
    wanted: float,
    per_gy: float,
    scale: Triple,
    best: float,
) -> tuple[float, Triple]:
    """The least gamma² of one point, if it is below `best`, and where it is found."""
    nx, ny, nz = levels[0, 1], levels[0, 2], levels[0, 3]
    reach = (1 / scale[0], 1 / scale[1], 1 / scale[2])
    give = _times(reach, reach)

    match = _nearest(guess, (0.0, 0.0, 0.0), (float(nx), float(ny), float(nz)))
    i, j, k = min(int(match[0]), nx - 1), min(int(match[1]), ny - 1), min(int(match[2]), nz - 1)
    excess = _value(_cell(dose, i, j, k, wanted, per_gy), _minus(match, (float(i), float(j), float(k))))
    best = min(best, _distance2(match, point, scale) + excess**2)

    radius, goal = math.sqrt(best), _better(best, _WORTH_SOLVING)
    i0, i1 = _span(point[0], radius * reach[0], nx)
    j0, j1 = _span(point[1], radius * reach[1], ny)
    k0, k1 = _span(point[2], radius * reach[2], nz)
    level = 0
    while max(i1 - i0, j1 - j0, k1 - k0) > 2:
        level, i0, i1, j0, j1, k0, k1 = level + 1, i0 >> 1, i1 >> 1, j0 >> 1, j1 >> 1, k0 >> 1, k1 >> 1
    size = 0
    for z in range(k0, k1 + 1):  # the guess's side goes on last, to be searched first
        for y in range(j0, j1 + 1):
            for x in range(i0, i1 + 1):
                stack[size, 0] = level
                stack[size, 1] = i0 + i1 - x if i >> level == i0 else x
                stack[size, 2] = j0 + j1 - y if j >> level == j0 else y
                stack[size, 3] = k0 + k1 - z if k >> level == k0 else z
                size += 1

    while size > 0 and goal > 0:
        size -= 1
        level, i, j, k = stack[size, 0], stack[size, 1], stack[size, 2], stack[size, 3]
        width = (1 << (level - _FINEST_LEVEL)) * 2.0**_FINEST_LEVEL
        low = (i * width, j * width, k * width)
        high = (low[0] + width, low[1] + width, low[2] + width)
        distance2 = _distance2(_nearest(point, low, high), point, scale)
        if distance2 >= goal:
            continue
        if level > 0:
            box = levels[level, 0] + (k * levels[level, 2] + j) * levels[level, 1] + i
            gap = max(ranges[box, 0] - wanted, wanted - ranges[box, 1], 0.0) * per_gy
            split = distance2 + gap**2 < goal
        else:
            ci, cj, ck = i >> -level, j >> -level, k >> -level
            corner, cell = (float(ci), float(cj), float(ck)), _cell(dose, ci, cj, ck, wanted, per_gy)
            least, at, split = _search_box(
                cell, _minus(point, corner), _minus(low, corner), width, scale, give, best, goal
            )
            if least < best:
                best, match = least, (ci + at[0], cj + at[1], ck + at[2])
                goal = _better(best, _WORTH_SOLVING)
        if split and level > _FINEST_LEVEL:
            # The child on the side of the best match so far goes on last, to be searched first.
            near = (match[0] < low[0] + width / 2) + 2 * (match[1] < low[1] + width / 2)
            near += 4 * (match[2] < low[2] + width / 2)
            for order in range(8):
                child = order ^ near
                ci, cj, ck = 2 * i + (child & 1), 2 * j + (child >> 1 & 1), 2 * k + (child >> 2)
                if level < 1 or (
                    ci < levels[level - 1, 1] and cj < levels[level - 1, 2] and ck < levels[level - 1, 3]
                ):
                    stack[size, 0], stack[size, 1], stack[size, 2], stack[size, 3] = level - 1, ci, cj, ck
                    size += 1
    return best, match


@kernel
def search_rows(
    first: int,
    stop: int,
    reference: np.ndarray,
    counted: np.ndarray,
    origin: Triple,
    step: Triple,
    dose: np.ndarray,
    ranges: np.ndarray,
    levels: np.ndarray,
    scale: Triple,
    tolerance_gy: float,
    local_share: float,
    max_gamma: float,
    gamma: np.ndarray,
) -> None:
    """Fill `gamma` where `counted` in rows of the reference, whose grid is `origin` and `step` in cells.

    A point's dose tolerance is `tolerance_gy`, or `local_share` of its dose if that is more.
    """
    stack = np.empty((_STACK, 4), np.int64)
    for row in range(first, stop):
        k, j = divmod(row, reference.shape[1])
        back = (0.0, 0.0, 0.0)  # neighbours find their matches in much the same direction
        for i in range(reference.shape[2]):
            if counted[k, j, i]:
                point = (origin[0] + i * step[0], origin[1] + j * step[1], origin[2] + k * step[2])
                wanted = np.float64(reference[k, j, i])
                per_gy = 1 / max(tolerance_gy, local_share * wanted)
                best, match = _least_gamma2(
                    dose,
                    ranges,
                    levels,
                    stack,
                    point,
                    _minus(point, back),
                    wanted,
                    per_gy,
                    scale,
                    max_gamma**2,
                )
                gamma[k, j, i], back = math.sqrt(best), _minus(point, match)
