"""Changing a beam folder so that nothing in it is lost."""

import csv
import io
import shutil
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.formats.files import read_text, replacing
from tps_cli.formats.tables import Table, as_text, column_key, format_table, parse_number, read_table


def extended_table(
    path: Path,
    columns: Sequence[str],
    rows: Sequence[Mapping[str, object]],
    dropped_lines: Collection[int] = (),
) -> str:
    """The table's text with `rows` added in its own dialect. Its comments and further columns stay.

    It has `columns`, and gains any other that the rows fill.
    """
    filled = [*dict.fromkeys([*columns, *(name for row in rows for name in row)])]
    if not path.exists():
        return format_table(filled, ([row.get(name, "") for name in filled] for row in rows))
    text = read_text(path)
    table = read_table(path, columns, text)
    numbers = (cell for row in table.rows for cell in row.cells if parse_number(cell) is not None)
    point = "," if any("," in cell for cell in numbers) else "."
    gained = [name for name in filled if not table.has(name)]
    if table.delimiter == " ":  # between spaces an empty cell leaves no trace
        if lost := [name for name in gained if name != "detector_mm"]:
            raise InputError(f"it needs the column {lost[0]}", "Part its values by commas.", file=path)
        gained = []
    keys = [*map(column_key, table.headings), *gained]
    added = io.StringIO()
    writer = csv.writer(added, delimiter=table.delimiter, lineterminator="\n")
    for row in rows:
        cells = (row.get(key, "") for key in keys)
        writer.writerow(as_text(c) if isinstance(c, str) else f"{c:.10g}".replace(".", point) for c in cells)
    lines = text.split("\n")
    if gained:
        _add_headings(lines, table, gained)
    kept = (line for number, line in enumerate(lines, 1) if number not in dropped_lines)
    return "\n".join(kept).rstrip("\n") + "\n" + added.getvalue()


def _add_headings(lines: list[str], table: Table, names: Sequence[str]) -> None:
    """To the heading row and its repeats. The old rows gain empty cells, for programs that count them."""
    of_rows = {row.line for row in table.rows}
    for index, line in enumerate(lines):
        if index + 1 in of_rows:
            lines[index] = line.rstrip(" ") + table.delimiter * len(names)
        elif all(heading in line for heading in table.headings) and table.delimiter in line:
            lines[index] = table.delimiter.join([line.rstrip(f" {table.delimiter}"), *names])


def write_together(texts: Mapping[Path, str], back_up: Collection[Path]) -> list[Path]:
    """Write every file before any takes its place. Return the copies made of those in `back_up`."""
    copies = []
    with ExitStack() as stack:
        for path, text in texts.items():
            stack.enter_context(replacing(path)).write_text(text, encoding="utf-8", newline="")
        for path in back_up:
            names = (path.with_name(f"{path.name}.{number}.bak") for number in count(1))
            copies.append(next(name for name in names if not name.exists()))
            shutil.copyfile(path, stack.enter_context(replacing(copies[-1])))
    return copies
