"""Regular grids in DICOM patient coordinates. Arrays are indexed [z, y, x], every axis ascending."""

import math
from dataclasses import dataclass

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.memory import require_memory

Triple = tuple[float, float, float]

MAX_VOXELS = 400_000_000


@dataclass(frozen=True)
class Grid:
    """`counts` voxels, `spacing_cm` apart, with the first centred at `origin_cm`. All are (x, y, z)."""

    origin_cm: Triple
    spacing_cm: Triple
    counts: tuple[int, int, int]

    def __post_init__(self) -> None:
        for name, kind in (("origin_cm", float), ("spacing_cm", float), ("counts", int)):
            object.__setattr__(self, name, tuple(map(kind, getattr(self, name))))  # a script may give arrays
        if not all(map(math.isfinite, self.origin_cm + self.spacing_cm)) or min(self.spacing_cm) <= 0:
            raise InputError(f"a grid at {self.origin_cm} cm with spacing {self.spacing_cm} cm is impossible")
        if not (min(self.counts) > 0 and math.prod(self.counts) <= MAX_VOXELS):
            size = " x ".join(map(str, self.counts))
            raise InputError(f"a grid of {size} voxels is outside 1 to {MAX_VOXELS:,}", "Use larger voxels.")

    @classmethod
    def covering(cls, low_cm: Triple | np.ndarray, high_cm: Triple | np.ndarray, spacing_cm: float) -> "Grid":
        """The smallest grid of cubic voxels that covers a box, centred on it."""
        low, high = np.asarray(low_cm, float), np.asarray(high_cm, float)
        counts = np.maximum(np.ceil((high - low) / spacing_cm - 1e-6), 1)
        x, y, z = ((low + high - (counts - 1) * spacing_cm) / 2).tolist()
        return cls((x, y, z), (spacing_cm,) * 3, (int(counts[0]), int(counts[1]), int(counts[2])))

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.counts[::-1]

    @property
    def voxel_cm3(self) -> float:
        return math.prod(self.spacing_cm)

    @property
    def axes_cm(self) -> tuple[np.ndarray, ...]:
        """The voxel centres along x, y and z."""
        return tuple(self.origin_cm[a] + self.spacing_cm[a] * np.arange(self.counts[a]) for a in range(3))

    @property
    def bounds_cm(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner (x, y, z) of the outer voxels' faces."""
        low = np.subtract(self.origin_cm, np.multiply(self.spacing_cm, 0.5))
        return low, low + np.multiply(self.spacing_cm, self.counts)

    def require_room(self, voxel_bytes: float, remedy: str = "Use a coarser grid.") -> None:
        """Refuse a dose on this grid whose arrays, at so many bytes a voxel, cannot fit in memory."""
        voxels = math.prod(self.counts)
        require_memory(f"a dose of {voxels:,} voxels", voxel_bytes * voxels, remedy)

    def indices(self, points_cm: np.ndarray) -> np.ndarray:
        """Fractional [z, y, x] indices of points [..., (x, y, z)]."""
        return ((np.asarray(points_cm, float) - self.origin_cm) / self.spacing_cm)[..., ::-1]


@dataclass(frozen=True, eq=False, repr=False)
class Volume:
    """`values` [z, y, x] on a `grid`: a dose in Gy, CT numbers, or a density."""

    grid: Grid
    values: np.ndarray

    def __post_init__(self) -> None:
        if self.values.shape != self.grid.shape:
            raise ValueError(f"values of shape {self.values.shape} on a grid of shape {self.grid.shape}")

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.grid.counts))
        return f"<{type(self).__name__} of {size} voxels, up to {self.values.max():.4g}>"
