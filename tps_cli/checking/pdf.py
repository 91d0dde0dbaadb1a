"""The PDF of a comparison, and that of several cases' summary."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from tps_cli.checking import text
from tps_cli.checking.portal_pages import add_fluences
from tps_cli.checking.report import DoseComparison
from tps_cli.checking.verdict import Verdict
from tps_cli.core.grid import Triple, Volume
from tps_cli.core.structures import Roi
from tps_cli.evaluation.comparison import Comparison, RoiComparison
from tps_cli.evaluation.gamma import PASSING_GAMMA, Gamma
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.evaluation.sampling import resample
from tps_cli.reports.pages import FAIL_COLOUR, MUTED_COLOUR, PASS_COLOUR, Document, pdf_report, styled
from tps_cli.reports.slices import (
    GAMMA_STYLE,
    VIEWS,
    Box,
    Slice,
    isodose_legend,
)

if TYPE_CHECKING:
    from tps_cli.checking.batch import PlanChecks

_ROIS_PER_PLOT = 10
_MAX_ROWS = 200
_TARGET_COLOUR = "magenta"
_PLANES_HEIGHT = 0.54  # of a page
_ROI_COLOURS = colormaps["tab10"]


def write_pdf(path: Path, result: DoseComparison) -> None:
    with pdf_report(path, result.title) as document:
        fill(document, result)


def fill(document: Document, result: DoseComparison) -> None:
    comparison, verdict = result.comparison, result.verdict
    _add_verdict(document, result)
    _add_distributions(document, comparison)
    if result.imaged:
        add_fluences(document, result.imaged)
    _add_planes(document, "Isodoses and gamma at the worst place", result, result.worst_place_cm)
    if (failing_cm := verdict.of_gamma.checks[0].place_cm) and failing_cm != result.worst_place_cm:
        _add_planes(document, "Through the largest region that fails gamma", result, failing_cm)
    _add_dvhs(document, comparison, verdict)
    for heading, (headings, rows) in {"Point doses": text.point_listing(comparison), **result.tables}.items():
        if rows:
            document.heading(heading + f", the first {_MAX_ROWS} of {len(rows):,}" * (len(rows) > _MAX_ROWS))
            document.table(headings, rows[:_MAX_ROWS])
    document.closing([*result.provenance, *text.method_rows(comparison)], result.warnings)


def write_summary_pdf(path: Path, summary: "PlanChecks", criteria: GammaCriteria) -> None:
    with pdf_report(path, "Plan checks") as document:
        document.banner(summary.verdict_line, passed=summary.passed)
        document.paragraph(text.limits_line(criteria))
        document.table(*summary.listing)
        for line in (*summary.failures, *summary.errors):
            document.paragraph(line, FAIL_COLOUR)
        if reports := [(str(case.folder), case.report.name) for case in summary.cases if case.report]:
            document.heading("Each case's report, with its settings and warnings")
            document.table(("", ""), reports)
        document.signature_lines()


def planes_figure(result: DoseComparison) -> Figure:
    with styled():
        figure = Figure(figsize=(8, 10), layout="constrained")
        image = _draw_planes(figure, figure.add_gridspec(3, 2), result, result.worst_place_cm)
        figure.legend(handles=_legend(result), loc="outside lower center", ncols=5)
        figure.colorbar(image, ax=figure.axes[1::2], label="Gamma", shrink=0.4)
        figure.suptitle(result.verdict.headline)
    return figure


def _add_verdict(document: Document, result: DoseComparison) -> None:
    verdict, count = result.verdict, len(result.warnings)
    document.banner(verdict.headline, passed=verdict.passed)
    for finding in verdict.findings:
        document.paragraph(f"{finding[0].upper()}{finding[1:]}.", "black" if verdict.passed else FAIL_COLOUR)
    if count:
        which = "the warning" if count == 1 else f"the {count} warnings"
        document.paragraph(f"Read {which} at the end of this report.", FAIL_COLOUR)
    document.table(("", ""), result.subject)
    document.table(*text.target_listing(verdict))
    document.table(*text.check_listing(verdict))
    document.paragraph(text.limits_line(result.comparison.gamma.criteria))
    document.table(("", ""), text.summary_rows(result.comparison))


def _add_planes(document: Document, heading: str, result: DoseComparison, place_cm: Triple) -> None:
    document.heading(heading, keep_with=_PLANES_HEIGHT + 0.045)
    low_cm, high_cm = _shown_box_cm(result.comparison, place_cm)
    heights = (high_cm - low_cm)[[view.up for view in VIEWS]]
    heights = heights.clip(heights.max() / 2)
    panels = document.panels(_PLANES_HEIGHT, 3, 2, hspace=0.42, wspace=0.16, height_ratios=heights)
    image = _draw_planes(document.page, panels, result, place_cm)

    top = panels.get_subplot_params().bottom - 0.04
    document.panels(0.04)  # room for the legend
    document.page.legend(
        handles=_legend(result),
        loc="upper left",
        bbox_to_anchor=(0.07, top + 0.005),
        ncols=5,
        fontsize=7,
        columnspacing=1,
    )
    bar = document.page.colorbar(
        image, document.page.add_axes((0.78, top - 0.012, 0.16, 0.008)), location="bottom"
    )
    bar.set_ticks([0, 1, 2], labels=["γ = 0", "1", "≥ 2"])


def _draw_planes(figure: Figure, panels: GridSpec, result: DoseComparison, place_cm: Triple) -> AxesImage:
    """Isodoses on the left and gamma on the right, whose image is returned."""
    comparison, patient = result.comparison, result.patient
    gamma, box_cm = comparison.gamma, _shown_box_cm(comparison, place_cm)
    outlines = [(roi, _TARGET_COLOUR) for roi in _outlined_targets(result)]
    outlines += [(r.roi, MUTED_COLOUR) for r in comparison.rois if r.roi.kind == "EXTERNAL" and not patient]
    for row, view in enumerate(VIEWS):
        left, right = (
            Slice.framed(figure.add_subplot(panels[row, c]), view, place_cm, box_cm) for c in (0, 1)
        )
        for cut in (left, right):
            if patient:
                cut.density(patient)
            for roi, colour in outlines:
                cut.outline(roi, colour)
        left.isodoses(comparison.reference, gamma.normalisation)
        left.isodoses(comparison.evaluated, gamma.normalisation, "dashed")
        image = right.voxels(Volume(comparison.reference.grid, gamma.values), **GAMMA_STYLE)
    return image


def _outlined_targets(result: DoseComparison) -> list[Roi]:
    """A GTV or CTV lies in its PTV, and would only crowd the picture."""
    targets = [r.roi for r in result.comparison.rois if text.is_target(r, result.verdict)]
    return [roi for roi in targets if roi.kind not in ("GTV", "CTV", "ITV")] or targets


def _legend(result: DoseComparison) -> list[Line2D]:
    target = [Line2D([], [], color=_TARGET_COLOUR, label="target")] * bool(_outlined_targets(result))
    return [*isodose_legend(result.comparison.gamma.normalisation), *_line_styles(), *target]


def _shown_box_cm(comparison: Comparison, place_cm: Triple) -> Box:
    """The counted points and a place, with their surroundings."""
    grid, counted = comparison.reference.grid, comparison.gamma.counted
    others = ((0, 1), (0, 2), (1, 2))
    used = [axis[counted.any(axis=rest)] for axis, rest in zip(grid.axes_cm, others, strict=True)]
    margin_cm = 2 + max(grid.spacing_cm)
    low_cm, high_cm = np.array([u[[0, -1]] for u in used]).T
    return np.minimum(low_cm, place_cm) - margin_cm, np.maximum(high_cm, place_cm) + margin_cm


def _line_styles() -> list[Line2D]:
    return [
        Line2D([], [], color="black", label="reference"),
        Line2D([], [], color="black", linestyle="dashed", label="evaluated"),
    ]


def _draw_gamma_histogram(axes: Axes, gamma: Gamma) -> None:
    counts, edges = np.histogram(np.minimum(gamma.samples / PASSING_GAMMA, 2), 40, (0, 2))
    colours = [PASS_COLOUR] * 20 + [FAIL_COLOUR] * 20
    axes.bar(edges[:-1], 100 * counts / gamma.points, 0.05, align="edge", color=colours)
    axes.set(xlabel="Gamma (the last bar holds all above 2)", ylabel="Points (%)", xlim=(0, 2))


def _add_distributions(document: Document, comparison: Comparison) -> None:
    """Histograms of gamma and of the dose difference."""
    gamma, reference = comparison.gamma, comparison.reference
    document.heading("Distributions over the points evaluated", keep_with=0.19)
    panels = document.panels(0.19, 1, 2)
    _draw_gamma_histogram(document.page.add_subplot(panels[0, 0]), gamma)
    apart = (resample(comparison.evaluated, reference.grid).values - reference.values)[gamma.counted]
    percent = 100 * apart[~np.isnan(apart)] / gamma.normalisation
    limit = max(2 * gamma.criteria.percent, float(np.quantile(np.abs(percent), 0.98)))
    counts, edges = np.histogram(percent.clip(-limit, limit), 61, (-limit, limit))
    axes = document.page.add_subplot(panels[0, 1])
    axes.stairs(100 * counts / percent.size, edges, fill=True, color=MUTED_COLOUR)
    axes.axvline(0, color="black", linewidth=0.5)
    axes.set(xlabel=f"Evaluated − reference (% of {gamma.normalisation:.4g} Gy)", ylabel="Points (%)")


def _add_dvhs(document: Document, comparison: Comparison, verdict: Verdict) -> None:
    if not comparison.rois:
        return
    document.heading("Dose-volume histograms", keep_with=0.27)
    ordered = text.targets_first(comparison, verdict)
    for first in range(0, len(ordered), _ROIS_PER_PLOT):
        panels = document.panels(0.27, right=0.74)
        _draw_dvhs(document.page.add_subplot(panels[0, 0]), ordered[first : first + _ROIS_PER_PLOT])
    document.heading("Dose-volume figures")
    document.paragraph("Doses are in Gy, and a V in per cent of the ROI or, where it ends with cc, in cm³.")
    headings, rows = text.dvh_listing(comparison, verdict)
    document.table(headings, rows)


def _draw_dvhs(axes: Axes, results: Sequence[RoiComparison]) -> None:
    highest_gy = max(max(r.reference.maximum_gy, r.evaluated.maximum_gy, 1e-6) for r in results)
    doses_gy, handles = np.linspace(0, 1.03 * highest_gy, 600), []
    for index, result in enumerate(results):
        colour, name = _ROI_COLOURS(index), result.roi.name
        axes.plot(doses_gy, result.reference.percent_receiving(doses_gy), color=colour)
        axes.plot(doses_gy, result.evaluated.percent_receiving(doses_gy), color=colour, linestyle="dashed")
        handles.append(Line2D([], [], color=colour, label=name if len(name) <= 22 else f"{name[:21]}…"))
    handles += _line_styles()
    labels = [f" {handle.get_label()}" for handle in handles]  # a leading underscore would hide a name
    axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1.01, 1))
    axes.set(xlabel="Dose (Gy)", ylabel="Volume (%)", xlim=(0, doses_gy[-1]), ylim=(0, 102))
    axes.grid()
