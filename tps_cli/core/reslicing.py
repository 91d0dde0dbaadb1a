"""Contours that were drawn on tilted, coronal or sagittal planes, cut into transverse ones."""

from itertools import pairwise

import numpy as np

from tps_cli.core.structures import ContourSlab

_STEP_CM = 0.05
_PLANES = (64, 400)  # the least and the most


def resliced(slabs: tuple[ContourSlab, ...], axes: np.ndarray) -> tuple[ContourSlab, ...]:
    """Transverse slabs of ones that were drawn on tilted planes.

    The rows of `axes` are the x, y and z of `slabs` in patient coordinates. The first lies level.
    """
    _, (_, _, lift), (_, _, upright) = axes
    level = upright * axes[1] - lift * axes[2]  # the level direction across the first axis
    upright = max(upright, 1e-5)  # coronal and sagittal planes are the limit of steep ones
    reach = np.array(
        [
            [lift * f(p[:, 1].tolist()) + upright * w for f, w in ((min, s.low_cm), (max, s.high_cm))]
            for s in slabs
            for p in [np.vstack(s.polygons)]
        ]
    )
    low, high = reach.min(), reach.max()
    faces = np.linspace(low, high, int(np.clip((high - low) / _STEP_CM, *_PLANES)) + 1).tolist()
    cut = []
    for bottom, top in pairwise(faces):
        z, pieces = (bottom + top) / 2, []
        for k in np.flatnonzero((reach[:, 0] < z) & (z < reach[:, 1])).tolist():
            # The plane at z meets this slab in a strip, within which a point's y fixes its place.
            strip = [(z - upright * w) / lift for w in (slabs[k].high_cm, slabs[k].low_cm)]
            for x, y in (part.T for p in slabs[k].polygons if (part := _within(p, *strip)) is not None):
                pieces.append(np.outer(x, axes[0, :2]) + np.outer((y - z * lift) / upright, level[:2]))
        cut += [ContourSlab(z, bottom, top, tuple(pieces), even_odd=True)] if pieces else []
    return tuple(cut)


def _within(outline: np.ndarray, low: float, high: float) -> np.ndarray | None:
    """An outline cut down to a range of y, or None where nothing is left."""
    for limit, side in ((low, 1), (high, -1)):
        inside, following = side * (outline[:, 1] - limit), np.roll(outline, -1, axis=0)
        next_inside = np.roll(inside, -1)
        crosses = (inside >= 0) != (next_inside >= 0)
        share = inside / np.where(crosses, inside - next_inside, 1)
        both = np.stack([outline, outline + share[:, None] * (following - outline)], axis=1)
        outline = both[np.column_stack([inside >= 0, crosses])]
        if len(outline) < 3:
            return None
    return outline
