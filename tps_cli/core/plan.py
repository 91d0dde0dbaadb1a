"""A treatment plan as typed values. Positions of jaws, leaves and blocks are at the isocentre plane."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from tps_cli.core.accessories import Accessories
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry, PatientPosition
from tps_cli.core.grid import Triple
from tps_cli.core.notices import warn

NO_MU = "no MU"  # why a beam that is typed as treatment is skipped


@dataclass(frozen=True, eq=False)
class LeafBanks:
    """One layer of a multileaf collimator."""

    travel: Literal["x", "y"]
    boundaries_cm: np.ndarray  # [pair + 1], ascending, across the travel
    positions_cm: np.ndarray  # [control point, (low bank, high bank), pair]


@dataclass(frozen=True, eq=False)
class ControlPoints:
    """The machine's state at each control point. Between two, everything moves linearly with the MU."""

    weights: np.ndarray  # the share of the MU delivered so far, from 0 to 1
    angles_deg: np.ndarray  # [control point, (gantry, collimator, couch)], running on past 0 and 360
    x_jaws_cm: np.ndarray | None = None  # [control point, (X1, X2)]
    y_jaws_cm: np.ndarray | None = None
    leaves: tuple[LeafBanks, ...] = ()

    def __len__(self) -> int:
        return len(self.weights)


@dataclass(frozen=True, eq=False)
class Block:
    outline_cm: np.ndarray  # [vertex, (x, y)]
    is_aperture: bool  # open inside the outline; a shield is open outside it
    transmission: float | None = None


@dataclass(frozen=True)
class Schedule:
    """A beam's part in one fraction group."""

    group: int
    fractions: int
    mu: float  # in each fraction


@dataclass(frozen=True, eq=False, repr=False)
class Beam:
    number: int
    name: str
    points: ControlPoints
    schedules: tuple[Schedule, ...]
    energy: Energy | None  # None only with a reason in `unsupported`
    isocentre_cm: Triple | None = None
    position: PatientPosition | None = None
    machine: str = ""
    sad_cm: float | None = None
    radiation: str = "PHOTON"
    energy_label: str = ""  # as "6 MV FFF" or "9 MeV"
    blocks: tuple[Block, ...] = ()
    tray_factor: float | None = None
    accessories: Accessories = field(default_factory=Accessories)
    bolus_rois: tuple[int, ...] = ()
    unsupported: tuple[str, ...] = ()  # why it cannot be computed
    assumptions: tuple[str, ...] = ()  # what must be said when it is
    path: Path | None = None
    pitch_deg: float = 0.0  # of the table top
    roll_deg: float = 0.0
    ssd_cm: float | None = None  # as the plan states it at the first control point

    def __str__(self) -> str:
        return f"beam {self.number}" + (f" ({self.name})" if self.name else "")

    def __repr__(self) -> str:
        return f"<{self}: {self.energy_label} {self.technique}, {self.mu or 0:.5g} MU>"

    @property
    def mu(self) -> float | None:
        """In one fraction, of the first fraction group that holds the beam."""
        return self.schedules[0].mu if self.schedules else None

    @property
    def total_mu(self) -> float:
        """Over all fractions."""
        return sum(schedule.fractions * schedule.mu for schedule in self.schedules)

    @property
    def technique(self) -> str:
        points = self.points
        beam_on = np.diff(points.weights) > 0
        devices = [points.x_jaws_cm, points.y_jaws_cm, *(banks.positions_cm for banks in points.leaves)]
        moves = np.zeros(len(beam_on), bool)
        for positions in (device for device in devices if device is not None):
            moves |= np.abs(np.diff(positions, axis=0)).reshape(len(moves), -1).max(axis=1) > 1e-3
        if np.abs(np.diff(points.angles_deg[:, 0])[beam_on]).sum() > 0.1:
            return "dynamic arc" if moves.any() else "arc"
        return "sliding window" if moves[beam_on].any() else "step-and-shoot" if moves.any() else "static"

    def geometry(
        self, gantry_deg: float, collimator_deg: float, couch_deg: float, sad_cm: float
    ) -> BeamGeometry:
        """At these angles, with the patient and the table top as the beam has them."""
        assert self.isocentre_cm is not None
        angles, position = (gantry_deg, collimator_deg, couch_deg), self.position or PatientPosition.HFS
        return BeamGeometry(self.isocentre_cm, *angles, sad_cm, position, self.pitch_deg, self.roll_deg)

    def require_supported(self) -> Energy:
        """Refuse, by name, whatever is not modelled. Otherwise give the energy and warn of assumptions."""
        if self.unsupported or self.energy is None:
            raise InputError(
                f"{self} cannot be computed: {'; '.join(self.unsupported) or 'it has no energy'}",
                "Choose other beams with `beams`.",
                file=self.path,
            )
        for assumption in self.assumptions:
            warn(assumption)
        return self.energy


