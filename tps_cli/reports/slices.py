"""Transverse, coronal and sagittal slices, oriented by the patient's anatomy as radiologists see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from tps_cli.core.grid import Grid, Triple, Volume
from tps_cli.core.patient import Patient
from tps_cli.core.structures import Roi
from tps_cli.evaluation.gamma import PASSING_GAMMA
from tps_cli.evaluation.sampling import centre_of_largest_cm, resample

Box = tuple[np.ndarray, np.ndarray]  # the low and the high corner (x, y, z), cm

ISODOSE_COLOURS = {10: "#3b6fff", 30: "#00b8d9", 50: "#1db954", 70: "#e6c200", 90: "#ff8000", 95: "#ff1a1a"}
# For imshow: blues pass and reds fail, with a step between them at 1.
GAMMA_STYLE = {
    "cmap": ListedColormap(
        np.vstack(
            [colormaps["Blues"](np.linspace(0.12, 0.7, 64)), colormaps["YlOrRd"](np.linspace(0.4, 1, 64))]
        )
    ),
    "norm": Normalize(0, 2 * PASSING_GAMMA),
}
_OUTLINE_PIXELS = 300


@dataclass(frozen=True)
class View:
    """A plane by its axes: 0, 1 and 2 are x, y and z."""

    name: str
    across: int
    up: int
    normal: int
    sides: str  # of the patient, at the picture's left, right, bottom and top


VIEWS = (
    View("Transverse", 0, 1, 2, "RLPA"),
    View("Coronal", 0, 2, 1, "RLIS"),
    View("Sagittal", 1, 2, 0, "APIS"),
)


@dataclass(frozen=True)
class Slice:
    """One plane through the patient, drawn on one pair of axes."""

    axes: Axes
    view: View
    position_cm: float

    @classmethod
    def framed(cls, axes: Axes, view: View, point_cm: Triple | np.ndarray, box_cm: Box) -> "Slice":
        """The plane through a point, with its title, its scales and the patient's sides."""
        low, high = box_cm
        axes.set_xlim(low[view.across], high[view.across])
        axes.set_ylim((high[1], low[1]) if view.up == 1 else (low[2], high[2]))  # y runs to the back
        axes.set_aspect("equal")
        axes.set_autoscale_on(False)
        axes.set_title(f"{view.name}, {'xyz'[view.normal]} = {point_cm[view.normal]:.2f} cm")
        axes.set_xlabel(f"{'xyz'[view.across]} (cm)", labelpad=1)
        axes.set_ylabel(f"{'xyz'[view.up]} (cm)", labelpad=0)
        axes.spines[:].set_visible(True)
        label = {"boxstyle": "square,pad=0.1", "facecolor": "white", "alpha": 0.7, "linewidth": 0}
        for side, place in zip(view.sides, ((0, 0.5), (1, 0.5), (0.5, 0), (0.5, 1)), strict=True):
            inwards = (12 * (0.5 - place[0]), 14 * (0.5 - place[1]))
            axes.annotate(
                side, place, inwards, "axes fraction", "offset points", ha="center", va="center", bbox=label
            )
        return cls(axes, view, float(point_cm[view.normal]))

    def density(self, patient: Patient) -> None:
        self.axes.set_facecolor("black")
        self.voxels(Volume(patient.grid, patient.density), cmap="gray", vmin=0, vmax=2)

    def voxels(self, volume: Volume, **style: Any) -> AxesImage:
        """The nearest plane of voxels as they are; NaN is transparent."""
        grid, view = volume.grid, self.view
        index = round((self.position_cm - grid.origin_cm[view.normal]) / grid.spacing_cm[view.normal])
        inside = 0 <= index < grid.counts[view.normal]
        plane = volume.values.take(index, 2 - view.normal) if inside else np.full((1, 1), np.nan)
        low, high = grid.bounds_cm
        extent = (low[view.across], high[view.across], low[view.up], high[view.up])
        return self.axes.imshow(plane, origin="lower", extent=extent, interpolation="nearest", **style)

    def isodoses(self, dose: Volume, full_gy: float, linestyle: str = "solid") -> None:
        """Lines at the ISODOSE_COLOURS' percentages of `full_gy`."""
        grid = self._plane_of(dose.grid)
        levels = [full_gy * percent / 100 for percent in ISODOSE_COLOURS]
        self._lines(resample(dose, grid), levels, list(ISODOSE_COLOURS.values()), 0.8, linestyle)

    def outline(self, roi: Roi, colour: str) -> None:
        low, high = roi.bounds_cm
        pixel_cm = max(float((high - low).max()) / _OUTLINE_PIXELS, 1e-3)
        grid = self._plane_of(Grid.covering(low - pixel_cm, high + pixel_cm, pixel_cm))
        self._lines(Volume(grid, roi.mask(grid).astype(np.float32)), [0.5], [colour], 0.7, "solid")

    def _plane_of(self, grid: Grid) -> Grid:
        x, y, z = (self.position_cm if a == self.view.normal else grid.origin_cm[a] for a in range(3))
        nx, ny, nz = (1 if a == self.view.normal else grid.counts[a] for a in range(3))
        return Grid((x, y, z), grid.spacing_cm, (nx, ny, nz))

    def _lines(
        self, plane: Volume, levels: Sequence[float], colours: Sequence[str], width: float, style: str
    ) -> None:
        values = plane.values.take(0, 2 - self.view.normal)
        if min(values.shape) > 1 and levels[0] > 0 and (values > levels[0]).any():
            across, up = plane.grid.axes_cm[self.view.across], plane.grid.axes_cm[self.view.up]
            self.axes.contour(across, up, values, levels, colors=colours, linewidths=width, linestyles=style)


def isodose_legend(full_gy: float) -> list[Line2D]:
    return [
        Line2D([], [], color=colour, label=f"{percent}%: {full_gy * percent / 100:.3g} Gy")
        for percent, colour in ISODOSE_COLOURS.items()
    ]


def high_dose_centre_cm(dose: Volume, where: np.ndarray | np.bool_ = np.True_) -> Triple:
    greatest = dose.values.max(initial=-np.inf, where=where)
    return centre_of_largest_cm(dose.grid, (dose.values >= greatest - 0.2 * abs(greatest)) & where)


def draw_isodoses(
    axes: Sequence[Axes], dose: Volume, patient: Patient | None, point_cm: Triple | np.ndarray
) -> list[Line2D]:
    """Draw the three VIEWS through a point, with isodoses in per cent of the maximum. Returns the legend."""
    full_gy = float(dose.values.max())
    box_cm = patient.body_bounds_cm if patient else dose.grid.bounds_cm
    for one, view in zip(axes, VIEWS, strict=True):
        cut = Slice.framed(one, view, point_cm, (box_cm[0] - 1, box_cm[1] + 1))
        if patient:
            cut.density(patient)
        cut.isodoses(dose, full_gy)
        one.plot(point_cm[view.across], point_cm[view.up], "+", color="magenta", markeredgewidth=0.6)
    return isodose_legend(full_gy)
