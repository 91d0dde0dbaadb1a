"""Recompute a case's plan, and compare it with the planning system's dose."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tps_cli.checking import records
from tps_cli.checking.compare_dose import (
    COMPARING_BYTES,
    choose_rois,
    parse_metrics,
    warn_of_odd_criteria,
    write_dvhs,
)
from tps_cli.checking.region import compared_region
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.plan import Plan
from tps_cli.core.settings import Settings
from tps_cli.core.structures import StructureSet
from tps_cli.core.timing import Timing, timed
from tps_cli.dose.case import CaseChoice, planned_dose
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.deliveries import Delivery, Planned
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.plan_dose import (
    BeamResult,
    dose_scope,
    input_files,
    model_names,
    sum_beams,
    whole_anatomy,
)
from tps_cli.dose.plan_text import plan_rows
from tps_cli.epid.text import ImagedBeam
from tps_cli.evaluation.comparison import Comparison, compare
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.formats.files import check_outputs, check_report_name
from tps_cli.formats.points import read_points


@dataclass(frozen=True, eq=False)
class PlanCheck:
    plan: Plan
    comparison: Comparison  # the planning system's dose is the reference
    beams: tuple[BeamResult, ...]
    outputs: tuple[Path, ...]
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...]
    imaged: tuple[ImagedBeam, ...] = ()  # what portal images showed

    @property
    def passed(self) -> bool:
        return self.comparison.passed and all(beam.passed for beam in self.imaged)


def check_plan(
    case: CaseChoice,
    delivery: Delivery | None = None,
    *,
    dose: Path | str | None = None,
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    criteria: GammaCriteria | None = None,
    rescale: bool = False,
    rois: Sequence[str] = (),
    within: str | None = None,
    metrics: Sequence[str] = (),
    points: AnyPath | None = None,
    out: AnyPath | None = None,
    dvh: AnyPath | None = None,
    save_dose: AnyPath | None = None,
) -> PlanCheck:
    """Compute `delivery`, by default the whole plan, on the grid of the case's RTDOSE, and compare the two.

    `dose` chooses among several RTDOSE. Points count in the body, and in the ROI `within`. Point doses are
    given at `points`, by default at the isocentres. `save_dose` gets the computed dose, never rescaled.
    """
    points, out, dvh, save_dose = as_path(points), as_path(out), as_path(dvh), as_path(save_dose)
    calculation, criteria = calculation or Calculation(), criteria or GammaCriteria()
    delivery = delivery or Planned()
    all_metrics = parse_metrics(metrics)
    check_report_name(out)
    with collect_warnings() as warnings:
        settings, setup = calculation.settings(delivery.algorithm), PatientSetup(case)
        assert setup.case
        plan, contours = (
            setup.case.require_plan(),
            setup.case.structures or StructureSet((), setup.case.folder),
        )
        if not setup.case.structures and (rois or within is not None or metrics or dvh):
            raise InputError("ROIs and DVHs need contours", "Export the RTSTRUCT too.", file=case.folder)
        chosen, region = choose_rois(contours, rois), None if within is None else contours.find(within)
        with timed() as timing:
            parts = delivery.deliver(setup, beam or BeamChoice(), settings)
        scope = dose_scope(setup, parts)
        imaged = tuple(part.record for part in parts if isinstance(part.record, ImagedBeam))
        planned = planned_dose(setup.case, dose=dose, beams=scope)
        warn_of_odd_criteria(criteria, planned.volume)
        outputs = tuple(filter(None, [out, dvh, save_dose]))
        check_outputs(outputs, [points, *planned.files, *setup.files, *input_files(parts)])
        isocentres_cm = np.array(list(dict.fromkeys(part.axis.isocentre_cm for part in parts)))
        points_cm = read_points(points, phantom=False) if points else isocentres_cm

        with timed(timing):
            anatomy, grid = whole_anatomy(setup, parts), planned.volume.grid
            grid.require_room(4 + COMPARING_BYTES, "Export the planned dose on a coarser grid.")
            mask = compared_region(planned, anatomy.patient, region)
            summed = sum_beams(setup, parts, settings, grid, use_cache=calculation.cache)
            try:
                comparison = compare(
                    planned.volume,
                    summed.volume,
                    criteria,
                    mask=mask,
                    rescale=rescale,
                    rois=chosen,
                    metrics=all_metrics,
                    points_cm=points_cm,
                )
            except InputError as error:
                raise InputError(error.cause, error.remedy, file=planned.files[0]) from None
        if scope:
            warn(f"Only part of the plan is checked: beam {', '.join(map(str, scope))}.")

        if save_dose:
            setup.write_dose(
                save_dose, summed.volume, f"{model_names(parts)}, {settings.algorithm.upper()}", scope
            )
        if dvh:
            write_dvhs(dvh, comparison)
        if out:
            from tps_cli.checking.plan_report import write_plan_report  # Matplotlib is slow to load
            from tps_cli.checking.portal_report import write_delivery_report

            place = f"in the body{f' and in {region.name}' if region else ''}"
            write = partial(write_delivery_report, imaged) if imaged else write_plan_report
            write(
                out,
                comparison,
                anatomy.patient,
                title=f"Plan check: {plan.label}, patient {plan.patient_id or 'without an ID'}",
                subject=[
                    *plan_rows(plan),
                    ("Compared", f"the planned dose (reference) with that of {model_names(parts)}, {place}"),
                ],
                beams=records.beam_listing(summed.beams),
                settings=[
                    ("Plan", f"{plan.path}; UID {plan.uid}"),
                    *(("Planned dose", str(path)) for path in planned.files),
                    *records.model_rows(parts),
                    *records.anatomy_rows(anatomy),
                    *records.setting_rows(settings),
                ],
                warnings=warnings,
            )
    return PlanCheck(plan, comparison, summed.beams, outputs, settings, timing, tuple(warnings), imaged)
