"""The treatment head's parameters. Lengths are at the isocentre plane."""

from dataclasses import dataclass, field

import numpy as np

from tps_cli.core.numerics import erf, ndtr
from tps_cli.physics.measurements import FieldSize

# Every table over the angle from the central axis has these rows.
TANGENT_STEP = 0.005
TABLE_TANGENTS = TANGENT_STEP * np.arange(71)

EXTRA_FOCAL_SIGMAS_CM = np.array([1.5, 4.0, 10.0])


@dataclass(frozen=True)
class PrimaryCollimator:
    """The round opening above the jaws, which cuts the corners off the largest fields."""

    tangent: float  # of its rim
    sigma_tangent: float  # the rim's blur
    shoulder: float = 0.0  # the share of the fluence that is lost gradually before the rim
    shoulder_tangent: float = 0.03  # how far before the rim that begins
    transmission: float = 0.0

    def passed(self, tangent: np.ndarray) -> np.ndarray:
        inside = self.tangent - tangent
        shoulder = 1 - self.shoulder * np.clip(1 - inside / self.shoulder_tangent, 0, 1) ** 2
        return self.transmission + (1 - self.transmission) * shoulder * ndtr(inside / self.sigma_tangent)

    @property
    def clear_tangent(self) -> float:
        """Within it the fluence has no steep fall."""
        return self.tangent - 0.02 - 2 * self.sigma_tangent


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
    extra_focal_aspect: float = 1.0  # Y's spreads over X's: the jaw pairs stand at different heights
    primary_collimator: PrimaryCollimator | None = None  # where a scan showed it

    def ratio_at(self, tangents: np.ndarray) -> np.ndarray:
        """The in-air fluence of rays at these angles from the central axis, relative to that on it."""
        ratio = np.interp(tangents, TABLE_TANGENTS, self.off_centre_ratio)
        return ratio * self.primary_collimator.passed(tangents) if self.primary_collimator else ratio

    @property
    def spreads(self) -> np.ndarray:
        """[x or y, extra-focal term]."""
        return np.outer([1, self.extra_focal_aspect], self.extra_focal_spreads)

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
