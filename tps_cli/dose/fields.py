"""A phantom, and a rectangular field on it that is fixed or rotates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import MAX_VOXELS, Triple
from tps_cli.core.materials import Material
from tps_cli.core.memory import require_memory
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Settings
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.direction import GivenDirection
from tps_cli.fluence.modifiers import Modifier
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import Box, Slab, make_phantom, phantom_geometry

MIN_FIELD_CM = 0.1
MAX_MU = 1e6
SSD_RANGE_CM = (30.0, 500.0)
_VOXEL_BYTES = 9  # a phantom's density, body and dose


@dataclass(frozen=True)
class Phantom:
    """Water, head first and supine, with the origin at the centre of its top surface."""

    size_cm: Triple = (30.0, 30.0, 30.0)  # width, length, depth
    voxel_cm: float = 0.25
    # A slab is from and to a depth in cm, and an electron density relative to water. A box has x1, x2, y1
    # and y2 before those, and lies over all before it. A material's name may follow the density.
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


@dataclass(frozen=True)
class Field:
    """The isocentre lies SAD - SSD below the phantom's origin. An arc runs clockwise."""

    jaws: Jaws
    mu: float = 100.0
    ssd_cm: float = 100.0
    gantry_deg: float = 0.0
    collimator_deg: float = 0.0
    couch_deg: float = 0.0
    arc_deg: tuple[float, float] | None = None  # from, to; it takes the place of `gantry_deg`
    modifiers: Sequence[Modifier] = ()

    def __post_init__(self) -> None:
        require_range("the field's shorter side", min(self.jaws.size_cm), MIN_FIELD_CM, 60, "cm")
        require_range("the MU", self.mu, 1e-6, MAX_MU)
        require_range("the SSD", self.ssd_cm, *SSD_RANGE_CM, "cm")
        angles = [("gantry", self.gantry_deg), ("collimator", self.collimator_deg), ("couch", self.couch_deg)]
        for name, angle_deg in [*angles, *(("arc's", end) for end in self.arc_deg or ())]:
            require_range(f"the {name} angle", angle_deg, -360, 360, "degrees")
        if self.arc_deg and not 0 < self.span_deg <= 360:
            raise InputError("the arc must turn by more than 0 and up to 360 degrees", "A full one is 0:360.")

    @property
    def span_deg(self) -> float:
        start, stop = self.arc_deg or (0, 0)
        return stop - start if stop >= start else (stop - start) % 360 or 360

    def geometries(self, sad_cm: float, increment_deg: float) -> list[BeamGeometry]:
        """One, or the middles of an arc's equal sectors, none of them wider than the increment."""
        fixed = phantom_geometry(self.ssd_cm, sad_cm, self.gantry_deg, self.collimator_deg, self.couch_deg)
        if self.arc_deg is None:
            return [fixed]
        start, stop = self.arc_deg
        if stop < start:
            warn(f"The arc runs clockwise from {start:g} to {stop:g}, through {self.span_deg:g} degrees.")
        count = math.ceil(self.span_deg / increment_deg - 1e-9)
        return [
            replace(fixed, gantry_deg=(start + (n + 0.5) * self.span_deg / count) % 360) for n in range(count)
        ]

    def directions(self, model: BeamModel, settings: Settings) -> list[GivenDirection]:
        model.warn_if_extrapolating(self.jaws.size_cm)
        geometries = self.geometries(model.sad_cm, settings.rotation_increment_deg)
        fluence = open_field(self.jaws, self.mu / len(geometries), model, settings.algorithm, self.modifiers)
        return [GivenDirection(geometry, fluence) for geometry in geometries]
