"""One level of parallelism: Python threads over kernels that release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from itertools import pairwise
from typing import TypeVar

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
    """Yield `function(item)` in order, holding few results at a time. Nested calls run serially."""
    items = list(items)
    workers = min(thread_count(), len(items))
    if workers <= 1:
        yield from map(function, items)
        return

    def run_serially(item: T) -> R:
        with use_threads(1):
            return function(item)

    pending: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, run_serially, item))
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
    parts = 1 if thread_count() == 1 else max(1, min(count, thread_count() * parts_per_thread))
    edges = [count * part // parts for part in range(parts + 1)]
    deque(thread_map(lambda span: kernel(*span, *arguments), pairwise(edges)), maxlen=0)
