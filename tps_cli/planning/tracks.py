"""A beam while it is planned: the leaves' tips at each control point, and the MU between them."""

from dataclasses import dataclass, replace

import numpy as np

from tps_cli.core.plan import ControlPoints, LeafBanks
from tps_cli.core.plane import Jaws
from tps_cli.planning.collimator import Collimator


@dataclass(frozen=True, eq=False)
class Track:
    """A span is a segment where the leaves stand still, and else the way from one row of tips to the next."""

    tips_cm: np.ndarray  # [row, (low bank, high bank), pair], of the pairs in the middle that can matter
    mu: np.ndarray  # [span], in one fraction
    directions: np.ndarray  # [span]: whose beamlets stand for it
    angles_deg: np.ndarray  # [row, (gantry, collimator, couch)]
    jaws: Jaws
    mu_range: tuple[float, float]  # of a span
    step_cm: float = np.inf  # how far a leaf may move in the time that the gantry takes for a span
    cm_per_mu: float = 0.0  # and for each MU, in a field
    turned: bool = False  # whether the collimator stands 90° on from that of the beamlets

    @property
    def moves(self) -> bool:
        """Whether the leaves move while the beam is on."""
        return len(self.tips_cm) > len(self.mu)

    def deliverable(self, collimator: Collimator) -> "Track":
        return replace(self, tips_cm=collimator.deliverable(self.tips_cm, self.jaws, self._steps_cm))

    @property
    def _steps_cm(self) -> np.ndarray:
        return self.step_cm + self.cm_per_mu * self.mu

    def control_points(self, collimator: Collimator) -> ControlPoints:
        rows, delivered = np.arange(len(self.tips_cm)), np.r_[0, np.cumsum(self.mu)]
        if not self.moves:  # a segment has a control point at each end
            rows, delivered = rows.repeat(2), delivered.repeat(2)[1:-1]
        boundaries_cm, jaws = collimator.boundaries_cm, self.jaws
        tips_cm = np.tile(collimator.parked_cm(jaws)[:, None], (rows.size, 1, boundaries_cm.size - 1))
        unused = (tips_cm.shape[2] - self.tips_cm.shape[2]) // 2
        tips_cm[:, :, unused : -unused or None] = self.tips_cm[rows]
        x_jaws_cm, y_jaws_cm = (
            np.tile(sides, (rows.size, 1)) for sides in ((jaws.x1_cm, jaws.x2_cm), (jaws.y1_cm, jaws.y2_cm))
        )
        return ControlPoints(
            delivered / delivered[-1],
            self.angles_deg[rows],
            x_jaws_cm if collimator.model.x_jaws else None,
            y_jaws_cm,
            (LeafBanks("x", boundaries_cm, tips_cm),),
        )
