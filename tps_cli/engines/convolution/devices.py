"""Choosing where the kernels run."""

import ctypes
import os
import sys
from functools import cache
from importlib.util import find_spec

import numba
from numba import config

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.settings import Device

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"


def resolve_device(wanted: Device) -> Device:
    """`auto` takes a real GPU where there is one. The simulator serves only when `cuda` is asked for."""
    if wanted == Device.CPU or (wanted == Device.AUTO and (is_simulated() or not _has_gpu())):
        return Device.CPU
    if not (obstacle := _obstacle()):
        return Device.CUDA
    cause, remedy = obstacle
    if wanted == Device.CUDA:
        raise InputError(cause, f"{remedy}, or use --device cpu.")
    warn(f"The GPU is not used, because {cause}. {remedy}, or choose --device cpu.")
    return Device.CPU


def is_simulated() -> bool:
    return bool(config.ENABLE_CUDASIM)


@cache
def _has_gpu() -> bool:
    """Ask the driver itself: loading numba-cuda only to find none would slow every command."""
    try:
        driver, count = ctypes.CDLL(os.environ.get("NUMBA_CUDA_DRIVER") or _DRIVER), ctypes.c_int()
        return driver.cuInit(0) == 0 and driver.cuDeviceGetCount(ctypes.byref(count)) == 0 and count.value > 0
    except (OSError, AttributeError):
        return False


@cache
def _obstacle() -> tuple[str, str] | None:
    """Why the CUDA kernels cannot run, and the remedy."""
    install = 'Install it with pip install "tps-cli[cuda]"'
    if not find_spec("numba_cuda"):
        return "numba-cuda is not installed", install
    if not (is_simulated() or _has_gpu()):
        return "no CUDA GPU was found", "Check the NVIDIA driver with nvidia-smi"
    try:
        from numba import cuda

        if not is_simulated():
            cuda.current_context()
            if not cuda.is_supported_version() or not cuda.cudadrv.nvvm.is_available():
                return "numba-cuda finds no CUDA compiler that it supports", install
    except (ImportError, AttributeError) as error:
        upgrade = 'Upgrade it with pip install --upgrade "tps-cli[cuda]"'
        return f"numba-cuda does not load beside Numba {numba.__version__} ({error})", upgrade
    except Exception as error:  # drivers and their bindings fail in many ways
        return f"CUDA does not start ({error})", "Check the NVIDIA driver with nvidia-smi"
    return None


def gpu_name() -> str:
    """Of the GPU that `resolve_device` has found."""
    from numba import cuda

    return "Numba's CUDA simulator" if is_simulated() else str(cuda.get_current_device().name)
