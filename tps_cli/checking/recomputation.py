"""A case's delivered beams beside its planned dose: computing the one on the other's grid, and judging it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from tps_cli.checking.analysis import COMPARING_BYTES, Analysis
from tps_cli.checking.region import DosePair
from tps_cli.checking.verdict import Verdict, identity_check, judge
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings
from tps_cli.core.plan import Plan
from tps_cli.core.settings import Settings
from tps_cli.dose.case import Anatomy, Case, PlannedDose
from tps_cli.dose.deliveries import DeliveredBeam
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.plan_dose import (
    SummedDose,
    input_files,
    sum_beams,
    summed_uncertainty_percent,
    whole_anatomy,
)
from tps_cli.epid.text import ImagedBeam
from tps_cli.evaluation.checks import Check
from tps_cli.evaluation.comparison import Comparison
from tps_cli.formats.dicom.writing import PHANTOM_ID

_CUT_OFF_SHARE = 0.2  # of the maximum: a grid that ends in so much dose may have left a high dose out
_SURROUNDINGS_CM = 0.4


@dataclass(frozen=True, eq=False)
class Recomputation:
    setup: PatientSetup
    case: Case
    delivered: Sequence[DeliveredBeam]
    planned: PlannedDose
    settings: Settings
    use_cache: bool

    @property
    def plan(self) -> Plan:
        return self.case.require_plan()

    @property
    def inputs(self) -> list[Path]:
        return [*self.planned.files, *self.setup.files, *input_files(self.delivered)]

    @property
    def isocentres_cm(self) -> np.ndarray:
        return np.array(list(dict.fromkeys(part.axis.isocentre_cm for part in self.delivered)))

    @property
    def imaged(self) -> tuple[ImagedBeam, ...]:
        return tuple(part.record for part in self.delivered if isinstance(part.record, ImagedBeam))

    @cached_property
    def anatomy(self) -> Anatomy:
        return whole_anatomy(self.setup, self.delivered)

    @cached_property
    def summed(self) -> SummedDose:
        return self._sum_on(self.planned.volume.grid)

    def _sum_on(self, grid: Grid) -> SummedDose:
        return sum_beams(self.setup, self.delivered, self.settings, grid, use_cache=self.use_cache)

    def compare(self, analysis: Analysis, points_cm: np.ndarray) -> Comparison:
        """In the body alone: planning systems differ in what they give the air around it."""
        planned, path = self.planned.volume, self.planned.files[0]
        planned.grid.require_room(4 + COMPARING_BYTES, "Export the planned dose on a coarser grid.")
        body = self.anatomy.patient.body_on(planned.grid)
        if planned.values.max() <= 0:
            raise InputError("it holds no dose above zero", "Export the plan's dose again.", file=path)
        if not (planned.values[body] > 0).any():
            raise InputError(
                "it holds no dose in the body", "Check the body's contour and `body`.", file=path
            )
        return analysis.compare(planned, self.summed.volume, points_cm, path, body)

    def judge(self, comparison: Comparison, analysis: Analysis) -> Verdict:
        patient, surroundings = self.anatomy.patient, None
        if self._may_be_cut_off(comparison, analysis):
            with collect_warnings(isolated=True):
                whole = self._sum_on(Grid.covering(*patient.body_bounds_cm, _SURROUNDINGS_CM)).volume
            surroundings = Volume(whole.grid, whole.values * np.float32(comparison.scale or 1))
        doses = comparison.reference, comparison.evaluated
        pair = DosePair(*doses, patient.body_on, self.anatomy.scanned_cm, surroundings)
        witnessed = [check for part in self.delivered if part.record for check in part.record.checks]
        noise_percent = summed_uncertainty_percent(self.summed.beams)
        verdict = judge(comparison, pair, analysis, uncertainty_percent=noise_percent)
        return verdict.adding(self._identity(), *witnessed)

    def _may_be_cut_off(self, comparison: Comparison, analysis: Analysis) -> bool:
        """Whether the body goes on past a face of the planned grid with dose, a target or an isocentre."""
        grid, dose_gy = comparison.evaluated.grid, comparison.evaluated.values
        aims_cm = np.vstack([self.isocentres_cm, *(roi.bounds_cm for roi in analysis.targets)])
        body_cm = self.anatomy.patient.body_bounds_cm
        for axis in range(3):
            for end, outwards in ((0, -1), (-1, 1)):
                face_cm = grid.bounds_cm[end][axis]
                if outwards * (body_cm[end][axis] - face_cm) > grid.spacing_cm[axis] / 2 and (
                    (outwards * (aims_cm[:, axis] - face_cm) > 0).any()
                    or dose_gy.take(end, 2 - axis).max() > _CUT_OFF_SHARE * dose_gy.max()
                ):
                    return True
        return False

    def _identity(self) -> Check:
        """A portal image that refers to this very plan is its own, whichever patient it was filed under."""
        plan, images = self.plan, [image.acquisition for beam in self.imaged for image in beam.images]
        patients = [
            *self.case.patient_ids,
            *(("RTDOSE", patient_id) for patient_id in self.planned.patient_ids),
            *(
                ("RTIMAGE", i.patient_id)
                for i in images
                if i.plan_uid != plan.uid and i.patient_id != PHANTOM_ID
            ),
        ]
        others = dict.fromkeys(uid for uid in self.planned.plan_uids if uid != plan.uid)
        return identity_check(
            patients, [f"the planned dose is that of another plan, {uid}" for uid in others]
        )
