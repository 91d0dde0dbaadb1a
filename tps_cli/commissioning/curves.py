"""Noisy, unevenly spaced scans as smooth and centred curves."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from tps_cli.core.accessories import Wedge
from tps_cli.physics.measurements import DepthDose, Profile

RELIABLE_DEPTH_CM = 0.3  # a chamber over-reads above this
REFERENCE_DEPTH_CM = 10.0
UNCLIPPED_TANGENT = 0.215  # a 40x40 field's sides pass every primary collimator


@dataclass(frozen=True, eq=False)
class SmoothDepthDose:
    """A scan and a curve through its noise, both in per cent of that curve's maximum."""

    scan: DepthDose
    _log_dose: BSpline
    dmax_cm: float

    def __call__(self, depth_cm: np.ndarray | float) -> np.ndarray:
        """Beyond the scan's ends, their values."""
        return np.exp(self._log_dose(stretched(np.clip(depth_cm, *self.span_cm))))

    @property
    def span_cm(self) -> tuple[float, float]:
        return max(self.scan.depth_cm[0], 0.0), self.scan.depth_cm[-1]

    @property
    def reference_cm(self) -> float:
        """Where it is tied to a computed curve: at 10 cm, beyond the contamination."""
        return float(np.clip(REFERENCE_DEPTH_CM, *self.span_cm))

    def covers(self, depth_cm: np.ndarray) -> np.ndarray:
        return (depth_cm >= max(self.span_cm[0], RELIABLE_DEPTH_CM) - 1e-9) & (
            depth_cm <= self.span_cm[1] + 1e-9
        )


def stretched(depth_cm: np.ndarray) -> np.ndarray:
    """A scale on which the build-up and the deep part bend about equally."""
    return np.log(depth_cm + 0.7)


def smooth_depth_dose(scan: DepthDose) -> SmoothDepthDose:
    """A lightly penalised cubic spline through the logarithm of the dose."""
    used = (scan.depth_cm >= 0) & (scan.dose > 0)
    position, dose = stretched(scan.depth_cm[used]), scan.dose[used] / scan.dose.max()
    intervals = max(int(np.ptp(position) / 0.24), 2)
    knots = position[0] - 1e-9 + (np.ptp(position) + 2e-9) / intervals * np.arange(-3, intervals + 4)
    design = BSpline.design_matrix(position, knots, 3).toarray()
    penalty = 0.03 * np.diff(np.eye(design.shape[1]), 3, axis=0)
    target = np.append(dose * np.log(dose), np.zeros(len(penalty)))
    coefficients = np.linalg.lstsq(np.vstack([dose[:, None] * design, penalty]), target)[0]

    depth_cm = np.arange(scan.depth_cm[used][0], scan.depth_cm[used][-1], 0.01)
    log_dose = BSpline(knots, coefficients, 3)(stretched(depth_cm))
    in_percent = np.log(100) - log_dose.max()
    scaled = replace(scan, dose=scan.dose / scan.dose.max() * np.exp(in_percent))
    return SmoothDepthDose(
        scaled, BSpline(knots, coefficients + in_percent, 3), float(depth_cm[log_dose.argmax()])
    )


def nominal_edge_cm(profile: Profile, sad_cm: float) -> float:
    """From the axis to where the jaws' shadow begins, along the scan."""
    x_cm, y_cm = profile.field_cm
    side_cm = {"x": x_cm, "y": y_cm, "diagonal": np.sqrt(2) * min(x_cm, y_cm)}[profile.axis]
    return side_cm / 2 * (profile.ssd_cm + profile.depth_cm) / sad_cm


