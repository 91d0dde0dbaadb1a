"""Printable pages and plots in one style. Users' text is drawn as it is, never as mathematics."""

import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.lines import Line2D
from matplotlib.text import Text

from tps_cli.core.notices import track
from tps_cli.formats.files import check_plot_name, replacing
from tps_cli.reports.text import footer_line

PASS_COLOUR, FAIL_COLOUR, MUTED_COLOUR = "#1b7837", "#c0392b", "#666666"

_A4_INCHES = (8.27, 11.69)
_LEFT, _RIGHT, _TOP, _BOTTOM, _LINE = 0.08, 0.94, 0.925, 0.06, 0.0155  # fractions of the page
_CHARACTERS_PER_LINE = 112
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "pdf.fonttype": 42,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _drawable(text: str) -> str:
    """A file's name may hold bytes that are no letters, on which Matplotlib fails."""
    return text.encode(errors="replace").decode()


def _mend_text(figure: Figure) -> Figure:
    for text in figure.findobj(Text):
        text.set_text(_drawable(text.get_text()))
    return figure


@contextmanager
def drawing(size_inches: tuple[float, float]) -> Iterator[Figure]:
    with styled():
        yield Figure(figsize=size_inches, layout="constrained")


def save_figure(path: Path, figure: Figure) -> None:
    """In the format that `path` ends with."""
    check_plot_name(path)
    with styled(), replacing(path) as scratch:
        _mend_text(figure).savefig(scratch, format=path.suffix[1:].lower(), dpi=130)


@contextmanager
def plot_file(path: Path, size_inches: tuple[float, float]) -> Iterator[Figure]:
    """Yield a figure to draw on, and save it."""
    with drawing(size_inches) as figure:
        yield figure
    save_figure(path, figure)


class Document:
    """A4 pages filled from the top down. Whatever does not fit starts a new page."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.pages: list[Figure] = []
        self.new_page()

    @property
    def page(self) -> Figure:
        return self.pages[-1]

    def new_page(self) -> None:
        self.pages.append(Figure(figsize=_A4_INCHES))
        self.page.text(_LEFT, 0.955, textwrap.shorten(self.title, 80), size=12, weight="bold")
        self._y = _TOP
        self._rule(0.945)

    def heading(self, text: str, *, keep_with: float = 0.08) -> None:
        """A heading, on the same page as the following `keep_with` of a page's height."""
        self._make_room(2 * _LINE + keep_with)
        self.page.text(_LEFT, self._take(2.2 * _LINE) + 0.6 * _LINE, text, size=10, weight="bold")

    def banner(self, text: str, *, passed: bool) -> None:
        colour = PASS_COLOUR if passed else FAIL_COLOUR
        for line in textwrap.wrap(text, 64):
            y = self._take(1.8 * _LINE) + 0.6 * _LINE
            self.page.text(_LEFT, y, line, size=13, weight="bold", color=colour)

    def paragraph(self, text: str, colour: str = "black") -> None:
        for line in textwrap.wrap(text, _CHARACTERS_PER_LINE):
            y = self._take(_LINE)
            self.page.text(_LEFT, y, line, color=colour)
        self._y -= 0.3 * _LINE

    def table(self, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Columns as wide as their text, with long cells wrapped. `pass` is green and `FAIL` red."""
        if not rows:
            return
        cells = [[str(cell) for cell in row] for row in rows]
        widths = [max(map(len, column)) + 3 for column in zip(headings, *cells, strict=True)]
        while sum(widths) > _CHARACTERS_PER_LINE:
            widths[widths.index(max(widths))] -= 1
        self._make_room(3 * _LINE)
        page = None
        for row in cells:
            self._make_room(_LINE * max(map(len, _wrapped(row, widths))))
            if page is not self.page and any(headings):
                self._row(headings, widths, "bold")
                self._rule(self._y - 0.25 * _LINE)
                page = self.page
            self._row(row, widths, "normal")
        self._y -= 0.6 * _LINE

    def panels(self, height: float, rows: int = 1, columns: int = 1, **spacing: Any) -> GridSpec:
        """Room for plots, `height` of a page high: `document.page.add_subplot(panels[0, 0])`."""
        bottom = self._take(height)
        frame = {
            "left": _LEFT + 0.03,
            "right": _RIGHT,
            "bottom": bottom + 0.04,
            "top": bottom + height - 0.025,
        }
        return self.page.add_gridspec(rows, columns, **{"wspace": 0.3, "hspace": 0.4, **frame, **spacing})

    def closing(self, settings: Sequence[tuple[str, str]], warnings: Sequence[str]) -> None:
        """The last section: settings, warnings and a place to sign."""
        self.heading("Settings")
        self.table(("", ""), settings)
        self.heading("Warnings", keep_with=0.03)
        for warning in warnings or ["None."]:
            self.paragraph(warning, FAIL_COLOUR if warnings else "black")
        self.signature_lines()

    def signature_lines(self) -> None:
        y = self._take(3.5 * _LINE)
        self.page.text(_LEFT, y, f"Reviewed by {'_' * 38}     Date {'_' * 18}     Signature {'_' * 34}")

    def _row(self, row: Sequence[str], widths: Sequence[int], weight: str) -> None:
        wrapped = _wrapped(row, widths)
        for line in range(max(map(len, wrapped))):
            x, y = _LEFT, self._take(_LINE)
            for lines, width in zip(wrapped, widths, strict=True):
                if line < len(lines):
                    colour = {"pass": PASS_COLOUR, "FAIL": FAIL_COLOUR}.get(lines[line], "black")
                    self.page.text(x, y, lines[line], weight=weight, color=colour)
                x += (_RIGHT - _LEFT) * width / _CHARACTERS_PER_LINE

    def _rule(self, y: float) -> None:
        self.page.add_artist(Line2D([_LEFT, _RIGHT], [y, y], color=MUTED_COLOUR, linewidth=0.4))

    def _make_room(self, height: float) -> None:
        if self._y - height < _BOTTOM and self._y < _TOP:
            self.new_page()

    def _take(self, height: float) -> float:
        self._make_room(height)
        self._y -= height
        return self._y


def _wrapped(row: Sequence[str], widths: Sequence[int]) -> list[list[str]]:
    return [textwrap.wrap(cell, max(width - 3, 1)) or [""] for cell, width in zip(row, widths, strict=True)]


@contextmanager
def pdf_report(path: Path, title: str) -> Iterator[Document]:
    """Yield a document to fill, and save it with numbered, dated pages."""
    with styled():
        document = Document(title)
        yield document
        footer = footer_line()
        with replacing(path) as scratch, PdfPages(scratch, metadata={"Title": _drawable(title)}) as pdf:
            for number, page in enumerate(track(document.pages, "Writing the report"), 1):
                page.text(_LEFT, 0.03, footer, size=7, color=MUTED_COLOUR)
                page.text(_RIGHT, 0.03, f"{number} / {len(document.pages)}", size=7, ha="right")
                pdf.savefig(_mend_text(page), dpi=150)
