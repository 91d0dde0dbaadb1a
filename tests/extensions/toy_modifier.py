"""A plate that covers the half of the field towards X2."""

from dataclasses import dataclass

import numpy as np

from tps_cli.core.plane import covered_share


@dataclass(frozen=True)
class HalfPlate:
    passed: float

    def transmission(self, plane):
        covered = covered_share(plane.x_cm, plane.pixel_cm[0], 0, np.inf)
        return np.broadcast_to(1 - (1 - self.passed) * covered, plane.shape)
