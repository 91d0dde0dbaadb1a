"""A compensator, from a plan's map of its transmission or its thickness."""

from dataclasses import dataclass

import numpy as np

from tps_cli.core.accessories import Compensator
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.core.notices import warn
from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.fluence.maps import interpolate, tangents
from tps_cli.physics.absorbers import absorbers, find_absorber, passed_share
from tps_cli.physics.model import BeamModel

_REFERENCE_DEPTH_CM = 10.0  # at which a computed transmission is right


@dataclass(frozen=True, eq=False)
class TransmissionMap:
    """Beyond the map, the values at its rim hold."""

    passed: FluenceMap

    @classmethod
    def of(
        cls, compensator: Compensator, jaws: Jaws, machine: Machine, model: BeamModel
    ) -> "TransmissionMap":
        x1, x2, y1, y2 = compensator.plane.bounds_cm
        beyond_cm = max(x1 - jaws.x1_cm, jaws.x2_cm - x2, y1 - jaws.y1_cm, jaws.y2_cm - y2)
        if beyond_cm > max(compensator.plane.pixel_cm):
            warn(
                f"The field reaches {beyond_cm:.1f} cm beyond the compensator {compensator.name}; "
                "the transmission at its rim is taken there."
            )
        given = compensator.transmission
        return cls(
            FluenceMap(
                compensator.plane, _of_thickness(compensator, machine, model) if given is None else given
            )
        )

    def transmission(self, plane: Plane) -> np.ndarray:
        own = self.passed.plane
        covered = FluenceMap(own, np.ones(own.shape, np.float32)).on(plane).values
        return self.passed.on(plane).values + (1 - covered) * interpolate(self.passed.values, own, plane)


def _of_thickness(compensator: Compensator, machine: Machine, model: BeamModel) -> np.ndarray:
    """By the clinic's measured attenuation, or else by the material's own for the beam's spectrum."""
    assert compensator.thickness_cm is not None
    slant = 1.0 if compensator.divergent else np.hypot(1, tangents(compensator.plane, model.sad_cm))
    path_cm, label = compensator.thickness_cm * slant, compensator.material
    if measured_per_cm := machine.compensators_per_cm.get((model.energy, label.casefold())):
        return np.exp(-measured_per_cm * path_cm)
    table = f"[compensators.{model.energy.folder_name}] in machine.toml"
    if (material := find_absorber(label)) is None:
        raise InputError(
            f"the compensator {compensator.name} is of {label!r}, which is none of {', '.join(absorbers())}",
            f"Measure that material's attenuation per cm, and give it under {table}.",
        )
    warn(
        f"The compensator {compensator.name} is taken as {material}, without the few per cent that it "
        f"scatters. Give the attenuation per cm that you measured for {label!r} under {table}."
    )
    steps_cm = np.linspace(0, path_cm.max() + 0.1, 65)
    shares = passed_share(material, steps_cm, model.spectrum, _REFERENCE_DEPTH_CM)
    return np.exp(np.interp(path_cm, steps_cm, np.log(np.maximum(shares, 1e-30))))
