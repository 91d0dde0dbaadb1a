"""The delivery that a plan's logs recorded."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from tps_cli.core.arguments import AnyPath
from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.plan import Beam, Plan
from tps_cli.core.settings import Settings
from tps_cli.core.timing import untimed
from tps_cli.dose.choices import BeamChoice
from tps_cli.dose.deliveries import DeliveredBeam, Delivery, Planned
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.units import Unit, plan_units
from tps_cli.fluence.plan_beams import PlannedDirection, arc_step_deg, beam_directions
from tps_cli.formats.dicom.rtdose import dose_header
from tps_cli.logs.delivered import AT_REST_DEG, delivered_beam
from tps_cli.logs.errors import fraction_errors
from tps_cli.logs.fractions import Treatment, sort_into_fractions
from tps_cli.logs.reading import read_logs
from tps_cli.logs.report import LogReport

_OVERSHOOT = 1.02  # an arc that is a little longer than planned still gets the directions of its plan


@dataclass(frozen=True)
class Logged(Delivery):
    """The plan's beams as the linac logged them.

    `logs` are files or folders, of one fraction or of many. The mean fraction is scaled to all the plan's, so
    that the dose compares with the planned one; with `so_far` it is the sum of the logged fractions instead.
    `beams` keeps the beams with these numbers. `arc_step_deg` is by default the plan's own interval.
    """

    logs: AnyPath | Sequence[AnyPath]
    beams: Collection[int] = ()
    arc_step_deg: float | None = None
    so_far: bool = False

    def deliver(self, setup: PatientSetup, choice: BeamChoice, settings: Settings) -> list[DeliveredBeam]:
        plan = setup.case.require_plan() if setup.case else setup.plan
        if plan is None:
            raise InputError("a log is computed with its plan", "Give the RTPLAN as `plan`.")
        with untimed():
            logs = read_logs(map(Path, [self.logs] if isinstance(self.logs, str | PathLike) else self.logs))
        treatment = sort_into_fractions(plan, logs, self.beams)
        logged = {b: sum(f.planned_mu(b) for f in treatment.fractions) / b.total_mu for b in treatment.beams}
        groups = {fraction.group for fraction in treatment.fractions}
        report = LogReport(
            fraction_errors(treatment),
            {group.number: group.fractions for group in plan.fraction_groups if group.number in groups},
            treatment.strays,
            {beam.number: 1.0 if self.so_far else share for beam, share in logged.items()},
        )
        for check in report.checks:
            if not check.passed:
                warn(f"Check the delivery: {check}.")
        if any(not beam.mu_logged for fraction in report.fractions for beam in fraction.beams):
            warn("A Dynalog holds no MU, so the plan's are taken for the part of each beam that it covers.")
        units, files = plan_units(treatment.beams, choice), tuple(path for log in logs for path in log.files)
        delivered: list[DeliveredBeam] = []
        for beam, share in logged.items():
            unit = units[beam.number]
            directions = self._directions(beam, 1.0 if self.so_far else 1 / share, treatment, unit, settings)
            axis = Planned(arc_step_deg=self.arc_step_deg).deliver_beam(beam, unit, settings).axis
            mu = sum(direction.mu for direction in directions)
            delivered.append(DeliveredBeam(unit, directions, mu, axis, beam, files))
        delivered[0] = replace(delivered[0], record=report)  # one record speaks for all the beams
        rest = self._rest(setup, plan, treatment)
        return delivered + (Planned(rest, self.arc_step_deg).deliver(setup, choice, settings) if rest else [])

    def _directions(
        self, beam: Beam, scale: float, treatment: Treatment, unit: Unit, settings: Settings
    ) -> list[PlannedDirection]:
        """Later fractions join the directions of earlier ones, so that the engine's work is that of one."""
        step_deg = self.arc_step_deg or min(arc_step_deg(beam), settings.rotation_increment_deg)
        near_deg = step_deg / 2 if np.ptp(beam.points.angles_deg, axis=0).max() > step_deg else AT_REST_DEG
        directions: list[PlannedDirection] = []
        for fraction in treatment.fractions:
            if not (parts := fraction.parts_of(beam)):
                continue
            given, mu = delivered_beam(parts, fraction.planned_mu(beam))
            earlier_deg = np.array([_angles_deg(direction) for direction in directions]).reshape(-1, 3)
            own_deg = step_deg * np.clip(_turn_deg(given) / (_turn_deg(beam) or 1), 1, _OVERSHOOT)
            for own in beam_directions(
                given, unit.machine, unit.model, settings, mu=scale * mu, step_deg=own_deg
            ):
                apart_deg = np.abs((earlier_deg - _angles_deg(own) + 180) % 360 - 180).max(axis=1)
                if apart_deg.min(initial=np.inf) <= near_deg:
                    nearest = directions[index := int(apart_deg.argmin())]
                    directions[index] = replace(nearest, segments=nearest.segments + own.segments)
                else:
                    directions.append(own)
        return directions

    def _rest(self, setup: PatientSetup, plan: Plan, treatment: Treatment) -> list[int]:
        """The beams of fraction groups with no log yet, where the case's dose is that of the whole plan."""
        rest = [beam.number for beam in plan.beams if beam not in treatment.beams]
        if self.beams or not rest:
            return []
        doses = (
            [dose_header(e.header) for e in setup.case.entries if e.modality == "RTDOSE"]
            if setup.case
            else []
        )
        completed = not self.so_far and any(d.summation == "PLAN" and plan.uid in d.plan_uids for d in doses)
        if any(beam.total_mu for beam in plan.beams if beam.number in rest):
            fate = "taken as planned" if completed else "left out"
            warn(f"The fraction group of beam {', '.join(map(str, rest))} has no log, and is {fate}.")
        return rest if completed else []


def _turn_deg(beam: Beam) -> float:
    turns_deg = np.abs(np.diff(beam.points.angles_deg, axis=0)).max(axis=1)
    return float(turns_deg[np.diff(beam.points.weights) > 0].sum())


def _angles_deg(direction: PlannedDirection) -> tuple[float, float, float]:
    geometry = direction.geometry
    return geometry.gantry_deg, geometry.collimator_deg, geometry.couch_deg
