"""A beam's control points, with every value that the file leaves out carried forward."""

import numpy as np

from tps_cli.core.plan import ControlPoints
from tps_cli.formats.dicom.dataset import Item
from tps_cli.formats.dicom.devices import Findings, read_devices

MAX_CONTROL_POINTS = 20_000
_SAME_ANGLE_DEG = 0.01
_FEW_POINTS = 10  # a beam of more is finely sampled, so that its steps are small
_ROTATIONS = {  # name: its angle, its direction, and which way CW takes the angle (PS3.3 C.8.8.14.8)
    "gantry": ("GantryAngle", "GantryRotationDirection", 1),
    "collimator": ("BeamLimitingDeviceAngle", "BeamLimitingDeviceRotationDirection", -1),
    "couch": ("PatientSupportAngle", "PatientSupportRotationDirection", -1),
    "table top": ("TableTopEccentricAngle", "TableTopEccentricRotationDirection", -1),
}


def point_items(beam: Item) -> list[Item]:
    points = beam.items("ControlPointSequence") or beam.items("IonControlPointSequence")
    stated = beam.integer("NumberOfControlPoints", len(points))
    if stated != len(points):
        raise beam.error(f"it has {len(points)} of its {stated} control points")
    if not 2 <= len(points) <= MAX_CONTROL_POINTS:
        raise beam.error(f"it has {len(points)} control points, not 2 to {MAX_CONTROL_POINTS:,}")
    points = [point.named(f"{beam.place}, control point {index}") for index, point in enumerate(points)]
    indices = [point.integer("ControlPointIndex", index) for index, point in enumerate(points)]
    if indices != sorted(indices):
        raise beam.error("its control points are out of order")
    return points


def given(points: list[Item], keyword: str, count: int = 1) -> np.ndarray:
    """[value, count], from the control points that have one."""
    values = (point.numbers_or_none(keyword, count) for point in points)
    return np.array([value for value in values if value is not None]).reshape(-1, count)


def read_control_points(beam: Item, points: list[Item], findings: Findings) -> ControlPoints:
    weights = _weights(beam, points, findings)
    if not points[0].has("GantryAngle"):
        findings.unsupported.append("it has no GantryAngle")
    for keyword in ("BeamLimitingDeviceAngle", "PatientSupportAngle"):
        if not points[0].has(keyword):
            findings.assumptions.append(f"{beam.place} has no {keyword}; it is taken as 0.")
    gantry, collimator, couch, top = (
        _angles_deg(name, beam, points, weights, findings) for name in _ROTATIONS
    )
    # The isocentre is given in the patient, so only the sum of the two turns about the vertical counts.
    angles = np.column_stack([gantry, collimator, couch + top])
    return ControlPoints(weights, angles, *read_devices(beam, points, findings))


def _weights(beam: Item, points: list[Item], findings: Findings) -> np.ndarray:
    weights = given(points, "CumulativeMetersetWeight")[:, 0]
    if len(points) == 2 and (len(weights) < 2 or not weights.any()):
        return np.array([0.0, 1.0])  # a plain field need not state them
    if len(weights) < len(points) or not weights.any():
        findings.unsupported.append("its control points do not all have their CumulativeMetersetWeight")
        return np.linspace(0, 1, len(points))
    final = beam.number("FinalCumulativeMetersetWeight", weights[-1])
    if not (final > 0 and abs(weights[0]) <= 1e-6 * final and abs(weights[-1] - final) <= 1e-3 * final):
        raise beam.error(
            f"its meterset weights run from {weights[0]:g} to {weights[-1]:g}, not 0 to {final:g}"
        )
    if (falls := np.flatnonzero(np.diff(weights) < -1e-6 * final)).size:
        raise points[falls[0] + 1].error("CumulativeMetersetWeight falls")
    weights = np.maximum.accumulate(weights - weights[0])
    return weights / weights[-1]


def _carried_angles(points: list[Item], keyword: str) -> np.ndarray:
    angles = [0.0]
    for point in points:
        angles.append(point.number(keyword, angles[-1]))
        if abs(angles[-1]) > 720:
            raise point.error(f"{keyword} is {angles[-1]:g}°")
    return np.array(angles[1:])


def _angles_deg(
    name: str, beam: Item, points: list[Item], weights: np.ndarray, findings: Findings
) -> np.ndarray:
    """Unwrapped, each step with the beam on going the way that the control point before it says."""
    keyword, direction_keyword, clockwise = _ROTATIONS[name]
    angles, senses = _carried_angles(points, keyword), [0]
    for point in points[:-1]:
        ways = {"CW": clockwise, "CC": -clockwise, "CCW": -clockwise, "": senses[-1]}
        senses.append(ways.get(point.text(direction_keyword).upper(), 0))
    steps, beam_on, sense = (np.diff(angles) + 180) % 360 - 180, np.diff(weights) > 0, np.array(senses[1:])
    moves, fine = beam_on & (np.abs(steps) >= _SAME_ANGLE_DEG), len(points) > _FEW_POINTS
    subject = f"The {name} of {beam.place}"
    if (moves & (sense == 0)).any():
        findings.assumptions.append(f"{subject} turns with no direction: the shorter way is taken.")

    longer = moves & (steps * sense < 0)
    if fine and np.abs(steps[longer]).min(initial=180) < 90 and np.count_nonzero(moves) > 2:
        if name == "gantry":
            findings.unsupported.append(f"its gantry angles run against {direction_keyword}")
        findings.assumptions.append(
            f"{subject} steps against its {direction_keyword}; the angles are followed."
        )
        longer[:] = False

    circles = beam_on & ~moves & (sense != 0) & (beam.text("BeamType").upper() != "STATIC")
    if fine and circles.any() and (np.count_nonzero(circles) > 2 or np.count_nonzero(moves) > 2):
        findings.assumptions.append(
            f"{subject} has a direction where its angle stays; it stands still there."
        )
        circles[:] = False
    elif circles.any():
        findings.assumptions.append(f"{subject} ends a step where it starts: it is taken as a full circle.")
    return angles[0] + np.r_[0, np.cumsum(steps + 360 * sense * (longer | circles))]
