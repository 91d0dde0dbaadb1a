"""Groups of options. A command's parameter whose type is a dataclass stands for the options in its fields."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any


def flattened(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with each group's fields as parameters of its own, which is how Typer wants them."""
    flat, groups = [], {}
    for name, parameter in inspect.signature(function).parameters.items():
        members, kind = [parameter], parameter.annotation
        if isinstance(kind, type) and is_dataclass(kind):
            members = list(inspect.signature(kind).parameters.values())
            groups[name] = kind, [member.name for member in members]
        flat += [member.replace(kind=member.KEYWORD_ONLY) for member in members]

    @wraps(function)
    def run(**values: Any) -> Any:
        made = {name: kind(*map(values.pop, names)) for name, (kind, names) in groups.items()}
        return function(**values, **made)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
