"""Warnings and progress: raised deep in a calculation, shown by whoever started it."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tps_cli.core.wording import worded

T = TypeVar("T")
ProgressListener = Callable[[str, int, int], None]  # description, steps done, steps in all

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_progress_listener: ContextVar[ProgressListener | None] = ContextVar("progress_listener", default=None)


def warn(message: str) -> None:
    """Add a message, once, to every open `collect_warnings`; with none open it is a Python warning."""
    collectors, message = _collectors.get(), worded(message)
    if not collectors:
        warnings.warn(message, stacklevel=2)
    for collected in collectors:
        if message not in collected:
            collected.append(message)


@contextmanager
def collect_warnings(*, isolated: bool = False) -> Iterator[list[str]]:
    """Gather the block's warnings. Enclosing collectors get them too, unless `isolated`."""
    collected: list[str] = []
    token = _collectors.set((collected,) if isolated else (*_collectors.get(), collected))
    try:
        yield collected
    finally:
        _collectors.reset(token)


@contextmanager
def listen_to_progress(listener: ProgressListener) -> Iterator[None]:
    token = _progress_listener.set(listener)
    try:
        yield
    finally:
        _progress_listener.reset(token)


def report_progress(description: str, done: int, total: int) -> None:
    if listener := _progress_listener.get():
        listener(description, done, total)


def track(items: Collection[T], description: str) -> Iterator[T]:
    """Iterate, reporting progress."""
    for done, item in enumerate(items):
        report_progress(description, done, len(items))
        yield item
    report_progress(description, len(items), len(items))
