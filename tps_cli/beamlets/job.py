"""What is asked for, and what comes back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tps_cli.beamlets.far_grid import FarGrid
from tps_cli.core.errors import require_range
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Settings
from tps_cli.physics.model import BeamModel

MAX_BEAMS = 10_000
MAX_BEAMLETS_PER_BEAM = 20_000


@dataclass(frozen=True)
class BeamletOptions:
    """How beamlets are computed and kept. Lengths across the beam are at the isocentre plane.

    A beamlet is `beamlet_cm` square. Its near dose reaches `context_radius_cm` from its edge, by default as
    far as the density and the energy need. That beyond, and that below `threshold` of its peak, is kept on
    a grid of `far_spacing_cm`. With `aligned` the rays are in step with the beamlets, and without they are
    those of the broad beam; by default the aperture decides. `supersample` rays are traced along each side
    of a cell, by default 2 if aligned and else 1. One pass of contexts takes at most `batch_mb`.
    """

    beamlet_cm: float = 0.5
    context_radius_cm: float | None = None
    threshold: float = 0.001
    far_spacing_cm: float = 1.5
    aligned: bool | None = None
    supersample: int | None = None
    batch_mb: float = 256.0

    def __post_init__(self) -> None:
        require_range("the beamlet's side", self.beamlet_cm, 0.1, 5, "cm")
        require_range("the threshold, a fraction of each beamlet's peak,", self.threshold, 0, 0.5)
        require_range("the far grid's spacing", self.far_spacing_cm, 0.5, 4, "cm")
        require_range("the memory for a batch", self.batch_mb, 1, 1e5, "MB")
        if self.context_radius_cm is not None:
            require_range("the context radius", self.context_radius_cm, 0.1, 20, "cm")
        if self.supersample is not None:
            require_range("the supersampling", self.supersample, 1, 5)

    def for_aperture(self, *, is_target: bool) -> "BeamletOptions":
        """With the open choices made. A field's beamlets then add up to the very dose of that field."""
        aligned = is_target if self.aligned is None else self.aligned
        return replace(self, aligned=aligned, supersample=self.supersample or (2 if aligned else 1))


@dataclass(frozen=True, eq=False)
class BeamletBeam:
    geometry: BeamGeometry
    edges_cm: np.ndarray  # [beamlet, (x1, x2, y1, y2)] at the isocentre plane, x running fastest

    def __len__(self) -> int:
        return len(self.edges_cm)

    @property
    def bounds_cm(self) -> tuple[float, float, float, float]:
        """x1, x2, y1, y2 round all the beamlets."""
        (x1, _, y1, _), (_, x2, _, y2) = self.edges_cm.min(axis=0), self.edges_cm.max(axis=0)
        return x1, x2, y1, y2


@dataclass(frozen=True, eq=False)
class Job:
    """All that every beam shares: what a worker is sent once."""

    patient: Patient
    grid: Grid  # of the dose
    model: BeamModel
    settings: Settings
    options: BeamletOptions

    @cached_property
    def body(self) -> np.ndarray:
        return self.patient.body_on(self.grid)

    @cached_property
    def far_grid(self) -> FarGrid:
        return FarGrid.over(self.grid, self.body, self.options.far_spacing_cm)


@dataclass(frozen=True, eq=False)
class BeamDoses:
    """One beam's beamlets in Gy per MU. The near part is in compressed sparse columns."""

    starts: np.ndarray  # [beamlet + 1], into the next two
    voxels: np.ndarray  # int32: flat indices into [z, y, x], ascending within a beamlet
    near_gy: np.ndarray  # float32
    far_gy: np.ndarray  # float32 [beamlet, far node in use]
    radii_cm: np.ndarray  # [beamlet]: of its context
