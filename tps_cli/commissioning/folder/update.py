"""Changing a beam folder so that nothing in it is lost."""

import csv
import io
import shutil
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from tps_cli.formats.files import read_text, replacing
from tps_cli.formats.tables import column_key, format_table, parse_number, read_table


def extended_table(
    path: Path, columns: Sequence[str], rows: Sequence[Sequence[object]], dropped_lines: Collection[int] = ()
) -> str:
    """The table's text with `rows` added in its own dialect. Its comments and further columns stay."""
    if not path.exists():
        return format_table(columns, rows)
    text = read_text(path)
    table = read_table(path, columns, text)
    numbers = (cell for row in table.rows for cell in row.cells if parse_number(cell) is not None)
    point = "," if any("," in cell for cell in numbers) else "."
    added = io.StringIO()
    writer = csv.writer(added, delimiter=table.delimiter, lineterminator="\n")
    for row in rows:
        cells = (cell if isinstance(cell, str) else f"{cell:.10g}".replace(".", point) for cell in row)
        by_column = dict(zip(columns, cells, strict=True))
        writer.writerow(by_column.get(column_key(heading), "") for heading in table.headings)
    kept = (line for number, line in enumerate(text.split("\n"), 1) if number not in dropped_lines)
    return "\n".join(kept).rstrip("\n") + "\n" + added.getvalue()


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
