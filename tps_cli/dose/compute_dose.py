"""Compute a dose, and write it as an RTDOSE, point doses, curves and a plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Settings
from tps_cli.core.timing import Timing, timed, untimed
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.deliveries import DeliveredBeam, Delivery, OpenField, Planned
from tps_cli.dose.fields import MAX_MU, Field
from tps_cli.dose.output_grid import output_spacing_cm
from tps_cli.dose.patient_setup import PatientSetup, Subject
from tps_cli.dose.plan_dose import (
    dose_scope,
    input_files,
    model_names,
    sum_beams,
    whole_anatomy,
)
from tps_cli.dose.result import DoseResult, dose_label
from tps_cli.engines.engine import NO_POINTS
from tps_cli.evaluation.curves import curve_lines, with_doses
from tps_cli.formats.files import check_outputs, check_plot_name
from tps_cli.formats.points import MAX_COORDINATE_CM, read_points

_LOW_SHARE = 0.1  # of the maximum: a prescription point below it is warned of


def compute_dose(
    subject: Subject | AnyPath,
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
    """Compute `delivery` on `subject`, which is a phantom, or a patient's case or its folder.

    With no `delivery`, the whole plan is computed: the case's own, or the file `plan`. `beam` chooses the
    models, and `calculation` how to compute. `points` is a CSV file, or [n, (x, y, z)] in cm, and
    `prescribe_gy` at the first of them sets a field's MU. `grid_like` is an RTDOSE whose grid is taken.

    `out` is the RTDOSE to write, and with `per_beam` each beam's is written beside it. `curves` gets the
    depth dose and profiles of the first beam's axis as a table, and `plot` gets them with the isodoses.
    """
    points, grid_like = as_path(points), as_path(grid_like)
    out, curves, plot = as_path(out), as_path(curves), as_path(plot)
    calculation = calculation or Calculation()
    delivery = OpenField(delivery) if isinstance(delivery, Field) else delivery or Planned()
    check_plot_name(plot)
    with collect_warnings() as warnings:
        settings, setup = calculation.settings(delivery.algorithm), PatientSetup(subject, plan)
        with timed() as timing:
            delivered = delivery.deliver(setup, beam or BeamChoice(), settings)
        points_cm = _points_cm(points, setup.on_phantom)
        _check_choices(setup, delivery, delivered, prescribe_gy, points_cm)
        beam_outs = _beam_outputs(out, delivered) if per_beam else {}
        outputs = tuple(filter(None, [out, *beam_outs.values(), curves, plot]))
        named = (path for path in (points, grid_like) if isinstance(path, Path))
        check_outputs(outputs, inputs := (*named, *setup.files, *input_files(delivered)))
        grid = setup.grid_like(grid_like) if grid_like else None
        with timed(timing):
            job = _Job(setup, delivered, settings, calculation.cache, beam_outs)
            result = job.run(grid, points_cm, timing, with_curves=bool(curves or plot), written=bool(out))
            if prescribe_gy is not None:
                result = _prescribed(result, prescribe_gy)
        result = replace(result, outputs=outputs, inputs=inputs)
        for path, write in ((out, result.write_dose), (curves, result.write_curves), (plot, result.save)):
            if path:
                write(path)
    return replace(result, warnings=tuple(warnings))


@dataclass(frozen=True, eq=False)
class _Job:
    setup: PatientSetup
    delivered: Sequence[DeliveredBeam]
    settings: Settings
    use_cache: bool
    beam_outs: Mapping[int, Path]

    def run(
        self, grid: Grid | None, points_cm: np.ndarray, timing: Timing, *, with_curves: bool, written: bool
    ) -> DoseResult:
        setup, delivered, settings = self.setup, self.delivered, self.settings
        patient = whole_anatomy(setup, delivered).patient
        _warn_of_points_outside(points_cm, patient)
        lines = curve_lines(patient, delivered[0].axis) if with_curves else []
        wanted_cm = np.vstack([points_cm, *(line.points_cm for line in lines)])
        grid = grid or _own_grid(setup, patient, delivered, settings)
        grid.require_room(10 if written else 9 if len(delivered) > 1 else 4)  # to write, to add up, to hold
        summed = sum_beams(
            setup, delivered, settings, grid, wanted_cm, use_cache=self.use_cache, each=self._write_beam
        )
        point_doses_gy, curve_doses_gy = np.split(summed.points_gy, [len(points_cm)])
        return DoseResult(
            dose=summed.volume,
            points_cm=points_cm,
            point_doses_gy=point_doses_gy,
            curves=tuple(with_doses(lines, curve_doses_gy)),
            beam=model_names(delivered),
            beams=tuple(result.scaled(1.0, len(points_cm)) for result in summed.beams),
            settings=settings.as_used(result.used for result in summed.beams),
            timing=timing,
            records=tuple(part.record for part in delivered if part.record),
            patient=patient,
            setup=setup,
            scope=dose_scope(setup, delivered),
            axis=delivered[0].axis,
        )

    def _write_beam(self, part: DeliveredBeam, dose: Volume) -> None:
        if part.beam and (path := self.beam_outs.get(part.beam.number)):
            with untimed():
                label = dose_label(model_names([part]), self.settings, part.mu)
                self.setup.write_dose(path, dose, label, [part.beam.number], self.settings.dose_to)


def _check_choices(
    setup: PatientSetup,
    delivery: Delivery,
    delivered: Sequence[DeliveredBeam],
    prescribe_gy: float | None,
    points_cm: np.ndarray,
) -> None:
    is_plan = dose_scope(setup, delivered) is not None
    if not is_plan and setup.plan and not setup.case:
        warn("The plan is not used: a field was given, and that alone is computed.")
    if prescribe_gy is None:
        return
    if is_plan:
        raise InputError("a plan sets its own MU", "Leave `prescribe_gy` out.")
    require_range("the prescription", prescribe_gy, 1e-6, 1000, "Gy")
    if not len(points_cm):
        raise InputError("a prescription needs a point", "Add `points=FILE.csv`; its first point is used.")
    if isinstance(delivery, OpenField) and delivery.field.mu != Field.mu:
        warn("The field's mu is not used: the prescription sets the MU.")


def _own_grid(
    setup: PatientSetup, patient: Patient, parts: Sequence[DeliveredBeam], settings: Settings
) -> Grid:
    return (
        setup.own_grid(patient, output_spacing_cm(patient, parts, settings)) if setup.case else patient.grid
    )


def _beam_outputs(out: Path | None, parts: Sequence[DeliveredBeam]) -> dict[int, Path]:
    numbers = [part.beam.number for part in parts if part.beam]
    if not (out and out.name and numbers):
        raise InputError("`per_beam` needs a plan and a file name", "Give a plan, and `out=DOSE.dcm`.")
    return {number: out.with_name(f"{out.stem}-beam{number}{out.suffix}") for number in numbers}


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


def _prescribed(result: DoseResult, prescribe_gy: float) -> DoseResult:
    """With the MU that give this dose at the first point. The dose is scaled in place."""
    point_gy, highest_gy = result.point_doses_gy[0], result.dose.values.max()
    if point_gy <= 1e-6 * highest_gy:
        remedy = "Put the first point inside the body and the field."
        raise InputError("the prescription point gets no dose", remedy)
    if point_gy < _LOW_SHARE * highest_gy:
        warn(f"The prescription point gets only {point_gy / highest_gy:.1%} of the maximum dose.")
    scale = float(prescribe_gy / point_gy)
    if scale * result.mu > MAX_MU:
        cause = f"the prescription would take {scale * result.mu:.3g} MU"
        raise InputError(cause, "Put the first point inside the field.")
    result.dose.values[:] *= scale
    return replace(
        result,
        point_doses_gy=scale * result.point_doses_gy,
        curves=tuple(replace(curve, dose_gy=scale * curve.dose_gy) for curve in result.curves),
        beams=tuple(beam.scaled(scale, len(result.points_cm)) for beam in result.beams),
    )
