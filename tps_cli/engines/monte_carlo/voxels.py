"""The patient on the voxels in which particles move and dose is scored, and the way back from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import float32
from scipy.ndimage import map_coordinates

from tps_cli.core.grid import Grid
from tps_cli.core.materials import AIR_DENSITY, DENSEST_METAL, DENSEST_TISSUE, Material
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.plane import covered_share
from tps_cli.engines.monte_carlo.particles import MATERIAL_BITS
from tps_cli.engines.monte_carlo.tables import Ladder
from tps_cli.physics.media import medium_of

_VACUUM, _RIM = 1e-10, -1.0  # densities: one that stops nothing, and one that ends every particle
_GAS, _LEAST_GAS_CM3 = 0.05, 0.5  # a density, and the volume from which it matters
_MOST_VOXELS = 24_000_000  # beyond them, the voxels of a fine dose grid are merged
_SLACK = 1.25  # a dose grid that is no more than this much too coarse is taken as it is


@dataclass(frozen=True, eq=False)
class Voxels:
    grid: Grid
    density: np.ndarray  # of electrons, relative to water
    materials: np.ndarray
    body: np.ndarray

    @classmethod
    def of(cls, patient: Patient, grid: Grid) -> "Voxels":
        """Each voxel has the patient's mean density over it, and the body holds at least air."""
        body, density = patient.body_on(grid), _mean_over(patient.density, patient.grid, grid)
        density = np.maximum(density, body * float32(AIR_DENSITY), dtype=float32)
        nearest = np.ix_(*(_nearest(grid, patient.grid, axis) for axis in (2, 1, 0)))
        return cls(grid, density, patient.materials_at(nearest, density), body)

    @cached_property
    def cells(self) -> np.ndarray:
        """[cell]: the voxels within a rim, each density with its material in its lowest bits."""
        bits = np.maximum(self.density, float32(_VACUUM)).view(np.uint32) & ~np.uint32(MATERIAL_BITS)
        return np.pad((bits | self.materials).view(float32), 1, constant_values=_RIM).ravel()

    @cached_property
    def ladder(self) -> Ladder:
        gas_cm3 = np.count_nonzero((self.density < _GAS) & self.body) * self.grid.voxel_cm3
        return Ladder.for_voxels(min(self.grid.spacing_cm), has_gas=bool(gas_cm3 > _LEAST_GAS_CM3))

    def without_rim(self, cells: np.ndarray) -> np.ndarray:
        return cells.reshape([count + 2 for count in self.grid.shape])[1:-1, 1:-1, 1:-1]

    def per_gram(self, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """A factor for each material over each voxel's mass. It is 0 outside the body."""
        grams = np.array([medium_of(material).grams_per_cm3 for material in Material]) * self.grid.voxel_cm3
        per_density = (factors / grams).astype(float32)[self.materials]
        return np.divide(per_density, self.density, out=np.zeros_like(per_density), where=self.body)

    def at_points(self, dose: np.ndarray, points_cm: np.ndarray) -> np.ndarray:
        """Interpolated between the voxels of the body alone."""
        indices = self.grid.indices(points_cm).T
        total, share = (
            map_coordinates(values, indices, float, order=1, mode="nearest")
            for values in (dose, self.body.view(np.uint8))
        )
        return total / np.maximum(share, 1e-9)

    def on_grid(self, dose: np.ndarray, grid: Grid) -> np.ndarray:
        """The same at the voxel centres of another grid."""
        if grid == self.grid:
            return dose
        total, share = dose, self.body.astype(float32)
        for axis in range(3):
            index = (grid.axes_cm[axis] - self.grid.origin_cm[axis]) / self.grid.spacing_cm[axis]
            index = np.clip(index.round(4), 0, self.grid.counts[axis] - 1)
            total, share = _between(total, index, 2 - axis), _between(share, index, 2 - axis)
        return total / np.maximum(share, float32(1e-9))


def scoring_grid(patients: Sequence[Patient], grid: Grid, coarsest_cm: float) -> Grid:
    """A phantom's own voxels, or those of the dose grid, extended over all matter and split if coarse."""
    if all(grid == patient.grid for patient in patients):
        return grid
    corners, spacing = np.concatenate([p.matter_bounds_cm for p in patients]), np.array(grid.spacing_cm)
    low, high = corners.min(axis=0), corners.max(axis=0)
    spacing /= np.ceil(spacing / (_SLACK * coarsest_cm) - 1e-6)
    while np.prod(np.maximum((high - low) / spacing, 1)) > _MOST_VOXELS:
        spacing[spacing < 2 * spacing.min()] *= 2
    corner = grid.bounds_cm[0]
    first, stop = np.floor((low - corner) / spacing + 1e-4), np.ceil((high - corner) / spacing - 1e-4)
    return Grid(tuple(corner + (first + 0.5) * spacing), tuple(spacing), tuple(np.maximum(stop - first, 1)))


def warn_of_dense_metal(patient: Patient) -> None:
    """What is denser than titanium, or denser than any tissue and yet taken as one."""
    dense = np.unravel_index(np.flatnonzero(patient.density > DENSEST_TISSUE), patient.grid.shape)
    density, kinds = patient.density[dense], patient.materials_at(dense)
    if (beyond := (density > DENSEST_METAL) | (kinds != Material.TITANIUM)).any():
        densest = (density * beyond).argmax()
        place_mm = (10 * patient.grid.axes_cm[axis][dense[2 - axis][densest]] for axis in range(3))
        warn(
            f"{beyond.sum() * patient.grid.voxel_cm3:.3g} cm³ look like metal beyond Monte Carlo's table of "
            f"materials, with a density of up to {density[densest]:.3g} at "
            f"({', '.join(f'{mm:.0f}' for mm in place_mm)}) mm. They are taken as "
            f"{' and '.join(str(Material(kind)) for kind in np.unique(kinds[beyond]))} of that density. "
            "Steel or gold scatters more, so the dose within a few mm of it is in doubt."
        )


def _mean_over(values: np.ndarray, own: Grid, grid: Grid) -> np.ndarray:
    if own == grid:
        return values
    x, y, z = (_overlaps(grid, own, axis) for axis in range(3))
    planes = np.array([y @ plane @ x.T for plane in values], float32)
    return np.tensordot(z, planes, 1)


def _overlaps(grid: Grid, own: Grid, axis: int) -> np.ndarray:
    """[voxel of `grid`, voxel of `own`]: the share of the first that the second fills."""
    centres, half = own.axes_cm[axis], own.spacing_cm[axis] / 2
    shares = covered_share(grid.axes_cm[axis][:, None], grid.spacing_cm[axis], centres - half, centres + half)
    return shares.round(6).astype(float32)


def _nearest(grid: Grid, own: Grid, axis: int) -> np.ndarray:
    index = np.floor((grid.axes_cm[axis] - own.bounds_cm[0][axis]) / own.spacing_cm[axis])
    return np.clip(index, 0, own.counts[axis] - 1).astype(int)


def _between(values: np.ndarray, index: np.ndarray, axis: int) -> np.ndarray:
    below, above = (values.take(rounded(index).astype(int), axis) for rounded in (np.floor, np.ceil))
    return below + (above - below) * (index % 1).astype(float32).reshape(-1, *[1] * (2 - axis))
