"""What the engines irradiate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid
from tps_cli.core.materials import ALL_WATER, UNNAMED, MaterialTable


@dataclass(frozen=True, eq=False)
class Patient:
    """A patient or a phantom on a `grid`. All that has a `density` attenuates; only the `body` gets dose.

    For Monte Carlo, `materials` names what voxels are made of, and `material_table` does so by density.
    """

    grid: Grid
    density: np.ndarray  # float32, electron density relative to water; 0 in the air around the body
    body: np.ndarray  # bool
    materials: np.ndarray | None = None  # uint8: a `Material`, or `UNNAMED`, as all are where this is None
    material_table: MaterialTable = ALL_WATER  # for the unnamed voxels

    @cached_property
    def body_bounds_cm(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner (x, y, z) of the box round the body."""
        return self._bounds_cm(self.body)

    @cached_property
    def matter_bounds_cm(self) -> tuple[np.ndarray, np.ndarray]:
        """The same round everything that attenuates, a couch included."""
        return self._bounds_cm(self.body | (self.density > 0))

    def materials_at(self, index: Any, density: np.ndarray | None = None) -> np.ndarray:
        """Of the voxels that `index` picks. Where none is named it goes by their density, or by `density`."""
        by_table = self.material_table(self.density[index] if density is None else density)
        if self.materials is None:
            return by_table
        return np.where((named := self.materials[index]) == UNNAMED, by_table, named)

    def holds(self, points_cm: np.ndarray) -> np.ndarray:
        """Whether each point [n, (x, y, z)] lies in the body, its surface included."""
        index, last = self.grid.indices(points_cm), np.array(self.grid.shape) - 1
        within = np.all(np.abs(index - last / 2) <= (last + 1) / 2 + 1e-6, axis=-1)
        return within & self.body[tuple(np.clip(np.rint(index), 0, last).astype(int).T)]

    def body_on(self, grid: Grid) -> np.ndarray:
        """Whether each voxel centre of another grid lies in the body."""
        if grid == self.grid:
            return np.ascontiguousarray(self.body)
        body = self.body
        for axis, centres_cm in enumerate(grid.axes_cm):
            index = np.floor((centres_cm - self.grid.bounds_cm[0][axis]) / self.grid.spacing_cm[axis]).astype(
                int
            )
            body = body.take(index, axis=2 - axis, mode="clip")
            np.moveaxis(body, 2 - axis, 0)[(index < 0) | (index >= self.grid.counts[axis])] = False
        return body

    def _bounds_cm(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        used = [np.flatnonzero(mask.any(axis=others)) for others in ((0, 1), (0, 2), (1, 2))]
        if not used[0].size:
            raise InputError("the body is empty", "Check the body's contour.")
        corner, spacing = self.grid.bounds_cm[0], np.array(self.grid.spacing_cm)
        return corner + spacing * [u[0] for u in used], corner + spacing * [u[-1] + 1 for u in used]
