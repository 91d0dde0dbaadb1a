"""What is delivered, beam by beam. Any source of fluence can be a `Delivery`."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Triple
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.plan import Beam
from tps_cli.core.settings import Settings
from tps_cli.core.timing import untimed
from tps_cli.dose.choices import BeamChoice
from tps_cli.dose.fields import SSD_RANGE_CM, Field
from tps_cli.dose.patient_setup import Boluses, PatientSetup
from tps_cli.dose.units import Unit, load_unit, plan_units
from tps_cli.evaluation.checks import Check
from tps_cli.evaluation.curves import entry_distance_cm
from tps_cli.fluence.direction import Direction
from tps_cli.fluence.plan_beams import beam_directions
from tps_cli.formats.points import MAX_COORDINATE_CM

PORTAL_IMAGES = "portal images"  # a kind of `DeliveryRecord`


class DeliveryRecord(Protocol):
    """What a witness of one beam's delivery, such as a portal image, showed."""

    @property
    def kind(self) -> str: ...

    @property
    def checks(self) -> Sequence[Check]:
        """They join the verdict of a plan's check."""
        ...


@dataclass(frozen=True, eq=False)
class DeliveredBeam:
    """One beam, ready for the engine."""

    unit: Unit
    directions: Sequence[Direction]
    mu: float  # over all fractions
    axis: BeamGeometry  # where it starts
    beam: Beam | None = None  # the plan's
    files: tuple[Path, ...] = ()  # that it was read from, and that no output may replace
    record: DeliveryRecord | None = None

    @property
    def boluses(self) -> Boluses:
        return self.beam.bolus_rois if self.beam else ()


class Delivery(Protocol):
    """A source of fluence: a plan, a field, or a record of what the machine did."""

    @property
    def algorithm(self) -> str | None:
        """The one that its fluence was calibrated with, where that matters."""
        return None

    def deliver(self, setup: PatientSetup, choice: BeamChoice, settings: Settings) -> list[DeliveredBeam]: ...


@dataclass(frozen=True)
class Planned(Delivery):
    """The plan's beams as planned, over all fractions.

    `beams` are their numbers, by default those of every treatment beam. `arc_step_deg` is the angle between
    an arc's directions, by default the control points' own interval.
    """

    beams: Collection[int] = ()
    arc_step_deg: float | None = None

    def deliver(self, setup: PatientSetup, choice: BeamChoice, settings: Settings) -> list[DeliveredBeam]:
        beams = setup.beams(self.beams)
        units = plan_units(beams, choice)
        return [self.deliver_beam(beam, units[beam.number], settings) for beam in beams]

    def deliver_beam(self, beam: Beam, unit: Unit, settings: Settings) -> DeliveredBeam:
        directions = beam_directions(beam, unit.machine, unit.model, settings, step_deg=self.arc_step_deg)
        axis = directions[0].geometry if directions else BeamGeometry(beam.isocentre_cm or (0, 0, 0))
        return DeliveredBeam(unit, directions, beam.total_mu, axis, beam)


@dataclass(frozen=True)
class OpenField(Delivery):
    """A `field`. On a patient it aims at `isocentre_cm`, else at the plan's first, else at the body's middle.

    There, `ssd_cm` takes the place of the field's own: it moves the isocentre along the central axis.
    """

    field: Field
    isocentre_cm: Triple | None = None
    ssd_cm: float | None = None

    def deliver(self, setup: PatientSetup, choice: BeamChoice, settings: Settings) -> list[DeliveredBeam]:
        with untimed():  # a prompt may wait
            unit = load_unit(choice.folder())
        if self.field.arc_deg and self.field.gantry_deg:
            warn("The field's gantry_deg is not used for its dose: the arc takes its place.")
        axis = self.placed(replace(self.field, arc_deg=None).geometries(unit.model.sad_cm, 0)[0], setup)
        moved = [
            replace(direction, geometry=replace(axis, gantry_deg=direction.geometry.gantry_deg))
            for direction in self.field.directions(unit.model, settings, unit.machine)
        ]
        return [DeliveredBeam(unit, moved, self.field.mu, axis)]

    def placed(self, on_phantom: BeamGeometry, setup: PatientSetup) -> BeamGeometry:
        if setup.on_phantom and self.isocentre_cm is not None:
            raise InputError("an isocentre needs a patient", "On a phantom, give `ssd_cm`.")
        if setup.case is None and self.isocentre_cm is None:
            if self.ssd_cm not in (None, self.field.ssd_cm):
                raise InputError("on a phantom the SSD is the field's own", "Give it as Field(ssd_cm=...).")
            return on_phantom if setup.on_phantom else _below_top(on_phantom, setup.anatomy().patient)
        geometry = replace(on_phantom, isocentre_cm=self._aim_cm(setup), position=setup.position)
        if self.field.ssd_cm not in (Field.ssd_cm, self.ssd_cm):
            warn("A Field's ssd_cm is not used on a patient. Set it with OpenField(field, ssd_cm=...).")
        if self.ssd_cm is None:
            return geometry
        require_range("the SSD", self.ssd_cm, *SSD_RANGE_CM, "cm")
        if (entry_cm := entry_distance_cm(setup.anatomy().patient, geometry)) is None:
            raise InputError("the central axis misses the body, so it has no SSD", "Check `isocentre_cm`.")
        x, y, z = (geometry.isocentre_cm + (entry_cm - self.ssd_cm) * geometry.axes[2]).tolist()
        return replace(geometry, isocentre_cm=(x, y, z))

    def _aim_cm(self, setup: PatientSetup) -> Triple:
        if self.isocentre_cm is not None:
            x, y, z = map(float, self.isocentre_cm)
            for cm in (x, y, z):
                require_range("the isocentre", 10 * cm, -10 * MAX_COORDINATE_CM, 10 * MAX_COORDINATE_CM, "mm")
            return x, y, z
        planned = (
            next(filter(None, (beam.isocentre_cm for beam in setup.plan.beams)), None) if setup.plan else None
        )
        x, y, z = planned or np.mean(setup.anatomy().patient.body_bounds_cm, axis=0).tolist()
        place = "the plan's first isocentre" if planned else "the middle of the body"
        at_mm = ":".join(f"{10 * cm:z.1f}" for cm in (x, y, z))
        warn(f"The field aims at {place}, {at_mm} mm. Set it with `isocentre_cm`.")
        return x, y, z


def _below_top(on_phantom: BeamGeometry, patient: Patient) -> BeamGeometry:
    """The centre of the top of any voxels stands for a water phantom's origin."""
    low_cm, high_cm = patient.body_bounds_cm
    top_cm = np.array([(low_cm[0] + high_cm[0]) / 2, low_cm[1], (low_cm[2] + high_cm[2]) / 2])
    x, y, z = (top_cm + on_phantom.isocentre_cm).tolist()
    if np.abs(top_cm).max() > 1e-6:
        warn(
            f"The SSD is taken to the centre of the body's top, so the isocentre is at {x:z.4g}, {y:z.4g}, "
            f"{z:z.4g} cm. OpenField(field, isocentre_cm=...) sets another."
        )
    return replace(on_phantom, isocentre_cm=(x, y, z))
