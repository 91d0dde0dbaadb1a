"""A computed dose as a picture: isodose slices above its curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure, SubFigure

from tps_cli.core.grid import Volume
from tps_cli.core.patient import Patient
from tps_cli.evaluation.curves import DoseCurve
from tps_cli.reports.pages import drawing
from tps_cli.reports.slices import draw_isodoses

_PANELS = {
    "depth": ("Central axis", "depth (cm)"),
    "x": ("Profiles along the X jaws", "x (cm)"),
    "y": ("Profiles along the Y jaws", "y (cm)"),
}


def dose_figure(
    dose: Volume, patient: Patient | None, point_cm: np.ndarray, curves: Sequence[DoseCurve], title: str
) -> Figure:
    heights = (1.25, 1) if curves else (1.25,)
    with drawing((12, sum(heights) / 0.3)) as figure:
        figure.suptitle(title, weight="bold")
        rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
        upper = figure.add_subfigure(rows[0])
        legend = draw_isodoses(list(upper.subplots(1, 3)), dose, patient, point_cm)
        upper.legend(handles=legend, loc="outside lower center", ncols=len(legend))
        if curves:
            _draw_curves(figure.add_subfigure(rows[1]), curves)
    return figure


def _draw_curves(figure: SubFigure, curves: Sequence[DoseCurve]) -> None:
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (kind, (heading, label)) in zip(panels, _PANELS.items(), strict=True):
        for curve in (curve for curve in curves if curve.kind == kind):
            along_cm = curve.depth_cm if kind == "depth" else curve.position_cm
            axes.plot(along_cm, curve.dose_gy, label=f"{curve.depth_cm[0]:g} cm deep")
        axes.set(title=heading, xlabel=label, ylabel="dose (Gy)" if kind == "depth" else "")
        axes.grid()
        if kind != "depth" and axes.lines:
            axes.legend()
    axes.set_ylim(bottom=0)
