"""The one path from apertures and their modifiers to the fluence that leaves the head."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tps_cli.core.plane import FluenceMap, Jaws, Plane, covered_share
from tps_cli.fluence.filtration import Filtration
from tps_cli.fluence.head import SMOOTH_PLANE, aperture_plane, head_fluence, head_output
from tps_cli.fluence.maps import Fluence
from tps_cli.fluence.modifiers import Modifier
from tps_cli.fluence.modifiers.absorber import Absorber
from tps_cli.fluence.modifiers.cone import MountedCone
from tps_cli.physics.measurements import FieldSize
from tps_cli.physics.model import BeamModel


class Aperture(Protocol):
    """Jaws and leaves, at rest or moving, while some MU are given."""

    @property
    def reach(self) -> Jaws:
        """The box round all that the jaws ever leave open, in which the leaves leak."""
        ...

    @property
    def modifiers(self) -> Sequence[Modifier]: ...

    @property
    def field_cm(self) -> FieldSize:
        """The field whose Sc it has."""
        ...

    @property
    def open_side_cm(self) -> float:
        """The longer side of what the leaves leave open of that field."""
        ...

    def fluence(
        self, plane: Plane, jaw_transmission: float = 0.0, jaw_offsets_cm: tuple[float, float] = (0.0, 0.0)
    ) -> FluenceMap:
        """MU times the transmission of jaws and leaves, as a point source would cast it.

        `jaw_transmission` holds everywhere outside the jaws' opening. The offsets (x, y) draw each jaw back.
        """
        ...


@dataclass(frozen=True)
class Rectangle:
    """An aperture of jaws alone."""

    reach: Jaws
    mu: float
    modifiers: Sequence[Modifier] = ()

    @property
    def field_cm(self) -> FieldSize:
        return self.reach.size_cm

    @property
    def open_side_cm(self) -> float:
        return max(self.field_cm)

    def fluence(
        self, plane: Plane, jaw_transmission: float = 0.0, jaw_offsets_cm: tuple[float, float] = (0.0, 0.0)
    ) -> FluenceMap:
        jaws, (wider_x, wider_y) = self.reach, jaw_offsets_cm
        across = covered_share(plane.x_cm, plane.pixel_cm[0], jaws.x1_cm - wider_x, jaws.x2_cm + wider_x)
        along = covered_share(plane.y_cm, plane.pixel_cm[1], jaws.y1_cm - wider_y, jaws.y2_cm + wider_y)
        passed = jaw_transmission + (1 - jaw_transmission) * np.outer(along, across)
        return FluenceMap(plane, self.mu * passed)


def open_field(
    jaws: Jaws, mu: float, model: BeamModel, algorithm: str, modifiers: Sequence[Modifier] = ()
) -> Fluence:
    return apertures_fluence([Rectangle(jaws, mu, modifiers)], model, algorithm)


def apertures_fluence(apertures: Sequence[Aperture], model: BeamModel, algorithm: str) -> Fluence:
    """The sum over apertures that are delivered from one direction."""
    if cone := next((m for m in apertures[0].modifiers if isinstance(m, MountedCone)), None):
        return _cone_fluence(apertures, cone, algorithm)
    plane = aperture_plane(Jaws.around([aperture.reach for aperture in apertures]))
    opening, jawless = np.zeros(plane.shape, np.float32), np.zeros(SMOOTH_PLANE.shape, np.float32)
    is_filtered = any(isinstance(m, Absorber) for aperture in apertures for m in aperture.modifiers)
    filtration = Filtration(plane, model) if is_filtered else None
    for aperture in apertures:
        output = head_output(aperture.field_cm, model, algorithm)
        output *= model.corrections(algorithm).leaf_output(aperture.open_side_cm, max(aperture.field_cm))
        offsets_cm = model.head.edge_offset_cm(aperture.field_cm)
        opening += (
            passed := output * _modified(aperture.fluence(plane, 0.0, offsets_cm), aperture.modifiers)
        )
        if filtration:
            filtration.add(FluenceMap(plane, passed), aperture.modifiers)
        if model.head.jaw_transmission:
            jawless += output * _modified(aperture.fluence(SMOOTH_PLANE, 1.0), aperture.modifiers)
    fluence = head_fluence(FluenceMap(plane, opening), jawless, model)
    return filtration.applied_to(fluence) if filtration else fluence


def _cone_fluence(apertures: Sequence[Aperture], cone: MountedCone, algorithm: str) -> Fluence:
    """A cone hides the head and casts the penumbra itself, so its own fit stands for all of those."""
    plane = cone.plane
    passed = np.sum(
        [_modified(aperture.fluence(plane), aperture.modifiers) for aperture in apertures], axis=0
    )
    hardening = FluenceMap(plane, np.full(plane.shape, cone.fitted.hardening_for(algorithm), np.float32))
    return Fluence(FluenceMap(plane, np.float32(cone.fitted.output(algorithm)) * passed), None, hardening)


def _modified(fluence: FluenceMap, modifiers: Sequence[Modifier]) -> np.ndarray:
    values = fluence.values
    for modifier in modifiers:
        values = values * modifier.transmission(fluence.plane)
    return values
