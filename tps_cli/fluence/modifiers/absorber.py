"""Matter across the whole field, as a hard wedge or a compensator: it attenuates, hardens and scatters."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.fluence.maps import interpolate
from tps_cli.physics.accessory_models import Scatter


@dataclass(frozen=True, eq=False)
class Absorber:
    """Maps [y, x] on one plane. Beyond it, the values at its rim hold."""

    plane: Plane
    passed: np.ndarray
    hardening: np.ndarray
    scatter: Scatter | None = None
    stepped: bool = False  # whether each pixel is a flat step, rather than a sample of a smooth shape

    @lru_cache(maxsize=4)  # noqa: B019  (an arc asks for the same planes again)
    def transmission(self, plane: Plane) -> np.ndarray:
        smooth = interpolate(self.passed.astype(np.float32), self.plane, plane)
        if not self.stepped:
            return smooth
        covered = FluenceMap(self.plane, np.ones(self.plane.shape, np.float32)).on(plane).values
        return FluenceMap(self.plane, self.passed).on(plane).values + (1 - covered) * smooth
