"""From what a user names to a patient with its ROIs, a beam model, and beams with their beamlets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from tps_cli.beamlets.apertures import Target, field_beamlets, target_beamlets
from tps_cli.beamlets.directions import CutEnd, cut_ends, enters_through, four_pi_angles
from tps_cli.beamlets.files.tables import read_angles
from tps_cli.beamlets.job import MAX_BEAMS, BeamletBeam
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.geometry import BeamGeometry, PatientPosition
from tps_cli.core.grid import Grid, Triple
from tps_cli.core.machine import Machine
from tps_cli.core.notices import collect_warnings, track, warn
from tps_cli.core.plan import Beam
from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.core.settings import Settings
from tps_cli.dose.case import CaseChoice
from tps_cli.dose.choices import BeamChoice, beam_files, load_model
from tps_cli.dose.fields import MIN_FIELD_CM, SSD_RANGE_CM
from tps_cli.dose.misses import MISSES, meets_body
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.phantoms import Phantom, VoxelPhantom
from tps_cli.dose.units import plan_units
from tps_cli.fluence.segments import segments
from tps_cli.formats.dicom.matching import Choice
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import phantom_geometry


@dataclass(frozen=True, eq=False)
class BeamSet:
    """The beams to divide into beamlets: an aperture, and the directions that it is seen from.

    The aperture is a `field`, or the outline of the ROI `target` grown by `margin_cm`. The directions are
    `angles`, which is a CSV file or [beam, (gantry, couch, collimator)], or `four_pi` spread evenly over a
    sphere, or else those of the beams `numbers` of the `plan`, by default all. On a phantom with none of
    those there is one beam at angles of 0. `isocentre_cm` is by default the plan's, the target's centre, or
    that of a phantom at `ssd_cm`.
    """

    field: Jaws | None = None
    target: str | None = None
    margin_cm: float = 0.0
    angles: AnyPath | Sequence[Sequence[float]] | None = None
    four_pi: int | None = None
    plan: Choice = None
    numbers: Sequence[int] = ()
    isocentre_cm: Triple | None = None
    ssd_cm: float = 100.0

    def __post_init__(self) -> None:
        if (self.field is None) == (self.target is None):
            raise InputError("the beamlets need one aperture", "Give either `field=10x10` or `target=ROI`.")
        if (self.angles is not None) + (self.four_pi is not None) + bool(self.numbers) > 1:
            raise InputError(
                "the beams are given in two ways", "Give angles, `four_pi`, or a plan's `BeamSet.numbers`."
            )
        require_range("the SSD", self.ssd_cm, *SSD_RANGE_CM, "cm")
        if self.field is not None:
            object.__setattr__(self, "field", Jaws.of(self.field))
            require_range("the field's shorter side", min(self.field.size_cm), MIN_FIELD_CM, 60, "cm")
        if self.isocentre_cm is not None:
            object.__setattr__(self, "isocentre_cm", tuple(map(float, self.isocentre_cm)))
        for value in self.isocentre_cm or ():
            require_range("a coordinate of the isocentre", value, -1000, 1000, "cm")

    @property
    def angles_file(self) -> Path | None:
        return as_path(self.angles) if isinstance(self.angles, str | PathLike) else None

    @property
    def has_directions(self) -> bool:
        return self.angles is not None or self.four_pi is not None


class Setup:
    """The patient and the machine of one run."""

    def __init__(
        self, subject: Phantom | CaseChoice | VoxelPhantom, beams: BeamSet, choice: BeamChoice | BeamModel
    ) -> None:
        self._beams, self.setup = (
            beams,
            None if isinstance(subject, VoxelPhantom) else _patient_setup(subject, beams),
        )
        setup, case = self.setup, self.setup and self.setup.case
        self.inputs = [*(setup.files if setup else ()), *filter(None, [beams.angles_file])]
        self._planned: Sequence[Beam] = ()
        if setup and not beams.has_directions and (case or setup.plan or beams.numbers):
            if setup.plan is None:
                raise InputError(
                    "there is no plan to take the beams from",
                    "Give `BeamSet.angles=FILE.csv`, `four_pi=N` or `plan`.",
                )
            self._planned = setup.beams(beams.numbers)
        self._warn_of_unused()
        self._choose_model(choice)

        self.rois: dict[str, Callable[[Grid], np.ndarray]] = {}
        if isinstance(subject, VoxelPhantom):
            self.patient = subject.patient
            self.rois = {name: partial(subject.mask, name) for name in subject.rois}
        elif setup:
            self.patient = setup.anatomy(self._planned[0].bolus_rois if self._planned else ()).patient
        for roi in case.structures.rois if case and case.structures else ():
            if not roi.is_empty:
                self.rois[f"{roi.name} ({roi.number})" if roi.name in self.rois else roi.name] = roi.mask

    def _warn_of_unused(self) -> None:
        beams = self._beams
        if beams.margin_cm and beams.target is None:
            warn("The margin is not used: it grows a target, and a field was given.")
        if beams.ssd_cm != BeamSet.ssd_cm and (self._planned or beams.isocentre_cm or beams.target):
            warn("The SSD is not used: the plan, the target or isocentre_cm places the isocentre.")
        if self.setup is None and (beams.plan is not None or beams.numbers):
            warn("The plan's beams are not used on a VoxelPhantom. Give their angles.")

    def _choose_model(self, choice: BeamChoice | BeamModel) -> None:
        if len({(beam.machine, beam.energy, beam.bolus_rois) for beam in self._planned}) > 1:
            cause = "the plan's beams differ in machine, energy or bolus"
            raise InputError(cause, "Make a file for each kind, choosing its beams with `BeamSet.numbers`.")
        if isinstance(choice, BeamModel):
            self.model, self.model_name = choice, f"a {choice.energy} model"
            return
        if self._planned:
            unit = plan_units(self._planned, choice)[self._planned[0].number]
            folder, self.model = unit.folder, unit.model
        else:
            folder = choice.folder()
            self.model = load_model(folder)
        self.model_name = folder.name
        self.inputs += beam_files(folder)

    def beamlet_beams(self, beamlet_cm: float, settings: Settings) -> tuple[list[BeamletBeam], int]:
        """The beams, and how many of `four_pi` were left out because they enter through a cut end."""
        wanted, ends, target = self._beams, self._cut_ends(), self._target()
        beams, through_ends = [], 0
        for geometry in track(self._geometries(target, settings), "Finding the beamlets"):
            if target:
                beam = target_beamlets(geometry, target, beamlet_cm)
            elif wanted.field:
                beam = field_beamlets(geometry, wanted.field, beamlet_cm)
            cut = enters_through(beam, ends, self.patient)
            through_ends += cut
            if not (cut and wanted.four_pi):
                beams.append(beam)
        if not beams:
            raise InputError(
                "every direction enters through a cut end of the patient", "Use more directions."
            )
        if through_ends and not wanted.four_pi:
            warn(f"{through_ends} beams enter through a cut end of the patient, so their dose is too high.")
        self._warn_of_misses(beams)
        return beams, through_ends if wanted.four_pi else 0

    def _warn_of_misses(self, beams: list[BeamletBeam]) -> None:
        if missing := [b.geometry for b in beams if not meets_body(self.patient, b.geometry, _box(b))]:
            angles = f"gantry {missing[0].gantry_deg:g} and couch {missing[0].couch_deg:g}"
            others = f" So do {len(missing) - 1} more." if len(missing) > 1 else ""
            warn(f"The beam at {angles} {MISSES}{others}")

    def _cut_ends(self) -> list[CutEnd]:
        if not (self.setup and self.setup.case):
            return []
        ct = self.setup.case.ct
        return cut_ends(self.patient, ct.slices_cm if ct else None)

    def _target(self) -> Target | None:
        if (name := self._beams.target) is None:
            return None
        grid, case = self.patient.grid, self.setup and self.setup.case
        if case and case.structures:
            mask = case.structures.find(name).mask(grid)
        elif name in self.rois:
            mask = self.rois[name](grid)
        else:
            remedy = (
                f"Choose among {', '.join(self.rois)}."
                if self.rois
                else "Name a case with an RTSTRUCT, or give `field`."
            )
            raise InputError(f"there is no ROI {name!r}", remedy)
        return Target.of(grid, mask, self._beams.margin_cm)

    def _geometries(self, target: Target | None, settings: Settings) -> list[BeamGeometry]:
        wanted, sad_cm = self._beams, self.model.sad_cm
        isocentre_cm = wanted.isocentre_cm
        if self._planned:
            if not all(beam.position for beam in self._planned):
                warn("The plan gives no patient position; head first and supine is taken.")
            machine, step_deg = Machine(sad_cm=sad_cm), settings.rotation_increment_deg
            with collect_warnings(isolated=True):  # they are about leaves, and only the angles count here
                found = [
                    part.geometry for beam in self._planned for part in segments(beam, machine, step_deg, 1.0)
                ]
            return list(dict.fromkeys(replace(g, isocentre_cm=isocentre_cm or g.isocentre_cm) for g in found))
        isocentre_cm = isocentre_cm or (target.centre_cm if target else None)
        if isocentre_cm is None and self.setup and self.setup.case:
            raise InputError("a field on a patient needs an isocentre", "Give `isocentre_cm`, or a `target`.")
        isocentre_cm = isocentre_cm or phantom_geometry(wanted.ssd_cm, sad_cm).isocentre_cm
        position = self.setup.position if self.setup else PatientPosition.HFS
        return [
            BeamGeometry(isocentre_cm, gantry, collimator, couch, sad_cm, position)
            for gantry, couch, collimator in _angles_deg(wanted).tolist()
        ]


def _box(beam: BeamletBeam) -> FluenceMap:
    """One open pixel round all the beamlets."""
    x1, x2, y1, y2 = beam.bounds_cm
    return FluenceMap(Plane(((x1 + x2) / 2, (y1 + y2) / 2), (x2 - x1, y2 - y1), (1, 1)), np.ones((1, 1)))


def _patient_setup(subject: Phantom | CaseChoice, beams: BeamSet) -> PatientSetup:
    """Beams of the user's own need no plan, so a choice between several need not be made."""
    if isinstance(subject, Phantom) and beams.has_directions and beams.plan is not None:
        raise InputError("the beams are given in two ways", "Give angles, `four_pi`, or `plan`.")
    try:
        return PatientSetup(subject, beams.plan)
    except InputError:
        if isinstance(subject, Phantom) or not beams.has_directions or beams.plan or subject.plan:
            raise
        return PatientSetup(subject, "none")


def _angles_deg(beams: BeamSet) -> np.ndarray:
    if beams.four_pi is not None:
        return four_pi_angles(beams.four_pi)
    return checked_angles([(0, 0, 0)] if beams.angles is None else beams.angles)


def checked_angles(listed: AnyPath | Sequence[Sequence[float]]) -> np.ndarray:
    """[beam, (gantry, couch, collimator)] in degrees, of a CSV file or as given."""
    if isinstance(listed, str | PathLike):
        return read_angles(as_path(listed))
    angles = np.array(listed, float)
    if angles.shape[1:] != (3,) or not 0 < len(angles) <= MAX_BEAMS or not (np.abs(angles) <= 360).all():
        remedy = f"Give 1 to {MAX_BEAMS:,} beams, each with gantry, couch and collimator from -360 to 360."
        raise InputError("the beams' angles are impossible", remedy)
    return angles
