"""The dose matrix of many beamlets, as an optimiser wants it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import LinearOperator

from tps_cli.beamlets.far_grid import FarGrid


@dataclass(frozen=True, eq=False)
class DoseMatrix:
    """Gy per MU. A row is a voxel, and a column a beamlet."""

    near: csc_array
    far_gy: np.ndarray  # [beamlet, far node in use]
    far_grid: FarGrid
    voxels: np.ndarray | None = None  # each row's flat index into [z, y, x]; None where all are rows

    def dose(self, weights_mu: np.ndarray) -> np.ndarray:
        """Each row's dose, the far part included. It is summed in single precision, like the stored doses."""
        weights_mu = np.asarray(weights_mu, np.float32).ravel()
        far = self.far_grid.upsample(weights_mu @ self.far_gy).ravel()
        return np.add(self.near @ weights_mu, far if self.voxels is None else far[self.voxels], dtype=float)

    def transposed(self, per_row: np.ndarray) -> np.ndarray:
        """Each beamlet's dose, weighted by a value for each row and summed: the way to a gradient."""
        per_voxel = per_row = np.asarray(per_row, np.float32).ravel()
        body = self.far_grid.body
        if self.voxels is not None:
            per_voxel = np.zeros(body.size, np.float32)
            per_voxel[self.voxels] = per_row
        far = self.far_gy @ self.far_grid.gather(per_voxel.reshape(body.shape))
        return np.add(self.near.T @ per_row, far, dtype=float)

    @property
    def operator(self) -> LinearOperator:
        return LinearOperator(self.near.shape, matvec=self.dose, rmatvec=self.transposed, dtype=float)
