"""Small doses and ROIs for the comparison's tests."""

import numpy as np

from tps_cli.core.grid import Grid, Volume
from tps_cli.core.structures import Roi, slabs_of

GRID = Grid((-3.0, -2.4, -2.0), (0.25, 0.3, 0.2), (25, 17, 21))


def dose(function, grid=GRID):
    """`function(x, y, z)` at the voxel centres."""
    z, y, x = np.meshgrid(*grid.axes_cm[::-1], indexing="ij")
    return Volume(grid, np.broadcast_to(function(x, y, z), grid.shape).astype(np.float32))


def blob(x, y, z):
    """2 Gy at its peak, and symmetric about no plane through the origin."""
    return 2 * np.exp(-((x - 1) ** 2) / 3 - (y + 0.6) ** 2 / 2 - (z - 0.4) ** 2 / 1.5)


def rectangle(x1, x2, y1, y2):
    return np.array([[x1, y1], [x2, y1], [x2, y2], [x1, y2]], float)


def prism(polygons, planes_cm, name="ROI", **properties):
    slabs = slabs_of({float(z): polygons for z in planes_cm}, planes_cm[1] - planes_cm[0])
    return Roi(name, slabs, **properties)
