"""What a command shows only with `--verbose`, so that its result fits one screen."""

import inspect
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Annotated, Any

from rich.console import RenderableType
from rich.text import Text
from typer import Option

VerboseOption = Annotated[bool, Option("--verbose", help="Also show the settings, and long tables whole.")]

MOST_ROWS = 12
_verbose: ContextVar[bool] = ContextVar("verbose", default=False)


@dataclass(frozen=True)
class Detail:
    name: str  # what it shows, such as "the settings"
    view: RenderableType


View = RenderableType | Detail


def with_verbose(function: Callable[..., Any]) -> Callable[..., Any]:
    """A flattened command with that option, which the command itself need not know."""

    @wraps(function)
    def run(*, verbose: bool, **values: Any) -> Any:
        token = _verbose.set(verbose)
        try:
            return function(**values)
        finally:
            _verbose.reset(token)

    added = inspect.Parameter(
        "verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=VerboseOption
    )
    run.__signature__ = inspect.Signature([*inspect.signature(function).parameters.values(), added])  # type: ignore[attr-defined]
    run.__annotations__ = function.__annotations__ | {"verbose": VerboseOption}
    return run


def shortened(rows: list[Sequence[object]], most: int) -> tuple[list[Sequence[object]], str | None]:
    """The first rows, in their order, and a caption that counts the rest. Rows that fail are kept first."""
    if _verbose.get() or len(rows) <= most + 1:  # the caption would take the last row's line
        return rows, None
    failing = ["FAIL" in map(str, row) for row in rows]
    ranked = sorted(range(len(rows)), key=lambda index: not failing[index])
    hidden = sum(failing[index] for index in ranked[most:])
    caption = f"--verbose shows {len(rows) - most:,} more" + f", of which {hidden:,} FAIL" * bool(hidden)
    return [rows[index] for index in sorted(ranked[:most])], f"{caption}."


def arranged(views: Sequence[View]) -> list[RenderableType]:
    """The details come first, or else a line that names them, and so the result stays in sight."""
    details = [view for view in views if isinstance(view, Detail)]
    rest = [view for view in views if not isinstance(view, Detail)]
    if _verbose.get() or not details:
        return [*(detail.view for detail in details), *rest]
    names = ", ".join(dict.fromkeys(detail.name for detail in details))
    return [Text(f"--verbose also shows {names}.", style="dim"), *rest]
