"""One level of parallelism: Python threads over kernels that release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from itertools import pairwise
from threading import Lock
from typing import Generic, TypeVar

from tps_cli.core.errors import require_range

T = TypeVar("T")
R = TypeVar("R")

MAX_THREADS = 1024
_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _limit.get() or cores or 1


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Run the block on `count` threads. None keeps the enclosing choice, by default every core."""
    if count is not None:
        require_range("the number of threads", count, 1, MAX_THREADS)
    token = _limit.set(count or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield `function(item)` in order, holding few at a time. Nested calls get the spare threads."""
    items = list(items)
    workers = min(thread_count(), len(items))
    if workers <= 1:
        yield from map(function, items)
        return

    def run(item: T) -> R:
        with use_threads(thread_count() // workers):
            return function(item)

    pending: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, run, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def for_ranges(
    kernel: Callable[..., object], count: int, *arguments: object, parts_per_thread: int = 1
) -> None:
    """Call `kernel(first, stop, *arguments)` on parts of `range(count)`; each part must own its output."""
    parts = parts_of(count, 1 if thread_count() == 1 else thread_count() * parts_per_thread)
    deque(thread_map(lambda part: kernel(part.start, part.stop, *arguments), parts), maxlen=0)


def parts_of(count: int, parts: int) -> list[slice]:
    """`range(count)` in at most so many parts of nearly one size."""
    parts = max(1, min(count, parts))
    return [slice(*ends) for ends in pairwise(count * part // parts for part in range(parts + 1))]


class OrderedWork(Generic[T]):
    """Does numbered tasks on each of some places, in their order, whichever thread brings them when.

    No thread waits: what is not yet due, or is due where another is at work, is left for the next to come.
    """

    def __init__(self, places: Iterable[T]) -> None:
        self._places = [(place, Lock(), dict[int, Callable[[T], None]]()) for place in places]
        self._due = [0] * len(self._places)

    def offer(self, number: int, task: Callable[[T], None]) -> None:
        for _, _, waiting in self._places:
            waiting[number] = task
        self.catch_up()

    def catch_up(self) -> None:
        """After the last `offer` has returned, this leaves nothing undone."""
        for n, (place, busy, waiting) in enumerate(self._places):
            if busy.acquire(blocking=False):
                try:
                    while task := waiting.pop(self._due[n], None):
                        task(place)
                        self._due[n] += 1
                finally:
                    busy.release()
