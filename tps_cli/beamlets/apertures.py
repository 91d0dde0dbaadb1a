"""Which beamlets a beam has: all those of a rectangular field, or those that see a target."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from tps_cli.beamlets.job import MAX_BEAMLETS_PER_BEAM, BeamletBeam
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid, Triple
from tps_cli.core.patient import Patient
from tps_cli.core.plane import MAX_JAW_CM, Jaws, Plane
from tps_cli.engines.convolution.cpu.tracing import trace
from tps_cli.engines.convolution.matrix import FanGrid, seen_from_source

_FINEST_CM = 0.1  # of the voxels in which a margin is grown


@dataclass(frozen=True, eq=False)
class Target:
    solid: Patient  # the target with its margin, as matter to trace rays through
    centre_cm: Triple

    @classmethod
    def of(cls, grid: Grid, mask: np.ndarray, margin_cm: float = 0.0) -> "Target":
        require_range("the margin", margin_cm, 0, 5, "cm")
        if not mask.any():
            raise InputError("the target holds no voxel of the patient", "Choose another ROI.")
        profiles = [mask.sum(axis=others) for others in ((0, 1), (0, 2), (1, 2))]
        x, y, z = (float(np.average(a, weights=p)) for a, p in zip(grid.axes_cm, profiles, strict=True))
        first, last = np.array([np.flatnonzero(profile)[[0, -1]] for profile in profiles]).T
        mask = mask[tuple(map(slice, first[::-1], last[::-1] + 1))]
        corner_cm, spacing_cm = grid.bounds_cm[0] + first * grid.spacing_cm, np.array(grid.spacing_cm)
        if margin_cm:
            mask, corner_cm, spacing_cm = _grown(mask, corner_cm, spacing_cm, margin_cm)
        nz, ny, nx = mask.shape
        box = Grid(tuple((corner_cm + spacing_cm / 2).tolist()), tuple(spacing_cm.tolist()), (nx, ny, nz))
        return cls(Patient(box, mask.astype(np.float32), np.ascontiguousarray(mask)), (x, y, z))


def _grown(
    mask: np.ndarray, corner_cm: np.ndarray, spacing_cm: np.ndarray, margin_cm: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thick slices are split first, or they would swallow a small margin."""
    parts = np.maximum(np.rint(spacing_cm / _FINEST_CM), 1).astype(int)
    for axis, count in enumerate(parts[::-1]):
        mask = mask.repeat(count, axis)
    spacing_cm = spacing_cm / parts
    room = np.ceil(margin_cm / spacing_cm).astype(int) + 1
    outside = ~np.pad(mask, [(count, count) for count in room[::-1]])
    grown = distance_transform_edt(outside, spacing_cm[::-1]) <= margin_cm + spacing_cm.min() / 4
    return grown, corner_cm - room * spacing_cm, spacing_cm


def field_beamlets(geometry: BeamGeometry, jaws: Jaws, beamlet_cm: float) -> BeamletBeam:
    """Centred on the field. Where its side is no whole number of beamlets, the jaws cut the outer ones."""
    edges = []
    for centre_cm, side_cm in zip(jaws.centre_cm, jaws.size_cm, strict=True):
        count = math.ceil(side_cm / beamlet_cm - 1e-6)
        offsets_cm = beamlet_cm * (np.arange(count + 1) - count / 2)
        edges.append(centre_cm + np.clip(offsets_cm, -side_cm / 2, side_cm / 2))
    x_cm, y_cm = edges
    return _beam(geometry, x_cm, y_cm, np.ones((y_cm.size - 1, x_cm.size - 1), bool))


def target_beamlets(geometry: BeamGeometry, target: Target, beamlet_cm: float) -> BeamletBeam:
    """Those with a ray through the target among nine: at the centre, the corners and the sides' middles.

    Like leaves, they have their edges at whole multiples of their side from the central axis.
    """
    extent = seen_from_source(target.solid.grid.bounds_cm, geometry)
    x_cm, y_cm = (
        beamlet_cm * np.arange(math.floor(low / beamlet_cm), math.ceil(high / beamlet_cm) + 1)
        for low, high in np.clip(extent[:2], -2 * MAX_JAW_CM, 2 * MAX_JAW_CM)
    )
    rays = Plane((x_cm[0], y_cm[0]), (beamlet_cm / 2,) * 2, (2 * x_cm.size - 1, 2 * y_cm.size - 1))
    one_cell = FanGrid(rays, geometry.sad_cm, extent[2].mean(), np.ptp(extent[2]) + 1, 1)
    hit = trace(target.solid, geometry, one_cell).density[0] > 1e-7
    hit = hit[:-2:2] | hit[1:-1:2] | hit[2::2]
    beam = _beam(geometry, x_cm, y_cm, hit[:, :-2:2] | hit[:, 1:-1:2] | hit[:, 2::2])
    if not len(beam) or np.abs(beam.edges_cm).max() > MAX_JAW_CM:
        raise InputError(
            f"at gantry {geometry.gantry_deg:g} and couch {geometry.couch_deg:g} the target lies "
            f"between the beamlets' rays, or over {MAX_JAW_CM:g} cm from the central axis",
            "Give a small target a `margin_cm`, and check the isocentre.",
        )
    return beam


def _beam(geometry: BeamGeometry, x_cm: np.ndarray, y_cm: np.ndarray, active: np.ndarray) -> BeamletBeam:
    rows, columns = np.nonzero(active)
    if rows.size > MAX_BEAMLETS_PER_BEAM:
        raise InputError(
            f"a beam would have {rows.size:,} beamlets, over the limit of {MAX_BEAMLETS_PER_BEAM:,}",
            "Use a larger `beamlet_cm`.",
        )
    edges_cm = np.column_stack([x_cm[columns], x_cm[columns + 1], y_cm[rows], y_cm[rows + 1]])
    return BeamletBeam(geometry, edges_cm)
