"""What every command does with the terminal: errors, warnings, progress, prompts, tables and JSON."""

import codecs
import logging
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeRemainingColumn
from rich.prompt import IntPrompt
from rich.table import Table
from rich.text import Text

from tps_cli.cli.details import MOST_ROWS, View, arranged, shortened
from tps_cli.cli.flags import as_flag
from tps_cli.core.errors import InputError
from tps_cli.core.json_text import json_text
from tps_cli.core.memory import is_exhaustion, threads_that_fit
from tps_cli.core.notices import collect_warnings, listen_to_progress, warn
from tps_cli.core.threads import thread_count, use_threads
from tps_cli.core.timing import Timing
from tps_cli.core.wording import wording_settings

OUT_OF_TOLERANCE, BAD_INPUT = 1, 2
PROGRESS_DELAY_SECONDS = 1.0
_MANY_COLUMNS = 7  # from which they stand closer, to fit 80 letters
_SPELLED = {"γ": "gamma", "σ": "sigma", "−": "-", "≤": "<=", "≥": ">=", "→": "->", "∞": "inf", "⁹": "^9"}


def spell_missing_letters() -> None:
    """A legacy code page, such as that of redirected output on Windows, lacks some of ours and the user's."""

    def spell(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        letter = error.object[error.start]
        return _SPELLED.get(letter, ascii(letter)[1:-1]), error.start + 1

    codecs.register_error("spell", spell)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="spell")


