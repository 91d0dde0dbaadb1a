"""The dose that each beamlet gives the optimiser's points, with the beamlets laid out as maps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from tps_cli.beamlets.far_grid import FarGrid
from tps_cli.beamlets.job import BeamDoses, BeamletBeam
from tps_cli.core.grid import Grid


@dataclass(frozen=True, eq=False)
class BeamInfluence:
    """One direction's beamlets, in Gy per MU."""

    beam: BeamletBeam
    near: csc_array  # [point, beamlet]
    far: np.ndarray  # [beamlet, far node]


class Probe:
    """Interpolates beamlets to the points, as a DVH interpolates a dose."""

    def __init__(self, points_cm: np.ndarray, far: FarGrid) -> None:
        self._from_voxels = _interpolation(far.dose_grid, points_cm, far.body).tocsc()
        in_body = self._from_voxels.sum(axis=1)[:, None]
        nodes = _interpolation(far.nodes, points_cm, np.ones(far.nodes.shape, bool))
        self.from_nodes = csr_array(nodes[:, far.used].multiply(in_body))

    def __call__(self, beam: BeamletBeam, doses: BeamDoses) -> BeamInfluence:
        shape = self._from_voxels.shape[1], len(beam)
        near = csc_array((doses.near_gy, doses.voxels, doses.starts.astype(np.int32)), shape)
        return BeamInfluence(beam, self._from_voxels @ near, doses.far_gy)


class Influence:
    """Of several directions. Their maps [direction, y, x] share one square of cells about the axis."""

    def __init__(self, parts: Sequence[BeamInfluence], probe: Probe, beamlet_cm: float) -> None:
        self.parts, self.beamlet_cm, self._probe = list(parts), beamlet_cm, probe
        half = math.ceil(max(np.abs(part.beam.edges_cm).max() for part in parts) / beamlet_cm - 1e-6)
        self.edges_cm = beamlet_cm * np.arange(-half, half + 1)
        self.has_beamlet = np.zeros((len(parts), 2 * half, 2 * half), bool)
        for exists, part in zip(self.has_beamlet, parts, strict=True):
            exists[*(np.rint(part.beam.edges_cm[:, [2, 0]] / beamlet_cm).astype(int) + half).T] = True
        self._near = hstack([part.near for part in parts], "csc")
        self._far = np.vstack([part.far for part in parts])

    def of(self, directions: Sequence[int]) -> "Influence":
        return Influence([self.parts[n] for n in directions], self._probe, self.beamlet_cm)

    def maps(self, per_beamlet: np.ndarray) -> np.ndarray:
        maps = np.zeros(self.has_beamlet.shape)
        maps[self.has_beamlet] = per_beamlet
        return maps

    def dose_gy(self, weights_mu: np.ndarray) -> np.ndarray:
        weights_mu = weights_mu.astype(np.float32)
        return np.add(self._near @ weights_mu, self._probe.from_nodes @ (weights_mu @ self._far), dtype=float)

    def transposed(self, per_point: np.ndarray) -> np.ndarray:
        """For each beamlet, the sum over the points of its dose times a value: the way to a gradient."""
        per_point = per_point.astype(np.float32)
        far = self._far @ (self._probe.from_nodes.T @ per_point)
        return np.add(self._near.T @ per_point, far, dtype=float)


def _interpolation(grid: Grid, points_cm: np.ndarray, counted: np.ndarray) -> csr_array:
    """[point, voxel]: trilinear weights of the `counted` voxels, and none for a point off the grid."""
    last, index = np.subtract(grid.shape, 1), grid.indices(points_cm)
    on_grid = (np.abs(index - last / 2) <= last / 2 + 0.5 + 1e-6).all(axis=1)
    first, share = np.divmod(index.clip(0, last), 1)
    corners = np.array(list(product((0, 1), repeat=3)))[:, None]
    voxels = np.ravel_multi_index(tuple((first.astype(int) + corners).T), grid.shape, mode="clip")
    weights = np.where(corners, share, 1 - share).prod(axis=2).T * on_grid[:, None] * counted.ravel()[voxels]
    weights[weights < 1e-6] = 0
    starts = np.arange(0, voxels.size + 1, 8, dtype=np.int32)
    entries = weights.astype(np.float32).ravel(), voxels.astype(np.int32).ravel(), starts
    matrix = csr_array(entries, (len(points_cm), counted.size))
    matrix.eliminate_zeros()
    return matrix
