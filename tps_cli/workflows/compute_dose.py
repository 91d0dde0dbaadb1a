"""Compute a dose, and write it as an RTDOSE, point doses, curves and a plot."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Settings
from tps_cli.core.timing import Timing, timed
from tps_cli.engines.summation import NO_POINTS, sum_dose
from tps_cli.evaluation.curves import DoseCurve, curve_lines, with_doses
from tps_cli.formats.dicom.rtdose import read_dose, write_dose
from tps_cli.formats.files import check_outputs, check_plot_name
from tps_cli.formats.points import read_points
from tps_cli.formats.tables import write_table
from tps_cli.workflows.choices import BeamChoice, Calculation, beam_files, load_model
from tps_cli.workflows.fields import Field, Phantom

_LOW_SHARE = 0.1  # of the maximum: a prescription point below it is warned of


@dataclass(frozen=True, eq=False)
class DoseResult:
    dose: Volume  # Gy
    points_cm: np.ndarray  # [n, (x, y, z)] in DICOM patient coordinates
    point_doses_gy: np.ndarray
    curves: tuple[DoseCurve, ...]
    mu: float
    beam: str
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...]


def compute_dose(
    subject: Phantom,
    delivery: Field,
    *,
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    points: Path | np.ndarray | None = None,
    prescribe_gy: float | None = None,
    grid_like: Path | None = None,
    out: Path | None = None,
    curves: Path | None = None,
    plot: Path | None = None,
) -> DoseResult:
    """`points` is a CSV file, or [n, (x, y, z)] in cm. `prescribe_gy` at the first of them sets the MU."""
    with collect_warnings() as warnings:
        settings = (calculation or Calculation()).settings()
        folder = (beam or BeamChoice()).folder()
        points_file = points if isinstance(points, Path) else None
        check_outputs([out, curves, plot], [points_file, grid_like, *beam_files(folder)])
        check_plot_name(plot)
        model, patient = load_model(folder), subject.patient()
        points_cm = _points_cm(points, patient, prescribe_gy)
        grid: Grid = read_dose(grid_like).volume.grid if grid_like else patient.grid

        with timed() as timing:
            exposures = delivery.exposures(model, settings)
            axis = replace(delivery, arc_deg=None).geometries(model.sad_cm, 0)[0]
            lines = curve_lines(patient, axis) if curves or plot else []
            wanted_cm = np.vstack([points_cm, *(line.points_cm for line in lines)])
            dose, sampled_gy = sum_dose(patient, exposures, model, settings, grid, wanted_cm)
            scale = 1.0 if prescribe_gy is None else _scale_to(prescribe_gy, sampled_gy[0], dose)
            if prescribe_gy is not None:
                dose.values[:] *= scale
            point_doses_gy, curve_doses_gy = np.split(scale * sampled_gy, [len(points_cm)])
        if not dose.values.any():
            warn("The dose is 0 on the whole grid: the beam or the grid misses the body.")
        lines, mu = with_doses(lines, curve_doses_gy), scale * delivery.mu

        description = f"{folder.name}, {settings.algorithm.upper()}, {mu:.5g} MU"
        if out:
            write_dose(out, dose, description=description)
        if curves:
            _write_curves(curves, lines)
        if plot:
            from tps_cli.reports.dose import plot_dose  # Matplotlib is slow to load

            plot_dose(plot, dose, patient, _plot_centre_cm(points_cm, lines, patient), lines, description)
    return DoseResult(
        dose, points_cm, point_doses_gy, tuple(lines), mu, folder.name, settings, timing, tuple(warnings)
    )


def _points_cm(points: Path | np.ndarray | None, patient: Patient, prescribe_gy: float | None) -> np.ndarray:
    if prescribe_gy is not None:
        require_range("the prescription", prescribe_gy, 1e-6, 1000, "Gy")
        if points is None:
            raise InputError(
                "a prescription needs a point", "Add --points FILE.csv; its first point is used."
            )
    if points is None:
        return NO_POINTS
    points_cm = read_points(points, phantom=True) if isinstance(points, Path) else np.reshape(points, (-1, 3))
    if (outside := np.flatnonzero(~patient.holds(points_cm)) + 1).size:
        numbers = ", ".join(map(str, outside[:10])) + (" and more" if outside.size > 10 else "")
        warn(f"Points outside the body get no dose: number {numbers}. Check their unit and axes.")
    return points_cm


def _scale_to(prescribe_gy: float, point_gy: float, dose: Volume) -> float:
    if point_gy <= 1e-6 * dose.values.max():
        raise InputError(
            "the prescription point gets no dose", "Put the first point inside the body and the field."
        )
    if point_gy < _LOW_SHARE * dose.values.max():
        warn(f"The prescription point gets only {point_gy / dose.values.max():.1%} of the maximum dose.")
    return float(prescribe_gy / point_gy)


def _write_curves(path: Path, curves: list[DoseCurve]) -> None:
    if not curves:
        warn("The central axis misses the body, so there are no curves.")
    rows = ((c.kind, *row) for c in curves for row in zip(c.depth_cm, c.position_cm, c.dose_gy, strict=True))
    write_table(path, ("curve", "depth_cm", "position_cm", "dose_gy"), rows)


def _plot_centre_cm(points_cm: np.ndarray, curves: list[DoseCurve], patient: Patient) -> np.ndarray:
    """The first point, else 10 cm down the central axis, else the middle of the body."""
    if len(points_cm) and patient.holds(points_cm[:1])[0]:
        return points_cm[0]
    if curves:
        return curves[0].points_cm[np.abs(curves[0].depth_cm - min(10, curves[0].depth_cm[-1] / 2)).argmin()]
    return np.mean(patient.body_bounds_cm, axis=0)
