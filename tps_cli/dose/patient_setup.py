"""What is irradiated, a phantom or a patient, with the plan that is laid on it."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from tps_cli.core.arguments import AnyPath
from tps_cli.core.errors import InputError
from tps_cli.core.geometry import PatientPosition
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.plan import Beam, Plan
from tps_cli.core.settings import DoseTo
from tps_cli.dose.case import Anatomy, Case, CaseChoice
from tps_cli.dose.phantoms import Phantom, VoxelPhantom
from tps_cli.formats.dicom.matching import Choice
from tps_cli.formats.dicom.rtdose import PHANTOM_FRAME_UID, read_dose, write_dose
from tps_cli.formats.dicom.rtplan import read_plan

Boluses = tuple[int, ...]  # the numbers of the bolus ROIs in place
Subject = Phantom | VoxelPhantom | CaseChoice


class PatientSetup:
    """A case's pixels are read only when its patient is first asked for."""

    def __init__(self, subject: Subject | AnyPath, plan: Choice = None) -> None:
        """`plan` is the file to lay on a phantom. For a case it beats the subject's own choice."""
        self.case: Case | None = None
        self.plan: Plan | None = None
        self._anatomies: dict[Boluses, Anatomy] = {}
        if isinstance(subject, Phantom | VoxelPhantom):
            self.subject: Subject = subject
            patient = subject.patient() if isinstance(subject, Phantom) else subject.patient
            self._anatomies[()] = Anatomy(patient, "", (), "phantom")
            self.plan = None if plan is None else read_plan(Path(plan)).on_phantom(subject.centre_cm)
        else:
            subject = subject if isinstance(subject, CaseChoice) else CaseChoice(subject)
            self.subject = subject if plan is None else replace(subject, plan=plan)
            self.case = self.subject.load()
            self.plan = self.case.plan

    @property
    def files(self) -> list[Path]:
        """The inputs that no output may replace."""
        if self.case and isinstance(self.subject, CaseChoice):
            return self.subject.files(self.case)
        return [self.plan.path] if self.plan and self.plan.path else []

    @property
    def on_phantom(self) -> bool:
        """Whether points go by a water phantom's own frame, with a depth, rather than by DICOM's."""
        return isinstance(self.subject, Phantom)

    @property
    def position(self) -> PatientPosition:
        return self.case.position if self.case else PatientPosition.HFS

    @property
    def frame_uid(self) -> str:
        return self.case.frame_uid if self.case else PHANTOM_FRAME_UID

    def beams(self, numbers: Collection[int] = ()) -> tuple[Beam, ...]:
        """The plan's beams with these numbers, by default all, each one that can be computed."""
        plan = self.case.require_plan() if self.case else self.plan
        if plan is None:
            raise InputError("there is no beam to compute", "Give a `field` or a `plan`.")
        return plan.select(numbers)

    def anatomy(self, boluses: Boluses = ()) -> Anatomy:
        """The first one asked for is kept, and the last."""
        if self.case is None or not isinstance(self.subject, CaseChoice):
            return self._anatomies[()]
        if boluses not in self._anatomies:
            if len(self._anatomies) > 1:
                self._anatomies.popitem()
            self._anatomies[boluses] = self.subject.anatomy(self.case, boluses)
        return self._anatomies[boluses]

    def own_grid(self, patient: Patient, spacing_cm: float) -> Grid:
        """A phantom's voxels, or cubes over a patient's body."""
        return Grid.covering(*patient.body_bounds_cm, spacing_cm) if self.case else patient.grid

    def grid_like(self, path: Path) -> Grid:
        dose = read_dose(path)
        if self.frame_uid and dose.header.frame_uid not in (self.frame_uid, ""):
            subject = "case" if self.case else "phantom"
            warn(
                f"{path} is in another frame of reference than the {subject}; its grid is used as it stands."
            )
        return dose.volume.grid

    def write_dose(
        self,
        path: Path,
        dose: Volume,
        description: str,
        beams: Collection[int] | None,
        dose_to: DoseTo = DoseTo.WATER,
    ) -> None:
        """As the dose of the plan's `beams`. With none it is the whole plan's, and with None no plan's."""
        write_dose(
            path,
            dose,
            plan_file=self.plan.path if self.plan and beams is not None else None,
            beams=beams,
            frame_uid=self.frame_uid,
            patient_of=self.case.header if self.case else None,
            description=description,
            dose_to=dose_to,
        )
