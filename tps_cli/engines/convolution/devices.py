"""Choosing where the kernels run, and what follows when a GPU fails."""

import ctypes
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from typing import TypeVar

import numba
from numba import config

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.settings import Device, Settings

R = TypeVar("R")

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_TIMEOUT = 702  # the driver's error code for a kernel that a display's watchdog has stopped
_FAILED = "the calculation on the GPU failed"
_faults: list[str] = []  # after the first, this process's CUDA context cannot be trusted


def resolve_device(wanted: Device) -> Device:
    """`auto` takes a real GPU where there is one. The simulator serves only when `cuda` is asked for."""
    if wanted == Device.CPU or (wanted == Device.AUTO and not has_real_gpu()):
        return Device.CPU
    failed = (f"{_FAILED}: {_faults[0]}", "Start tps again") if _faults else None
    if not (obstacle := failed or _obstacle()):
        return Device.CUDA
    cause, remedy = obstacle
    if wanted == Device.CUDA:
        raise InputError(cause, f"{remedy}, or use `device=cpu`.")
    warn(f"The GPU is not used, because {cause}. {remedy}, or choose `device=cpu`.")
    return Device.CPU


def on_device(settings: Settings, work: Callable[[Settings], R]) -> R:
    """`work(settings)`. If it fails on a GPU that `auto` chose, the CPU does it again."""
    if settings.device != Device.CUDA:
        return work(settings)
    fault, lasts = _faults[0] if _faults and settings.auto_device else "", False
    if not fault:
        try:
            return work(settings)
        except Exception as error:  # compilers, drivers and their bindings fail in many ways
            fault, lasts = fault_of(error), not isinstance(error, InputError | MemoryError)
            if not settings.auto_device:
                if not lasts:
                    raise
                raise InputError(f"{_FAILED}: {fault}", "Use `device=cpu`.") from error
    result = work(replace(settings, device=Device.CPU))  # an error that is not the GPU's comes again
    _faults.extend([fault] * lasts)
    warn(f"The CPU took over, because {_FAILED}: {fault}.")
    return result


def fault_of(error: Exception) -> str:
    """In one line."""
    if isinstance(error, InputError):
        return error.cause.removeprefix(f"{_FAILED}: ")
    if getattr(error, "code", None) == _TIMEOUT or "LAUNCH_TIMEOUT" in str(error):
        return "a watchdog's timeout stopped a kernel, as it does on a GPU that also drives a display"
    return f"{type(error).__name__} ({' '.join(str(error).split())[:200]})"


def is_simulated() -> bool:
    return bool(config.ENABLE_CUDASIM)


def has_real_gpu() -> bool:
    return not is_simulated() and _has_gpu()


def _driver() -> ctypes.CDLL:
    return ctypes.CDLL(os.environ.get("NUMBA_CUDA_DRIVER") or _DRIVER)


def gpu_identity() -> tuple[str, int, str]:
    """The first GPU's name, and the versions of the driver and of numba-cuda, which is not loaded for it."""
    from importlib.metadata import PackageNotFoundError, version

    name, release, package = ctypes.create_string_buffer(256), ctypes.c_int(), ""
    with suppress(OSError, AttributeError):
        _driver().cuDeviceGetName(name, len(name), 0)
        _driver().cuDriverGetVersion(ctypes.byref(release))
    with suppress(PackageNotFoundError):
        package = version("numba-cuda")
    return name.value.decode(errors="replace"), release.value, package


@cache
def _has_gpu() -> bool:
    """Ask the driver itself: loading numba-cuda only to find none would slow every command."""
    try:
        driver, count = _driver(), ctypes.c_int()
        return driver.cuInit(0) == 0 and driver.cuDeviceGetCount(ctypes.byref(count)) == 0 and count.value > 0
    except (OSError, AttributeError):
        return False


@cache
def _obstacle() -> tuple[str, str] | None:
    """Why the CUDA kernels cannot run, and the remedy."""
    install = 'Install it with `pip install "tps-cli[cuda]"`'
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
        upgrade = 'Upgrade it with `pip install --upgrade "tps-cli[cuda]"`'
        return f"numba-cuda does not load beside Numba {numba.__version__} ({error})", upgrade
    except Exception as error:  # drivers and their bindings fail in many ways
        return f"CUDA does not start ({error})", "Check the NVIDIA driver with nvidia-smi"
    return None


def gpu_name() -> str:
    """Of the GPU that `resolve_device` has found."""
    from numba import cuda

    return "Numba's CUDA simulator" if is_simulated() else str(cuda.get_current_device().name)
