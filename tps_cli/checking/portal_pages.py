"""The pages of a check from portal images that show each beam's measured fluence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from tps_cli.epid import text as epid_text
from tps_cli.epid.text import FAULTS_SHOWN, ImagedBeam
from tps_cli.evaluation.fluence import FAULT_CM2, FAULT_PERCENT, FAULT_WIDTH_CM, FluenceComparison
from tps_cli.reports.pages import FAIL_COLOUR, MUTED_COLOUR, Document
from tps_cli.reports.slices import GAMMA_STYLE

_MAPS_HEIGHT, _PROFILES_HEIGHT = 0.2, 0.145


def add_fluences(document: Document, beams: Sequence[ImagedBeam]) -> None:
    compared = [(imaged, imaged.comparison) for imaged in beams if imaged.comparison]
    criteria = compared[0][1].gamma.criteria
    document.heading("Measured against planned fluence")
    document.table(*epid_text.fluence_listing(beams))
    document.paragraph(
        f"A beam passes with {criteria.pass_rate_percent:g}% of its points at gamma {criteria}, its sum "
        f"within {criteria.percent:g}% of the planned one, and no fault. "
        f"A fault is a patch that fails, of {FAULT_CM2:g} cm² and {10 * FAULT_WIDTH_CM:g} mm width or "
        f"more, and over {FAULT_PERCENT:g}% of the planned maximum off. Maps are of one fraction, seen from "
        "the source, in cm at the isocentre, with x along the X jaws.",
        MUTED_COLOUR,
    )
    for imaged, found in compared:
        lines = epid_text.fault_lines(imaged)
        heading = f"{imaged.beam}: {'pass' if found.passed else 'FAIL'}"
        document.heading(
            heading[0].upper() + heading[1:], keep_with=_MAPS_HEIGHT + _PROFILES_HEIGHT + 0.02 * len(lines)
        )
        for line in lines:
            document.paragraph(line, FAIL_COLOUR)
        _add_maps(document, found)


def _add_maps(document: Document, found: FluenceComparison) -> None:
    plane, highest = found.planned.plane, found.gamma.normalisation
    percent = 100 * (found.measured.values - found.planned.values) / highest
    fluence_style = {"cmap": "magma", "vmin": 0, "vmax": highest}
    maps: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "Planned (MU)": (found.planned.values, fluence_style),
        "Measured (MU)": (found.measured.values, fluence_style),
        "Difference (%)": (percent, {"cmap": "RdBu_r", "vmin": -FAULT_PERCENT, "vmax": FAULT_PERCENT}),
        "Gamma": (found.gamma.values, GAMMA_STYLE),
    }
    panels = document.panels(_MAPS_HEIGHT, 1, 4, wspace=0.15, left=0.1)
    for column, (title, (values, style)) in enumerate(maps.items()):
        axes = document.page.add_subplot(panels[0, column])
        image = axes.imshow(values, origin="lower", extent=plane.bounds_cm, interpolation="nearest", **style)
        axes.set_title(title)
        axes.tick_params(labelleft=column == 0)
        document.page.colorbar(image, axes.inset_axes((0, -0.22, 1, 0.05)), location="bottom")
        for box in (fault.box_cm for fault in found.faults[: FAULTS_SHOWN if column else 0]):
            corner, size = (box.x1_cm - 0.3, box.y1_cm - 0.3), np.add(box.size_cm, 0.6)
            axes.add_patch(Rectangle(corner, *size, fill=False, edgecolor="#00b050", linewidth=0.9))

    through_cm = found.faults[0].box_cm.centre_cm if found.faults else _busiest_cm(found)
    panels = document.panels(_PROFILES_HEIGHT, 1, 2)
    for axis in (0, 1):
        axes = document.page.add_subplot(panels[0, axis])
        _draw_profiles(axes, found, axis, through_cm[1 - axis])
        axes.set(ylim=(0, None))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, fontsize=7)


def _busiest_cm(found: FluenceComparison) -> tuple[float, float]:
    """The middle of the planned fluence."""
    plane, values = found.planned.plane, found.planned.values * found.gamma.counted
    x_cm, y_cm = (
        np.average(plane.x_cm, weights=values.sum(axis=0)),
        np.average(plane.y_cm, weights=values.sum(axis=1)),
    )
    return float(x_cm), float(y_cm)


def _draw_profiles(axes: Axes, found: FluenceComparison, axis: int, at_cm: float) -> None:
    plane = found.planned.plane
    along_cm, across_cm = (plane.x_cm, plane.y_cm)[:: -1 if axis else 1]
    line = int(np.abs(across_cm - at_cm).argmin())
    axes.plot(along_cm, found.planned.values.take(line, axis=axis), color="black", label="planned")
    axes.plot(along_cm, found.measured.values.take(line, axis=axis), "--", color="#d95f02", label="measured")
    axes.set(xlabel=f"{'xy'[axis]} (cm), at {'yx'[axis]} = {across_cm[line]:z.1f} cm", ylabel="Relative MU")
    axes.grid()
