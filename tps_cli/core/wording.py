"""A message names a setting by its Python argument, in backticks: `spacing_cm`, or `spacing_cm=0.25`.

A front end that calls its settings otherwise says how, for as long as it runs.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Wording = Callable[[str, str | None], str | None]  # a setting and its value -> their words, if it is known
SETTING = re.compile(r"`((?:[A-Z]\w+\.)?[a-z][a-z0-9_]*)(?:=([^`]*))?`")

_wording: ContextVar[Wording | None] = ContextVar("wording", default=None)


def worded(message: str) -> str:
    wording = _wording.get()
    return SETTING.sub(lambda found: wording(found[1], found[2]) or found[0], message) if wording else message


@contextmanager
def wording_settings(wording: Wording) -> Iterator[None]:
    token = _wording.set(wording)
    try:
        yield
    finally:
        _wording.reset(token)
