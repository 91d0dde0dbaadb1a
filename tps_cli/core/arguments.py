"""What a script may pass for a path or a choice. The type checker finds an `AnyPath` left unconverted."""

from collections.abc import Iterable
from enum import StrEnum
from os import PathLike
from pathlib import Path
from typing import TypeVar, overload

import numpy as np

from tps_cli.core.errors import InputError

AnyPath = str | PathLike[str]
AnyPaths = AnyPath | Iterable[AnyPath]
E = TypeVar("E", bound=StrEnum)


@overload
def as_path(value: AnyPath) -> Path: ...
@overload
def as_path(value: None) -> None: ...
@overload
def as_path(value: np.ndarray) -> np.ndarray: ...
def as_path(value: object) -> object:
    """What names no file, such as None or an array, stays as it is."""
    return Path(value) if isinstance(value, str | PathLike) else value


def as_paths(value: AnyPaths) -> list[Path]:
    return [Path(value)] if isinstance(value, str | PathLike) else [Path(one) for one in value]


def as_texts(value: Iterable[str]) -> list[str]:
    """One text is one item, and not as many as it has letters."""
    return [value] if isinstance(value, str) else list(value)


def as_member(name: str, value: str, kind: type[E]) -> E:
    """The member with this value in any letter case, or else a refusal by `name`."""
    try:
        return kind(str(value).lower())
    except ValueError:
        raise InputError(f"{name} is {value!r}", f"Choose among {', '.join(kind)}.") from None
