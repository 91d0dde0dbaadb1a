"""How far and how fast a machine's parts may move. Lengths are at the isocentre plane."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Limits:
    """The defaults are the usual ones of a C-arm linac with Millennium or HD120 leaves."""

    dose_rate_mu_min: float = 600.0
    gantry_speed_deg_s: float = 4.8
    slowest_gantry_deg_s: float = 0.5
    least_mu_per_deg: float = 0.1
    least_segment_mu: float = 2.0  # of a step-and-shoot segment
    leaf_speed_cm_s: float = 2.5
    leaf_gap_cm: float = 0.05  # the least between opposed tips
    leaf_span_cm: float = 15.0  # between any two positions in a bank, whose carriage stands still in a beam
    leaf_overtravel_cm: float = 15.0  # past the central axis, like the next two
    x_jaw_overtravel_cm: float = 2.0
    y_jaw_overtravel_cm: float = 10.0
    half_field_cm: float = 20.0  # how far a leaf or a jaw draws back
    clearance_cm: float = 40.0  # from the isocentre to the face of the head
    head_radius_cm: float = 35.0

    @property
    def most_mu_per_deg(self) -> float:
        return self.dose_rate_mu_min / 60 / self.slowest_gantry_deg_s

    def seconds(self, mu: np.ndarray, turn_deg: np.ndarray) -> np.ndarray:
        """The shortest time in which each of these MU and turns can be delivered together."""
        return np.maximum(60 * mu / self.dose_rate_mu_min, np.abs(turn_deg) / self.gantry_speed_deg_s)


# By the keys of LEAF_MODELS: the leaves that plans can be made for.
LEAF_LIMITS = {
    "millennium120": Limits(),
    "hd120": Limits(),
    "agility": replace(
        Limits(),
        gantry_speed_deg_s=6.0,
        leaf_speed_cm_s=3.5,
        leaf_gap_cm=0.1,
        leaf_span_cm=20.0,
        y_jaw_overtravel_cm=12.0,
        clearance_cm=45.0,
    ),
}

# What machine.toml may set each to. Whatever it chooses, an arc's least MU per degree stay below its most.
LIMIT_RANGES = {
    "dose_rate_mu_min": (100, 5000),
    "gantry_speed_deg_s": (1, 30),
    "slowest_gantry_deg_s": (0.01, 1),
    "least_mu_per_deg": (0.01, 1),
    "least_segment_mu": (0.1, 50),
    "leaf_speed_cm_s": (0.2, 20),
    "leaf_gap_cm": (0, 1),
    "leaf_span_cm": (5, 40),
    "leaf_overtravel_cm": (5, 20),
    "x_jaw_overtravel_cm": (0, 20),
    "y_jaw_overtravel_cm": (0, 20),
    "half_field_cm": (5, 20),
    "clearance_cm": (20, 80),
    "head_radius_cm": (10, 80),
}
