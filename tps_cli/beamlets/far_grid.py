"""The coarse grid that holds the smooth remainder of every beamlet, and the way to and from the dose grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tps_cli.core.grid import Grid
from tps_cli.fluence.maps import linear_weights


@dataclass(frozen=True, eq=False)
class FarGrid:
    nodes: Grid
    dose_grid: Grid
    body: np.ndarray  # on the dose grid
    used: np.ndarray  # the flat indices of the nodes that reach the body; only those have values

    @classmethod
    def over(cls, grid: Grid, body: np.ndarray, spacing_cm: float) -> "FarGrid":
        """With its outer nodes on the dose grid's faces, and no further apart than `spacing_cm`."""
        low, high = grid.bounds_cm
        cells = np.maximum(np.ceil((high - low) / spacing_cm - 1e-6), 1)
        (x, y, z), (dx, dy, dz) = low.tolist(), ((high - low) / cells).tolist()
        nx, ny, nz = (int(count) + 1 for count in cells)
        every = cls(Grid((x, y, z), (dx, dy, dz), (nx, ny, nz)), grid, body, np.arange(nx * ny * nz))
        return replace(every, used=np.flatnonzero(every.voxels_per_node))

    @cached_property
    def voxels_per_node(self) -> np.ndarray:
        return self.gather(np.ones(self.body.shape, np.float32))

    @cached_property
    def points_cm(self) -> np.ndarray:
        indices = np.column_stack(np.unravel_index(self.used, self.nodes.shape)[::-1])
        return indices * self.nodes.spacing_cm + self.nodes.origin_cm

    def upsample(self, values: np.ndarray) -> np.ndarray:
        """Values of the nodes in use, interpolated linearly to the body's voxels: [z, y, x]."""
        nodes = np.zeros(self.nodes.shape, values.dtype)
        nodes.flat[self.used] = values
        across, along, down = self._weights
        return np.tensordot(down, along @ nodes @ across.T, 1) * self.body

    def gather(self, voxels: np.ndarray) -> np.ndarray:
        """The transpose of `upsample`."""
        across, along, down = self._weights
        return (along.T @ np.tensordot(down.T, voxels * self.body, 1) @ across).ravel()[self.used]

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        nodes = self.nodes
        axes = zip(self.dose_grid.axes_cm, nodes.origin_cm, nodes.spacing_cm, nodes.counts, strict=True)
        return [linear_weights(*axis) for axis in axes]
