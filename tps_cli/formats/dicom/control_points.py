"""A beam's control points, with every value that the file leaves out carried forward."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from tps_cli.core.plan import ControlPoints, LeafBanks
from tps_cli.core.plane import MAX_JAW_CM
from tps_cli.formats.dicom.dataset import Item

MAX_CONTROL_POINTS = 20_000
MAX_LEAF_PAIRS = 500
_JAWS = {"X": "X", "ASYMX": "X", "Y": "Y", "ASYMY": "Y"}
_LEAVES: dict[str, Literal["x", "y"]] = {"MLCX": "x", "MLCX1": "x", "MLCX2": "x", "MLCY": "y"}
_MAX_OVERLAP_CM = 0.05  # of opposed edges, which rounding can explain
_SAME_ANGLE_DEG = 0.01


@dataclass
class Findings:
    """What is gathered while a beam is read, to be raised only when it is to be computed."""

    unsupported: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)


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
    weights = _weights(beam, points)
    angles = [_gantry_deg(beam, points, weights, findings)]
    for keyword in ("BeamLimitingDeviceAngle", "PatientSupportAngle"):
        if not points[0].has(keyword):
            findings.assumptions.append(f"{beam.place} has no {keyword}; it is taken as 0.")
        angles.append(np.unwrap(_carried_angles(points, keyword), period=360))
    positions = _positions_cm(beam, points, findings)
    leaves = tuple(
        LeafBanks(_LEAVES[kind], _boundaries_cm(beam, kind, values.shape[2]), values)
        for kind, values in sorted(positions.items())
        if kind in _LEAVES
    )
    if len({banks.travel for banks in leaves}) > 1:
        findings.unsupported.append("leaves that travel along both X and Y are not modelled")
    if not leaves and (open_sides := [axis for axis in "XY" if axis not in positions]):
        findings.unsupported.append(f"it has neither leaves nor {' and '.join(open_sides)} jaws")
    x_jaws, y_jaws = (positions[axis][:, :, 0] if axis in positions else None for axis in "XY")
    return ControlPoints(weights, np.column_stack(angles), x_jaws, y_jaws, leaves)


def _weights(beam: Item, points: list[Item]) -> np.ndarray:
    if len(points) == 2 and not given(points, "CumulativeMetersetWeight").any():
        return np.array([0.0, 1.0])  # a plain field need not state them
    weights = np.array([point.number("CumulativeMetersetWeight") for point in points])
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


def _gantry_deg(beam: Item, points: list[Item], weights: np.ndarray, findings: Findings) -> np.ndarray:
    """Unwrapped, each step going the way that the control point before it says."""
    if not points[0].has("GantryAngle"):
        findings.unsupported.append("it has no GantryAngle")
    angles = _carried_angles(points, "GantryAngle")
    steps = (np.diff(angles) + 180) % 360 - 180
    sense = 0
    for index, (point, step) in enumerate(zip(points, steps.tolist(), strict=False)):
        direction = point.text("GantryRotationDirection").upper()
        sense = {"CW": 1, "CC": -1, "CCW": -1, "": sense}.get(direction, 0)
        if weights[index + 1] == weights[index]:
            continue
        if abs(step) < _SAME_ANGLE_DEG:
            if sense and len(points) == 2 and beam.text("BeamType").upper() == "DYNAMIC":
                steps[index] = 360 * sense
                findings.assumptions.append(
                    f"{beam.place} ends where it starts: it is taken as a full circle."
                )
        elif not sense:
            findings.assumptions.append(f"{beam.place} turns with no direction: the shorter way is taken.")
        elif step * sense < 0:
            steps[index] += 360 * sense
            if len(points) > 10:  # so finely sampled an arc has no step of over half a circle
                findings.unsupported.append("its gantry angles run against GantryRotationDirection")
    return angles[0] + np.r_[0, np.cumsum(steps)]


def _device(item: Item) -> str:
    kind = item.text("RTBeamLimitingDeviceType").upper()
    return _JAWS.get(kind, kind)


def _positions_cm(beam: Item, points: list[Item], findings: Findings) -> dict[str, np.ndarray]:
    """[control point, side, pair] of each device that is modelled. ASYMX goes by X, and ASYMY by Y."""
    declared = Counter(map(_device, beam.items("BeamLimitingDeviceSequence")))
    if repeated := [kind for kind, count in declared.items() if count > 1]:
        findings.unsupported.append(f"two devices of the type {repeated[0]} are not modelled")
        return {}
    rows: dict[str, list[np.ndarray]] = {}
    for index, point in enumerate(points):
        for device in point.items("BeamLimitingDevicePositionSequence"):
            kind = _device(device)
            declared[kind] = 1
            if kind not in _JAWS and kind not in _LEAVES:
                continue
            history = rows.setdefault(kind, [])
            if len(history) != index:
                raise point.error(f"{kind} is given {'twice' if history else 'here, but not at the start'}")
            size = 2 if kind in _JAWS else history[0].size if history else None
            history.append(_sides_cm(device, kind, size))
        for history in rows.values():
            history.extend(history[-1:] * (index + 1 - len(history)))
    for kind in declared:
        if kind not in _JAWS and kind not in _LEAVES:
            findings.unsupported.append(f"the beam limiting device {kind or 'of no type'} is not modelled")
        elif kind not in rows:
            findings.unsupported.append(f"its device {kind} has no positions")
    return {kind: np.array(history) for kind, history in rows.items()}


def _sides_cm(device: Item, kind: str, size: int | None) -> np.ndarray:
    values = device.numbers("LeafJawPositions", size) / 10
    if values.size % 2 or values.size > 2 * MAX_LEAF_PAIRS:
        raise device.error(f"{kind} has {values.size} positions, which are not 1 to {MAX_LEAF_PAIRS} pairs")
    if np.abs(values).max() > MAX_JAW_CM:
        raise device.error(
            f"{kind} stands {np.abs(values).max():g} cm from the axis, beyond {MAX_JAW_CM:g} cm"
        )
    sides = values.reshape(2, -1)
    if (overlap := (sides[0] - sides[1]).max()) > 0:
        if overlap > _MAX_OVERLAP_CM:
            raise device.error(f"the two sides of {kind} cross by {overlap * 10:g} mm")
        sides[1] = sides.max(axis=0)
    return sides


def _boundaries_cm(beam: Item, kind: str, pairs: int) -> np.ndarray:
    device = next((d for d in beam.items("BeamLimitingDeviceSequence") if _device(d) == kind), None)
    if device is None:
        raise beam.error(f"{kind} has positions, but is not among its beam limiting devices")
    boundaries = device.numbers("LeafPositionBoundaries") / 10
    stated = device.integer("NumberOfLeafJawPairs", pairs)
    if not stated == pairs == boundaries.size - 1:
        raise beam.error(
            f"{kind} is said to have {stated} leaf pairs, "
            f"but has positions for {pairs} and boundaries for {boundaries.size - 1}"
        )
    if np.diff(boundaries).min() <= 0 or np.abs(boundaries).max() > MAX_JAW_CM:
        raise beam.error(f"the LeafPositionBoundaries of {kind} do not ascend within ±{MAX_JAW_CM:g} cm")
    return boundaries
