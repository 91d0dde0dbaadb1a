"""How narrow a fluence's features are, which decides how finely its dose must be followed."""

import math
from collections.abc import Sequence

import numpy as np

from tps_cli.core.plane import FluenceMap, Plane

_PIXEL_CM = 0.25  # electrons blur what is finer, such as the stripes between leaves


def summed(fluences: Sequence[FluenceMap], pixel_cm: float = _PIXEL_CM) -> FluenceMap:
    """On one plane that covers them all."""
    x1, x2, y1, y2 = zip(*(fluence.plane.bounds_cm for fluence in fluences), strict=True)
    plane = Plane.covering(min(x1), max(x2), min(y1), max(y2), pixel_cm)
    return FluenceMap(plane, np.sum([fluence.on(plane).values for fluence in fluences], axis=0))


def opening_width_cm(fluence: FluenceMap) -> float:
    """Four times the area over the perimeter, each weighted by the fluence squared: a square's side.

    It is the same for one opening as for many like it, and infinite where there is no fluence.
    """
    squared = np.pad(fluence.values.astype(float) ** 2, 1)
    dx_cm, dy_cm = fluence.plane.pixel_cm
    perimeter = np.abs(np.diff(squared, axis=0)).sum() / dy_cm + np.abs(np.diff(squared)).sum() / dx_cm
    return float(4 * squared.sum() / perimeter) if perimeter else math.inf
