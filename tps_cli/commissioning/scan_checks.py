"""Judging measurements: a fault is physically impossible, a suspicion deserves a second look.

The checks for faults take the points in any order, repeats included, so that they can name the guilty one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tps_cli.core.energy import Energy
from tps_cli.physics.measurements import (
    DepthDose,
    FieldSize,
    OutputFactor,
    Profile,
    equivalent_square_cm,
    field_name,
)

MIN_POINTS = 5
MIN_REACH_CM = 15.0  # the spectrum is fitted beyond the contamination, which may reach 10 cm
SURFACE_CM = 0.3  # readings down to here are unreliable
MAX_PEAK_DEPTH_CM = 6.0
FALL_PER_CM = (0.015, 0.12)  # of the dose's logarithm beyond the peak, from cobalt to 25 MV with a margin
MAX_JUMP = 0.12  # between neighbouring points of a depth dose, beyond what attenuation explains
MAX_PROFILE_SPIKE = 0.3
WEDGED_TILT = 0.1
MAX_OFF_CENTRE_CM = 0.15
REPEATS_AGREE = 0.015
ENERGY_TOLERANCE = {False: 0.022, True: 0.03}  # of the typical ratio, for flattened and unflattened beams

# Typical dose at 20 cm over dose at 10 cm, for 10x10 at SSD 100, by nominal MV.
_TYPICAL_RATIO = ((1, 4, 6, 8, 10, 15, 18, 25), (0.49, 0.54, 0.578, 0.606, 0.628, 0.65, 0.664, 0.684))
_UNFLATTENED_SHIFT = -0.014  # midway between a beam matched to its flattened twin and one that is not


class Fault(NamedTuple):
    cause: str
    remedy: str
    at: int = 0  # the index of the point or factor to blame


def merge_repeats(position_cm: np.ndarray, dose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points in ascending order, with the mean of the readings at each position."""
    unique, index = np.unique(position_cm, return_inverse=True)
    return unique, np.bincount(index, dose) / np.bincount(index)


def in_water(depth_cm: np.ndarray, dose: np.ndarray) -> np.ndarray:
    """Which points count: not those above the surface, nor the zeros that tanks pad the surface with."""
    return (depth_cm >= 0) & ~((dose == 0) & (depth_cm <= SURFACE_CM))


def depth_dose_fault(depth_cm: np.ndarray, dose: np.ndarray) -> Fault | None:
    order = np.argsort(depth_cm, kind="stable")
    order = order[in_water(depth_cm, dose)[order]]
    depth, dose = depth_cm[order], dose[order]
    if (dose <= 0).any():
        at = int(np.argmax(dose <= 0))
        cause = f"has a dose of {dose[at]:g} at depth {depth[at]:g} cm"
        return Fault(cause, "A dose in water is above zero: correct or remove that point.", order[at])
    if (count := np.unique(depth).size) < MIN_POINTS:
        return Fault(
            f"has too few points below the surface ({count})",
            f"Give at least {MIN_POINTS}, all with the same field size and SSD; depths count down from 0.",
        )
    deep = depth >= 5
    if depth[-1] < MIN_REACH_CM or depth[0] > 10 or np.unique(depth[deep].round(1)).size < 3:
        return Fault(
            f"runs from {depth[0]:g} to {depth[-1]:g} cm, which is too short or sparse to commission with",
            f"Give points from the peak to at least {MIN_REACH_CM:g} cm (better 30), or remove this curve.",
            order[-1],
        )
    log_dose = np.log(dose)
    if (wild := _wild_point(depth, log_dose)) is not None:
        return Fault(
            f"jumps to {dose[wild]:g} at depth {depth[wild]:g} cm, which its neighbours rule out",
            "Correct or remove that point; of two scans of one field, keep one.",
            order[wild],
        )
    fall = -np.polyfit(depth[deep], log_dose[deep], 1)[0]
    if not FALL_PER_CM[0] <= fall <= FALL_PER_CM[1]:
        trend = "rises with depth" if fall < -0.002 else f"falls by {abs(fall):.1%} per cm"
        return Fault(
            f"{'is flat' if abs(fall) <= 0.002 else trend}, where a photon beam's falls by 3 to 8% per cm",
            "Check that the columns are depth in cm and dose, of photons in water.",
            order[np.argmax(deep)],
        )
    return None


