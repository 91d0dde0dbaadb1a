"""A beam's wedges, cone and compensators. What cannot be told for sure is named, and never guessed."""

import re
from dataclasses import replace

import numpy as np

from tps_cli.core.accessories import ORIENTATIONS_DEG, Accessories, Compensator, Cone, Wedge, WedgeKind
from tps_cli.core.plan import ControlPoints
from tps_cli.core.plane import Plane
from tps_cli.formats.dicom.dataset import Item
from tps_cli.formats.dicom.devices import Findings

_CONES = ("STEREOTACTIC", "PHOTON_CIRC")
_STILL_CM = 1e-3


class _UnclearError(Exception):
    """Why the beam cannot be computed."""


def read_accessories(beam: Item, items: list[Item], points: ControlPoints, findings: Findings) -> Accessories:
    """`items` are the beam's control points as the file has them, and `points` what was read from them."""
    try:
        wedges = [_wedge(beam, entry, items, findings) for entry in _listed(beam, "Wedge")]
        if not wedges and any(_positions(item).count("IN") for item in items):
            raise _UnclearError("it moves in a wedge that it does not describe")
        leaves_move = any(np.ptp(banks.positions_cm, axis=0).max() > _STILL_CM for banks in points.leaves)
        if any(wedge.kind != "hard" for wedge in wedges):
            _require_still_jaws(points, leaves_move)
        compensators = [_compensator(entry, leaves_move, findings) for entry in _listed(beam, "Compensator")]
        tray_factor = beam.number_or_none("TotalCompensatorTrayFactor") or None
        if tray_factor and not 0 < tray_factor <= 1:
            raise beam.error(f"TotalCompensatorTrayFactor is {tray_factor:g}, outside 0 to 1")
        return Accessories(tuple(wedges), _cone(beam), tuple(filter(None, compensators)), tray_factor)
    except _UnclearError as reason:
        findings.unsupported.append(str(reason))
        return Accessories()


def _listed(beam: Item, kind: str) -> list[Item]:
    entries = beam.items(f"{kind}Sequence")
    if len(entries) < beam.integer(f"NumberOf{kind}s", 0):
        raise _UnclearError(f"it has a {kind.lower()} that it does not describe")
    return entries


def _wedge(beam: Item, entry: Item, items: list[Item], findings: Findings) -> Wedge:
    name, angle_deg = entry.text("WedgeID"), entry.number_or_none("WedgeAngle") or None
    motorised = entry.text("WedgeType").upper() == "MOTORIZED"
    wedge = Wedge(_kind(beam, entry, findings), name, angle_deg, motorised=motorised)
    if wedge.kind != "hard":
        named = re.search(r"(?:EDW|VW)[ _-]?(\d\d)", name.upper())
        if named and angle_deg not in (None, float(named[1])):
            raise _UnclearError(f"its {wedge} has a WedgeAngle of {angle_deg:g}°")
        if not (angle_deg := angle_deg or (float(named[1]) if named else None)):
            raise _UnclearError(f"its {wedge} has no WedgeAngle")
    inserted = _inserted(beam, entry, items, findings)
    return replace(
        wedge, angle_deg=angle_deg, orientation_deg=_orientation_deg(entry, wedge), inserted=inserted
    )


def _kind(beam: Item, entry: Item, findings: Findings) -> WedgeKind:
    """DICOM has one type for both makers' dynamic wedges, so their ID or the maker tells them apart."""
    stated, name = entry.text("WedgeType").upper(), entry.text("WedgeID").upper()
    named: WedgeKind | None = "enhanced dynamic" if "EDW" in name else "virtual" if "VW" in name else None
    if stated in ("STANDARD", "MOTORIZED") and named:
        raise _UnclearError(f"its wedge {name} has the WedgeType {stated}")
    if stated not in ("STANDARD", "MOTORIZED", "DYNAMIC", ""):
        raise _UnclearError(f"its wedge {name} of the type {stated} is not modelled")
    if named or stated != "DYNAMIC":
        return named or "hard"
    kind: WedgeKind = "virtual" if "SIEMENS" in beam.text("Manufacturer").upper() else "enhanced dynamic"
    findings.assumptions.append(f"The dynamic wedge {name} of {beam.place} is taken as {kind}.")
    return kind


def _orientation_deg(entry: Item, wedge: Wedge) -> int:
    word = re.search(r"(?<![A-Z])(IN|OUT|LEFT|RIGHT)(?![A-Z])", wedge.name.upper())
    named_deg, stated_deg = word and ORIENTATIONS_DEG[word[1]], entry.number_or_none("WedgeOrientation")
    if stated_deg is None:
        if named_deg is None:
            raise _UnclearError(f"its {wedge} has no WedgeOrientation")
        return named_deg
    if abs((stated_deg + 45) % 90 - 45) > 0.1:
        raise _UnclearError(f"its {wedge} has a WedgeOrientation of {stated_deg:g}°, which is no right angle")
    orientation_deg = round(stated_deg) % 360
    # Clinics differ on the side that LEFT and RIGHT name, but never on the axis, nor on IN and OUT.
    if named_deg is not None and (named_deg - orientation_deg) % (180 if named_deg % 180 else 360):
        raise _UnclearError(f"its {wedge} has a WedgeOrientation of {orientation_deg}°, against its name")
    return orientation_deg


