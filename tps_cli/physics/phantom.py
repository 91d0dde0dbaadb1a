"""Water and slab phantoms: head first and supine, with the origin at the centre of the top surface."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid, Triple
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.plane import covered_share

MAX_SIDE_CM = 200.0
MAX_DENSITY = 20.0


class Slab(NamedTuple):
    from_cm: float
    to_cm: float
    density: float


def make_phantom(size_cm: Triple, voxel_cm: float | None = None, slabs: Sequence[Slab] = ()) -> Patient:
    """`size_cm` is width, length and depth. Without `voxel_cm` the water is one voxel."""
    for name, side_cm in zip(("width", "length", "depth"), size_cm, strict=True):
        require_range(f"the phantom's {name}", side_cm, 1, MAX_SIDE_CM, "cm")
    sides_cm = np.array(size_cm, float)[[0, 2, 1]]
    if voxel_cm is None:
        counts = np.ones(3, int)
    else:
        counts = np.maximum(
            np.rint(sides_cm / require_range("the voxel", voxel_cm, 0.02, 5, "cm")), 1
        ).astype(int)
        if not np.allclose(counts * voxel_cm, sides_cm):
            fitted = " x ".join(f"{side:.4g}" for side in (sides_cm / counts)[[0, 2, 1]])
            warn(f"Voxels of {voxel_cm:g} cm do not fill the phantom, so they are {fitted} cm.")
    dx, dy, dz = (sides_cm / counts).tolist()
    origin_cm = ((dx - size_cm[0]) / 2, dy / 2, (dz - size_cm[1]) / 2)
    grid = Grid(origin_cm, (dx, dy, dz), (int(counts[0]), int(counts[1]), int(counts[2])))

    _check_slabs(slabs, size_cm[2])
    by_depth = np.ones(grid.counts[1])
    for slab in slabs:
        by_depth += (slab.density - 1) * covered_share(grid.axes_cm[1], dy, slab.from_cm, slab.to_cm)
    density = np.empty(grid.shape, np.float32)
    density[:] = np.maximum(by_depth, 0)[:, None]
    return Patient(grid, density, np.ones(grid.shape, bool))


def _check_slabs(slabs: Sequence[Slab], depth_cm: float) -> None:
    for slab in slabs:
        require_range("a slab's density relative to water", slab.density, 0, MAX_DENSITY)
        if not 0 <= slab.from_cm < slab.to_cm <= depth_cm:
            raise InputError(
                f"a slab runs from {slab.from_cm:g} to {slab.to_cm:g} cm",
                f"It must run downward within the phantom's {depth_cm:g} cm.",
            )
    for upper, lower in pairwise(sorted(slabs)):
        if lower.from_cm < upper.to_cm:
            raise InputError(f"two slabs overlap at {lower.from_cm:g} cm", "Give each depth one density.")


def phantom_geometry(
    ssd_cm: float, sad_cm: float, gantry_deg: float = 0, collimator_deg: float = 0, couch_deg: float = 0
) -> BeamGeometry:
    """The isocentre lies SAD - SSD below the origin, at every angle."""
    return BeamGeometry((0.0, sad_cm - ssd_cm, 0.0), gantry_deg, collimator_deg, couch_deg, sad_cm)


def phantom_points(
    x_cm: np.ndarray | float, y_cm: np.ndarray | float, depth_cm: np.ndarray | float
) -> np.ndarray:
    """[n, (x, y, z)] in patient coordinates."""
    return np.stack(np.broadcast_arrays(x_cm, depth_cm, y_cm), axis=-1).reshape(-1, 3).astype(float)
