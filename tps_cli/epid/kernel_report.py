"""The PDF of a kernel's fit."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from tps_cli.core.plane import FluenceMap, Jaws
from tps_cli.epid.fitting import KernelFit
from tps_cli.epid.image import PortalImage
from tps_cli.epid.kernel import Spread
from tps_cli.epid.text import kernel_listings
from tps_cli.reports.pages import FAIL_COLOUR, MUTED_COLOUR, pdf_report

_CURVES = (
    ("computed", "black", "solid"),
    ("image / gain", "#aaaaaa", "solid"),
    ("deconvolved", "#d95f02", "dashed"),
)
_SHOWN_CM = 6.0  # beyond the jaws


def write_kernel_report(
    path: Path, fit: KernelFit, images: Sequence[PortalImage], warnings: Sequence[str]
) -> None:
    kernel = fit.kernel
    with pdf_report(
        path, f"EPID kernel: {kernel.machine}, {kernel.energy}, {kernel.algorithm.upper()}"
    ) as document:
        for caveat in kernel.caveats:
            document.paragraph(caveat, FAIL_COLOUR)
        for title, listing in kernel_listings(kernel).items():
            document.heading(title)
            document.table(*listing)
        document.paragraph(
            "Edges are the 0.5 cm to either side of the field's edge, and tails reach 10 cm beyond it.",
            MUTED_COLOUR,
        )
        document.heading("The kernel", keep_with=0.2)
        panels = document.panels(0.2, 1, 2)
        draw_spread(document.page.add_subplot(panels[0]), document.page.add_subplot(panels[1]), kernel.spread)
        for field, maps, jaws in zip(kernel.fields, fit.maps, fit.jaws, strict=True):
            size = "x".join(f"{round(side_cm, 1):g}" for side_cm in jaws.size_cm)
            document.heading(f"{size} cm, {field.mu:.4g} MU: {field.image}"[:90], keep_with=0.17)
            panels = document.panels(0.17, 1, 3, wspace=0.35)
            for column, (axis, scale) in enumerate(((0, "linear"), (1, "linear"), (0, "log"))):
                axes = document.page.add_subplot(panels[0, column])
                _draw_profiles(axes, maps, jaws, axis)
                top = 1.12 * float(maps[0].values.max())
                axes.set(yscale=scale, ylim=(top / 3000, 1.5 * top) if scale == "log" else (0, top))
            axes.yaxis.set_major_formatter("{x:g}")  # the default is mathematics
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, fontsize=7)
        rows = [
            (
                image.path.name,
                f"{image.path}; slope {image.rescale[0]:.6g}, intercept {image.rescale[1]:.6g}; edges within "
                f"{10 * field.edge_offset_cm:.1f} mm of the jaws",
            )
            for image, field in zip(images, kernel.fields, strict=True)
        ]
        document.closing(rows, warnings)


def draw_spread(left: Axes, right: Axes, spread: Spread) -> None:
    radii_cm, wavenumbers = np.geomspace(0.01, 30, 200), np.geomspace(0.01, 50, 200)
    scaled = radii_cm[:, None] / np.array(spread.ranges_cm)
    left.semilogx(radii_cm, 1 - ((1 + scaled) * np.exp(-scaled)) @ np.array(spread.weights), color="black")
    left.set(xlabel="Radius on the panel (cm)", ylabel="Share of the signal within")
    right.semilogx(wavenumbers / (2 * np.pi), spread.transfer(wavenumbers**2), color="black")
    right.set(xlabel="Frequency on the panel (1/cm)", ylabel="Transfer")
    for axes in (left, right):
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_ylim(bottom=0)
        axes.grid()


def _draw_profiles(axes: Axes, maps: Sequence[FluenceMap], jaws: Jaws, axis: int) -> None:
    """Through the field's centre."""
    plane = maps[0].plane
    along_cm, across_cm = (plane.x_cm, plane.y_cm)[:: -1 if axis else 1]
    line = int(np.abs(across_cm - jaws.centre_cm[1 - axis]).argmin())
    shown = np.abs(along_cm - jaws.centre_cm[axis]) < jaws.size_cm[axis] / 2 + _SHOWN_CM
    shown[[0, -1]] = False  # pixels that the panel covers only in part
    for fluence, (label, colour, style) in zip(maps, _CURVES, strict=True):
        profile = fluence.values.take(line, axis=axis)
        axes.plot(along_cm[shown], profile[shown], color=colour, linestyle=style, linewidth=0.8, label=label)
    axes.set(xlabel=f"{'xy'[axis]} at the isocentre (cm)", ylabel="Relative MU")
    axes.grid()