def _wild_point(depth: np.ndarray, log_dose: np.ndarray) -> int | None:
    """A point that is reached or left by a step that no build-up or attenuation explains."""
    below = depth > SURFACE_CM
    if not below[0] and log_dose[~below].max() > log_dose[below].max() + 3 * MAX_JUMP:
        return int(log_dose.argmax())
    step, gap = np.diff(log_dose), np.diff(depth)
    falls = -step - FALL_PER_CM[1] * gap
    rises = np.where(depth[:-1] > MAX_PEAK_DEPTH_CM, step, 0)
    excess = np.where(below[:-1], np.maximum(falls, rises), 0)
    first = int(excess.argmax())
    if excess[first] <= MAX_JUMP:
        return None
    around = np.median(log_dose[max(first - 2, 0) : first + 4])
    return first + int(abs(log_dose[first + 1] - around) > abs(log_dose[first] - around))


def depth_dose_suspicions(curve: DepthDose, energy: Energy) -> list[str]:
    """What is odd about a depth dose that has no fault."""
    suspicions = []
    deep = curve.depth_cm >= 5
    depth = curve.depth_cm[deep]
    scatter = np.abs(np.log(curve.dose[deep]) - _log_trend(curve)(depth))
    if scatter.max() > 0.05:
        suspicions.append(f"is {scatter.max():.0%} off its own trend at depth {depth[scatter.argmax()]:g} cm")
    if abs(misfit := energy_misfit(curve, energy)) > ENERGY_TOLERANCE[energy.fff]:
        typical = typical_ratio(energy, curve.field_cm, curve.ssd_cm)
        suspicions.append(
            f"does not fit its energy: the dose at 20 cm is {typical + misfit:.3f} of that at 10 cm, "
            f"where {energy} gives about {typical:.3f}"
        )
    return suspicions


def _log_trend(curve: DepthDose) -> np.polynomial.Polynomial:
    deep = curve.depth_cm >= 5
    return np.polynomial.Polynomial.fit(curve.depth_cm[deep], np.log(curve.dose[deep]), 2)


def energy_misfit(curve: DepthDose, energy: Energy) -> float:
    return measured_ratio(curve) - typical_ratio(energy, curve.field_cm, curve.ssd_cm)


def measured_ratio(curve: DepthDose) -> float:
    """The dose at 20 cm over that at 10 cm, with the noise smoothed."""
    trend = _log_trend(curve)
    return math.exp(np.clip(trend(20) - trend(10), -5, 5))


def typical_ratio(energy: Energy, field_cm: FieldSize, ssd_cm: float) -> float:
    """The dose at 20 cm over that at 10 cm in a typical beam of this energy."""
    reference = float(np.interp(energy.mv, *_TYPICAL_RATIO)) + energy.fff * _UNFLATTENED_SHIFT
    side_cm = equivalent_square_cm(field_cm) * ssd_cm / 100
    at_6_mv = float(np.interp(side_cm, (3, 5, 10, 15, 20, 30, 40), (-39, -28, 0, 20, 33, 50, 59))) / 1000
    scatter = at_6_mv * (6 / max(energy.mv, 4)) ** 0.65 * (0.85 if energy.fff else 1)
    return (reference + scatter) * ((ssd_cm + 10) / (ssd_cm + 20) * 120 / 110) ** 2


