"""Refusing what cannot fit in memory. A system that overcommits would grant it, and then kill the process."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from tps_cli.core.errors import InputError

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
# Address space: for the libraries and the compiler, and for one thread's stack, heap and BLAS buffer.
_PROGRAM_BYTES, _THREAD_BYTES = 700e6, 200e6


def require_memory(what: str, size_bytes: float, remedy: str) -> None:
    """`size_bytes` is the least that `what` will take, beyond what the process holds now."""
    if size_bytes > (room := min(_rooms_bytes(), default=math.inf)):
        raise InputError(
            f"there is not enough memory: {what} needs {size_bytes / 1e9:.2g} GB, "
            f"and there is room for {max(room, 0) / 1e9:.2g} GB",
            remedy,
        )


def threads_that_fit(wanted: int) -> int:
    """Fewer under a cap on the address space: a library that finds no room in a new thread crashes."""
    return max(1, int(min(wanted, (_address_limit_bytes() - _PROGRAM_BYTES) / _THREAD_BYTES)))


def is_exhaustion(error: Exception) -> bool:
    """Whether it means that memory ran out, which the loader and the threads report in their own ways."""
    signs = ("failed to map segment", "can't start new thread")
    return isinstance(error, MemoryError) or (
        isinstance(error, ImportError | RuntimeError) and any(sign in str(error) for sign in signs)
    )


def _address_limit_bytes() -> float:
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return limit
    return math.inf


def _rooms_bytes() -> Iterator[float]:
    """How far each limit lets this process grow. Other programs do not count: they can be swapped out."""
    if sys.platform != "win32":  # which does not overcommit, so a MemoryError tells
        page, mapped, resident = os.sysconf("SC_PAGE_SIZE"), 0, 0
        with suppress(OSError):
            mapped, resident = (page * int(n) for n in Path("/proc/self/statm").read_bytes().split()[:2])
        with suppress(OSError, ValueError):
            yield page * os.sysconf("SC_PHYS_PAGES") - resident
        for path in _CONTAINER_LIMITS:
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int(path.read_bytes()) - resident
        yield _address_limit_bytes() - mapped
