"""What the engines irradiate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid


@dataclass(frozen=True, eq=False)
class Patient:
    """A patient or a phantom. Everything with density attenuates; dose is given only in the body."""

    grid: Grid
    density: np.ndarray  # float32, electron density relative to water; 0 in the air around the body
    body: np.ndarray  # bool

    @cached_property
    def body_bounds_cm(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner (x, y, z) of the box round the body."""
        return self._bounds_cm(self.body)

    @cached_property
    def matter_bounds_cm(self) -> tuple[np.ndarray, np.ndarray]:
        """The same round everything that attenuates, a couch included."""
        return self._bounds_cm(self.body | (self.density > 0))

    def _bounds_cm(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        used = [np.flatnonzero(mask.any(axis=others)) for others in ((0, 1), (0, 2), (1, 2))]
        if not used[0].size:
            raise InputError("the body is empty", "Check the body's contour.")
        corner, spacing = self.grid.bounds_cm[0], np.array(self.grid.spacing_cm)
        return corner + spacing * [u[0] for u in used], corner + spacing * [u[-1] + 1 for u in used]
