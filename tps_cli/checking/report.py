"""A judged comparison with all that is said about it, and the files that can be made of it."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tps_cli.checking.verdict import Verdict
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.grid import Triple
from tps_cli.core.patient import Patient
from tps_cli.core.timing import Timing
from tps_cli.epid.text import ImagedBeam
from tps_cli.evaluation.comparison import Comparison
from tps_cli.evaluation.sampling import hottest_cm
from tps_cli.formats.files import check_outputs
from tps_cli.formats.tables import write_table
from tps_cli.reports.result import Result, Writers
from tps_cli.reports.text import Listing, Rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT_ENDINGS = (".pdf", ".html")
_DVH_ROWS = 501


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseComparison(Result):
    """Two doses compared and judged.

    `passed` is the `verdict`, whose `checks` name every figure and limit. `comparison` holds gamma, the
    differences, the DVHs and the point doses. `save` writes the report (.pdf or .html) and the DVHs (.csv).
    """

    comparison: Comparison
    verdict: Verdict
    timing: Timing
    warnings: tuple[str, ...]
    title: str = "Dose comparison"
    dose_names: tuple[str, str] = ("Reference", "Evaluated")
    subject: Rows = field(default_factory=list)  # what was compared
    provenance: Rows = field(default_factory=list)  # how the doses were made
    tables: Mapping[str, Listing] = field(default_factory=dict)  # further ones for the reports, by heading
    patient: Patient | None = None  # that the doses are shown on
    imaged: tuple[ImagedBeam, ...] = ()  # what portal images showed
    inputs: Sequence[Path] = ()  # that no output may replace

    @property
    def passed(self) -> bool:
        return self.verdict.passed

    @cached_property
    def worst_place_cm(self) -> Triple:
        x, y, z = self.verdict.worst_place_cm or hottest_cm(self.comparison.reference).tolist()
        return x, y, z

    def _summary(self) -> str:
        return textwrap.shorten(self.verdict.line, 150)

    def _keys(self) -> dict[str, Any]:
        return self.comparison.to_dict() | self.verdict.to_dict()

    def _writers(self) -> Writers:
        return {".pdf": self._write_pdf, ".html": self._write_page, ".csv": self.save_dvhs}

    def _write_pdf(self, path: Path) -> None:
        from tps_cli.checking.pdf import write_pdf

        write_pdf(path, self)

    def _write_page(self, path: Path) -> None:
        from tps_cli.checking.viewer.page import write_page

        write_page(path, self)

    def save_dvhs(self, path: AnyPath) -> None:
        """Write both cumulative histograms of every ROI to the CSV file `path`, in per cent of its volume."""
        rows = []
        for result in self.comparison.rois:
            pair = result.reference, result.evaluated
            doses_gy = np.linspace(0, 1.001 * max(dvh.maximum_gy for dvh in pair), _DVH_ROWS)
            curves = zip(doses_gy, *(dvh.percent_receiving(doses_gy) for dvh in pair), strict=True)
            rows += [(result.roi.name, *values) for values in curves]
        check_outputs([as_path(path)], self.inputs)
        write_table(as_path(path), ("roi", "dose_gy", "reference_percent", "evaluated_percent"), rows)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the isodoses and gamma, on three planes through the worst place."""
        from tps_cli.checking.pdf import planes_figure

        return planes_figure(self)
