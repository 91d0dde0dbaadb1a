"""What the readers of text formats share: numbered lines, labelled values and rows of numbers."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.scans.scan import MAX_MAGNITUDE, Scan, Track
from tps_cli.formats.tables import parse_number
from tps_cli.physics.measurements import FieldSize

EXPORT_AGAIN = "Export the scans again from the tank's software."
_LOPSIDED_CM = 0.5  # by which a profile ends nearer to the axis than it starts
_NUMBERS = re.compile(r"[+-]?\d*[.,]?\d+(?:[eE][+-]?\d+)?", re.ASCII)


class Line(NamedTuple):
    file: Path
    number: int
    text: str  # trimmed

    def error(self, cause: str, remedy: str = EXPORT_AGAIN) -> InputError:
        return InputError(cause, remedy, file=self.file, line=self.number)

    def cut_short(self, missing: str) -> InputError:
        return self.error(f"the file is truncated: it ends without {missing}", "Copy or export it again.")

    def value(self, word: str) -> float:
        value = parse_number(word)
        if value is None or abs(value) > MAX_MAGNITUDE:
            raise self.error(f"{word[:40]!r} stands where a number should")
        return value


def lines_of(path: Path, text: str, comment: str | None = None) -> list[Line]:
    """The lines that hold something."""
    lines = text.replace("\xa0", " ").split("\n")
    texts = (line.partition(comment)[0] if comment else line for line in lines)
    return [Line(path, number, line.strip()) for number, line in enumerate(texts, 1) if line.strip()]


def blocks(lines: Sequence[Line], opening: str, closing: str) -> Iterator[list[Line]]:
    """Each run from a line that starts with the words `opening` to one that starts with `closing`.

    A last run that is cut short comes too, for what its labels say, before it is refused.
    """
    opens, closes = (re.compile(re.escape(mark) + r"\b") for mark in (opening, closing))
    start = None
    for index, line in enumerate(lines):
        if opens.match(line.text):
            if start is not None:
                raise line.error(f"the {opening} of line {lines[start].number} has no {closing}")
            start = index
        elif closes.match(line.text):
            if start is None:
                raise line.error(f"this {closing} has no {opening}")
            yield list(lines[start : index + 1])
            start = None
    if start is not None:
        yield list(lines[start:])
        raise lines[-1].cut_short(closing)


@contextmanager
def ending_with(lines: Sequence[Line], mark: str) -> Iterator[None]:
    """Refuse a file that lacks its last line, after reading what is there and whatever that finds."""
    if lines[-1].text.startswith(mark):
        yield
        return
    with suppress(InputError):
        yield
    raise lines[-1].cut_short(mark)


def with_points(scan: Scan, read: Callable[[], tuple[Track, np.ndarray]]) -> Scan:
    """The labelled scan with its track and readings, or else with what is wrong with them."""
    try:
        track, dose = read()
    except InputError as error:
        return replace(scan, damage=error)
    return replace(scan, **track._asdict(), dose=dose)


def read_points(start: Line, rows: Sequence[Line], columns: int) -> np.ndarray:
    """The first `columns` numbers of the rows of the curve at `start`, as [column, point]."""
    if not rows:
        raise start.error("this curve has no points")
    points = np.empty((columns, len(rows)))
    for index, row in enumerate(rows):
        words = row.text.strip("=<>").split()
        if len(words) < columns:
            raise row.error(f"this point has {len(words)} of its {columns} values, as in a truncated file")
        points[:, index] = [row.value(word) for word in words[:columns]]
    return points


def check_count(stated: float | None, found: int, what: str, line: Line) -> None:
    if stated is not None and stated != found:
        cause = "it is truncated" if found < stated else "it was edited"
        raise line.error(f"the file announces {stated:g} {what} and holds {found}, so {cause}")


def check_open_end(scan: Scan, text: str, lines: Sequence[Line], *, ends_in_empty_line: bool) -> None:
    """Judge the last curve of a format with neither a count nor an end mark, but perhaps an empty line."""
    if scan.damage:
        return
    line_ends = text[len(text.rstrip()) :].count("\n")
    decimals = {len(re.split("[.,]", line.text.split()[-1] + ".")[1]) for line in lines[-2:]}
    if line_ends == 0 and len(decimals) == 1 and 0 not in decimals:
        line_ends = 1  # the last number is as long as the one above, so only the line break is missing
    if scan.axis == "depth":
        unfinished = (
            scan.position_cm.min() > 0.5 or scan.dose[scan.position_cm.argmax()] > scan.dose.max() / 2
        )
    else:
        unfinished = scan.dose[-1] > scan.dose.max() / 4
    if line_ends == 0 or (line_ends == 1 and unfinished):
        raise lines[-1].error(
            f"the file seems truncated: it ends in the middle of a {'curve' if line_ends else 'line'}",
            "Copy or export it again. If it is whole, add an empty line at its end.",
        )
    first_cm, last_cm = np.abs(scan.position_cm[[0, -1]])
    lopsided = scan.axis != "depth" and last_cm < first_cm - _LOPSIDED_CM
    if line_ends == 1 and (ends_in_empty_line or lopsided):
        sign = "its last profile stops early" if lopsided else "it lacks the empty line that ends an export"
        warn(
            f"{scan.file} may be truncated after line {lines[-1].number}: {sign}. "
            "If it is whole, add an empty line at its end."
        )


class Labels:
    """A header's values by label, in any letter case. Each getter takes the first label that has a value."""

    def __init__(self) -> None:
        self._values: dict[str, Line] = {}

    def add(self, label: str, value: str, line: Line) -> None:
        self._values[label.strip(" \t:").casefold()] = line._replace(text=value.strip())

    def line(self, *labels: str) -> Line | None:
        found = (self._values.get(label.casefold()) for label in labels)
        return next((line for line in found if line and line.text not in ("", "-")), None)

    def text(self, *labels: str) -> str:
        return line.text if (line := self.line(*labels)) else ""

    def numbers(self, *labels: str, count: int, scale: float = 1.0) -> list[float] | None:
        """The value's first `count` numbers, whatever units and signs stand between them."""
        if not (line := self.line(*labels)):
            return None
        words = _NUMBERS.findall(line.text[:200].replace("−", "-"))
        if len(words) < count:
            raise line.error(f"{line.text[:40]!r} stands where {count} number{'s' * (count > 1)} should")
        return [round(line.value(word) * scale, 6) for word in words[:count]]

    def number(self, *labels: str, scale: float = 1.0) -> float | None:
        numbers = self.numbers(*labels, count=1, scale=scale)
        return numbers[0] if numbers else None

    def field(self, *labels: str, scale: float = 1.0) -> FieldSize | None:
        sides = self.numbers(*labels, count=2, scale=scale)
        return (sides[0], sides[1]) if sides else None
