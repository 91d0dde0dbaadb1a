"""From the accessories that a plan or a user names to the modifiers that stand for them."""

from collections.abc import Callable

from tps_cli.core.accessories import Accessories, Wedge, WedgeKind
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.core.notices import warn
from tps_cli.core.plane import Jaws
from tps_cli.fluence.modifiers import Modifier
from tps_cli.fluence.modifiers.blocks import Blocks
from tps_cli.fluence.modifiers.compensator import mount_compensator
from tps_cli.fluence.modifiers.cone import MountedCone
from tps_cli.fluence.modifiers.dynamic_wedge import EnhancedDynamicWedge, VirtualWedge
from tps_cli.fluence.modifiers.hard_wedge import mount_hard_wedge
from tps_cli.physics.model import BeamModel

_WEDGES: dict[WedgeKind, Callable[[Wedge, Jaws, Machine, BeamModel], Modifier]] = {
    "hard": mount_hard_wedge,
    "enhanced dynamic": EnhancedDynamicWedge.of,
    "virtual": VirtualWedge.of,
}


def mounted(accessories: Accessories, jaws: Jaws, machine: Machine, model: BeamModel) -> tuple[Modifier, ...]:
    """`jaws` is the box round all that is open while these accessories are in place."""
    setting = jaws, machine, model
    modifiers = [_WEDGES[wedge.kind](wedge, *setting) for wedge in accessories.wedges]
    modifiers += [mount_compensator(compensator, *setting) for compensator in accessories.compensators]
    if accessories.cone:
        if modifiers:
            raise InputError(f"these are not modelled together: {accessories}", "Compute the cone alone.")
        modifiers.append(MountedCone.of(accessories.cone, jaws, model))
    if accessories.tray_factor:
        modifiers.append(Blocks((), accessories.tray_factor))
    elif accessories.compensators:
        warn("The compensator's tray has no factor in the plan; it is taken as transparent.")
    return tuple(modifiers)
