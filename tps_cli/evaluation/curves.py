"""The lines along which a dose is read as curves: the central axis, and profiles across it."""

from dataclasses import dataclass, replace

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient

PROFILE_DEPTHS_CM = (1.5, 5.0, 10.0, 20.0)
_STEP_CM, _PROBE_CM = 0.1, 0.005


@dataclass(frozen=True, eq=False)
class DoseCurve:
    kind: str  # "depth", or the jaws that a profile runs along: "x" or "y"
    depth_cm: np.ndarray  # from where the central axis enters the body
    position_cm: np.ndarray  # from the central axis
    points_cm: np.ndarray  # in the patient
    dose_gy: np.ndarray


def entry_distance_cm(patient: Patient, geometry: BeamGeometry) -> float | None:
    """The SSD: from the source to where the central axis enters the body, if it does."""
    low_cm, high_cm = patient.body_bounds_cm
    size_cm, middle_cm = np.linalg.norm(high_cm - low_cm), geometry.to_beam((low_cm + high_cm) / 2)[2]
    distance_cm = _PROBE_CM * np.arange(
        max(middle_cm - size_cm, 0) // _PROBE_CM, (middle_cm + size_cm) / _PROBE_CM
    )
    distance_cm = distance_cm[patient.holds(geometry.to_patient(np.outer(distance_cm, [0, 0, 1])))]
    return float(distance_cm[0]) if distance_cm.size else None


def curve_lines(patient: Patient, geometry: BeamGeometry) -> list[DoseCurve]:
    """The curves' parts within the body, still without dose. There are none if the axis misses it."""
    low_cm, high_cm = patient.body_bounds_cm
    size_cm = float(np.linalg.norm(high_cm - low_cm))
    if (entry_cm := entry_distance_cm(patient, geometry)) is None:
        return []

    def line(kind: str, depth_cm: np.ndarray | float, position_cm: np.ndarray | float) -> DoseCurve:
        depth_cm, position_cm = np.broadcast_arrays(depth_cm, position_cm)
        in_beam = [position_cm * (kind == "x"), position_cm * (kind == "y"), entry_cm + depth_cm]
        points_cm = geometry.to_patient(np.column_stack(in_beam))
        inside = patient.holds(points_cm)
        return DoseCurve(
            kind, depth_cm[inside], position_cm[inside], points_cm[inside], np.zeros(inside.sum())
        )

    steps = int(size_cm / _STEP_CM)
    lines = [line("depth", _STEP_CM * np.arange(1, steps), 0.0)]
    lines += [
        line(axis, d, _STEP_CM * np.arange(-steps, steps + 1)) for axis in "xy" for d in PROFILE_DEPTHS_CM
    ]
    return [curve for curve in lines if curve.dose_gy.size]


def with_doses(lines: list[DoseCurve], dose_gy: np.ndarray) -> list[DoseCurve]:
    """`dose_gy` holds the doses at all their points, in order."""
    parts = np.split(dose_gy, np.cumsum([line.dose_gy.size for line in lines]))
    return [replace(line, dose_gy=part) for line, part in zip(lines, parts[:-1], strict=True)]
