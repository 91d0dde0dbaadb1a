"""Beam directions over the whole sphere, and which of them would enter where the patient was cut off."""

import math
from dataclasses import dataclass

import numpy as np

from tps_cli.beamlets.job import MAX_BEAMS, BeamletBeam
from tps_cli.core.errors import require_range
from tps_cli.core.patient import Patient

_GOLDEN_ANGLE_RAD = math.pi * (3 - math.sqrt(5))
_BLUNT = 0.25  # of the body's largest cross-section: no real end of a body is as flat


def four_pi_angles(count: int) -> np.ndarray:
    """[beam, (gantry, couch, collimator)] in degrees: a Fibonacci spiral, with the couch within ±90."""
    require_range("the number of directions", count, 1, MAX_BEAMS)
    along_couch = 1 - (2 * np.arange(count) + 1) / count
    turn_rad, ring = _GOLDEN_ANGLE_RAD * np.arange(count), np.sqrt(1 - along_couch**2)
    sideways, up = ring * np.sin(turn_rad), ring * np.cos(turn_rad)
    # Seen from the couch, the source lies at (sin gantry cos couch, -sin gantry sin couch, cos gantry).
    side = np.where(sideways < 0, -1, 1)
    gantry_rad, couch_rad = side * np.arccos(up), np.arctan2(-side * along_couch, side * sideways)
    return np.column_stack([np.degrees(gantry_rad), np.degrees(couch_rad), np.zeros(count)]).round(6) % 360


@dataclass(frozen=True, eq=False)
class CutEnd:
    """A slice beyond which the patient goes on, unseen."""

    z_cm: float
    outward: int  # along z
    section: np.ndarray  # [y, x]: the body in that slice


def cut_ends(patient: Patient, slices_cm: np.ndarray | None) -> list[CutEnd]:
    """The ends at which the body reaches the CT's first or last slice (of `slices_cm`), or stops flat."""
    areas = patient.body.sum(axis=(1, 2))
    slices, slice_cm = np.flatnonzero(areas)[[0, -1]], patient.grid.spacing_cm[2]
    ends = []
    for end, outward in enumerate((-1, 1)):
        z_cm = patient.body_bounds_cm[end][2]
        at_scan_end = slices_cm is not None and outward * (slices_cm[-end] - z_cm) < slice_cm / 4
        if at_scan_end or areas[slices[end]] > _BLUNT * areas.max():
            ends.append(CutEnd(z_cm, outward, patient.body[slices[end]]))
    return ends


def enters_through(beam: BeamletBeam, ends: list[CutEnd], patient: Patient) -> bool:
    """Whether the ray through any beamlet's corner comes into the body through one of these ends."""
    geometry = beam.geometry
    corners = beam.edges_cm[:, [[0, 2], [0, 3], [1, 2], [1, 3]]].reshape(-1, 2)
    source_cm = geometry.source_cm
    ways = geometry.to_patient(np.column_stack([corners, np.full(len(corners), geometry.sad_cm)])) - source_cm
    for end in ends:
        if end.outward * (source_cm[2] - end.z_cm) > 0:
            inward = ways[end.outward * ways[:, 2] < 0]
            crossings_cm = source_cm + inward * (end.z_cm - source_cm[2]) / inward[:, 2:]
            index = np.rint(patient.grid.indices(crossings_cm)[:, 1:])
            rows, columns = index[((index >= 0) & (index < end.section.shape)).all(axis=1)].astype(int).T
            if end.section[rows, columns].any():
                return True
    return False
