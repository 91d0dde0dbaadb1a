"""One case on one machine: its beamlets, and the rounds between the optimiser and the full engine."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tps_cli.beamlets.apertures import Target, target_beamlets
from tps_cli.beamlets.directions import cut_ends, enters_through
from tps_cli.beamlets.gpu_trial import with_beamlet_device
from tps_cli.beamlets.job import BeamDoses, BeamletBeam, BeamletOptions, Job
from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid, Triple, Volume
from tps_cli.core.notices import collect_warnings, report_progress, track, warn
from tps_cli.core.plan import Beam, Schedule
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.dose.deliveries import Planned
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.plan_dose import sum_beams
from tps_cli.dose.units import Unit
from tps_cli.evaluation.goals import Goal, judge_goals
from tps_cli.evaluation.sampling import values_at
from tps_cli.planning.collimator import Collimator
from tps_cli.planning.collisions import Obstacles
from tps_cli.planning.descent import log_goals
from tps_cli.planning.influence import Influence, Probe
from tps_cli.planning.objective import Objective, prescriptions_gy
from tps_cli.planning.refinement import Refiner
from tps_cli.planning.scoring import Score, best_scale
from tps_cli.planning.techniques import Imrt, Vmat
from tps_cli.planning.tracks import Track

Computing = Callable[[Job, dict[int, BeamletBeam]], Iterable[tuple[int, BeamDoses]]]

_MARGIN_CM = 0.5  # of beamlets round the targets: room for the penumbra
_SMALL_TARGET_CM = 6.0  # up to which the beamlets are as fine as the leaves
# The full engine corrects the beamlets, so these may be rougher than those of compute-beamlets.
_BEAMLETS = BeamletOptions(threshold=0.004, far_spacing_cm=2.0, aligned=True, supersample=1)
# Before each full dose: the rounds, and the steps in each. Small last steps keep the correction true.
_SCHEDULE = ((5, 50), (3, 50), (2, 40), (2, 20), (1, 15), (1, 10))


@dataclass(frozen=True, eq=False)
class Draft:
    """A plan, and its dose by the full engine."""

    beams: tuple[Beam, ...]
    dose: Volume
    score: Score
    warnings: tuple[str, ...]


class Planner:
    def __init__(
        self,
        setup: PatientSetup,
        unit: Unit,
        collimator: Collimator,
        goals: Sequence[Goal],
        fractions: int,
        settings: Settings,
        grid: Grid,
        isocentre_cm: Triple | None,
    ) -> None:
        self._setup, self._unit, self._collimator, self._settings = setup, unit, collimator, settings
        self._goals, self._fractions, self._grid = goals, fractions, grid
        self._patient = setup.anatomy().patient
        targets = list(prescriptions_gy(goals))
        corners_cm = np.vstack([roi.bounds_cm for roi in targets])
        low, high = corners_cm.min(axis=0), corners_cm.max(axis=0)
        x, y, z = ((low + high) / 2).round(2).tolist()
        self._axis = BeamGeometry(
            isocentre_cm or (x, y, z), sad_cm=unit.model.sad_cm, position=setup.position
        )
        box = Grid.covering(low, high, 0.1)
        self._target = Target.of(box, np.logical_or.reduce([roi.mask(box) for roi in targets]), _MARGIN_CM)
        is_small = (high - low).max() <= _SMALL_TARGET_CM
        self._beamlet_cm = min(collimator.model.widths_cm[0]) if is_small else BeamletOptions.beamlet_cm

    def plan(self, technique: Imrt | Vmat, compute: Computing) -> Draft:
        """The best of a few drafts, each refined with the full engine's dose of the one before."""
        settings = self._settings
        if settings.algorithm != Algorithm.PB:
            settings = replace(settings, algorithm=Algorithm.CC)
        options = replace(_BEAMLETS, beamlet_cm=self._beamlet_cm)
        job = Job(self._patient, self._grid, self._unit.model, with_beamlet_device(settings), options)
        objective, beams = Objective(self._goals, self._grid, job.body), self._beamlet_beams(technique)
        probe, parts = Probe(objective.points_cm, job.far_grid), {}
        for number, doses in compute(job, dict(enumerate(beams))):
            parts[number] = probe(beams[number], doses)
            report_progress("Computing the beamlets", len(parts), len(beams))
        influence = Influence([parts[number] for number in sorted(parts)], probe, self._beamlet_cm)
        influence, tracks = technique.start(influence, objective, self._collimator, self._fractions)

        refiner, drafts = (
            Refiner(tracks, influence, objective, self._collimator, self._fractions),
            list[Draft](),
        )
        for rounds, steps in _SCHEDULE:
            for _ in track(range(rounds), "Refining the apertures"):
                refiner.improve(steps)
                objective.reweigh(refiner.dose())
            log_goals("Apertures", objective, refiner.dose())
            drafts = [min([*drafts, self._draft(refiner, objective)], key=lambda draft: draft.score)]
            if not any(drafts[0].score[:-1]):
                break
        return drafts[0]

    def _draft(self, refiner: Refiner, objective: Objective) -> Draft:
        beams = [self._beam(number, one) for number, one in enumerate(refiner.tracks, 1)]
        with collect_warnings(isolated=True) as warnings:
            delivered = [Planned().deliver_beam(beam, self._unit, self._settings) for beam in beams]
            dose = sum_beams(self._setup, delivered, self._settings, self._grid, use_cache=False).volume
            results = judge_goals(dose, self._goals)
        refiner.correct(np.nan_to_num(values_at(dose, objective.points_cm)))
        objective.calibrate(refiner.dose(), results)
        log_goals("Full dose", objective, refiner.dose())
        score, scale = best_scale(results)
        scaled = (
            replace(b, schedules=(Schedule(1, self._fractions, scale * b.schedules[0].mu),)) for b in beams
        )
        return Draft(
            tuple(scaled), Volume(self._grid, np.float32(scale) * dose.values), score, tuple(warnings)
        )

    def _beam(self, number: int, track: Track) -> Beam:
        gantry_deg, _, couch_deg = track.angles_deg[0] % 360
        name = f"G{gantry_deg:g}" + f" T{couch_deg:g}" * bool(couch_deg)
        return Beam(
            number,
            f"Arc {number}" if np.ptp(track.angles_deg[:, 0]) else name,
            track.control_points(self._collimator),
            (Schedule(1, self._fractions, float(track.mu.sum())),),
            self._unit.model.energy,
            self._axis.isocentre_cm,
            self._axis.position,
            self._unit.folder.machine,
            self._axis.sad_cm,
            energy_label=str(self._unit.model.energy),
        )

    def _beamlet_beams(self, technique: Imrt | Vmat) -> list[BeamletBeam]:
        """Candidates that collide or enter through a cut end are left out; other directions are warned of."""
        patient, ct = self._patient, self._setup.case and self._setup.case.ct
        ends = cut_ends(patient, ct.slices_cm if ct else None)
        obstacles = Obstacles.of(patient, ends, self._axis.position, self._collimator.limits)
        beams, faulty = [], dict[str, list[BeamGeometry]]()
        for gantry, couch, collimator in track(technique.angles_deg().tolist(), "Finding the beamlets"):
            geometry = replace(self._axis, gantry_deg=gantry, collimator_deg=collimator, couch_deg=couch)
            beam = target_beamlets(geometry, self._target, self._beamlet_cm)
            faults = ["may collide with the couch or the patient"] * obstacles.touch(geometry)
            faults += ["enter through a cut end of the patient"] * enters_through(beam, ends, patient)
            for fault in faults:
                faulty.setdefault(fault, []).append(geometry)
            if not (faults and technique.chosen):
                beams.append(beam)
        for fault, (first, *others) in faulty.items():
            if technique.chosen:
                logging.getLogger("tps_cli").info("%d candidates %s.", len(others) + 1, fault)
            else:
                more = f" and {len(others)} more" * bool(others)
                warn(f"Beams {fault}: at gantry {first.gantry_deg:g} and couch {first.couch_deg:g}{more}.")
        if len(beams) < (technique.chosen or 0):
            raise InputError(f"only {len(beams)} of the candidates can be used", "Raise `four_pi`.")
        return beams