def profile_points_cm(profile: Profile, position_cm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and y of positions along a scan."""
    x, y = {"x": (1, 0), "y": (0, 1), "diagonal": (np.sqrt(0.5), np.sqrt(0.5))}[profile.axis]
    return x * position_cm, y * position_cm


def smoothed(
    position_cm: np.ndarray, dose: np.ndarray, at_cm: np.ndarray, reach_cm: np.ndarray | float
) -> np.ndarray:
    """A parabola through the points within reach of each place; where those are few, the straight line."""
    values = np.interp(at_cm, position_cm, dose)
    offset = (position_cm - at_cm[:, None]) / np.broadcast_to(reach_cm, at_cm.shape)[:, None]
    weights = np.maximum(1 - offset**2, 0)
    dense = np.count_nonzero(weights, axis=1) >= 6
    powers = [weights[dense]]
    for _ in range(4):
        powers.append(powers[-1] * offset[dense])
    moments = np.stack([power.sum(axis=1) for power in powers], axis=1)[:, np.add.outer(range(3), range(3))]
    sums = np.stack([power @ dose for power in powers[:3]], axis=1)
    values[dense] = np.linalg.solve(moments + 1e-9 * np.eye(3), sums[..., None])[:, 0, 0]
    return values


def nearest_scanned_cm(profile: Profile, distance_cm: np.ndarray) -> np.ndarray:
    """The readings nearest these distances from the axis, on the scan's longer half, each once.

    Between sparse readings there is only a straight line, which is blunter than the edge and repeats noise.
    """
    scanned_cm = profile.position_cm * (1 if profile.position_cm[-1] >= -profile.position_cm[0] else -1)
    distance_cm = distance_cm[(distance_cm > 0.05) & (distance_cm <= scanned_cm.max())]
    nearest_cm = np.unique(scanned_cm[np.abs(scanned_cm - distance_cm[:, None]).argmin(axis=1)])
    return nearest_cm[nearest_cm > 0]


def folded(profile: Profile, distance_cm: np.ndarray, reach_cm: np.ndarray | float) -> np.ndarray:
    """The smoothed dose at distances from the axis: the mean of those halves that reach so far."""
    halves = [smoothed(profile.position_cm, profile.dose, way * distance_cm, reach_cm) for way in (-1, 1)]
    ends_cm = np.abs(profile.position_cm[[0, -1]])
    scanned = [np.minimum(distance_cm, ends_cm.max()) <= end_cm for end_cm in ends_cm]
    return np.average(halves, axis=0, weights=scanned)


def trend(profile: Profile, sad_cm: float) -> np.ndarray:
    """A wedge's slope at each reading: 1 on the axis, and level beyond the field's edges."""
    edge_cm = nominal_edge_cm(profile, sad_cm)
    inner = (np.abs(profile.position_cm) < 0.7 * edge_cm) & (profile.dose > 0)
    if not isinstance(profile.accessory, Wedge) or inner.sum() < 3:
        return np.ones(profile.dose.size)
    per_cm = np.polyfit(profile.position_cm[inner], np.log(profile.dose[inner]), 1)[0]
    return np.exp(per_cm * np.clip(profile.position_cm, -edge_cm - 0.5, edge_cm + 0.5))


def edge_level(profile: Profile, sad_cm: float) -> float:
    """Half the axis dose. An unflattened field's edge lies at half its shoulder's, which is lower."""
    unclipped_cm = UNCLIPPED_TANGENT * (profile.ssd_cm + profile.depth_cm)
    inside_cm = np.clip(nominal_edge_cm(profile, sad_cm) - 2.0, 0.0, unclipped_cm)
    shoulder = np.interp([-inside_cm, inside_cm], profile.position_cm, profile.dose).mean()
    return 50.0 if shoulder > 85 else float(shoulder) / 2


def crossings_cm(position_cm: np.ndarray, dose: np.ndarray, level: float) -> np.ndarray:
    """Where the curve falls through `level` left and right of the axis; NaN on a side where it does not."""
    found = np.full(2, np.nan)
    for side, way in enumerate((-1, 1)):
        outward = way * position_cm[::way]
        values, outward = dose[::way][outward >= 0], outward[outward >= 0]
        if (values < level).any() and (n := int(np.argmax(values < level))) > 0:
            found[side] = way * np.interp(level, values[[n, n - 1]], outward[[n, n - 1]])
    return found


def centre_profile(profile: Profile, sad_cm: float) -> Profile:
    """The scan in per cent of its axis dose, moved so that its edges are symmetric if it shows both."""

    def normalised(scan: Profile) -> Profile:
        reach_cm = min(0.4 * nominal_edge_cm(scan, sad_cm), 1.5)
        return replace(
            scan, dose=100 * scan.dose / smoothed(scan.position_cm, scan.dose, np.zeros(1), reach_cm)
        )

    profile = normalised(profile)
    centre_cm = crossings_cm(profile.position_cm, profile.dose, edge_level(profile, sad_cm)).mean()
    return normalised(replace(profile, position_cm=profile.position_cm - np.nan_to_num(centre_cm)))
