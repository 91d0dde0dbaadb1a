"""A rectangular field that is fixed or rotates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from tps_cli.core.accessories import Accessories
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.machine import Machine
from tps_cli.core.notices import warn
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Settings
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.direction import GivenDirection
from tps_cli.fluence.maps import Fluence
from tps_cli.fluence.modifiers import Modifier
from tps_cli.fluence.modifiers.mounting import mounted
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import phantom_geometry

MIN_FIELD_CM = 0.1
MAX_MU = 1e6
SSD_RANGE_CM = (30.0, 500.0)


@dataclass(frozen=True)
class Field:
    """A field of so many `mu`. `jaws` is a `Jaws`, or the sides (x, y) of a centred field in cm.

    `ssd_cm` is to the top of a phantom at gantry 0. `gantry_deg`, `collimator_deg` and `couch_deg` follow
    IEC 61217, and `arc_deg` turns the gantry clockwise from one angle to another instead. `wedge` is a
    name such as "45", "45:LEFT" or "EDW60IN", and `cone_mm` a cone's diameter at the isocentre.
    `modifiers` are a user's own, each with a `transmission`.
    """

    jaws: Jaws | Sequence[float]
    mu: float = 100.0
    ssd_cm: float = 100.0
    gantry_deg: float = 0.0
    collimator_deg: float = 0.0
    couch_deg: float = 0.0
    arc_deg: tuple[float, float] | None = None
    wedge: str | None = None
    cone_mm: float | None = None
    modifiers: Sequence[Modifier] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "jaws", self.opening)
        require_range("the field's shorter side", min(self.opening.size_cm), MIN_FIELD_CM, 60, "cm")
        Accessories.named(self.wedge, self.cone_mm)
        require_range("the MU", self.mu, 1e-6, MAX_MU)
        require_range("the SSD", self.ssd_cm, *SSD_RANGE_CM, "cm")
        angles = [("gantry", self.gantry_deg), ("collimator", self.collimator_deg), ("couch", self.couch_deg)]
        for name, angle_deg in [*angles, *(("arc's", end) for end in self.arc_deg or ())]:
            require_range(f"the {name} angle", angle_deg, -360, 360, "degrees")
        if self.arc_deg and not 0 < self.span_deg <= 360:
            raise InputError("the arc must turn by more than 0 and up to 360 degrees", "A full one is 0:360.")

    @property
    def opening(self) -> Jaws:
        return Jaws.of(self.jaws)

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

    def fluence(
        self, model: BeamModel, algorithm: str, machine: Machine | None = None, share: float = 1.0
    ) -> Fluence:
        model.warn_if_extrapolating(self.opening.size_cm)
        accessories = Accessories.named(self.wedge, self.cone_mm)
        modifiers = mounted(accessories, self.opening, machine or Machine(sad_cm=model.sad_cm), model)
        return open_field(self.opening, share * self.mu, model, algorithm, (*modifiers, *self.modifiers))

    def directions(
        self, model: BeamModel, settings: Settings, machine: Machine | None = None
    ) -> list[GivenDirection]:
        geometries = self.geometries(model.sad_cm, settings.rotation_increment_deg)
        fluence = self.fluence(model, settings.algorithm, machine, 1 / len(geometries))
        return [GivenDirection(geometry, fluence) for geometry in geometries]
