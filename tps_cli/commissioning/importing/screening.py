"""Whether a scan is of the wanted beam and fit to commission with, by its labels and by its shape."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tps_cli.commissioning import scan_checks as checks
from tps_cli.core.energy import Energy
from tps_cli.core.notices import warn
from tps_cli.core.wording import worded
from tps_cli.formats.beam_tables import CurveRows
from tps_cli.formats.scans import Scan
from tps_cli.formats.scans.words import DYNAMIC_WEDGE
from tps_cli.physics.measurements import LIMITS, DepthDose, Profile

Curve = DepthDose | Profile

MAX_OFF_AXIS_CM = 0.3
BY_SHAPE = "by the shape of its profiles"
# The loss of dose per cm from the axis, at 100 cm from the source: the least that shows an unflattened beam,
# near the axis and further out, and the most that shows a flattened one. Measured flattened beams lose up to
# 1.4% within 5 cm and 1.1% beyond, 30 cm deep. Unflattened ones lose 2 to 4%.
_UNFLATTENED_LOSS, _FAR_UNFLATTENED_LOSS, _FLATTENED_LOSS = 0.019, 0.0155, 0.012
_LOWEST_UNFLATTENED_MV = 4


def with_flattening_seen(scans: Sequence[Scan]) -> list[Scan]:
    """A wide profile shows whether its beam is flattened. The other scans of its file and label follow it."""
    own = [_looks_unflattened(scan) for scan in scans]
    keys = [(scan.file, scan.machine, scan.energy, bool(scan.fff)) for scan in scans]
    seen: dict[object, set[bool | None]] = {}
    for key, looks in zip(keys, own, strict=True):
        seen.setdefault(key, set()).update({looks} - {None})
    corrected = []
    for scan, key, looks in zip(scans, keys, own, strict=True):
        if looks is None and len(seen[key]) == 1:
            (looks,) = seen[key]
        if looks is not None and looks != bool(scan.fff):
            kind = "unflattened (FFF)" if looks else "flattened"
            warn(f"{scan.file} has a profile that looks {kind} and is not marked so; its shape is believed.")
        corrected.append(scan if looks in (None, scan.fff) else replace(scan, fff=looks, beam_told=BY_SHAPE))
    return corrected


def _looks_unflattened(scan: Scan) -> bool | None:
    sad_cm = scan.sad_cm or 100.0
    scan = replace(scan, ssd_cm=scan.ssd_cm or sad_cm)
    is_open = scan.radiation in (None, "photon") and not (scan.wedged or scan.shaped or scan.damage)
    if not is_open or scan.axis == "depth" or (scan.energy or 6) < _LOWEST_UNFLATTENED_MV:
        return None
    if _off_axis(scan) or unusable(scan, sad_cm) or impossible(scan, sad_cm):
        return None
    profile = curve_of(scan)
    assert isinstance(profile, Profile)
    side_cm = min(profile.field_cm) if profile.axis == "diagonal" else profile.field_cm[profile.axis == "y"]
    radius_cm = min(0.35 * side_cm * 100 / sad_cm, 10)
    place_cm = radius_cm * (profile.ssd_cm + profile.depth_cm) / 100
    places = [p for p in (-place_cm, place_cm) if profile.position_cm[0] < p < profile.position_cm[-1]]
    if radius_cm < 3 or not places:
        return None
    windows = np.add.outer([0, *places], np.linspace(-0.3, 0.3, 7))
    axis, *sides = np.interp(windows, profile.position_cm, profile.dose).mean(axis=1)
    loss = (1 - np.mean(sides) / axis) / radius_cm
    if loss > (_UNFLATTENED_LOSS if radius_cm < 5 else _FAR_UNFLATTENED_LOSS):
        return True
    return False if loss < _FLATTENED_LOSS else None


def other_beam(scan: Scan, energy: Energy, fff_is_marked: bool) -> str | None:
    """Where some scans of an energy are marked FFF, the unmarked ones are flattened."""
    mv, fff = scan.energy, scan.fff
    if scan.radiation not in (None, "photon"):
        return f"{scan.radiation} beam"
    if fff is None and mv and fff_is_marked:
        fff = False
    if (mv and round(mv) != energy.mv) or fff not in (None, energy.fff):
        words = (mv and f"{mv:g} MV", "FFF" if fff else energy.fff and fff is False and "flattened")
        told = scan.beam_told if scan.beam_told != BY_SHAPE or fff != energy.fff else ""
        return f"other energy ({' '.join(word for word in (*words, told) if word)})"
    if scan.calculated:
        return "calculated, not measured"
    if scan.wedge == DYNAMIC_WEDGE:
        return "wedged by a moving jaw, which needs no scans"
    return f"measured in {scan.medium}, not in water" if scan.medium != "water" else _off_axis(scan)


def _off_axis(scan: Scan) -> str | None:
    """In a small field, less than 3 mm takes a scan into the penumbra."""
    limit_cm = min(MAX_OFF_AXIS_CM, min(scan.field_cm or (np.inf,)) / 4)
    if max(scan.off_axis_cm, scan.field_offset_cm) > max(limit_cm, 0.1):
        return "off-axis field" if scan.field_offset_cm > scan.off_axis_cm else "off-axis scan"
    return None


def unusable(scan: Scan, sad_cm: float) -> str | None:
    if scan.axis == "other":
        return "neither an open depth dose nor a profile"
    if scan.sad_cm and abs(scan.sad_cm - sad_cm) > 0.5:
        return f"its SAD is {scan.sad_cm:g} cm and the machine's {sad_cm:g} (sad_cm in machine.toml)"
    if scan.medium != "water":
        return f"measured in {scan.medium}, not in water"
    if scan.field_cm is None or (scan.axis != "depth" and scan.depth_cm is None):
        return "the file gives no field size" if scan.field_cm is None else "the file gives no depth"
    if scan.wedge == "":
        return worded("wedged, but the file does not say by which wedge (name it with `wedge`)")
    return worded("the file gives no SSD (give it with `ssd_cm`)") if scan.ssd_cm is None else None


def impossible(scan: Scan, sad_cm: float) -> str | None:
    """Why commissioning would refuse the curve."""
    assert scan.field_cm and scan.ssd_cm is not None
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
    curve = curve_of(scan)
    if isinstance(curve, DepthDose):
        fault = checks.depth_dose_fault(scan.position_cm, scan.dose)
        fault = fault or checks.depth_dose_fault(curve.depth_cm, curve.dose)
        return f"it {fault.cause}" if fault else None
    if fault := checks.profile_fault(curve, sad_cm):
        return f"it {fault.cause}"
    tilt = unmarked_tilt(scan, sad_cm)
    return f"wedged, though marked open (one side is {tilt:.0%} higher)" if tilt else None


def unmarked_tilt(scan: Scan, sad_cm: float) -> float | None:
    """Of a profile that is marked open and tilted as by a wedge."""
    curve = curve_of(scan)
    tilt = checks.tilt(curve, sad_cm) if isinstance(curve, Profile) and not scan.wedged else 0
    return tilt if tilt > checks.WEDGED_TILT else None


def curve_of(points: Scan | CurveRows) -> Curve:
    """The curve as a beam folder holds it. Tanks state an SSD of 100 cm as 99.99, so it is rounded."""
    assert points.field_cm and points.ssd_cm and points.axis != "other"
    position, dose, ssd_cm = points.position_cm.round(4) + 0.0, points.dose, round(points.ssd_cm, 1)
    field_cm = (round(points.field_cm[0], 2), round(points.field_cm[1], 2))
    if points.axis == "depth":
        wet = checks.in_water(position, dose)
        return DepthDose(field_cm, ssd_cm, *checks.merge_repeats(position[wet], dose[wet]))
    assert points.depth_cm is not None
    return Profile(field_cm, ssd_cm, points.depth_cm, points.axis, *checks.merge_repeats(position, dose))


def suspicions(scan: Scan, curve: Curve, energy: Energy, sad_cm: float) -> tuple[str, ...]:
    """A wedge changes a curve's shape, so a wedged one is judged beside its wedge's others instead."""
    if scan.wedged:
        found = []
    elif isinstance(curve, DepthDose):
        found = checks.depth_dose_suspicions(curve, energy)
    else:
        found = checks.profile_suspicions(curve, energy, sad_cm)
    if scan.shaped:
        found.append("is of a round, irregular or blocked field, but is taken as an open rectangle")
    if scan.gantry_deg and 1 < scan.gantry_deg % 360 < 359:
        found.append(f"was measured at a gantry angle of {scan.gantry_deg:g}")
    # A wedge is turned to where the tank can scan along it.
    symmetry_deg = 90 if curve.field_cm[0] == curve.field_cm[1] or scan.wedged else 180
    if 1 < (scan.collimator_deg or 0) % symmetry_deg < symmetry_deg - 1:
        found.append(f"has a collimator angle of {scan.collimator_deg:g}, so x and y may not be the jaws'")
    return tuple(found)
