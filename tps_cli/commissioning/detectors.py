"""Each scan's detector: as it was stated, unless the scans' own edges rule that out.

An edge shows only the sum of two blurs, the source's and the detector's. The source is the same in every
scan, so the sharpest scans bound it, and what the others have beyond that is their detector's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tps_cli.commissioning.closed_form import Points, detector_variance_cm2
from tps_cli.commissioning.head_fit import Edge
from tps_cli.core.notices import warn
from tps_cli.physics.measurements import DepthDose, OutputFactor, Profile, field_name
from tps_cli.physics.model import BeamModel

_SAME_SIGMA_CM = 0.03  # edges that one detector scanned differ by less in the measured beams
_DIODE_CM = 0.1  # the narrowest that scanning detectors come
_USUAL_SOURCE_CM, _WIDEST_SOURCE_CM = 0.12, 0.21  # sigmas at the isocentre, along the sharper axis
_WRONG_WIDTH = (1.5, 0.15)  # a factor and cm more: a chamber's wall blurs somewhat beyond its cavity


def with_found_detectors(profiles: Sequence[Profile], blurs_cm2: Mapping[Edge, float]) -> list[Profile]:
    """The profiles with the detectors that agree with the blurs of their edges. A wrong one is named."""
    widths_cm = _widths_cm(blurs_cm2)
    wrong: dict[float, dict[str, float]] = {}
    found = []
    for profile in profiles:
        stated_cm = profile.detector_cm or 0.0
        fitted = profile.axis != "diagonal" and not profile.leaves
        width_cm = widths_cm.get(Edge.of(profile), stated_cm) if fitted else stated_cm
        narrow_cm, wide_cm = sorted((stated_cm, width_cm))
        if width_cm < stated_cm - _DIODE_CM or wide_cm > _WRONG_WIDTH[0] * narrow_cm + _WRONG_WIDTH[1]:
            wrong.setdefault(stated_cm, {})[field_name(profile.field_cm)] = width_cm
        found.append(replace(profile, detector_cm=width_cm))
    for stated_cm, fields in wrong.items():
        seen = ", ".join(f"{10 * width_cm:.1f} mm for {name}" for name, width_cm in fields.items())
        warn(
            f"The profiles' edges rule out their stated detector of {10 * stated_cm:g} mm. The fit takes "
            f"{seen}. Give the right width with `detector_mm`, or each scan's in a column detector_mm."
        )
    return found


def _widths_cm(blurs_cm2: Mapping[Edge, float]) -> dict[Edge, float]:
    widths_cm: dict[Edge, float] = {}
    for stated_cm in {edge.detector_cm for edge in blurs_cm2}:
        alike = {edge: blur for edge, blur in blurs_cm2.items() if edge.detector_cm == stated_cm}
        widths_cm |= dict.fromkeys(alike, _possible_cm(stated_cm, min(alike.values())))
    for axis in (0, 1):
        edges = [edge for edge in blurs_cm2 if edge.axis == axis]
        sources_cm2 = [max(blurs_cm2[edge] - detector_variance_cm2(widths_cm[edge]), 0) for edge in edges]
        for edge in edges:
            expected_cm2 = min(sources_cm2) + detector_variance_cm2(widths_cm[edge])
            if np.sqrt(blurs_cm2[edge]) > np.sqrt(expected_cm2) + _SAME_SIGMA_CM:
                widths_cm[edge] = _width_cm(blurs_cm2[edge] - min(sources_cm2))
    return widths_cm


def _possible_cm(stated_cm: float, sharpest_cm2: float) -> float:
    """The stated width, unless the sharpest edge is sharper than it, or leaves an unheard-of source."""
    stated_cm2 = detector_variance_cm2(stated_cm)
    too_sharp = np.sqrt(sharpest_cm2) < np.sqrt(stated_cm2) - _SAME_SIGMA_CM
    if too_sharp or sharpest_cm2 > stated_cm2 + _WIDEST_SOURCE_CM**2:
        return max(_width_cm(sharpest_cm2 - _USUAL_SOURCE_CM**2), _DIODE_CM)
    return stated_cm


def _width_cm(variance_cm2: float) -> float:
    return float(np.sqrt(12 * max(variance_cm2, 0)))


def at_a_point(scan: DepthDose, model: BeamModel) -> DepthDose:
    """The depth dose without its detector's averaging, which lowers a small field most where it is narrowest.

    The detector counts as a disc of its width, and only where the scan states one.
    """
    if not scan.detector_cm:
        return scan
    depth_cm, axis = np.array([1.5, 5, 10, 20, 40]), np.zeros(1)
    setups = (OutputFactor(scan.field_cm, scan.ssd_cm, depth, 1.0) for depth in depth_cm)
    points = Points.joined([Points.along(model, setup, axis) for setup in setups])
    points = replace(points, direction=np.ones_like(points.direction))
    lowered = points.dose(model.head, 0.0, scan.detector_cm**2 / 16) / points.dose(model.head)
    return replace(scan, dose=scan.dose / np.interp(scan.depth_cm, depth_cm, lowered))
