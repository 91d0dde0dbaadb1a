"""Phantoms: head first and supine, with the origin at the centre of the top surface."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid, Triple
from tps_cli.core.materials import Material
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.plane import covered_share

MAX_SIDE_CM = 200.0
MAX_DENSITY = 20.0


class Slab(NamedTuple):
    from_cm: float
    to_cm: float
    density: float  # of electrons, relative to water
    material: Material = Material.WATER


class Box(NamedTuple):
    """In the frame of a phantom's points."""

    x1_cm: float
    x2_cm: float
    y1_cm: float
    y2_cm: float
    from_cm: float
    to_cm: float
    density: float
    material: Material = Material.WATER


def make_phantom(
    size_cm: Triple, voxel_cm: float | None = None, slabs: Sequence[Slab] = (), boxes: Sequence[Box] = ()
) -> Patient:
    """`size_cm` is width, length and depth. Without `voxel_cm` the water is one voxel.

    Each box lies over the slabs and over the boxes before it.
    """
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
    density = np.ones(grid.shape, np.float32)
    named = ({slab.material for slab in slabs} | {box.material for box in boxes}) - {Material.WATER}
    materials = np.zeros(grid.shape, np.uint8) if named else None
    if slabs:
        _lay_slabs(slabs, grid, density, materials)
    for box in boxes:
        _lay_box(box, grid, density, materials)
    return Patient(grid, density, np.ones(grid.shape, bool), materials)


def _lay_slabs(slabs: Sequence[Slab], grid: Grid, density: np.ndarray, materials: np.ndarray | None) -> None:
    """A voxel that is cut by a face takes the mean density, and the material with most of its electrons."""
    shares = np.array([covered_share(grid.axes_cm[1], grid.spacing_cm[1], *slab[:2]) for slab in slabs])
    electrons = np.vstack([shares * [[slab.density] for slab in slabs], (1 - shares.sum(axis=0)).round(9)])
    density[:] = np.maximum(electrons.sum(axis=0), 0)[:, None]
    if materials is not None:
        kinds = np.array([*(slab.material for slab in slabs), Material.WATER])
        materials[:] = kinds[electrons.argmax(axis=0)][:, None]


def _lay_box(box: Box, grid: Grid, density: np.ndarray, materials: np.ndarray | None) -> None:
    _check_layer("box", box.from_cm, box.to_cm, box.density, grid.bounds_cm[1][1])
    sides_cm = f"x = {box.x1_cm:g} to {box.x2_cm:g} cm and y = {box.y1_cm:g} to {box.y2_cm:g} cm"
    if not (box.x1_cm < box.x2_cm and box.y1_cm < box.y2_cm):
        raise InputError(f"a box runs over {sides_cm}", "Give the lower of each pair first.")
    ends_cm = (box.x1_cm, box.x2_cm), (box.from_cm, box.to_cm), (box.y1_cm, box.y2_cm)
    x, y, z = (
        covered_share(grid.axes_cm[axis], grid.spacing_cm[axis], *ends_cm[axis]).round(9) for axis in range(3)
    )
    if not (x.any() and z.any()):
        raise InputError(
            f"the box over {sides_cm} lies outside the phantom", "x and y count from its middle."
        )
    for plane in np.flatnonzero(z):
        share = z[plane] * np.outer(y, x)
        own, rest = share * box.density, (1 - share) * density[plane]
        density[plane] = own + rest
        if materials is not None:
            materials[plane][(own >= rest) & (share > 0)] = box.material


def _check_slabs(slabs: Sequence[Slab], depth_cm: float) -> None:
    for slab in slabs:
        _check_layer("slab", *slab[:3], depth_cm)
    for upper, lower in pairwise(sorted(slabs)):
        if lower.from_cm < upper.to_cm:
            raise InputError(f"two slabs overlap at {lower.from_cm:g} cm", "Give each depth one density.")


def _check_layer(kind: str, from_cm: float, to_cm: float, density: float, depth_cm: float) -> None:
    require_range(f"a {kind}'s density relative to water", density, 0, MAX_DENSITY)
    if not 0 <= from_cm < to_cm <= depth_cm + 1e-9:
        raise InputError(
            f"a {kind} runs from {from_cm:g} to {to_cm:g} cm",
            f"It must run downward within the phantom's {depth_cm:g} cm.",
        )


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