def _positions(item: Item, number: int | None = None) -> list[str]:
    return [
        position.text("WedgePosition").upper()
        for position in item.items("WedgePositionSequence")
        if number is None or position.integer("ReferencedWedgeNumber", number) == number
    ]


def _inserted(beam: Item, entry: Item, items: list[Item], findings: Findings) -> tuple[bool, ...] | None:
    """A position holds until another is given. A wedge that is given none at first stands in the beam."""
    name, number = entry.text("WedgeID"), entry.integer("WedgeNumber", 1)
    stated = [_positions(item, number) for item in items[:-1]]
    if not any(stated) and any(map(_positions, items)):
        raise _UnclearError(f"its control points move another wedge than {name}")
    if not stated[0] and (any(stated) or entry.text("WedgeType").upper() == "MOTORIZED"):
        findings.assumptions.append(f"{beam.place} gives its wedge no position at first; it is taken as IN.")
    states = ["IN"]
    for positions in stated:
        states.append(positions[-1] if positions else states[-1])
    if unknown := set(states) - {"IN", "OUT"}:
        raise _UnclearError(f"its wedge {name} has the WedgePosition {unknown.pop()!r}")
    return tuple(state == "IN" for state in states[1:]) if "OUT" in states else None


def _require_still_jaws(points: ControlPoints, leaves_move: bool) -> None:
    """A plan gives a dynamic wedge's field as it stands at the start, and the linac makes the sweep."""
    jaws_cm = [jaws for jaws in (points.x_jaws_cm, points.y_jaws_cm) if jaws is not None]
    if points.y_jaws_cm is None:
        raise _UnclearError("it has a dynamic wedge, but no Y jaws")
    if leaves_move or any(np.ptp(jaws, axis=0).max() > _STILL_CM for jaws in jaws_cm):
        raise _UnclearError("its jaws or leaves move as well as its dynamic wedge")


def _cone(beam: Item) -> Cone | None:
    if not (entries := beam.items("ApplicatorSequence")):
        return None
    kind, name = entries[0].text("ApplicatorType").upper(), entries[0].text("ApplicatorID")
    if kind not in _CONES or entries[1:]:
        raise _UnclearError(f"its applicator ({f'{kind} {name}'.strip()}) is not modelled")
    for shape in entries[0].items("ApplicatorGeometrySequence"):
        if shape.text("ApplicatorApertureShape").upper() not in ("SYM_CIRCULAR", ""):
            raise _UnclearError(f"its applicator {name} is not round")
        if opening_mm := shape.number_or_none("ApplicatorOpening"):
            return Cone(opening_mm, name)
    sizes = re.findall(r"(\d+(?:[.,]\d+)?) ?(cm)?", name, re.IGNORECASE)
    if len(sizes) != 1:
        raise _UnclearError(f"its cone {name} states no diameter")
    return Cone(float(sizes[0][0].replace(",", ".")) * (10 if sizes[0][1] else 1), name)


def _compensator(entry: Item, leaves_move: bool, findings: Findings) -> Compensator | None:
    """PS3.3 C.8.8.14.10: rows run along +X, and follow one another along -Y. A transmission comes first."""
    name = entry.text("CompensatorID")
    if leaves_move:  # some systems export the fluence that the leaves deliver as a compensator
        if entry.text("CompensatorType").upper() != "DYNAMIC":
            raise _UnclearError(f"it has both moving leaves and the compensator {name}")
        findings.assumptions.append(f"The dynamic compensator {name} is taken as what the leaves deliver.")
        return None
    keyword = next(filter(entry.has, ("CompensatorTransmissionData", "CompensatorThicknessData")), None)
    if keyword is None:
        raise _UnclearError(f"its compensator {name} has no map of its transmission or thickness")
    rows, columns = entry.integer("CompensatorRows"), entry.integer("CompensatorColumns")
    dy, dx = (entry.numbers("CompensatorPixelSpacing", 2) / 10).tolist()
    x, y = (entry.numbers("CompensatorPosition", 2) / 10).tolist()
    if min(rows, columns, dx, dy) <= 0:
        raise entry.error(f"the compensator {name} has no pixels, or they have no size")
    values = entry.numbers(keyword, rows * columns).reshape(rows, columns)[::-1]
    plane, is_thickness = Plane((x, y - dy * (rows - 1)), (dx, dy), (columns, rows)), "Thickness" in keyword
    if values.min() < 0 or values.max() > (300 if is_thickness else 1.001):
        raise _UnclearError(f"its {keyword} is not within 0 and {300 if is_thickness else 1}")
    if not is_thickness:
        return Compensator(name, plane, transmission=values)
    divergent = entry.text("CompensatorDivergence").upper() == "PRESENT"
    return Compensator(name, plane, None, values / 10, entry.text("MaterialID"), divergent)
