"""A computed dose as a picture: isodose slices above its curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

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
    dose: Volume, patient: Patient, point_cm: np.ndarray, curves: Sequence[DoseCurve], title: str
) -> Figure:
    with drawing((12, 7.5)) as figure:
        figure.suptitle(title, weight="bold")
        rows = figure.add_gridspec(2, 1, height_ratios=(1.25, 1))
        upper, lower = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        legend = draw_isodoses(list(upper.subplots(1, 3)), dose, patient, point_cm)
        upper.legend(handles=legend, loc="outside lower center", ncols=len(legend))
        for axes, (kind, (heading, label)) in zip(
            lower.subplots(1, 3, sharey=True), _PANELS.items(), strict=True
        ):
            for curve in (curve for curve in curves if curve.kind == kind):
                along_cm = curve.depth_cm if kind == "depth" else curve.position_cm
                axes.plot(along_cm, curve.dose_gy, label=f"{curve.depth_cm[0]:g} cm deep")
            axes.set(title=heading, xlabel=label, ylabel="dose (Gy)" if kind == "depth" else "")
            axes.grid()
            if kind != "depth" and axes.lines:
                axes.legend()
        axes.set_ylim(bottom=0)
    return figure
