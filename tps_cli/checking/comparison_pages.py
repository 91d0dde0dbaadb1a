"""The sections of a comparison's PDF. A check calls them in its own order, between sections of its own."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D

from tps_cli.checking import comparison_text as text
from tps_cli.core.grid import Triple, Volume
from tps_cli.core.patient import Patient
from tps_cli.evaluation.comparison import Comparison, RoiComparison
from tps_cli.evaluation.gamma import PASSING_GAMMA, Gamma
from tps_cli.evaluation.sampling import resample
from tps_cli.reports.pages import FAIL_COLOUR, MUTED_COLOUR, PASS_COLOUR, Document, pdf_report
from tps_cli.reports.slices import (
    VIEWS,
    Box,
    Slice,
    centre_of_largest_cm,
    high_dose_centre_cm,
    isodose_legend,
)
from tps_cli.reports.text import grid_line

# For imshow: blues pass and reds fail, with a step between them at 1.
GAMMA_STYLE = {
    "cmap": ListedColormap(
        np.vstack(
            [colormaps["Blues"](np.linspace(0.12, 0.7, 64)), colormaps["YlOrRd"](np.linspace(0.4, 1, 64))]
        )
    ),
    "norm": Normalize(0, 2 * PASSING_GAMMA),
}

_ROIS_PER_PLOT = 10
_MAX_POINT_ROWS = 200
_PLANES_HEIGHT = 0.54  # of a page
_ROI_COLOURS = colormaps["tab10"]


def write_comparison_report(
    path: Path,
    comparison: Comparison,
    *,
    title: str,
    subject: Sequence[tuple[str, str]],
    settings: Sequence[tuple[str, str]] = (),
    warnings: Sequence[str] = (),
    patient: Patient | None = None,
) -> None:
    """The whole report. `subject` names what is compared; `settings` says how the doses were made."""
    with pdf_report(path, title) as document:
        add_verdict(document, comparison.gamma, scale=comparison.scale, warnings=warnings)
        document.table(("", ""), [*subject, *text.summary_rows(comparison)])
        add_slices(document, comparison, patient)
        add_distributions(document, comparison)
        add_dvhs(document, comparison)
        add_point_doses(document, comparison)
        document.closing([*settings, *method_rows(comparison)], warnings)


def add_verdict(
    document: Document, gamma: Gamma, *, scale: float | None = None, warnings: Sequence[str] = ()
) -> None:
    document.banner(text.verdict_line(gamma, scale), passed=gamma.passed)
    document.paragraph(text.limits_line(gamma.criteria))
    if warnings:
        count = "the warning" if len(warnings) == 1 else f"the {len(warnings)} warnings"
        document.paragraph(f"Read {count} at the end of this report.", FAIL_COLOUR)


def add_slices(
    document: Document,
    comparison: Comparison,
    patient: Patient | None = None,
    point_cm: Triple | np.ndarray | None = None,
) -> None:
    """Isodoses and gamma through a point, by default in the high dose; then the same where most fails."""
    gamma, reference = comparison.gamma, comparison.reference
    point_cm = high_dose_centre_cm(reference, gamma.counted) if point_cm is None else point_cm
    _add_planes(document, "Isodoses and gamma", comparison, patient, point_cm)
    if gamma.pass_rate < 100:
        worst_cm = centre_of_largest_cm(reference.grid, gamma.values > PASSING_GAMMA)
        _add_planes(document, "Through the largest region that fails", comparison, patient, worst_cm)


def _add_planes(
    document: Document,
    heading: str,
    comparison: Comparison,
    patient: Patient | None,
    point_cm: Triple | np.ndarray,
) -> None:
    gamma, box_cm = comparison.gamma, _shown_box_cm(comparison)
    colours = {"PTV": "magenta"} if patient else {"PTV": "magenta", "EXTERNAL": MUTED_COLOUR}
    outlines = [(r.roi, colours[r.roi.kind]) for r in comparison.rois if r.roi.kind in colours]
    document.heading(heading, keep_with=_PLANES_HEIGHT + 0.045)
    heights = (box_cm[1] - box_cm[0])[[view.up for view in VIEWS]]
    heights = heights.clip(heights.max() / 2)
    panels = document.panels(_PLANES_HEIGHT, 3, 2, hspace=0.42, wspace=0.16, height_ratios=heights)
    for row, view in enumerate(VIEWS):
        left, right = (
            Slice.framed(document.page.add_subplot(panels[row, column]), view, point_cm, box_cm)
            for column in (0, 1)
        )
        for cut in (left, right):
            if patient:
                cut.density(patient)
            for roi, colour in outlines:
                cut.outline(roi, colour)
        left.isodoses(comparison.reference, gamma.normalisation)
        left.isodoses(comparison.evaluated, gamma.normalisation, "dashed")
        image = right.voxels(Volume(comparison.reference.grid, gamma.values), **GAMMA_STYLE)

    top = panels.get_subplot_params().bottom - 0.04
    document.panels(0.04)  # room for the legend
    handles = [*isodose_legend(gamma.normalisation), *_line_styles()]
    handles += [Line2D([], [], color="magenta", label="PTV")] * any(roi.kind == "PTV" for roi, _ in outlines)
    document.page.legend(
        handles=handles,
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


def _shown_box_cm(comparison: Comparison) -> Box:
    """The counted points with their surroundings."""
    grid, counted = comparison.reference.grid, comparison.gamma.counted
    others = ((0, 1), (0, 2), (1, 2))
    used = [axis[counted.any(axis=rest)] for axis, rest in zip(grid.axes_cm, others, strict=True)]
    margin_cm = 2 + max(grid.spacing_cm)
    return np.array([u[0] for u in used]) - margin_cm, np.array([u[-1] for u in used]) + margin_cm


def _line_styles() -> list[Line2D]:
    return [
        Line2D([], [], color="black", label="reference"),
        Line2D([], [], color="black", linestyle="dashed", label="evaluated"),
    ]


def draw_gamma_histogram(axes: Axes, gamma: Gamma) -> None:
    counts, edges = np.histogram(np.minimum(gamma.samples / PASSING_GAMMA, 2), 40, (0, 2))
    colours = [PASS_COLOUR] * 20 + [FAIL_COLOUR] * 20
    axes.bar(edges[:-1], 100 * counts / gamma.points, 0.05, align="edge", color=colours)
    axes.set(xlabel="Gamma (the last bar holds all above 2)", ylabel="Points (%)", xlim=(0, 2))


def add_distributions(document: Document, comparison: Comparison) -> None:
    """Histograms of gamma and of the dose difference."""
    gamma, reference = comparison.gamma, comparison.reference
    document.heading("Distributions over the points evaluated", keep_with=0.19)
    panels = document.panels(0.19, 1, 2)
    draw_gamma_histogram(document.page.add_subplot(panels[0, 0]), gamma)
    apart = (resample(comparison.evaluated, reference.grid).values - reference.values)[gamma.counted]
    percent = 100 * apart[~np.isnan(apart)] / gamma.normalisation
    limit = max(2 * gamma.criteria.percent, float(np.quantile(np.abs(percent), 0.98)))
    counts, edges = np.histogram(percent.clip(-limit, limit), 61, (-limit, limit))
    axes = document.page.add_subplot(panels[0, 1])
    axes.stairs(100 * counts / percent.size, edges, fill=True, color=MUTED_COLOUR)
    axes.axvline(0, color="black", linewidth=0.5)
    axes.set(xlabel=f"Evaluated − reference (% of {gamma.normalisation:.4g} Gy)", ylabel="Points (%)")


def add_dvhs(document: Document, comparison: Comparison) -> None:
    if not comparison.rois:
        return
    document.heading("Dose-volume histograms", keep_with=0.27)
    ordered = sorted(comparison.rois, key=lambda result: -result.reference.mean_gy)
    plots = -(-len(ordered) // _ROIS_PER_PLOT)
    for plot in range(plots):
        panels = document.panels(0.27, right=0.74)
        _draw_dvhs(document.page.add_subplot(panels[0, 0]), ordered[plot::plots])  # curves that lie apart
    document.heading("Dose-volume figures")
    document.paragraph("Doses are in Gy, and a V in per cent of the ROI or, where it ends with cc, in cm³.")
    headings, rows = text.dvh_listing(comparison)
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


def add_point_doses(document: Document, comparison: Comparison) -> None:
    headings, rows = text.point_listing(comparison)
    if rows:
        shown = f", the first {_MAX_POINT_ROWS} of {len(rows):,}" if len(rows) > _MAX_POINT_ROWS else ""
        document.heading(f"Point doses{shown}")
        document.table(headings, rows[:_MAX_POINT_ROWS])


def method_rows(comparison: Comparison) -> text.Rows:
    return [
        ("Reference grid", grid_line(comparison.reference.grid)),
        ("Evaluated grid", grid_line(comparison.evaluated.grid)),
        (
            "Gamma",
            f"{comparison.gamma.criteria}, at the reference's voxels, searched continuously through the "
            f"trilinearly interpolated evaluated dose up to gamma {comparison.gamma.criteria.max_gamma:g}",
        ),
    ]