def profile_fault(profile: Profile, sad_cm: float) -> Fault | None:
    """The profile's points may be in any order."""
    order = np.argsort(profile.position_cm, kind="stable")
    position, dose = profile.position_cm[order], profile.dose[order]
    nearest_cm, farthest_cm = _edge_range_cm(profile, sad_cm)
    if profile.depth_cm < 0:
        return Fault("lies above the surface", "Depths count down from 0.")
    if (count := np.unique(position).size) < MIN_POINTS:
        remedy = f"Give at least {MIN_POINTS}, all with the same field size, SSD, depth and axis."
        return Fault(f"has too few points ({count})", remedy)
    if max(position[0], -position[-1]) > min(1.0, nearest_cm / 2):
        return Fault("does not reach the beam axis", "Positions count from the axis: scan across it.")
    inner = np.abs(position) <= max(0.6 * nearest_cm, np.abs(position).min())
    level = float(np.median(dose[inner]))
    if level <= 0:
        return Fault("has no dose inside the field", "Check the dose column.", order[inner.argmax()])
    padded = np.r_[dose[1], dose, dose[-2]]
    low, high = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    spike = np.maximum(dose - high, low - dose) > MAX_PROFILE_SPIKE * level
    spike[[0, -1]] &= dose[[0, -1]] > 2 * level  # an end may lie in the penumbra
    spike &= ~(inner & (nearest_cm < 2) & (dose > high) & (dose < 2 * level))  # a small field's own peak
    if (wild := spike | (dose < -0.03 * level)).any():
        at = int(np.argmax(wild * np.abs(dose - (low + high) / 2) + wild * level))
        return Fault(
            f"has a dose of {dose[at]:g} at {position[at]:g} cm, which its neighbours rule out",
            "Correct or remove that point; of two scans of one profile, keep one.",
            order[at],
        )
    edges = [abs(edge) for edge in field_edges_cm(position, dose) if edge is not None]
    margin_cm = max(1.0, 0.2 * nearest_cm)
    if (
        any(not nearest_cm - margin_cm <= edge <= farthest_cm + margin_cm for edge in edges)
        or (not edges and np.abs(position).max() > farthest_cm + 2 * margin_cm)
        or dose[inner].min() < 0.15 * level
    ):
        found = f"its edge {max(edges, key=lambda e: abs(e - nearest_cm)):.1f} cm" if edges else "no edge"
        return Fault(
            f"has {found} from the axis, where the field size puts it at {farthest_cm:.1f} cm",
            "Check the field size, the axis and that the positions are in cm.",
        )
    if np.abs(position).max() < nearest_cm / 2:
        return Fault("covers less than half of the field", "Check that the positions are in cm.")
    return None


def _edge_range_cm(profile: Profile, sad_cm: float) -> tuple[float, float]:
    """Where the field size puts the edge. The primary collimator may cut a diagonal's corner."""
    x, y = (side / 2 * (profile.ssd_cm + profile.depth_cm) / sad_cm for side in profile.field_cm)
    return {"x": (x, x), "y": (y, y), "diagonal": (min(x, y), math.hypot(x, y))}[profile.axis]


def field_edges_cm(position_cm: np.ndarray, dose: np.ndarray) -> tuple[float | None, float | None]:
    """The middle of each side's steepest fall, if the scan crosses it. This suits unflattened beams too."""
    position, dose = merge_repeats(position_cm, dose)
    left, right = _outer_edge_cm(-position[::-1], dose[::-1]), _outer_edge_cm(position, dose)
    return None if left is None else -left, right


def _outer_edge_cm(position: np.ndarray, dose: np.ndarray) -> float | None:
    if position[-1] <= 0 or dose.max() <= 0:
        return None
    grid = np.linspace(0, position[-1], 2000)
    inside = np.interp(np.maximum(grid - 1, 0), position, dose)
    outside = np.interp(grid + 1, position, dose)
    # An unflattened beam's cone may fall by more than its far edge does, but never by so large a share.
    near_cm = grid[((inside - outside) / (np.abs(inside) + 0.1 * dose.max())).argmax()]
    steepest = int(np.where(np.abs(grid - near_cm) < 1.5, inside - outside, -np.inf).argmax())
    if inside[steepest] - outside[steepest] < 0.1 * dose.max() or dose[-1] > 0.3 * inside[steepest]:
        return None
    values = np.interp(grid, position, dose)
    half = (inside[steepest] + outside[steepest]) / 2
    return float(grid[np.argmax((values <= half) & (grid >= grid[steepest] - 1))])


def tilt(profile: Profile, sad_cm: float) -> float:
    """By how much the dose differs between mirrored points well inside the field, as a fraction."""
    left, right = field_edges_cm(profile.position_cm, profile.dose)
    centre = 0.0 if left is None or right is None else (left + right) / 2
    nearest_cm = _edge_range_cm(profile, sad_cm)[0]
    reach = min(
        0.8 * nearest_cm, nearest_cm - 1, centre - profile.position_cm[0], profile.position_cm[-1] - centre
    )
    if reach < 0.4:
        return 0.0
    offsets = np.linspace(0.6, 1, 20) * reach
    a, b = (np.interp(centre + side * offsets, profile.position_cm, profile.dose).mean() for side in (-1, 1))
    return float(2 * abs(a - b) / (a + b)) if a + b > 0 else 0.0


