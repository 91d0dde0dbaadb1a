"""Make a plan from goals, and write it with its dose and a report."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tps_cli.beamlets.compute_beamlets import computed, open_cluster
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError, about_file, require_range
from tps_cli.core.grid import Grid, Triple, Volume
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.patient import Patient
from tps_cli.core.plan import Beam, FractionGroup, Plan
from tps_cli.core.settings import Settings
from tps_cli.core.structures import Roi, StructureSet
from tps_cli.core.timing import Timing, timed
from tps_cli.dose.case import Case, CaseChoice
from tps_cli.dose.choices import BeamChoice, Calculation, beam_files
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.units import load_unit
from tps_cli.evaluation.goals import GoalResult, judge_goals
from tps_cli.formats.dicom.rtdose import write_dose
from tps_cli.formats.dicom.rtplan import MAX_FRACTIONS
from tps_cli.formats.dicom.rtplan_writing import write_plan
from tps_cli.formats.files import check_outputs, check_report_name
from tps_cli.formats.goals_file import read_goals
from tps_cli.formats.points import MAX_COORDINATE_CM
from tps_cli.planning.collimator import Collimator
from tps_cli.planning.objective import prescriptions_gy
from tps_cli.planning.planner import Planner
from tps_cli.planning.techniques import Imrt, Vmat
from tps_cli.reports.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VOXEL_BYTES = 60  # of the dose grid: the drafts' doses, and the distances from the targets
_MOST_OUTSIDE = 0.02  # of a target, which may lie outside the body without a warning


@dataclass(frozen=True, eq=False, repr=False)
class OptimisedPlan(Result):
    """The `plan` as it was written, its `dose`, and what that gives the `goals`."""

    plan: Plan
    dose: Volume  # Gy, of all fractions
    goals: tuple[GoalResult, ...]
    technique: str
    leaves: str
    beam_on_seconds: float  # of one fraction, at the machine's fastest
    half_prescription_cm3: float  # the volume that gets at least half of the highest prescription
    inputs: tuple[Path, ...]
    outputs: tuple[Path, ...]
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return all(result.met for result in self.goals)

    @property
    def mu(self) -> float:
        """Of all beams and fractions."""
        return sum(beam.total_mu for beam in self.plan.beams)

    @property
    def mu_per_fraction(self) -> float:
        return self.mu / self.plan.fraction_groups[0].fractions

    def plot(self) -> "Figure":
        """A Matplotlib figure of the histograms, with the goals."""
        from tps_cli.planning.report import histogram_figure

        return histogram_figure(self)

    def _summary(self) -> str:
        met = sum(result.met for result in self.goals)
        return f"{self.technique}, {self.mu:.5g} MU: {met} of {len(self.goals)} goals met"

    def _keys(self) -> dict[str, Any]:
        named = ("passed", "mu", "mu_per_fraction", "beam_on_seconds", "half_prescription_cm3", "technique")
        return {
            "goals": [result.to_dict() for result in self.goals],
            **{name: getattr(self, name) for name in (*named, "leaves", "outputs")},
            "max_dose_gy": float(self.dose.values.max()),
            "isocentre_mm": [round(10 * cm, 4) for cm in self.plan.beams[0].isocentre_cm or ()],
            "beams": [_beam_keys(beam) for beam in self.plan.beams],
            "settings": self.settings.describe(),
        }


def optimise_plan(
    case: CaseChoice | AnyPath,
    goals: AnyPath,
    technique: Imrt | Vmat | None = None,
    *,
    fractions: int,
    out: AnyPath,
    mlc: str | None = None,
    isocentre_cm: Triple | None = None,
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    voxel_cm: float = 0.25,
    save_dose: AnyPath | None = None,
    report: AnyPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> OptimisedPlan:
    """Plan a `case` for the `goals` in a CSV file, given in so many `fractions`, and write the RTPLAN `out`.

    The `technique` is by default nine fields. `mlc` names the leaves, which are else those of machine.toml.
    `isocentre_cm` is by default the middle of the targets. `beam` and `calculation` are those of
    `compute_dose`, which gives the written plan the dose that is reported, on voxels of `voxel_cm`.
    `save_dose` is its RTDOSE, and `report` a PDF. So many local `workers`, or the Dask cluster at
    `scheduler`, compute the beamlets.
    """
    goals, out, save_dose, report = as_path(goals), as_path(out), as_path(save_dose), as_path(report)
    technique, outputs = technique or Imrt(), tuple(filter(None, [out, save_dose, report]))
    case = case if isinstance(case, CaseChoice) else CaseChoice(case)
    _check_numbers(fractions, voxel_cm, isocentre_cm)
    check_report_name(report)
    with collect_warnings() as warnings:
        settings, setup = (calculation or Calculation()).settings(), PatientSetup(case, "none")
        assert setup.case
        if not (structures := setup.case.structures):
            raise InputError("goals need contours", "Export the RTSTRUCT too.", file=case.folder)
        wanted = read_goals(goals, structures)
        with about_file(goals):
            targets_gy = prescriptions_gy(wanted)
        unit = load_unit((beam or BeamChoice()).folder())
        collimator = Collimator.of(unit.machine, unit.model.energy, mlc)
        inputs = tuple(filter(None, [goals, technique.file, *setup.files, *beam_files(unit.folder)]))
        check_outputs(outputs, inputs)

        with open_cluster(workers, scheduler, settings.device) as cluster, timed() as timing:
            patient = setup.anatomy().patient
            grid = Grid.covering(*patient.body_bounds_cm, voxel_cm)
            grid.require_room(_VOXEL_BYTES, "Use a larger `voxel_cm`.")
            for roi in targets_gy:
                _check_in_body(roi, patient)
            planner = Planner(setup, unit, collimator, wanted, int(fractions), settings, grid, isocentre_cm)
            draft = planner.plan(technique, partial(computed, cluster=cluster))
            results = judge_goals(draft.dose, wanted)
        for warning in draft.warnings:
            warn(warning)

    plan = _plan_of(draft.beams, setup.case, structures, out)
    result = OptimisedPlan(
        plan,
        draft.dose,
        results,
        str(technique),
        collimator.model.name,
        sum(_beam_on_seconds(beam, collimator) for beam in draft.beams),
        grid.voxel_cm3 * np.count_nonzero(draft.dose.values >= max(targets_gy.values()) / 2),
        inputs,
        outputs,
        settings,
        timing,
        tuple(warnings),
    )
    write_plan(
        out,
        plan,
        patient_of=setup.case.header,
        dose_rate_mu_min=collimator.limits.dose_rate_mu_min,
        targets_gy=[(roi.number, roi.name, dose_gy) for roi, dose_gy in targets_gy.items()],
    )
    if save_dose:
        description = f"{unit.folder.name}, {settings.algorithm.upper()}"
        write_dose(save_dose, draft.dose, plan_file=out, frame_uid=setup.frame_uid, description=description)
    if report:
        from tps_cli.planning.report import write_report  # Matplotlib is slow to load

        write_report(report, result, setup.anatomy(), unit)
    return result


def _plan_of(beams: tuple[Beam, ...], case: Case, structures: StructureSet, path: Path) -> Plan:
    return Plan(
        beams,
        (FractionGroup(1, beams[0].schedules[0].fractions, tuple(beam.number for beam in beams)),),
        label=path.stem,
        patient_name=case.header.text("PatientName"),
        patient_id=case.header.text("PatientID"),
        frame_uid=case.frame_uid,
        structure_set_uid=structures.uid,
        path=path,
    )


def _check_numbers(fractions: int, voxel_cm: float, isocentre_cm: Triple | None) -> None:
    if require_range("the number of fractions", fractions, 1, MAX_FRACTIONS) % 1:
        raise InputError(f"the number of fractions is {fractions:g}", "Give a whole number.")
    require_range("the voxel", voxel_cm, 0.1, 0.5, "cm")
    for value in isocentre_cm or ():
        require_range("a coordinate of the isocentre", value, -MAX_COORDINATE_CM, MAX_COORDINATE_CM, "cm")


def _check_in_body(roi: Roi, patient: Patient) -> None:
    box = Grid.covering(*roi.bounds_cm, 0.1)
    in_body = patient.body_on(box)[roi.mask(box)]
    if not in_body.any():
        raise InputError(f"the target {roi.name} has no volume in the body", "Check its contours and `body`.")
    if (outside := 1 - in_body.mean()) > _MOST_OUTSIDE:
        warn(f"{outside:.0%} of the target {roi.name} lies outside the body, where there is no dose.")


def _beam_on_seconds(beam: Beam, collimator: Collimator) -> float:
    mu = beam.schedules[0].mu * np.diff(beam.points.weights)
    return float(collimator.limits.seconds(mu, np.diff(beam.points.angles_deg[:, 0])).sum())


def _beam_keys(beam: Beam) -> dict[str, Any]:
    """An arc's angles are those at its start."""
    angles = zip(("gantry_deg", "collimator_deg", "couch_deg"), beam.points.angles_deg[0] % 360, strict=True)
    keys = {"number": beam.number, "name": beam.name, "mu": beam.total_mu, "control_points": len(beam.points)}
    return keys | dict(angles)
