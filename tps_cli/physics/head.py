"""The treatment head's parameters. Lengths are at the isocentre plane."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import erf

from tps_cli.physics.measurements import FieldSize

# Every table over the angle from the central axis has these rows.
TANGENT_STEP = 0.005
TABLE_TANGENTS = TANGENT_STEP * np.arange(71)

EXTRA_FOCAL_SIGMAS_CM = np.array([1.5, 4.0, 10.0])


@dataclass(frozen=True, eq=False)
class Head:
    """The defaults are an ideal head: a point source, flat fluence and perfect jaws."""

    off_centre_ratio: np.ndarray = field(default_factory=lambda: np.ones(TABLE_TANGENTS.size))  # in air
    source_sigma_cm: np.ndarray = field(default_factory=lambda: np.zeros(2))  # the blur of X and Y edges
    jaw_transmission: float = 0.0
    edge_sides_cm: np.ndarray = field(default_factory=lambda: np.array([10.0]))
    edge_offsets_cm: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))  # [x or y, side]; + widens
    extra_focal_weights: np.ndarray = field(default_factory=lambda: np.zeros(EXTRA_FOCAL_SIGMAS_CM.size))
    # Seen from the filter, which is nearer than the source, the jaws' opening spreads wider by this factor.
    extra_focal_spreads: np.ndarray = field(default_factory=lambda: np.ones(EXTRA_FOCAL_SIGMAS_CM.size))

    def ratio_at(self, tangents: np.ndarray) -> np.ndarray:
        """The off-centre ratio of rays at these angles from the central axis."""
        return np.interp(tangents, TABLE_TANGENTS, self.off_centre_ratio)

    def edge_offset_cm(self, field_cm: FieldSize) -> tuple[float, float]:
        """How far each X and each Y edge lies beyond the jaw's nominal position."""
        x, y = (np.interp(field_cm[axis], self.edge_sides_cm, self.edge_offsets_cm[axis]) for axis in (0, 1))
        return float(x), float(y)

    def in_air_output(self, x_cm: np.ndarray | float, y_cm: np.ndarray | float) -> np.ndarray:
        """Direct plus extra-focal fluence at the centre of open rectangles, the direct one being 1."""
        across, along = (
            erf(np.asarray(side)[..., None] / np.sqrt(8) / EXTRA_FOCAL_SIGMAS_CM) for side in (x_cm, y_cm)
        )
        return 1 + (1 - self.jaw_transmission) * (across * along) @ self.extra_focal_weights
