"""The clock behind `calculation_seconds` and `calculation_cpu_seconds`."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Timing:
    """Wall and CPU seconds of a calculation."""

    calculation_seconds: float = 0.0
    calculation_cpu_seconds: float = 0.0


class _Pauses:
    """Adds up time that is not calculation. Pauses may nest, and overlap between threads."""

    def __init__(self) -> None:
        self.seconds = self.cpu_seconds = self._began = 0.0
        self._cpu_starts: dict[int, list[float]] = {}
        self._lock = threading.Lock()

    def begin(self) -> None:
        with self._lock:
            if not self._cpu_starts:
                self._began = time.perf_counter()
            self._cpu_starts.setdefault(threading.get_ident(), []).append(time.thread_time())

    def add(self, seconds: float, cpu_seconds: float) -> None:
        """For what happened in another process. The CPU time that it calculated for is a negative pause."""
        with self._lock:
            self.seconds, self.cpu_seconds = self.seconds + seconds, self.cpu_seconds + cpu_seconds

    def end(self) -> None:
        with self._lock:
            starts = self._cpu_starts[threading.get_ident()]
            cpu_start = starts.pop()
            if not starts:
                self.cpu_seconds += time.thread_time() - cpu_start
                del self._cpu_starts[threading.get_ident()]
            if not self._cpu_starts:
                self.seconds += time.perf_counter() - self._began


pauses = _Pauses()


@contextmanager
def untimed() -> Iterator[None]:
    """Leave file I/O inside a `timed` block off its clock."""
    pauses.begin()
    try:
        yield
    finally:
        pauses.end()


@contextmanager
def timed(timing: Timing | None = None) -> Iterator[Timing]:
    """Add the block's time, less compilation and `untimed` parts, to `timing` or to a new one."""
    timing = timing or Timing()
    start, cpu_start = time.perf_counter() - pauses.seconds, time.process_time() - pauses.cpu_seconds
    yield timing
    timing.calculation_seconds += max(0.0, time.perf_counter() - pauses.seconds - start)
    timing.calculation_cpu_seconds += max(0.0, time.process_time() - pauses.cpu_seconds - cpu_start)