def _console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def plain(value: object) -> Text:
    """Text that is neither markup nor a terminal's control code."""
    return Text("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(value)))


def table(
    title: str, headings: Sequence[str], rows: Iterable[Sequence[object]], *, most_rows: int = MOST_ROWS
) -> Table:
    """Of plain text, but a cell that is `Text` keeps its style. Only --verbose shows a long one whole."""
    shown, caption = shortened(list(rows), most_rows)
    view = Table(
        title=plain(title),
        caption=caption,
        title_style="bold",
        title_justify="left",
        caption_justify="left",
        box=box.SIMPLE_HEAD,
        show_header=any(headings),
        show_edge=False,
        padding=(0, 0, 0, int(len(headings) < _MANY_COLUMNS)),
        min_width=min(max(len(title), len(caption or "")), 78),
    )
    for heading in headings:
        view.add_column(plain(heading), overflow="fold")
    for row in shown:
        view.add_row(*map(_cell, row))
    return view


def _cell(value: object) -> Text:
    if isinstance(value, Text):
        return value
    return verdict(value == "pass") if isinstance(value, str) and value in ("pass", "FAIL") else plain(value)


def verdict(passed: bool) -> Text:
    return Text("pass", style="green") if passed else Text("FAIL", style="bold red")


def ask(question: str, answers: Sequence[str]) -> int:
    console = _console(stderr=True)
    for number, answer in enumerate(answers, 1):
        console.print(plain(f"{number:3}  {answer}"))
    numbers = [str(number + 1) for number in range(len(answers))]
    return IntPrompt.ask(plain(question), choices=numbers, console=console) - 1


def is_interactive() -> bool:
    return bool(sys.stdin) and sys.stdin.isatty() and sys.stderr.isatty()


@dataclass
class Outcome:
    """What a command has to say. It is printed once the command has succeeded."""

    keys: Mapping[str, Any] | None = None
    views: Sequence[View] = ()
    timing: Timing | None = None
    written: Sequence[Path] = ()
    exit_code: int = 0

    def set(
        self,
        keys: Mapping[str, Any],
        *views: View,
        timing: Timing | None = None,
        written: Iterable[Path | None] = (),
        passed: bool | None = None,
    ) -> None:
        """`keys` go to --json and `views` to a person. The last view is the result or the verdict."""
        if passed is not None and views and isinstance(views[-1], str):
            line = plain(views[-1])
            line.stylize("bold green" if passed else "bold red")
            views = (*views[:-1], line)
        self.keys, self.views, self.timing = keys, views, timing
        self.written = [path for path in written if path]
        self.exit_code = 0 if passed is None or passed else OUT_OF_TOLERANCE


@contextmanager
def command(as_json: bool, threads: int | None = None) -> Iterator[Outcome]:
    """Run a command's body, then print its outcome or its one error, and exit accordingly."""
    outcome, errors = Outcome(), _console(stderr=True)
    try:
        with (
            wording_settings(as_flag),
            collect_warnings() as warnings,
            _threads(threads),
            _ProgressDisplay(errors).showing(),
        ):
            yield outcome
    except Exception as error:
        if not (isinstance(error, InputError | OSError) or is_exhaustion(error)):
            raise
        errors.print(plain(f"Error: {_explain(error)}"), style="red", soft_wrap=True)
        raise typer.Exit(BAD_INPUT) from None
    for warning in warnings:
        errors.print(plain(f"Warning: {warning}"), style="yellow", soft_wrap=True)
    try:
        if as_json:
            _print_json(outcome, warnings)
        else:
            _print_views(outcome)
    except BrokenPipeError:
        raise  # the reader has seen enough, and Typer ends quietly
    except OSError as error:
        errors.print(plain(f"Error: the result cannot be printed ({error.strerror})."), style="red")
        with suppress(OSError):
            sys.stdout.close()  # or Python tries again as it exits
        raise typer.Exit(BAD_INPUT) from None
    if outcome.exit_code:
        raise typer.Exit(outcome.exit_code)


@contextmanager
def _threads(wanted: int | None) -> Iterator[None]:
    with use_threads(wanted), use_threads(threads_that_fit(thread_count())):
        if wanted and thread_count() < wanted:
            warn(f"The cap on this process's memory leaves room for {thread_count()} of {wanted} threads.")
        yield


def _print_json(outcome: Outcome, warnings: list[str]) -> None:
    timing = asdict(outcome.timing) if outcome.timing else {}
    keys = {**(outcome.keys or {}), **timing, "warnings": warnings}
    print(json_text(keys), flush=True)


def _print_views(outcome: Outcome) -> None:
    console, views = _console(), arranged(outcome.views)
    if outcome.written:
        views.insert(-1, f"Wrote {', '.join(map(str, outcome.written))}.")
    if timing := outcome.timing:
        seconds = f"{timing.calculation_seconds:.2f} s ({timing.calculation_cpu_seconds:.2f} s of CPU)"
        views.insert(-1, Text(f"Calculated in {seconds}.", style="dim"))
    for before, view in pairwise([None, *views]):
        if before is not None and Table in (type(before), type(view)):
            console.line()
        console.print(plain(view) if isinstance(view, str) else view, soft_wrap=isinstance(view, str | Text))


def _explain(error: Exception) -> str:
    if is_exhaustion(error):
        return "there is not enough memory. Use a coarser grid, a larger spacing or fewer threads."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error)


class _ProgressDisplay(logging.Handler):
    """Shows the library's messages at once, and its progress after a second of work."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn()
        self._bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)
        self._tasks: dict[str, TaskID] = {}
        self._last_line = self._start = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self._bars.console.print(plain(record.getMessage()), style="dim", soft_wrap=True)

    def _update(self, description: str, done: int, total: int) -> None:
        now = time.monotonic()
        if now - self._start < PROGRESS_DELAY_SECONDS:
            return
        if not self._bars.console.is_terminal:  # a log file gets a line now and then
            if now - self._last_line > 5 * PROGRESS_DELAY_SECONDS:
                self._last_line = now
                self._bars.console.print(plain(f"{description}: {done} of {total}"), soft_wrap=True)
            return
        self._bars.start()
        if description not in self._tasks:
            self._tasks[description] = self._bars.add_task(plain(description).plain)
        self._bars.update(self._tasks[description], completed=done, total=total, visible=done < total)

    @contextmanager
    def showing(self) -> Iterator[None]:
        logger = logging.getLogger("tps_cli")
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        try:
            with listen_to_progress(self._update):
                yield
        finally:
            logger.removeHandler(self)
            if self._tasks:
                self._bars.stop()
