"""TOML files, and checks of their values."""

import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

from tps_cli.core.errors import InputError, about_file
from tps_cli.formats.files import read_text

T = TypeVar("T")


def read_toml(path: Path, build: Callable[[dict[str, Any]], T]) -> T:
    """What `build` makes of the file's values. Its refusals get the file's name."""
    text = read_text(path)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is no TOML ({error})", "Correct that line.", file=path) from None
    with about_file(path):
        return build(values)


def check_keys(table: dict[str, Any], known: Collection[str], prefix: str = "") -> None:
    if unknown := [key for key in table if key not in known]:
        raise InputError(
            f"the key {prefix}{unknown[0]} is unknown", f"The keys there are {', '.join(known)}."
        )


def checked_number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        found = "missing" if value is None else repr(value)
        raise InputError(f"{name} is {found}", f"Write a number from {low:g} to {high:g}.")
    return float(value)
