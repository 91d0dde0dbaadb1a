"""Recompute a case's plan, and compare it with the planning system's dose."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tps_cli.checking import records
from tps_cli.checking.analysis import Analysis
from tps_cli.checking.dose_kind import as_planned, warn_of_dose_kind
from tps_cli.checking.recomputation import Recomputation
from tps_cli.checking.report import REPORT_ENDINGS, DoseComparison
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.plan import Plan
from tps_cli.core.settings import LIMITS, Algorithm, Settings
from tps_cli.core.timing import timed
from tps_cli.dose.case import CaseChoice, planned_dose
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.deliveries import Delivery, Planned
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.plan_dose import BeamResult, dose_scope, model_names, summed_uncertainty_percent
from tps_cli.evaluation.gamma_criteria import HIGH_DOSE_PERCENT, TARGET_PERCENT, GammaCriteria
from tps_cli.formats.files import check_outputs, check_report_name
from tps_cli.formats.points import read_points
from tps_cli.logs.report import LogReport

_NOISE_SHARE = 1 / 3  # of gamma's dose criterion


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlanCheck(DoseComparison):
    """A `DoseComparison` whose reference is the planned dose, with the `plan` and each of its `beams`."""

    plan: Plan
    beams: tuple[BeamResult, ...]
    settings: Settings
    outputs: tuple[Path, ...]
    log: LogReport | None = None  # what delivery logs showed

    def _keys(self) -> dict[str, Any]:
        return super()._keys() | {
            "patient_id": self.plan.patient_id,
            "plan": self.plan.label,
            "beams": [beam.to_dict() for beam in self.beams],
            "dose_to": self.settings.dose_to,
            "uncertainty_percent": summed_uncertainty_percent(self.beams),
            "settings": self.settings.describe(),
            **({"epid": [beam.to_dict() for beam in self.imaged]} if self.imaged else {}),
            **({"log": self.log.to_dict(self.beams)} if self.log else {}),
        }


def check_plan(
    case: CaseChoice | AnyPath,
    delivery: Delivery | None = None,
    *,
    dose: Path | str | None = None,
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    criteria: GammaCriteria | None = None,
    high_dose_percent: float = HIGH_DOSE_PERCENT,
    target_percent: float = TARGET_PERCENT,
    targets: Sequence[str] = (),
    goals: AnyPath | None = None,
    rescale: bool = False,
    rois: Sequence[str] = (),
    within: str | None = None,
    metrics: Sequence[str] = (),
    points: AnyPath | None = None,
    out: AnyPath | None = None,
    dvh: AnyPath | None = None,
    save_dose: AnyPath | None = None,
) -> PlanCheck:
    """Compute `delivery`, by default the whole plan, on the grid of the RTDOSE in `case`, and judge the two.

    `dose` chooses among several RTDOSE, `beam` the models, and `calculation` how to compute. The plan passes
    when gamma meets `criteria`, the high dose's mean is within `high_dose_percent`, each target's is within
    `target_percent`, nearly all the high dose was compared, and the files belong together. `targets` names
    ROIs in place of those that the case marks as targets. `goals` is a CSV file of goals that the computed
    dose must meet too. `rescale` compares the shapes alone.

    Gamma counts in the body, and in the ROI `within`. The `rois`, by default all, get DVHs with `metrics`
    such as "V20Gy" beside the usual ones. Both doses are given at the CSV file's `points`, or the isocentres.
    `out` is the report, a PDF or an HTML page; `dvh` gets the histograms; `save_dose` gets the computed dose,
    never rescaled.
    """
    points, out, dvh, save_dose = as_path(points), as_path(out), as_path(dvh), as_path(save_dose)
    calculation, delivery, goals = calculation or Calculation(), delivery or Planned(), as_path(goals)
    outputs = tuple(filter(None, [out, dvh, save_dose]))
    check_report_name(out, REPORT_ENDINGS)
    with collect_warnings() as warnings:
        settings = calculation.settings(delivery.algorithm)
        setup = PatientSetup(case if isinstance(case, CaseChoice) else CaseChoice(case))
        assert setup.case
        plan, contours = setup.case.require_plan(), setup.case.structures
        if not contours and (rois or within is not None or targets or metrics or dvh or goals):
            raise InputError(
                "ROIs and DVHs need contours", "Export the RTSTRUCT too.", file=setup.case.folder
            )
        asked = criteria, high_dose_percent, target_percent, rescale, rois, within, targets, metrics
        analysis = Analysis.of(contours, *asked, goals, plan.target_rois)
        with timed() as timing:
            delivered = delivery.deliver(setup, beam or BeamChoice(), settings)
        if scope := dose_scope(setup, delivered):
            warn(f"Only part of the plan is checked: beam {', '.join(map(str, scope))}.")
        planned = planned_dose(setup.case, dose=dose, beams=scope, relative=rescale)
        analysis.warn_of_odd_criteria(planned.volume)
        settings = as_planned(_quiet_enough(settings, analysis), planned)
        again = Recomputation(setup, setup.case, delivered, planned, settings, calculation.cache)
        check_outputs(outputs, inputs := [*filter(None, [points, goals]), *again.inputs])
        points_cm = read_points(points, phantom=False) if points else again.isocentres_cm
        with timed(timing):
            comparison = again.compare(analysis, points_cm)
            verdict = again.judge(comparison, analysis).with_goals(comparison, analysis)
        warn_of_dose_kind(settings, planned, again.anatomy.patient)
        if save_dose:
            description = f"{model_names(delivered)}, {settings.label}"
            setup.write_dose(save_dose, again.summed.volume, description, scope, settings.dose_to)
    result = PlanCheck(
        **records.plan_check_fields(again, analysis),
        comparison=comparison,
        verdict=verdict,
        timing=timing,
        warnings=tuple(warnings),
        inputs=inputs,
        outputs=outputs,
    )
    if dvh:
        result.save_dvhs(dvh)
    if out:
        result.save(out)
    return result


def _quiet_enough(settings: Settings, analysis: Analysis) -> Settings:
    """Noise flatters gamma, so a tight criterion lowers Monte Carlo's, unless that was chosen."""
    percent = max(_NOISE_SHARE * analysis.criteria.percent, LIMITS["uncertainty_percent"][0])
    is_free = settings.algorithm == Algorithm.MC and "uncertainty_percent" not in settings.sources
    if is_free and percent < settings.uncertainty_percent:
        return settings.overridden("the gamma criteria", uncertainty_percent=percent)
    return settings
