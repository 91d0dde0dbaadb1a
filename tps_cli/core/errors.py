"""The one error that users are meant to see."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

from tps_cli.core.wording import worded


class InputError(ValueError):
    """Bad input. The message names the `file`, the `line` in it, the `cause` and the `remedy`."""

    def __init__(
        self,
        cause: str,
        remedy: str = "",
        *,
        file: PathLike[str] | str | None = None,
        line: int | None = None,
    ) -> None:
        cause, remedy = worded(cause), worded(remedy)
        self.cause, self.remedy, self.file, self.line = cause, remedy, file, line
        place = "" if file is None else f"{file}: " if line is None else f"{file}, line {line}: "
        super().__init__(f"{place}{cause}. {remedy}".rstrip())


@contextmanager
def about_file(path: PathLike[str]) -> Iterator[None]:
    """Name the file in an error that is raised about its contents."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, error.remedy, file=error.file or path, line=error.line) from None


def require_range(name: str, value: float, low: float, high: float, unit: str = "") -> float:
    """Return `value`, or refuse it by name. NaN lies in no range."""
    if not low <= value <= high:
        unit = f" {unit}" if unit else ""
        if abs(value) > sys.float_info.max:  # a whole number may be too long to print
            value = math.inf if value > 0 else -math.inf
        raise InputError(f"{name} is {value:g}{unit}", f"Give a value from {low:g} to {high:g}{unit}.")
    return value
