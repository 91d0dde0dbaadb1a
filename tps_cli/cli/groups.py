"""Groups of options. A command's parameter whose type is a dataclass stands for the options in its fields."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any, get_args

from tps_cli.cli.flags import flag_of


def flattened(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with each group's fields as parameters of its own, which is how Typer wants them."""
    flat = _options(function)

    @wraps(function)
    def run(**values: Any) -> Any:
        return _called(function, values)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def flags_of(function: Callable[..., Any]) -> list[str]:
    """A flattened command's flags. Typer keeps one that an option spells out as that option's `default`."""
    spelled = {name: get_args(kind)[-1].default for name, kind in function.__annotations__.items()}
    return [flag if isinstance(flag, str) else flag_of(name) for name, flag in spelled.items()]


def _options(function: Callable[..., Any]) -> list[inspect.Parameter]:
    flat = []
    for parameter in inspect.signature(function).parameters.values():
        kind = parameter.annotation
        flat += _options(kind) if _is_group(kind) else [parameter.replace(kind=parameter.KEYWORD_ONLY)]
    return flat


def _called(function: Callable[..., Any], values: dict[str, Any]) -> Any:
    kinds = {name: parameter.annotation for name, parameter in inspect.signature(function).parameters.items()}
    return function(
        **{n: _called(kind, values) if _is_group(kind) else values[n] for n, kind in kinds.items()}
    )


def _is_group(kind: object) -> bool:
    return isinstance(kind, type) and is_dataclass(kind)
