"""A compensator, from a plan's map of its transmission or its thickness."""

import numpy as np

from tps_cli.core.accessories import Compensator
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.core.notices import warn
from tps_cli.core.plane import Jaws
from tps_cli.fluence.maps import tangents
from tps_cli.fluence.modifiers.absorber import Absorber
from tps_cli.physics.absorbers import absorbers, behind, find_absorber
from tps_cli.physics.model import BeamModel


def mount_compensator(compensator: Compensator, jaws: Jaws, machine: Machine, model: BeamModel) -> Absorber:
    """A map of transmissions stands as it is. A thickness of a known material hardens the beam too."""
    plane = compensator.plane
    x1, x2, y1, y2 = plane.bounds_cm
    beyond_cm = max(x1 - jaws.x1_cm, jaws.x2_cm - x2, y1 - jaws.y1_cm, jaws.y2_cm - y2)
    if beyond_cm > max(plane.pixel_cm):
        warn(
            f"The field reaches {beyond_cm:.1f} cm beyond the compensator {compensator.name}; "
            "the transmission at its rim is taken there."
        )
    if compensator.transmission is not None:
        return Absorber(plane, compensator.transmission, np.zeros(plane.shape), stepped=True)
    return Absorber(plane, *_of_thickness(compensator, machine, model), stepped=True)


def _of_thickness(
    compensator: Compensator, machine: Machine, model: BeamModel
) -> tuple[np.ndarray, np.ndarray]:
    """The transmission by the clinic's measured attenuation or else by the material's, and the hardening."""
    assert compensator.thickness_cm is not None
    slant = 1.0 if compensator.divergent else np.hypot(1, tangents(compensator.plane, model.sad_cm))
    path_cm, label = compensator.thickness_cm * slant, compensator.material
    material = find_absorber(label)
    passed, hardening = behind(material, path_cm, model.spectrum) if material else (path_cm, 0 * path_cm)
    if measured_per_cm := machine.compensators_per_cm.get((model.energy, label.casefold())):
        return np.exp(-measured_per_cm * path_cm), hardening
    table = f"[compensators.{model.energy.folder_name}] in machine.toml"
    if material is None:
        raise InputError(
            f"the compensator {compensator.name} is of {label!r}, which is none of {', '.join(absorbers())}",
            f"Measure that material's attenuation per cm, and give it under {table}.",
        )
    warn(
        f"The compensator {compensator.name} is taken as {material}, without the few per cent that it "
        f"scatters. Give the attenuation per cm that you measured for {label!r} under {table}."
    )
    return passed, hardening
