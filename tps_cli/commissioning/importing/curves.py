"""Which scans belong in a beam folder, and which of several repeats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

import numpy as np

from tps_cli.commissioning import scan_checks as checks
from tps_cli.commissioning.importing.naming import energy_of_scan, machine_of_scan
from tps_cli.core.energy import Energy
from tps_cli.core.notices import warn
from tps_cli.core.wording import worded
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.beam_tables import CurveRows
from tps_cli.formats.scans import Scan
from tps_cli.physics.measurements import LIMITS, DepthDose, Profile, field_name

Curve = DepthDose | Profile

MAX_OFF_AXIS_CM = 0.3
SAME_SETUP_CM = 0.051


class ImportStatus(StrEnum):
    TAKEN = "taken"
    PRESENT = "already there"
    LEFT_OUT = "left out"


@dataclass(frozen=True)
class ImportItem:
    """What became of a curve, a set of output factors or a file."""

    file: Path | None
    line: int | None
    what: str
    status: ImportStatus
    reason: str = ""
    suspicions: tuple[str, ...] = ()


@dataclass(frozen=True)
class SortedScans:
    items: list[ImportItem]
    taken: list[Curve]
    replaced: list[CurveRows]


def sort_scans(
    scans: Sequence[Scan],
    existing: Sequence[CurveRows],
    folder: BeamFolder,
    sad_cm: float,
    *,
    replacing: bool,
) -> SortedScans:
    """Take one scan of each setup that the folder lacks, or with `replacing`, that differs from its own."""
    filed = {rows: _curve(rows) for rows in existing}
    items, curves = _screen(scans, folder, sad_cm)
    for scan in _strangers(curves, list(filed.values()), folder.energy):
        items[scan] = replace(items[scan], reason="other energy, by its fall with depth")
        del curves[scan]

    taken, replaced = [], []
    for group in _by_setup(curves):
        best = _best(group, items)
        old = [rows for rows, curve in filed.items() if _same_setup(curve, group[best])]
        twin = next((scan for scan in group for rows in old if _identical(group[scan], filed[rows])), None)
        if twin or (old and not replacing):
            kept, whose = filed[old[0]], worded("the beam folder's (see `replace_existing`)")
            if twin:
                items[twin] = replace(items[twin], status=ImportStatus.PRESENT)
        else:
            kept, whose, twin = group[best], f"the one from {best.file.name}", best
            items[best] = replace(items[best], status=ImportStatus.TAKEN)
            taken.append(kept)
            replaced += old
        for scan in group.keys() - {twin}:
            items[scan] = _repeat(items[scan], checks.disagreement(kept, group[scan]), whose)
    return SortedScans(list(items.values()), taken, replaced)


def _screen(
    scans: Sequence[Scan], folder: BeamFolder, sad_cm: float
) -> tuple[dict[Scan, ImportItem], dict[Scan, Curve]]:
    """An item for every scan, as yet left out, and the curves of those that could be taken."""
    energy, machine = folder.energy, folder.machine.casefold()
    fff_is_marked = any(mv and round(mv) == energy.mv and fff for mv, fff in map(energy_of_scan, scans))
    machine_is_named = any(machine_of_scan(scan).casefold() == machine for scan in scans)
    items, curves = {}, {}
    for scan in scans:
        item = ImportItem(scan.file, scan.line, _name(scan), ImportStatus.LEFT_OUT)
        if machine_is_named and machine_of_scan(scan).casefold() not in ("", machine):
            item = replace(item, reason=f"other machine ({machine_of_scan(scan)})")
        elif reason := _other_beam(scan, energy, fff_is_marked) or _unusable(scan, sad_cm):
            item = replace(item, reason=reason)
        elif reason := _impossible(scan, sad_cm):
            item = replace(item, reason=reason, suspicions=(f"is left out: {reason}",))
        else:
            curves[scan] = _curve(scan)
            item = replace(item, suspicions=_suspicions(scan, curves[scan], energy, sad_cm))
            if energy.fff and scan.energy and energy_of_scan(scan)[1] is None:
                warn(f"{scan.file} does not say whether its beam is flattened; it is taken as {energy}.")
        items[scan] = item
    return items, curves


def _strangers(curves: dict[Scan, Curve], filed: Sequence[Curve], energy: Energy) -> list[Scan]:
    """The depth doses that fit neither their energy nor the nearest field whose depth dose does."""
    tolerance = checks.ENERGY_TOLERANCE[energy.fff]
    misfits = {
        curve: checks.energy_misfit(curve, energy)
        for curve in (*curves.values(), *filed)
        if isinstance(curve, DepthDose) and not checks.depth_dose_fault(curve.depth_cm, curve.dose)
    }
    fitting = [curve for curve, misfit in misfits.items() if abs(misfit) <= tolerance]

    def is_stranger(curve: DepthDose) -> bool:
        nearest = min(fitting, key=lambda other: math.dist(other.field_cm, curve.field_cm))
        measured = checks.measured_ratio(curve) - checks.measured_ratio(nearest)
        return min(map(abs, (misfits[curve], misfits[curve] - misfits[nearest], measured))) > tolerance

    return [scan for scan, c in curves.items() if fitting and isinstance(c, DepthDose) and is_stranger(c)]


def _by_setup(curves: dict[Scan, Curve]) -> list[dict[Scan, Curve]]:
    groups: dict[Curve, dict[Scan, Curve]] = {}
    for scan, curve in curves.items():
        first = next((first for first in groups if _same_setup(first, curve)), curve)
        groups.setdefault(first, {})[scan] = curve
    return list(groups.values())


def _name(scan: Scan) -> str:
    kind = {"depth": "depth dose", "other": "scan"}.get(scan.axis, f"{scan.axis} profile")
    field = f" {field_name(scan.field_cm)}" if scan.field_cm else ""
    depth = "" if scan.depth_cm is None else f" at {scan.depth_cm:g} cm"
    return kind + field + depth + (f" (SSD {round(scan.ssd_cm, 1):g})" if scan.ssd_cm else "")


def _other_beam(scan: Scan, energy: Energy, fff_is_marked: bool) -> str | None:
    """Where some scans of an energy are marked FFF, the unmarked ones are flattened."""
    mv, fff = energy_of_scan(scan)
    if scan.radiation not in (None, "photon"):
        return f"{scan.radiation} beam"
    if fff is None and mv and fff_is_marked:
        fff = False
    if (mv and round(mv) != energy.mv) or fff not in (None, energy.fff):
        words = (mv and f"{mv:g} MV", fff and "FFF", not scan.energy and "by the file's or folder's name")
        return f"other energy ({' '.join(word for word in words if word)})"
    if scan.wedged:
        return "wedged"
    if max(scan.off_axis_cm, scan.field_offset_cm) > MAX_OFF_AXIS_CM:
        return "off-axis field" if scan.field_offset_cm > MAX_OFF_AXIS_CM else "off-axis scan"
    return None


def _unusable(scan: Scan, sad_cm: float) -> str | None:
    if scan.axis == "other":
        return "neither an open depth dose nor a profile"
    if scan.sad_cm and abs(scan.sad_cm - sad_cm) > 0.5:
        return f"its SAD is {scan.sad_cm:g} cm and the machine's {sad_cm:g} (sad_cm in machine.toml)"
    if scan.medium != "water":
        return f"measured in {scan.medium}, not in water"
    if scan.field_cm is None or (scan.axis != "depth" and scan.depth_cm is None):
        return "the file gives no field size" if scan.field_cm is None else "the file gives no depth"
    return worded("the file gives no SSD (give it with `ssd_cm`)") if scan.ssd_cm is None else None


def _impossible(scan: Scan, sad_cm: float) -> str | None:
    """Why commissioning would refuse the curve."""
    assert scan.field_cm and scan.ssd_cm
    along = "depth_cm" if scan.axis == "depth" else "position_cm"
    for name, value in (
        *zip(("field_x_cm", "field_y_cm"), scan.field_cm, strict=True),
        ("ssd_cm", scan.ssd_cm),
        ("depth_cm", scan.depth_cm or 0),
        (along, scan.position_cm.min()),
        (along, scan.position_cm.max()),
    ):
        if not LIMITS[name].holds(value):
            return f"its {name} of {value:g} is impossible"
    curve = _curve(scan)
    if isinstance(curve, DepthDose):
        fault = checks.depth_dose_fault(scan.position_cm, scan.dose)
        fault = fault or checks.depth_dose_fault(curve.depth_cm, curve.dose)
        return f"it {fault.cause}" if fault else None
    if fault := checks.profile_fault(curve, sad_cm):
        return f"it {fault.cause}"
    if (tilt := checks.tilt(curve, sad_cm)) > checks.WEDGED_TILT:
        return f"wedged, though marked open (one side is {tilt:.0%} higher)"
    return None


def _curve(points: Scan | CurveRows) -> Curve:
    """The curve as a beam folder holds it. Tanks state an SSD of 100 cm as 99.99, so it is rounded."""
    assert points.field_cm and points.ssd_cm and points.axis != "other"
    position, dose, ssd_cm = points.position_cm.round(4) + 0.0, points.dose, round(points.ssd_cm, 1)
    field_cm = (round(points.field_cm[0], 2), round(points.field_cm[1], 2))
    if points.axis == "depth":
        wet = checks.in_water(position, dose)
        return DepthDose(field_cm, ssd_cm, *checks.merge_repeats(position[wet], dose[wet]))
    assert points.depth_cm is not None
    return Profile(field_cm, ssd_cm, points.depth_cm, points.axis, *checks.merge_repeats(position, dose))


def _positions(curve: Curve) -> np.ndarray:
    return curve.depth_cm if isinstance(curve, DepthDose) else curve.position_cm


def _same_setup(a: Curve, b: Curve) -> bool:
    if isinstance(a, Profile) and isinstance(b, Profile):
        alike = a.axis == b.axis and abs(a.depth_cm - b.depth_cm) < SAME_SETUP_CM
    else:
        alike = type(a) is type(b)
    pairs = zip((*a.field_cm, a.ssd_cm), (*b.field_cm, b.ssd_cm), strict=True)
    return alike and all(abs(first - second) < SAME_SETUP_CM for first, second in pairs)


def _identical(a: Curve, b: Curve) -> bool:
    pairs = ((_positions(a), _positions(b)), (a.dose, b.dose))
    return a.dose.size == b.dose.size and all(np.allclose(*pair, rtol=1e-8, atol=0) for pair in pairs)


def _suspicions(scan: Scan, curve: Curve, energy: Energy, sad_cm: float) -> tuple[str, ...]:
    if isinstance(curve, DepthDose):
        found = checks.depth_dose_suspicions(curve, energy)
    else:
        found = checks.profile_suspicions(curve, energy, sad_cm)
    if scan.shaped:
        found.append("is of a round, irregular or blocked field, but is taken as an open rectangle")
    if scan.gantry_deg and 1 < scan.gantry_deg % 360 < 359:
        found.append(f"was measured at a gantry angle of {scan.gantry_deg:g}")
    symmetry_deg = 90 if curve.field_cm[0] == curve.field_cm[1] else 180
    if 1 < (scan.collimator_deg or 0) % symmetry_deg < symmetry_deg - 1:
        found.append(f"has a collimator angle of {scan.collimator_deg:g}, so x and y may not be the jaws'")
    return tuple(found)


def _best(group: dict[Scan, Curve], items: dict[Scan, ImportItem]) -> Scan:
    """The least suspect scan, then the one that most repeats agree with, then the longest, then the first."""
    jury = list(group.values())[:20]

    def rank(scan: Scan) -> tuple[int, int, int]:
        dissent = sum(checks.disagreement(group[scan], other) > checks.REPEATS_AGREE for other in jury)
        return len(items[scan].suspicions), dissent, -round(np.ptp(_positions(group[scan])))

    return min(group, key=rank)


def _repeat(item: ImportItem, difference: float, whose: str) -> ImportItem:
    if difference <= checks.REPEATS_AGREE:
        return replace(item, reason=f"a repeat that agrees with {whose}")
    disagrees = f"disagrees by {difference:.1%} with {whose}"
    suspicions = (*item.suspicions, f"is left out as a repeat that {disagrees}")
    return replace(item, reason=f"a repeat that {disagrees}", suspicions=suspicions)


def table_rows(curve: Curve) -> list[tuple[object, ...]]:
    """The curve as rows of pdd.csv or profiles.csv."""
    where = () if isinstance(curve, DepthDose) else (curve.depth_cm, curve.axis)
    points = zip(_positions(curve).tolist(), curve.dose.tolist(), strict=True)
    return [(*curve.field_cm, curve.ssd_cm, *where, *point) for point in points]
