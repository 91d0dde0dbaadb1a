"""Which wedged scans are of the wedge that their label names."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from tps_cli.commissioning.importing import screening
from tps_cli.commissioning.importing.screening import Curve
from tps_cli.commissioning.wedges import slopes
from tps_cli.core.accessories import USUAL_ANGLES_DEG
from tps_cli.core.energy import Energy
from tps_cli.core.notices import warn
from tps_cli.formats.scans import Scan
from tps_cli.physics.measurements import DepthDose, Profile


def with_wedges_named(scans: Sequence[Scan], name: str | None, energy: Energy, sad_cm: float) -> list[Scan]:
    """Wedged scans that name no wedge take `name`, or else the one usual angle that all their slopes show."""
    unnamed = [scan for scan in scans if scan.wedge == "" and not screening.other_beam(scan, energy, False)]
    if unnamed and name is None and (name := _shown_angle(unnamed, energy, sad_cm)):
        warn(
            f"{unnamed[0].file} does not name its wedge. Its profiles have the slope of a {name}° wedge, so "
            f"it is filed as {name}; `wedge` gives it another name."
        )
    return [replace(scan, wedge=name) if name and scan.wedge == "" else scan for scan in scans]


def _shown_angle(scans: Sequence[Scan], energy: Energy, sad_cm: float) -> str | None:
    named = (replace(scan, wedge="?") for scan in scans if scan.axis in ("x", "y") and not scan.damage)
    usable = (s for s in named if not (screening.unusable(s, sad_cm) or screening.impossible(s, sad_cm)))
    profiles = [curve for curve in map(screening.curve_of, usable) if isinstance(curve, Profile)]
    angles = [abs(slopes.angle_deg(profile, energy, sad_cm) or 0) for profile in profiles]
    if not (angles := [angle for angle in angles if angle >= slopes.LEVEL_DEG]):
        return None
    fitting = (usual for usual in USUAL_ANGLES_DEG if all(slopes.fits(angle, usual) for angle in angles))
    return next(map(str, fitting), None)


def across_unmarked_wedges(scans: Sequence[Scan], taken: Collection[Scan], sad_cm: float) -> list[Scan]:
    """The open profiles whose twins along the other axis show a wedge that the file does not."""

    def setup(scan: Scan) -> object:
        return scan.file, scan.energy, scan.field_cm, scan.ssd_cm, scan.depth_cm

    unmarked = [scan for scan in scans if scan.kind == "profile" and not scan.wedged and not scan.damage]
    refused = (
        s for s in unmarked if s not in taken and not (s.field_offset_cm or screening.unusable(s, sad_cm))
    )
    tilted = {setup(scan) for scan in refused if screening.unmarked_tilt(scan, sad_cm)}
    return [scan for scan in unmarked if scan in taken and setup(scan) in tilted]


def contradictions(
    curves: Mapping[Scan, Curve], filed: Sequence[Curve], energy: Energy, sad_cm: float
) -> dict[Scan, str]:
    """Among one wedge's scans. It lies as in the `filed` ones, or else as in most that fit its name."""
    name = next(iter(curves)).wedge or ""
    profiles = {scan: curve for scan, curve in curves.items() if isinstance(curve, Profile)}
    found = {
        # A label's left and right are those of the scan along the gradient.
        scan: slopes.contradiction(curve, name, scan.wedge_toe if curve.axis == "x" else None, energy, sad_cm)
        for scan, curve in profiles.items()
    }
    toe = slopes.usual_toe([curve for curve in filed if isinstance(curve, Profile)], energy, sad_cm)
    toe = toe or slopes.usual_toe([profiles[scan] for scan in profiles if not found[scan]], energy, sad_cm)
    for scan, curve in curves.items():
        if isinstance(curve, DepthDose):
            if slopes.is_of_another_energy(curve, energy):
                found[scan] = "falls with depth as another energy does"
        elif not found[scan]:
            found[scan] = slopes.contradiction(curve, name, toe, energy, sad_cm)
            if toe is None and slopes.angle_deg(curve, energy, sad_cm) is not None:
                found[scan] = f"is level, and no profile runs along the slope of the wedge {name}"
    return {scan: f"marked as wedged, but it {cause}" for scan, cause in found.items() if cause}
