"""What stands in a beam besides its jaws and leaves. Each kind is one module."""

from typing import Protocol

import numpy as np

from tps_cli.core.plane import Plane


class Modifier(Protocol):
    """A dataclass, so that the dose cache can tell one from another."""

    def transmission(self, plane: Plane) -> np.ndarray:
        """[y, x]: the share of the fluence that passes, as the mean over each pixel."""
        ...
