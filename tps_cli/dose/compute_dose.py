"""Compute a dose, and write it as an RTDOSE, point doses, curves and a plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.grid import Volume
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Settings
from tps_cli.core.timing import Timing, timed, untimed
from tps_cli.dose.case import CaseChoice
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.deliveries import PORTAL_IMAGES, DeliveredBeam, Delivery, DeliveryRecord, OpenField, Planned
from tps_cli.dose.fields import MAX_MU, Field, Phantom
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.plan_dose import (
    BeamResult,
    dose_scope,
    input_files,
    model_names,
    sum_beams,
    summed_uncertainty_percent,
    whole_anatomy,
)
from tps_cli.engines.engine import NO_POINTS
from tps_cli.evaluation.curves import DoseCurve, curve_lines, with_doses
from tps_cli.evaluation.sampling import hottest_cm
from tps_cli.formats.files import check_outputs, check_plot_name
from tps_cli.formats.points import MAX_COORDINATE_CM, read_points
from tps_cli.formats.tables import write_table

_LOW_SHARE = 0.1  # of the maximum: a prescription point below it is warned of


@dataclass(frozen=True, eq=False)
class DoseResult:
    dose: Volume  # Gy
    points_cm: np.ndarray  # [n, (x, y, z)] in DICOM patient coordinates
    point_doses_gy: np.ndarray
    curves: tuple[DoseCurve, ...]
    mu: float  # of all beams and fractions
    beam: str  # the models used
    beams: tuple[BeamResult, ...]
    on_phantom: bool
    outputs: tuple[Path, ...]
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...]
    records: tuple[DeliveryRecord, ...] = ()

    @property
    def uncertainty_percent(self) -> float | None:
        """Monte Carlo's mean 1 σ over the voxels above half the maximum. None for the other algorithms."""
        return summed_uncertainty_percent(self.beams)

    @property
    def imaged(self) -> tuple[Any, ...]:
        """What portal images showed of each beam."""
        return tuple(record for record in self.records if record.kind == PORTAL_IMAGES)


def compute_dose(
    subject: Phantom | CaseChoice,
    delivery: Field | Delivery | None = None,
    *,
    plan: Path | str | None = None,
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    points: AnyPath | np.ndarray | None = None,
    prescribe_gy: float | None = None,
    grid_like: AnyPath | None = None,
    out: AnyPath | None = None,
    per_beam: bool = False,
    curves: AnyPath | None = None,
    plot: AnyPath | None = None,
) -> DoseResult:
    """With no `delivery`, the whole plan is computed: the case's own, or the file `plan`.

    `points` is a CSV file, or [n, (x, y, z)] in cm. `prescribe_gy` at the first of them sets a field's MU.
    With `per_beam`, each of the plan's beams is written beside `out` too. Curves follow the first beam.
    """
    points, grid_like = as_path(points), as_path(grid_like)
    out, curves, plot = as_path(out), as_path(curves), as_path(plot)
    calculation = calculation or Calculation()
    delivery = OpenField(delivery) if isinstance(delivery, Field) else delivery or Planned()
    with collect_warnings() as warnings:
        check_plot_name(plot)
        settings, setup = calculation.settings(delivery.algorithm), PatientSetup(subject, plan)
        with timed() as timing:
            parts = delivery.deliver(setup, beam or BeamChoice(), settings)
        scope = dose_scope(setup, parts)
        if scope is None and setup.plan and not setup.case:
            warn("The plan is not used: a field was given, and that alone is computed.")
        if isinstance(delivery, OpenField) and prescribe_gy is not None and delivery.field.mu != Field.mu:
            warn("The field's mu is not used: the prescription sets the MU.")
        if scope is not None and prescribe_gy is not None:
            raise InputError("a plan sets its own MU", "Leave `prescribe_gy` out.")
        beam_outs = _beam_outputs(out, parts) if per_beam else {}
        outputs = tuple(filter(None, [out, *beam_outs.values(), curves, plot]))
        points_file = points if isinstance(points, Path) else None
        check_outputs(outputs, [points_file, grid_like, *setup.files, *input_files(parts)])
        points_cm = _points_cm(points, setup.case is None)
        if prescribe_gy is not None:
            _check_prescription(prescribe_gy, points_cm)
        grid = setup.grid_like(grid_like) if grid_like else None

        def describe(mu: float, shown: Sequence[DeliveredBeam]) -> str:
            return f"{model_names(shown)}, {settings.label}, {mu:.5g} MU"

        def write_beam(part: DeliveredBeam, dose: Volume) -> None:
            if part.beam and (path := beam_outs.get(part.beam.number)):
                with untimed():
                    setup.write_dose(path, dose, describe(part.mu, [part]), [part.beam.number])

        with timed(timing):
            patient = whole_anatomy(setup, parts).patient
            _warn_of_points_outside(points_cm, patient)
            lines = curve_lines(patient, parts[0].axis) if curves or plot else []
            wanted_cm = np.vstack([points_cm, *(line.points_cm for line in lines)])
            grid = grid or setup.own_grid(patient, settings.spacing_across_cm)
            grid.require_room(10 if out else 9 if len(parts) > 1 else 4)  # to write, to add up, to hold
            summed = sum_beams(
                setup, parts, settings, grid, wanted_cm, use_cache=calculation.cache, each=write_beam
            )
            dose = summed.volume
            scale = 1.0 if prescribe_gy is None else _scale_to(prescribe_gy, summed.points_gy[0], dose)
            if prescribe_gy is not None:
                dose.values[:] *= scale
            point_doses_gy, curve_doses_gy = np.split(scale * summed.points_gy, [len(points_cm)])
        beams = tuple(result.scaled(scale, len(points_cm)) for result in summed.beams)
        lines, mu = with_doses(lines, curve_doses_gy), sum(result.mu for result in beams)
        if prescribe_gy is not None and mu > MAX_MU:
            raise InputError(
                f"the prescription would take {mu:.3g} MU", "Put the first point inside the field."
            )

        if out:
            setup.write_dose(out, dose, describe(mu, parts), scope)
        if curves:
            _write_curves(curves, lines)
        if plot:
            from tps_cli.dose.plot import plot_dose  # Matplotlib is slow to load

            centre_cm = _plot_centre_cm(points_cm, lines if scope is None else [], patient, dose)
            plot_dose(plot, dose, patient, centre_cm, lines, describe(mu, parts))
    return DoseResult(
        dose,
        points_cm,
        point_doses_gy,
        tuple(lines),
        mu,
        model_names(parts),
        beams,
        setup.case is None,
        outputs,
        settings,
        timing,
        tuple(warnings),
        tuple(part.record for part in parts if part.record),
    )