def profile_suspicions(profile: Profile, energy: Energy, sad_cm: float) -> list[str]:
    """What is odd about a profile that has no fault."""
    suspicions = []
    nearest_cm = _edge_range_cm(profile, sad_cm)[0]
    left, right = field_edges_cm(profile.position_cm, profile.dose)
    if left is not None and right is not None:
        if abs(centre := (left + right) / 2) > MAX_OFF_CENTRE_CM * (2 if profile.axis == "diagonal" else 1):
            suspicions.append(f"is off-centre by {10 * centre:+.1f} mm")
        if profile.axis != "diagonal" and abs(right - left - 2 * nearest_cm) > 0.4 + 0.02 * nearest_cm:
            suspicions.append(
                f"is {right - left:.1f} cm wide, where its field size gives {2 * nearest_cm:.1f}"
            )
    if (slope := tilt(profile, sad_cm)) > 0.03:
        suspicions.append(f"is {slope:.0%} higher on one side than on the other")
    probes = [p for p in (-7.0, 7.0) if profile.position_cm[0] <= p <= profile.position_cm[-1]]
    axis_dose = np.interp(0, profile.position_cm, profile.dose)
    if probes and nearest_cm >= 9.5 and profile.depth_cm <= 12 and energy.mv >= 4 and axis_dose > 0:
        shoulder = np.interp(probes, profile.position_cm, profile.dose).mean() / axis_dose
        if (shoulder > 0.95) if energy.fff else (shoulder < 0.9):
            looks = "flattened" if energy.fff else "unflattened (FFF)"
            suspicions.append(f"looks {looks}: 7 cm off the axis it has {shoulder:.0%} of the axis dose")
    return suspicions


def disagreement(first: DepthDose | Profile, second: DepthDose | Profile) -> float:
    """How far two scans of one curve differ, whatever their scales and noise, as a fraction of the maximum.

    Steep parts are left out, since there a tenth of a millimetre would decide.
    """
    (x1, y1), (x2, y2) = (
        (c.depth_cm if isinstance(c, DepthDose) else c.position_cm, c.dose) for c in (first, second)
    )
    if min(x1.size, x2.size) < 2:
        return 0.0
    start = max(x1[0], x2[0], 1.0 if isinstance(first, DepthDose) else -math.inf)
    centres = np.arange(start + 0.25, min(x1[-1], x2[-1]) - 0.25, 0.1)
    if centres.size < 2:
        return 0.0
    window = centres[:, None] + np.linspace(-0.25, 0.25, 11)
    a, b = np.interp(window, x1, y1).mean(axis=1), np.interp(window, x2, y2).mean(axis=1)
    if min(a.max(), b.max()) <= 0:
        return 0.0
    a, b = a / a.max(), b / b.max()
    b *= np.median(a[b > 0.8] / b[b > 0.8])
    gentle = np.maximum(np.abs(np.gradient(a, centres)), np.abs(np.gradient(b, centres))) < 0.1
    return float(np.abs(a - b)[gentle].max(initial=0))


def output_factor_fault(factors: Sequence[OutputFactor], tolerance: float = 0.02) -> Fault | None:
    """The factor that most often contradicts others: a field gives no less than one that fits inside it."""
    x, y, ssd, depth, value = np.array([(*f.field_cm, f.ssd_cm, f.depth_cm, f.factor) for f in factors]).T
    square = equivalent_square_cm((x, y))
    holds = (x[:, None] >= x) & (y[:, None] >= y) & (ssd[:, None] == ssd) & (depth[:, None] == depth)
    jaws_x, jaws_y = np.array([f.leaves.jaws_cm if f.leaves else f.field_cm for f in factors]).T
    holds &= (jaws_x[:, None] >= jaws_x) & (jaws_y[:, None] >= jaws_y)
    gain = value[:, None] / value  # [outer, inner]
    most = np.where(np.minimum(x, y) >= 3, 1.03 * (square[:, None] / square) ** 0.35, np.inf)
    most[(jaws_x > x) | (jaws_y > y)] *= 1.1  # open jaws add head scatter
    wrong = holds & ((gain < 1 - tolerance) | (gain > most))
    if not wrong.any():
        return None
    wrong |= wrong.T
    guilty = len(value) - 1 - int(wrong.sum(axis=1)[::-1].argmax())
    a, b = factors[guilty], factors[int(wrong[guilty].argmax())]
    if a.field_cm == b.field_cm:
        rule = "Keep one of the two."
    elif (a.factor < b.factor) == (a.field_cm > b.field_cm):
        rule = "Output factors must not fall as the field grows: check both."
    else:
        rule = "No photon beam's output grows so fast with the field: check both."
    cause = f"the output factor of {field_name(a.field_cm)} is {a.factor:g}"
    return Fault(f"{cause} and that of {field_name(b.field_cm)} is {b.factor:g}", rule, guilty)
