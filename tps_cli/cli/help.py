"""The layout of `--help`. Typer's own shows Python's types, and draws the :100: of a value as an emoji."""

import inspect
from collections.abc import Iterable
from enum import Enum
from typing import Any, NamedTuple, get_args

from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text
from typer.core import TyperCommand, TyperGroup

_NO_DEFAULT = ("none", "not written")  # what leaving the option out plainly means
_WIDEST_NAME, _WIDEST_PAGE = 32, 120


class HelpRow(NamedTuple):
    section: str
    name: str  # with the value that it takes
    meaning: str  # with its default


def parameter_rows(command: Any, parameters: Iterable[Any]) -> list[HelpRow]:
    kinds = command.callback.__annotations__
    return [_row(p, kinds.get(p.name)) for p in parameters if not getattr(p, "hidden", False)]


def _row(parameter: Any, kind: object) -> HelpRow:
    if parameter.param_type_name == "argument":
        name = (parameter.metavar or parameter.name.upper()).strip("[]")
        return HelpRow("Arguments", name if parameter.required else f"[{name}]", parameter.help or "")
    value = parameter.metavar or "|".join(_choices(kind))
    name = ", ".join([*parameter.opts, *parameter.secondary_opts]) + f" {value}" * bool(value)
    section = getattr(parameter, "rich_help_panel", None)
    meaning = f"{parameter.help or ''} {_default(parameter)}".strip()
    return HelpRow(section if isinstance(section, str) else "Options", name, meaning)


def _choices(kind: object) -> list[str]:
    """The values of the enumeration or the literal in an annotation."""
    if isinstance(kind, type) and issubclass(kind, Enum):
        return [str(member.value) for member in kind]
    return [kind] if isinstance(kind, str) else [word for part in get_args(kind) for word in _choices(part)]


def _default(option: Any) -> str:
    if option.required:
        return "[required]"
    if isinstance(option.show_default, str):
        return f"[default: {option.show_default}]" * (option.show_default not in _NO_DEFAULT)
    shown = option.show_default and not option.is_flag and option.default is not None
    return f"[default: {_word(option.default)}]" * bool(shown)


def _word(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _show(usage: str, description: str, rows: list[HelpRow]) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    console.width = min(console.width, _WIDEST_PAGE)
    console.print(Text.assemble(("Usage: ", "bold"), usage))
    for paragraph in inspect.cleandoc(description).split("\n\n"):
        is_example = paragraph.startswith("Example:")  # kept on one line, to be copied
        console.print(f"\n{' '.join(paragraph.split())}", soft_wrap=is_example)
    width = min(max(len(row.name) for row in rows), _WIDEST_NAME)
    for section in dict.fromkeys(row.section for row in rows):
        listed = Table.grid(padding=(0, 2))
        listed.add_column(style="cyan", width=width, overflow="fold")
        listed.add_column()
        for row in (row for row in rows if row.section == section):
            meaning = Text(row.meaning)
            meaning.highlight_regex(r"\[(default: .*|required)\]$", "dim")
            listed.add_row(Text(row.name), meaning)
        console.print(f"\n{section}", style="bold")
        console.print(Padding.indent(listed, 2))


class Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        rows = parameter_rows(self, self.get_params(ctx))
        arguments = [row.name for row in rows if row.section == "Arguments"]
        _show(" ".join([ctx.command_path, *arguments, "[OPTIONS]"]), self.help or "", rows)


class Program(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        commands = [
            HelpRow(getattr(command, "rich_help_panel", ""), name, (command.help or "").partition("\n")[0])
            for name, command in self.commands.items()
        ]
        rows = [*commands, *parameter_rows(self, self.get_params(ctx))]
        _show(f"{ctx.command_path} COMMAND [OPTIONS]", self.help or "", rows)
