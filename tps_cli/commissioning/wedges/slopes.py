"""Which way a wedged profile rises and how steeply, and whether that is what its wedge's name says."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tps_cli.commissioning.scan_checks import ENERGY_TOLERANCE, energy_misfit, typical_ratio
from tps_cli.core.accessories import nominal_deg
from tps_cli.core.energy import Energy
from tps_cli.physics.measurements import DepthDose, Profile

LEVEL_DEG = 6.0  # an open field's asymmetry stays below this, and the weakest wedge above
# Of the slope over the nominal one. Elekta's 60° wedge gives 0.7 to 0.9, and the next angle lies outside.
_SLOPE_RANGE = (0.64, 1.3)
_HARDENING = 0.015  # what a wedge typically adds to the dose at 20 cm over that at 10 cm
_MOST_HARDENING = 0.03
_FLATTENING_PER_CM = 0.005  # of the slope, by the scatter that builds up with depth
_PENUMBRA_CM = 1.0
_REACH_CM = 4.0  # from the axis: a wedge's angle is that of the middle of the field


def angle_deg(profile: Profile, energy: Energy, sad_cm: float) -> float | None:
    """The isodoses' tilt, positive where the dose rises with position. None for too short a stretch."""
    if profile.axis == "diagonal":
        return None
    distance_cm = profile.ssd_cm + profile.depth_cm
    half_cm = profile.field_cm[profile.axis == "y"] / 2 * distance_cm / sad_cm
    reach_cm = min(
        half_cm - _PENUMBRA_CM, 0.6 * half_cm, _REACH_CM, -profile.position_cm[0], profile.position_cm[-1]
    )
    if reach_cm < 1.2:
        return None
    position = np.linspace(-reach_cm, reach_cm, 41)
    if (dose := np.interp(position, profile.position_cm, profile.dose)).min() <= 0:
        return None
    # The slope is carried to where the angle is defined: 10 cm deep at SSD 100 in a 10x10 field.
    rise_per_cm = np.polyfit(position, np.log(dose), 1)[0] * distance_cm / 110
    rise_per_cm *= 1 + _FLATTENING_PER_CM * (profile.depth_cm - 10)
    return math.degrees(math.atan(rise_per_cm / fall_per_cm(energy)))


def fall_per_cm(energy: Energy) -> float:
    """Of the logarithm of a typical wedged depth dose."""
    return -math.log(typical_ratio(energy, (10, 10), 100) + _HARDENING) / 10


def toe_of(profile: Profile, energy: Energy, sad_cm: float) -> str | None:
    """Where the thin end lies, as "+x" or "-y", if the profile runs along the gradient."""
    angle = angle_deg(profile, energy, sad_cm) or 0
    return None if abs(angle) < LEVEL_DEG else f"{'+' if angle > 0 else '-'}{profile.axis}"


def usual_toe(profiles: Sequence[Profile], energy: Energy, sad_cm: float) -> str | None:
    """That of most of a wedge's profiles."""
    toes = Counter(filter(None, (toe_of(profile, energy, sad_cm) for profile in profiles)))
    return toes.most_common(1)[0][0] if toes else None


def fits(angle_deg: float, nominal_deg: float) -> bool:
    ratio = math.tan(math.radians(abs(angle_deg))) / math.tan(math.radians(nominal_deg))
    return _SLOPE_RANGE[0] <= ratio <= _SLOPE_RANGE[1] or abs(abs(angle_deg) - nominal_deg) < LEVEL_DEG


def contradiction(profile: Profile, name: str, toe: str | None, energy: Energy, sad_cm: float) -> str | None:
    """Why the profile cannot be of this wedge, which its other profiles or its label turn to `toe`."""
    angle, own = angle_deg(profile, energy, sad_cm), toe_of(profile, energy, sad_cm)
    if angle is None:
        return None
    if own is None:
        is_along = toe and toe[1] == profile.axis
        return f"is level, where the wedge {name} rises towards {toe}" if is_along else None
    if toe and own != toe:
        return f"rises towards {own}, where the wedge {name} has its thin end towards {toe}"
    if (nominal := nominal_deg(name)) and not fits(angle, nominal):
        return f"has the slope of a {abs(angle):.0f}° wedge, which contradicts its label {name}"
    return None


def is_of_another_energy(curve: DepthDose, energy: Energy) -> bool:
    tolerance = ENERGY_TOLERANCE[energy.fff]
    return not -tolerance <= energy_misfit(curve, energy) <= tolerance + _MOST_HARDENING
