"""The flag of each setting that the layers below name in their messages."""

import re
from collections.abc import Callable
from typing import Any

from tps_cli.core.wording import wording_settings

KNOWN: set[str] = set()  # every command's flags; `cli.app` fills it
_UNIT = re.compile(r"_(cm|gy|deg)$")  # the command line's own units, which its flags leave out
_NAMED_OTHERWISE = {
    "BeamSet.angles": "--beams",
    "BeamSet.numbers": "--beam",
    "Imrt.angles": "--beams",
    "MissingTags.invert": "--epid-invert",
    "MissingTags.offset_cm": "--epid-offset",
    "MissingTags.pixel_mm": "--epid-pixel-mm",
    "MissingTags.sad_cm": "--epid-sad",
    "MissingTags.sid_cm": "--epid-sid",
    "PortalImages.by_hand": "--epid-beam",
    "PortalImages.images": "--epid",
    "PortalImages.kernels": "--epid-kernel",
    "beam_number": "--beam",
    "beams": "--beam",
    "densities": "--density",
    "fields": "--field",
    "isocentre_cm": "--isocentre-mm",
    "replace_existing": "--replace",
    "materials": "--material",
    "rois": "--roi",
    "targets": "--target",
    "uncertainty_percent": "--uncertainty",
}


def flag_of(parameter: str) -> str:
    return f"--{parameter.replace('_', '-')}"


def as_flag(setting: str, value: str | None) -> str | None:
    name = setting.rpartition(".")[2]
    candidates = _NAMED_OTHERWISE.get(setting), flag_of(name), flag_of(_UNIT.sub("", name))
    flag = next((flag for flag in candidates if flag in KNOWN), None)
    return flag if flag is None or value is None else f"{flag} {value}"


def in_flags(known: set[str], function: Callable[..., Any], *arguments: object) -> Any:
    """Call `function` with its messages in flags, even in a process that has not loaded the commands."""
    KNOWN.update(known)
    with wording_settings(as_flag):
        return function(*arguments)
