"""Choosing where the kernels run."""

from tps_cli.core.errors import InputError
from tps_cli.core.settings import Device


def resolve_device(wanted: Device) -> Device:
    if wanted == Device.CUDA:
        raise InputError("this release has no CUDA kernels", "Use --device cpu.")
    return Device.CPU
