"""The IEC 61217 frames, and the one transform between a beam and the patient.

The beam frame (x, y, w) has its origin at the source. x runs along the X jaws and y along the Y jaws,
as in IEC's beam limiting device frame, and w is the distance down the central axis (IEC's -z).
"""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from tps_cli.core.grid import Triple


class PatientPosition(StrEnum):
    HFS = "HFS"
    HFP = "HFP"
    FFS = "FFS"
    FFP = "FFP"
    HFDL = "HFDL"  # decubitus, on the left side
    HFDR = "HFDR"
    FFDL = "FFDL"
    FFDR = "FFDR"


# Columns: the couch's IEC x, y (to the gantry) and z (up) in DICOM patient coordinates.
_COUCH_AXES = {
    PatientPosition.HFS: [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
    PatientPosition.HFP: [[-1, 0, 0], [0, 0, 1], [0, 1, 0]],
    PatientPosition.FFS: [[-1, 0, 0], [0, 0, -1], [0, -1, 0]],
    PatientPosition.FFP: [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
    PatientPosition.HFDL: [[0, 0, -1], [-1, 0, 0], [0, 1, 0]],
    PatientPosition.HFDR: [[0, 0, 1], [1, 0, 0], [0, 1, 0]],
    PatientPosition.FFDL: [[0, 0, -1], [1, 0, 0], [0, -1, 0]],
    PatientPosition.FFDR: [[0, 0, 1], [-1, 0, 0], [0, -1, 0]],
}


def _about_x(angle_deg: float) -> np.ndarray:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])


def _about_y(angle_deg: float) -> np.ndarray:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])


def _about_z(angle_deg: float) -> np.ndarray:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


@dataclass(frozen=True)
class BeamGeometry:
    isocentre_cm: Triple  # DICOM patient coordinates
    gantry_deg: float = 0.0
    collimator_deg: float = 0.0
    couch_deg: float = 0.0
    sad_cm: float = 100.0
    position: PatientPosition = PatientPosition.HFS
    pitch_deg: float = 0.0  # of the table top, after the couch's turn: above 0 its gantry end rises
    roll_deg: float = 0.0  # after the pitch: above 0 its right side, seen from its foot, sinks

    @cached_property
    def axes(self) -> np.ndarray:
        """Rows: the beam frame's x, y and w as unit vectors in patient coordinates."""
        turned = _about_z(-self.couch_deg) @ _about_y(self.gantry_deg) @ _about_z(self.collimator_deg)
        turned = _about_y(-self.roll_deg) @ _about_x(-self.pitch_deg) @ turned
        axes = (np.array(_COUCH_AXES[self.position]) @ turned * [1, 1, -1]).T
        return np.ascontiguousarray(np.where(np.abs(axes) < 1e-12, 0.0, axes))

    @cached_property
    def source_cm(self) -> np.ndarray:
        return np.array(self.isocentre_cm) - self.sad_cm * self.axes[2]

    def to_beam(self, points_cm: np.ndarray) -> np.ndarray:
        """Patient points [..., 3] in the beam frame."""
        return (np.asarray(points_cm, float) - self.source_cm) @ self.axes.T

    def to_patient(self, beam_points_cm: np.ndarray) -> np.ndarray:
        return np.asarray(beam_points_cm, float) @ self.axes + self.source_cm
