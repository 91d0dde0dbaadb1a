"""Which scans belong in a beam folder, and which of several repeats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

import numpy as np

from tps_cli.commissioning import scan_checks as checks
from tps_cli.commissioning.importing import screening, wedged
from tps_cli.commissioning.importing.screening import Curve, curve_of
from tps_cli.core.energy import Energy
from tps_cli.core.notices import warn
from tps_cli.core.wording import worded
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.beam_tables import Conditions, CurveRows
from tps_cli.formats.scans import Scan
from tps_cli.physics.measurements import DepthDose, Profile, field_name

SAME_SETUP_CM = 0.051
SMALL_FIELD_CM = 3.0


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
    is_repeat: bool = False  # left out only because its setup is there already
    suspicions: tuple[str, ...] = ()


@dataclass(frozen=True)
class SortedScans:
    items: list[ImportItem]
    taken: list[tuple[Curve, Conditions]]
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
    filed = {rows: curve_of(rows) for rows in existing}
    items, curves = _screen(scans, folder, sad_cm)
    for wedge in {scan.wedge for scan in curves}:
        own = {scan: curve for scan, curve in curves.items() if scan.wedge == wedge}
        peers = [curve for rows, curve in filed.items() if rows.conditions.wedge == wedge]
        if wedge:
            causes = wedged.contradictions(own, peers, folder.energy, sad_cm)
        else:
            causes = dict.fromkeys(
                _strangers(own, peers, folder.energy), "other energy, by its fall with depth"
            )
        for scan, cause in causes.items():
            said = (f"is left out: {cause}",) if wedge else ()
            items[scan] = replace(items[scan], reason=cause, suspicions=items[scan].suspicions + said)
            del curves[scan]

    taken, replaced = [], []
    for group in _by_setup(curves):
        best = _best(group, items)
        alike = [rows for rows, curve in filed.items() if _same_setup(curve, group[best])]
        old = [rows for rows in alike if rows.conditions.beam == _conditions(best).beam]
        # A curve that was filed without its collimator is still the same curve.
        copies = (
            (s, r)
            for s in group
            for r in alike
            if r.conditions.wedge == s.wedge and _identical(group[s], filed[r])
        )
        twin, old = next(((scan, [rows]) for scan, rows in copies), (None, old))
        if twin or (old and not replacing):
            kept, whose = filed[old[0]], worded("the beam folder's (see `replace_existing`)")
            if twin:
                items[twin] = replace(items[twin], status=ImportStatus.PRESENT)
        else:
            kept, whose, twin = group[best], f"the one from {best.file.name}", best
            items[best] = replace(items[best], status=ImportStatus.TAKEN)
            taken.append((kept, _conditions(best)))
            replaced += old
        for scan in group.keys() - {twin}:
            items[scan] = _repeat(items[scan], checks.disagreement(kept, group[scan]), whose)
    return SortedScans(list(items.values()), taken, replaced)


def _screen(
    scans: Sequence[Scan], folder: BeamFolder, sad_cm: float
) -> tuple[dict[Scan, ImportItem], dict[Scan, Curve]]:
    """An item for every scan, as yet left out, and the curves of those that could be taken."""
    energy, machine = folder.energy, folder.machine.casefold()
    ours = [scan for scan in scans if scan.fff and round(scan.energy or energy.mv) == energy.mv]
    fff_is_marked = any(scan.energy and scan.beam_told != screening.BY_SHAPE for scan in ours)
    unmarked_fff = {scan.file.parent for scan in ours if scan.beam_told == screening.BY_SHAPE}
    machine_is_named = any(scan.machine.casefold() == machine for scan in scans)
    items, curves = {}, {}
    for scan in scans:
        item = ImportItem(scan.file, scan.line, _name(scan), ImportStatus.LEFT_OUT)
        is_anothers = machine_is_named and scan.machine.casefold() not in ("", machine)
        reason = (
            f"other machine ({scan.machine})"
            if is_anothers
            else screening.other_beam(scan, energy, fff_is_marked)
        )
        if scan.damage:
            if not reason:
                raise scan.damage
            warn(f"{scan.file} is damaged ({scan.damage.cause}) where it is not needed: {reason}.")
        if reason := reason or screening.unusable(scan, sad_cm):
            item = replace(item, reason=reason)
        elif reason := screening.impossible(scan, sad_cm):
            item = replace(item, reason=reason, suspicions=(f"is left out: {reason}",))
        else:
            curves[scan] = curve_of(scan)
            item = replace(item, suspicions=screening.suspicions(scan, curves[scan], energy, sad_cm))
            is_unsure = energy.fff or (scan.axis == "depth" and scan.file.parent in unmarked_fff)
            if scan.fff is None and is_unsure:
                warn(f"{scan.file} does not say whether its beam is flattened; it is taken as {energy}.")
        items[scan] = item
    for scan in wedged.across_unmarked_wedges(scans, curves, sad_cm):
        doubt = "may be wedged: the profile across it in its file is, though marked open"
        items[scan] = replace(items[scan], suspicions=(*items[scan].suspicions, doubt))
    return items, curves


def _conditions(scan: Scan) -> Conditions:
    return Conditions(scan.wedge, scan.detector_mm, scan.shaped_by, scan.jaws_cm)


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
    groups: dict[Scan, dict[Scan, Curve]] = {}
    for scan, curve in curves.items():
        beam = _conditions(scan).beam
        same = (
            first for first in groups if _same_setup(curves[first], curve) and _conditions(first).beam == beam
        )
        groups.setdefault(next(same, scan), {})[scan] = curve
    return list(groups.values())


def _name(scan: Scan) -> str:
    kind = {"depth": "depth dose", "other": "scan"}.get(scan.axis, f"{scan.axis} profile")
    field = f" {field_name(scan.field_cm)}" if scan.field_cm else ""
    depth = "" if scan.depth_cm is None else f" at {scan.depth_cm:g} cm"
    wedge = f" with the wedge {scan.wedge}" if scan.wedge else ""
    return (
        kind
        + field
        + " of leaves" * (scan.shaped_by == "leaves")
        + wedge
        + depth
        + (f" (SSD {round(scan.ssd_cm, 1):g})" if scan.ssd_cm else "")
    )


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


def _best(group: dict[Scan, Curve], items: dict[Scan, ImportItem]) -> Scan:
    """The least suspect scan, then the one that most repeats agree with, then the longest, then the first.

    In a small field the smallest detector comes before all that.
    """
    jury = list(group.values())[:20]

    def rank(scan: Scan) -> tuple[float, int, int, int]:
        dissent = sum(checks.disagreement(group[scan], other) > checks.REPEATS_AGREE for other in jury)
        detector_mm = (scan.detector_mm or math.inf) if min(group[scan].field_cm) < SMALL_FIELD_CM else 0
        return detector_mm, len(items[scan].suspicions), dissent, -round(np.ptp(_positions(group[scan])))

    return min(group, key=rank)


def _repeat(item: ImportItem, difference: float, whose: str) -> ImportItem:
    if difference <= checks.REPEATS_AGREE:
        return replace(item, reason=f"a repeat that agrees with {whose}", is_repeat=True)
    disagrees = f"disagrees by {difference:.1%} with {whose}"
    suspicions = (*item.suspicions, f"is left out as a repeat that {disagrees}")
    return replace(item, reason=f"a repeat that {disagrees}", is_repeat=True, suspicions=suspicions)


def table_rows(curve: Curve, conditions: Conditions) -> list[dict[str, object]]:
    """The curve as rows of a beam folder's table, by column."""
    setup = {"field_x_cm": curve.field_cm[0], "field_y_cm": curve.field_cm[1], "ssd_cm": curve.ssd_cm}
    where = {} if isinstance(curve, DepthDose) else {"depth_cm": curve.depth_cm, "axis": curve.axis}
    along, stated = "position_cm" if where else "depth_cm", setup | where | conditions.cells()
    points = zip(_positions(curve).tolist(), curve.dose.tolist(), strict=True)
    return [{**stated, along: position, "dose": dose} for position, dose in points]