def _beam_outputs(out: Path | None, parts: Sequence[DeliveredBeam]) -> dict[int, Path]:
    numbers = [part.beam.number for part in parts if part.beam]
    if not (out and out.name and numbers):
        raise InputError("`per_beam` needs a plan and a file name", "Give a plan, and `out=DOSE.dcm`.")
    return {number: out.with_name(f"{out.stem}-beam{number}{out.suffix}") for number in numbers}


def _check_prescription(prescribe_gy: float, points_cm: np.ndarray) -> None:
    require_range("the prescription", prescribe_gy, 1e-6, 1000, "Gy")
    if not len(points_cm):
        raise InputError("a prescription needs a point", "Add `points=FILE.csv`; its first point is used.")


def _points_cm(points: Path | np.ndarray | None, on_phantom: bool) -> np.ndarray:
    if points is None:
        return NO_POINTS
    if isinstance(points, Path):
        return read_points(points, phantom=on_phantom)
    points = np.asarray(points, float)
    if points.ndim > 2 or points.shape[-1:] != (3,) or not (np.abs(points) <= MAX_COORDINATE_CM).all():
        raise InputError(
            "the points are impossible", f"Give each as x, y, z within {MAX_COORDINATE_CM:g} cm."
        )
    return points.reshape(-1, 3)


def _warn_of_points_outside(points_cm: np.ndarray, patient: Patient) -> None:
    if (outside := np.flatnonzero(~patient.holds(points_cm)) + 1).size:
        numbers = ", ".join(map(str, outside[:10])) + (" and more" if outside.size > 10 else "")
        warn(f"Points outside the body get no dose: number {numbers}. Check their unit and axes.")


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


def _plot_centre_cm(
    points_cm: np.ndarray, curves: list[DoseCurve], patient: Patient, dose: Volume
) -> np.ndarray:
    """The first point, else 10 cm down the central axis, else the highest dose."""
    if len(points_cm) and patient.holds(points_cm[:1])[0]:
        return points_cm[0]
    if curves:
        return curves[0].points_cm[np.abs(curves[0].depth_cm - min(10, curves[0].depth_cm[-1] / 2)).argmin()]
    return hottest_cm(dose)
