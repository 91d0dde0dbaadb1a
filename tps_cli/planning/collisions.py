"""Whether the treatment head would touch the couch or the patient. The head is taken as a cylinder."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tps_cli.beamlets.directions import CutEnd
from tps_cli.core.geometry import BeamGeometry, PatientPosition
from tps_cli.core.grid import Grid
from tps_cli.core.limits import Limits
from tps_cli.core.patient import Patient

_SAFETY_CM, _POINTS_CM = 2.0, 2.0  # the room that must be left, and the distance between the points tried
# A couch top of the usual size, under an adult: half its width, its thickness, and its reach past the body.
_COUCH_HALF_CM, _COUCH_THICK_CM, _COUCH_BEYOND_CM, _COUCH_LONG_CM = 26.5, 7.0, 10.0, 220.0
# What a scan has cut off, as an elliptic cylinder: its half axes, and its length to the feet and to the head.
_TRUNK_HALF_CM, _UNSCANNED_CM = (25.0, 13.0), {-1: 160.0, 1: 80.0}


@dataclass(frozen=True, eq=False)
class Obstacles:
    points_cm: np.ndarray  # [point, (x, y, z)] in DICOM patient coordinates
    limits: Limits

    @classmethod
    def of(
        cls, patient: Patient, ends: Sequence[CutEnd], position: PatientPosition, limits: Limits
    ) -> "Obstacles":
        """The patient lies along the couch's middle, with the lowest point on it."""
        grid = Grid.covering(*patient.body_bounds_cm, _POINTS_CM / 2)
        body_cm = grid.origin_cm + np.argwhere(patient.body_on(grid))[:, ::-1] * grid.spacing_cm
        _, to_gantry, down = BeamGeometry((0, 0, 0), position=position).axes
        low, high = patient.body_bounds_cm
        middle_cm, down, to_gantry = (low[0] + high[0]) / 2, down[1], to_gantry[2]
        top_cm = high[1] if down > 0 else low[1]

        turns = np.linspace(0, 2 * np.pi, 60, endpoint=False)
        outline_cm = np.column_stack([np.cos(turns), np.sin(turns) - down]) * _TRUNK_HALF_CM + [
            middle_cm,
            top_cm,
        ]
        parts = [
            body_cm,
            *(_drawn_out(outline_cm, e.z_cm, e.outward * _UNSCANNED_CM[e.outward]) for e in ends),
        ]
        across_cm = middle_cm + np.linspace(-_COUCH_HALF_CM, _COUCH_HALF_CM, 27)
        couch_cm = np.array([(x, top_cm + down * y) for x in across_cm for y in (0, _COUCH_THICK_CM)])
        end_cm = (to_gantry * np.vstack([low, high, *parts])[:, 2]).max() + _COUCH_BEYOND_CM
        parts.append(_drawn_out(couch_cm, to_gantry * end_cm, -to_gantry * _COUCH_LONG_CM))
        return cls(np.vstack(parts), limits)

    def touch(self, geometry: BeamGeometry) -> bool:
        x, y, w = geometry.to_beam(self.points_cm).T
        behind_face = geometry.sad_cm - w > self.limits.clearance_cm - _SAFETY_CM
        return bool(
            (behind_face & (w > 0) & (np.hypot(x, y) < self.limits.head_radius_cm + _SAFETY_CM)).any()
        )


def _drawn_out(section_cm: np.ndarray, z_cm: float, length_cm: float) -> np.ndarray:
    """Points [n, (x, y)], repeated along z."""
    along_cm = z_cm + np.linspace(0, length_cm, round(abs(length_cm) / _POINTS_CM) + 1)
    return np.column_stack([np.tile(section_cm, (along_cm.size, 1)), along_cm.repeat(len(section_cm))])