@dataclass(frozen=True)
class SkippedBeam:
    number: int
    name: str
    reason: str  # its delivery type, such as SETUP, or NO_MU, or "in no fraction group"
    mu: float = 0.0


@dataclass(frozen=True)
class FractionGroup:
    number: int
    fractions: int
    beams: tuple[int, ...]  # the treatment beams' numbers


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A plan's `label` and its treatment `beams`, each with its `number`, `name`, `mu` and `technique`."""

    beams: tuple[Beam, ...]  # the treatment beams, in the file's order
    fraction_groups: tuple[FractionGroup, ...] = ()
    skipped: tuple[SkippedBeam, ...] = ()
    label: str = ""
    patient_name: str = ""
    patient_id: str = ""
    uid: str = ""
    frame_uid: str = ""
    structure_set_uid: str = ""
    path: Path | None = None
    target_rois: tuple[int | str, ...] = ()  # of its dose references: an ROI's number, or else a site's name

    def __repr__(self) -> str:
        return f"<Plan {self.label!r} of {len(self.beams)} beams>"

    def select(self, numbers: Collection[int] | None = None) -> tuple[Beam, ...]:
        """The beams to compute, by default all. Each is checked now, before any work is done."""
        known = [beam.number for beam in self.beams]
        if not known:
            raise InputError("the plan has no treatment beams", "Choose another plan.", file=self.path)
        for number in sorted(set(numbers or ()) - set(known)):
            reason = next((f" ({s.reason})" for s in self.skipped if s.number == number), "")
            remedy = f"Choose among {', '.join(map(str, known))}."
            raise InputError(
                f"beam {number} is no treatment beam of the plan{reason}", remedy, file=self.path
            )
        chosen = tuple(beam for beam in self.beams if not numbers or beam.number in numbers)
        for beam in chosen:
            beam.require_supported()
        others = [s for s in self.skipped if s.reason != NO_MU]
        if others and not numbers:
            listed = (f"{s.number} ({s.reason}{f', {s.mu:g} MU' if s.mu else ''})" for s in others)
            warn(f"These beams are no treatment beams and were skipped: {', '.join(listed)}.")
        for skipped in (s for s in self.skipped if s.reason == NO_MU and not numbers):
            name = f" ({skipped.name})" if skipped.name else ""
            warn(f"Beam {skipped.number}{name} has no MU and was skipped. Check that it is no treatment.")
        return chosen

    def on_phantom(self, centre_cm: Triple) -> "Plan":
        """The plan on a head-first supine phantom, with the first isocentre at `centre_cm`.

        The other isocentres keep their offsets on the couch, and a beam with none takes the centre.
        """
        first = next((beam.isocentre_cm for beam in self.beams if beam.isocentre_cm), centre_cm)

        def moved(beam: Beam) -> Beam:
            couch = BeamGeometry(first, position=beam.position or PatientPosition.HFS)
            x, y, z = BeamGeometry(centre_cm).to_patient(couch.to_beam(np.array(beam.isocentre_cm or first)))
            isocentre = (round(float(x), 9), round(float(y), 9), round(float(z), 9))
            return replace(beam, isocentre_cm=isocentre, position=PatientPosition.HFS)

        if any(beam.bolus_rois for beam in self.beams):
            warn("The plan's bolus is left out on a phantom.")
        return replace(self, beams=tuple(map(moved, self.beams)))
