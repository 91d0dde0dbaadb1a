"""Closed outlines in one plane, each [vertex, (x, y)], and the region that several of them make.

A region is kept as edges [edge, (x1, y1, x2, y2)]. A line along x enters or leaves it at every edge.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from tps_cli.core.jit import kernel

_NUDGE = 1e-6  # of a pixel, so that rounding never decides a centre that lies on an edge
_SAMPLES = 48  # a side, over the smaller of two outlines
_BAND_CM = 0.02  # where outlines cross, their order along x is settled anew at least this often
_MOST_BANDS = 5000


def edges_of(outlines: Sequence[np.ndarray]) -> np.ndarray:
    """The region in which outlines cancel wherever two of them overlap."""
    return np.vstack([np.hstack([p, np.roll(p, -1, axis=0)]) for p in outlines]).astype(float)


def area_cm2(outline: np.ndarray) -> float:
    x, y = (outline - outline[0]).T
    return abs(float(x[:-1] @ y[1:] - x[1:] @ y[:-1])) / 2


def region_of(outlines: Sequence[np.ndarray]) -> np.ndarray:
    """The region in which an outline within another is a hole, and outlines that cross or repeat unite."""
    if len(outlines) == 1:
        return edges_of(outlines)
    outlines = sorted(outlines, key=area_cm2, reverse=True)
    areas, depths, crossing = list(map(area_cm2, outlines)), [0] * len(outlines), False
    for large, small in _near_pairs(outlines):
        within = _share_within(outlines[small], outlines[large])
        # A hole may stick out a little, but by much less than it leaves of the outline round it.
        rim = areas[large] - areas[small]
        nested = within >= 0.9 and rim > max(4 * (1 - within), 1e-4) * areas[small]
        depths[small] = max(depths[small], nested * (depths[large] + 1))
        crossing |= within > 0 and not (nested and within == 1)
    return _boundary(outlines, (-1) ** np.array(depths)) if crossing else edges_of(outlines)


def overlap(some: Sequence[np.ndarray], others: Sequence[np.ndarray]) -> float:
    """The area in cm² of the largest part that an outline of one plane shares with one of another."""
    outlines = [*some, *others]
    pairs = (
        sorted((outlines[one], outlines[other]), key=area_cm2)
        for one, other in _near_pairs(outlines)
        if one < len(some) <= other
    )
    return max((area_cm2(small) * _share_within(small, large) for small, large in pairs), default=0.0)


def filled(
    edges: np.ndarray, origin: Sequence[float], pixel: Sequence[float], shape: Sequence[int]
) -> np.ndarray:
    """[y, x]: which pixels have their centre in a region. `origin` is the first one's (x, y)."""
    inside = np.zeros(shape, bool)
    _fill((edges - (*origin, *origin)) / (*pixel, *pixel) - _NUDGE, inside)
    return inside


def _near_pairs(outlines: Sequence[np.ndarray]) -> list[tuple[int, int]]:
    """Those whose boxes overlap, each with the lower index first."""
    boxes = [(*p.min(axis=0).tolist(), *p.max(axis=0).tolist()) for p in outlines]
    return [
        (one, other)
        for (one, a), (other, b) in combinations(enumerate(boxes), 2)
        if a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]
    ]


def _share_within(small: np.ndarray, large: np.ndarray) -> float:
    pixel = np.maximum(np.ptp(small, axis=0), 1e-6) / _SAMPLES
    origin = small.min(axis=0) + pixel / 2
    own, other = (filled(edges_of([p]), origin, pixel, (_SAMPLES, _SAMPLES)) for p in (small, large))
    return float(other[own].mean()) if own.any() else 0.0


def _boundary(outlines: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The edges of where the weights of the enclosing outlines add up to more than 0."""
    edges, owners = edges_of(outlines), np.repeat(np.arange(len(outlines)), list(map(len, outlines)))
    low, high = edges[:, 1].min(), edges[:, 1].max()
    levels = np.union1d(edges[:, 1], np.linspace(low, high, min(int((high - low) / _BAND_CM), _MOST_BANDS)))
    first, stop = np.searchsorted(levels, np.sort(edges[:, 1::2], axis=1).T)
    # Cut at every level, each edge falls into pieces that span one band.
    cut = np.repeat(np.arange(len(edges)), stop - first)
    bands = stop[cut] - np.cumsum(stop - first)[cut] + np.arange(len(cut))
    x1, y1, x2, y2 = edges[cut].T
    y = np.array([levels[bands], levels[bands + 1]])
    x = x1 + (y - y1) / (y2 - y1) * (x2 - x1)
    middle, steps = x.mean(axis=0), weights[owners[cut]]
    steps[np.lexsort((middle, owners[cut], bands))[1::2]] *= -1  # every second crossing leaves its outline
    order = np.lexsort((middle, bands))
    kept = order[np.diff(np.cumsum(steps[order]) > 0, prepend=False)]
    return np.column_stack([x[0], y[0], x[1], y[1]])[kept] if kept.size else edges


@kernel
def _fill(edges: np.ndarray, inside: np.ndarray) -> None:
    """Mark where each edge (in pixels) crosses each row, then let every mark flip the rest of its row."""
    rows, columns = inside.shape
    first_row, stop_row = rows, 0
    for edge in range(len(edges)):
        x1, y1, x2, y2 = edges[edge]
        if y1 > y2:  # so that an edge and its reverse, as in a keyhole, cancel exactly
            x1, y1, x2, y2 = x2, y2, x1, y1
        first, stop = max(math.ceil(y1), 0), min(math.ceil(y2), rows)
        first_row, stop_row = min(first_row, first), max(stop_row, stop)
        for row in range(first, stop):
            column = max(math.ceil(x1 + (row - y1) / (y2 - y1) * (x2 - x1)), 0)
            if column < columns:
                inside[row, column] ^= True
    for row in range(first_row, stop_row):
        state = False
        for column in range(columns):
            state ^= inside[row, column]
            inside[row, column] = state
