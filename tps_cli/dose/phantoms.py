"""The phantoms that a user describes: a block of water with inserts, or any voxels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import MAX_VOXELS, Grid, Triple
from tps_cli.core.materials import Material
from tps_cli.core.memory import require_memory
from tps_cli.core.patient import Patient
from tps_cli.physics.phantom import Box, Slab, make_phantom

_VOXEL_BYTES = 9  # a phantom's density, body and dose


@dataclass(frozen=True)
class Phantom:
    """Water, head first and supine, with the origin at the centre of its top surface.

    `size_cm` is its width, length and depth, in cubes of `voxel_cm`. Each of `slabs` is from and to a depth
    in cm, and an electron density relative to water. Each of `boxes` has x1, x2, y1 and y2 before those,
    and lies over all before it. A material's name may follow the density.
    """

    size_cm: Triple = (30.0, 30.0, 30.0)
    voxel_cm: float = 0.25
    slabs: tuple[tuple[float | str, ...], ...] = ()
    boxes: tuple[tuple[float | str, ...], ...] = ()

    @property
    def centre_cm(self) -> Triple:
        return 0.0, self.size_cm[2] / 2, 0.0

    def patient(self) -> Patient:
        voxels = math.prod(side_cm / self.voxel_cm for side_cm in self.size_cm) if self.voxel_cm else 0
        if voxels <= MAX_VOXELS:  # beyond that limit it is refused on any computer
            require_memory(f"a phantom of {voxels:,.0f} voxels", _VOXEL_BYTES * voxels, "Use larger voxels.")
        slabs, boxes = [_part(Slab, slab) for slab in self.slabs], [_part(Box, box) for box in self.boxes]
        return make_phantom(self.size_cm, self.voxel_cm, slabs, boxes)


def _part(kind: type[Slab] | type[Box], values: Sequence[Any]) -> Any:
    *names, _ = kind._fields
    numbers, named = values[: len(names)], values[len(names) :]
    if len(numbers) < len(names) or len(named) > 1 or any(isinstance(number, str) for number in numbers):
        cause = f"a {kind.__name__.lower()} is {tuple(values)}"
        raise InputError(cause, f"Give {', '.join(names)}, and a material if it is not water.")
    return kind._make([*numbers, Material.named(named[0]) if named else Material.WATER])


@dataclass(frozen=True, eq=False)
class VoxelPhantom:
    """A phantom made in Python, head first and supine.

    `patient` has its densities and its body, and `rois` masks [z, y, x] on the same grid, by name.
    """

    patient: Patient
    rois: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        patient = self.patient
        if any(
            np.shape(a) != patient.grid.shape for a in (patient.density, patient.body, *self.rois.values())
        ):
            raise InputError(
                "a density or a mask does not fit the grid", f"Its shape is {patient.grid.shape}."
            )
        if not 0 <= patient.density.min() <= patient.density.max() < np.inf:
            raise InputError("a density is negative or not finite", "Give it relative to water.")
        density, body = np.asarray(patient.density, np.float32), np.asarray(patient.body, bool)
        object.__setattr__(self, "patient", replace(patient, density=density, body=body))

    @property
    def centre_cm(self) -> Triple:
        x, y, z = np.mean(self.patient.body_bounds_cm, axis=0).tolist()
        return x, y, z

    def mask(self, name: str, grid: Grid) -> np.ndarray:
        return replace(self.patient, body=np.asarray(self.rois[name], bool)).body_on(grid)
