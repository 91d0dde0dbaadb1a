"""Plots of data, fit and residual for the proton commands."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from scipy.interpolate import make_interp_spline

from tps_cli.proton.bortfeld import depth_dose
from tps_cli.proton.bragg import BraggFits, RangeCheck
from tps_cli.proton.lateral import SIGMA1, SIGMA2
from tps_cli.proton.mixture import Mixture
from tps_cli.proton.profiles import ProfileFit
from tps_cli.proton.samples import Curve, SpotDose
from tps_cli.proton.spots import SpotFit
from tps_cli.proton.status import Status
from tps_cli.proton.strips import Reconstruction
from tps_cli.reports.pages import FAIL_COLOUR, MUTED_COLOUR, drawing

MOST_PANELS = 9
_FIT_COLOUR = "#1f5fa8"

Model = Callable[[np.ndarray], np.ndarray]


class _Panel(NamedTuple):
    curve: Curve
    model: Model
    title: str
    axis: str
    faulty: bool = False
    parts: Sequence[Model] = ()
    logarithmic: bool = False


def plot_bragg(title: str, fits: BraggFits, check: RangeCheck | None) -> Figure:
    faulty = fits.status != Status.OK
    if check:
        faulty |= check.checked & ~check.passed
    panels = [
        _bragg_panel(fits, c, check)._replace(faulty=faulty[c]) for c in _worst(faulty, fits.rms_percent)
    ]
    return _plot_panels(title, panels, len(faulty))


def plot_profiles(title: str, fits: Sequence[ProfileFit]) -> Figure:
    faulty = np.array([fit.status != Status.OK for fit in fits])
    panels = []
    for c in _worst(faulty, np.array([fit.rms_percent for fit in fits])):
        fit = fits[c]
        facts = [f"FWHM {10 * fit.fwhm_cm:.2f} mm at {10 * fit.centre_cm:z.2f} mm"] * bool(fit.fwhm_cm > 0)
        caption = _caption(fit.curve, fit.status, facts, fit.rms_percent)
        has_halo = (
            len(fit.kinds) > 1 and np.ptp(fit.mixture.components[:, 1]) < fit.fwhm_cm
            if fit.mixture
            else False
        )
        panels.append(_Panel(fit.curve, fit.dose, caption, "Position (mm)", faulty[c], (), has_halo))
    return _plot_panels(title, panels, len(fits))


def plot_spot(title: str, fit: SpotFit) -> Figure:
    measured = fit.measured
    with drawing((12, 3.8 if fit.depth_fit is None else 7.4)) as figure:
        figure.suptitle(title)
        top: Figure | SubFigure = figure
        if fit.depth_fit is not None and measured.depth_cm is not None:
            top, bottom = figure.subfigures(2, 1, squeeze=False).flat
            left, right = bottom.subfigures(1, 2, squeeze=False).flat
            _draw_panel(left, _bragg_panel(fit.depth_fit, 0))
            _draw_widths(right.subplots(), measured.depth_cm, fit.slices)
        percent = 100 / measured.dose.max()
        maps = {
            "Data": measured.dose * percent,
            "Fit": fit.dose * percent,
            "Fit − data": fit.residual_percent,
        }
        for axes, (name, values) in zip(top.subplots(1, 3), maps.items(), strict=True):
            _draw_map(axes, measured, values, name, signed=name == "Fit − data")
    return figure


def plot_reconstruction(title: str, result: Reconstruction) -> Figure:
    spot, chamber = result.spot, result.measured.chamber
    with drawing((12, 4.2 if result.depth_fit is None else 7.6)) as figure:
        figure.suptitle(title)
        figure.supxlabel(
            "The spot's rotation cannot be told from strips; its axes are drawn along x and y.", size=8
        )
        cells = figure.subfigures(1 if result.depth_fit is None else 2, 3, squeeze=False).ravel()
        _draw_map(cells[0].subplots(), spot, spot.dose * (100 / spot.dose.max()), "Reconstruction")
        fitted = result.fitted
        for cell, axis in zip(cells[1:3], "xy", strict=True):
            index = chamber.first_locating(axis)
            at = chamber.positions_cm(chamber.layers[index])
            order = np.argsort(at)
            model = make_interp_spline(at[order], fitted[index][order], k=1)
            curve = Curve("", at, result.measured.readings[index])
            _draw_panel(cell, _Panel(curve, model, f"Strips of the {axis} plane", f"{axis} (mm)"))
        if result.depth_fit is not None and spot.depth_cm is not None:
            _draw_panel(cells[3], _bragg_panel(result.depth_fit, 0))
            _draw_widths(cells[4].subplots(), spot.depth_cm, result.slices)
            axes = cells[5].subplots()
            depths_mm = np.repeat(10 * spot.depth_cm, [layer.channels for layer in chamber.layers])
            axes.plot(depths_mm, result.residual_percent, ".", markersize=2, color=_FIT_COLOUR)
            axes.set(
                title="Every channel", xlabel="Depth (mm)", ylabel="Fit − data (% of the highest reading)"
            )
            axes.grid()
    return figure


def _worst(faulty: np.ndarray, rms_percent: np.ndarray) -> list[int]:
    """The curves to draw, in file order: those at fault, then those with the largest residuals."""
    return sorted(np.lexsort((-np.nan_to_num(rms_percent), ~faulty))[:MOST_PANELS].tolist())


def _caption(curve: Curve, status: Status, facts: list[str], rms_percent: float) -> str:
    facts = [status.replace("_", " ")] * (status != Status.OK) + facts
    facts += [f"RMS {rms_percent:.2f}%"] * bool(np.isfinite(rms_percent))
    return f"{curve.name[:50]}\n{textwrap.fill(', '.join(facts), 60)}"


def _bragg_panel(fits: BraggFits, c: int, check: RangeCheck | None = None) -> _Panel:
    facts = [f"R80 {10 * fits.r80_cm[c]:.2f} mm"] * bool(fits.deepest[c] >= 0)
    if check and check.checked[c]:
        facts.append(f"expected {10 * check.expected_cm[c]:.2f}: {'pass' if check.passed[c] else 'FAIL'}")
    peaks = fits.peaks(c)
    parts = [partial(depth_dose, peak) for peak in peaks] if len(peaks) > 1 else []
    caption = _caption(fits.curves[c], fits.status[c], facts, fits.rms_percent[c])
    return _Panel(fits.curves[c], partial(fits.dose, c), caption, "Depth (mm)", parts=parts)


def _plot_panels(title: str, panels: Sequence[_Panel], total: int) -> Figure:
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    with drawing((max(4.2 * columns, 6.5), 3.6 * rows + 0.6)) as figure:
        figure.suptitle(title + f": the {len(panels)} worst of {total} curves" * (total > len(panels)))
        for cell, panel in zip(figure.subfigures(rows, columns, squeeze=False).flat, panels, strict=False):
            _draw_panel(cell, panel)
    return figure


def _draw_panel(figure: SubFigure, panel: _Panel) -> None:
    upper, lower = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    upper.set_title(panel.title, color=FAIL_COLOUR if panel.faulty else "black")
    upper.set_ylabel("% of the maximum")
    lower.set(xlabel=panel.axis, ylabel="Fit − data (%)")
    finite = np.isfinite(panel.curve.dose)
    at, dose = panel.curve.position_cm[finite], panel.curve.dose[finite]
    if not len(at):
        return
    percent, fine = 100 / (np.abs(dose).max() or 1), np.linspace(at.min(), at.max(), 1500)
    upper.plot(10 * at, dose * percent, ".", markersize=3, color="black", label="data")
    if np.isfinite(fitted := panel.model(fine)).all():
        upper.plot(10 * fine, fitted * percent, color=_FIT_COLOUR, label="fit")
        lower.plot(10 * at, (panel.model(at) - dose) * percent, ".", markersize=3, color=_FIT_COLOUR)
    for number, part in enumerate(panel.parts):
        upper.plot(10 * fine, part(fine) * percent, ":", color=MUTED_COLOUR, label="peaks" * (number == 0))
    if panel.logarithmic:
        upper.set(yscale="log", ylim=(max(dose.min() * percent / 2, 0.01), 150))
        upper.yaxis.set_major_formatter("{x:g}")
        upper.yaxis.set_minor_formatter("")
    else:
        upper.set_ylim(
            max(upper.get_ylim()[0], min(dose.min() * percent, 0) - 10), min(upper.get_ylim()[1], 150)
        )
    lower.axhline(0, color=MUTED_COLOUR, linewidth=0.5)
    upper.legend(loc="best")
    upper.grid()
    lower.grid()


def _draw_map(axes: Axes, spot: SpotDose, percent: np.ndarray, title: str, signed: bool = False) -> None:
    """An image, or of a volume the plane of depth and x through the spot's maximum."""
    if spot.depth_cm is None:
        across, up = spot.x_cm, spot.y_cm
        axes.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    else:
        row = np.unravel_index(spot.dose.argmax(), spot.dose.shape)[1]
        across, up, percent = spot.depth_cm, spot.x_cm, percent[:, row].T
        axes.set(xlabel="Depth (mm)", ylabel="x (mm)")
        title += f" at y = {10 * spot.y_cm[row]:z.1f} mm"
    high = max(np.abs(percent).max(), 0.01) if signed else 100
    colours, low = ("RdBu_r", -high) if signed else ("magma", 0)
    mesh = axes.pcolormesh(10 * across, 10 * up, percent, cmap=colours, vmin=low, vmax=high, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="% of the maximum")
    axes.set_title(title)


def _draw_widths(axes: Axes, depth_cm: np.ndarray, slices: Sequence[Mixture | None]) -> None:
    depths_mm = [10 * depth for depth, fit in zip(depth_cm, slices, strict=True) if fit]
    sigmas_mm = 10 * np.array(
        [np.where(fit.idle[:, None], np.nan, fit.components[:, [SIGMA1, SIGMA2]]) for fit in slices if fit]
    )
    for k in range(sigmas_mm.shape[1]):
        axes.plot(depths_mm, sigmas_mm[:, k], ".-", markersize=3, color=f"C{k}")[0].set_label(
            f"Gaussian {k + 1}"
        )
    axes.set(title="Widths", xlabel="Depth (mm)", ylabel="σ (mm)", ylim=(0, None))
    axes.legend()
    axes.grid()
