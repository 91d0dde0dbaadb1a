"""Write the command reference from the program's own help: python -m docs.tools.commands"""

import inspect
import re
from pathlib import Path

from typer.main import get_command

from tps_cli.cli.app import app
from tps_cli.cli.help import parameter_rows

PAGE = Path(__file__).parents[1] / "commands.md"
INTRODUCTION = """\
# Commands

<!-- `python -m docs.tools.commands` writes this page. Edit the help in tps_cli/cli instead. -->

`tps COMMAND --help` prints the same text. Lengths are cm, doses Gy and angles
[IEC 61217 degrees](frames.md), unless an option says otherwise.
[Dose on a phantom](dose.md#every-command) has the exit codes and what all commands share.
"""


def reference():
    commands = get_command(app).commands
    overview = [
        (f"[`{name}`](#{name})", command.rich_help_panel, command.help.partition("\n")[0])
        for name, command in commands.items()
    ]
    sections = (_section(name, command) for name, command in commands.items())
    return "\n".join([INTRODUCTION, _table(("command", "group", "what it does"), overview), *sections])


def _section(name, command):
    paragraphs = [" ".join(text.split()) for text in inspect.cleandoc(command.help).split("\n\n")]
    examples = [text.removeprefix("Example: ") for text in paragraphs if text.startswith("Example:")]
    blocks = [
        f"## {name}\n",
        *(f"{_plain(text)}\n" for text in paragraphs if not text.startswith("Example:")),
    ]
    blocks.append("\n".join(["```sh", *examples, "```\n"]))
    rows = parameter_rows(command, command.params)
    for section in sorted(dict.fromkeys(row.section for row in rows), key=lambda title: title == "Options"):
        listed = [(_name(row.name), _plain(row.meaning)) for row in rows if row.section == section]
        blocks.append(_table((section, ""), listed))
    return "\n".join(blocks)


def _name(name):
    """Markdown's dialects disagree on a bar within code in a table, so each choice is code of its own."""
    return " / ".join(f"`{part}`" for part in name.split("|"))


def _plain(text):
    text = re.sub(r"\[default: (.*)\]$", r"Default: \1.", text).replace("[required]", "Required.")
    text = re.sub(r"(?<![`\w-])(--[a-z][a-z-]*)", r"`\1`", text) if "`" not in text else text
    return re.sub(r"([|*<])", r"\\\1", text)


def _table(headings, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in (headings, ["---"] * len(headings), *rows))


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8", newline="\n")
