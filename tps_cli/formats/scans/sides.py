"""Which side of a rectangle is which. Labels disagree on their order, so the profiles' widths decide."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from tps_cli.core.notices import warn
from tps_cli.formats.scans.scan import Scan
from tps_cli.physics.measurements import field_name

_SAME_WIDTH_CM, _SAME_WIDTH_SHARE = 0.4, 0.01
_NARROW_CM = 15.0
_USUAL_DISTANCE_CM = 100.0  # for a file that states no SSD or SAD


def with_sides_checked(scans: Sequence[Scan], source: Callable[[Scan], Hashable]) -> list[Scan]:
    """Swap the sides where a profile shows it. Other scans go with those of their `source` and label."""
    swapped: dict[Hashable, set[bool]] = {}
    keys = [(source(s), s.format, s.wedge, s.field_as_labelled_cm or s.field_cm) for s in scans]
    own = [True if scan.field_as_labelled_cm else _is_swapped(scan) for scan in scans]
    for key, verdict in zip(keys, own, strict=True):
        swapped.setdefault(key, set()).update({verdict} - {None})  # type: ignore[arg-type]
    return [
        _swap(scan) if (swapped[key] == {True} if verdict is None else verdict) else scan
        for scan, key, verdict in zip(scans, keys, own, strict=True)
    ]


def _swap(scan: Scan) -> Scan:
    if scan.field_as_labelled_cm or not (field := scan.field_cm):
        return scan
    warn(
        f"{scan.file}: the sides of the field labelled {field_name(field)} are swapped, by the width of its "
        f"profiles; it is taken as x = {field[1]:g} cm (crossline) and y = {field[0]:g} cm (inline)."
    )
    return replace(scan, field_cm=field[::-1], field_as_labelled_cm=field)


def _is_swapped(scan: Scan) -> bool | None:
    """None where the scan cannot tell."""
    if scan.axis not in ("x", "y") or not scan.field_cm or len(set(scan.field_cm)) == 1 or scan.shaped:
        return None
    distance_cm = (scan.ssd_cm or _USUAL_DISTANCE_CM) + (scan.depth_cm or 0)
    scale = distance_cm / (scan.sad_cm or _USUAL_DISTANCE_CM)
    own, other = (side * scale for side in scan.field_cm[:: 1 if scan.axis == "x" else -1])
    # In a wide field the dose falls below half well inside the edge, at a wedge's heel or with no flattener.
    width = _width_cm(scan, 1 / 2 if max(own, other) < _NARROW_CM else 1 / 4)
    if not width or min(own, other) <= 0:
        return None
    if abs(math.log(width / own)) <= abs(math.log(width / other)):
        return False
    return True if abs(width - own) > _SAME_WIDTH_CM + _SAME_WIDTH_SHARE * own else None


def _width_cm(scan: Scan, share: float) -> float | None:
    """Between the outermost points at this share of the axis dose."""
    order = np.argsort(scan.position_cm)
    position, dose = scan.position_cm[order], scan.dose[order]
    if (
        position.size < 5
        or max(position[0], -position[-1]) > 1
        or (axis := np.interp(0, position, dose)) <= 0
    ):
        return None
    edges = []
    for outwards, values in ((position, dose), (-position[::-1], dose[::-1])):
        last = int(np.flatnonzero(values >= share * axis)[-1])
        if last + 1 < values.size:
            edges.append(float(np.interp(share * axis, values[[last + 1, last]], outwards[[last + 1, last]])))
    if len(edges) < 2 and scan.field_offset_cm:
        return None
    return max(2 * sum(edges) / len(edges), 0) if edges else None
