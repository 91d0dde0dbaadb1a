"""A plan's beam as the fluences that leave the head, one for each direction."""

import math
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.machine import Machine
from tps_cli.core.plan import Beam
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Settings
from tps_cli.fluence.apertures import apertures_fluence
from tps_cli.fluence.maps import Fluence
from tps_cli.fluence.modifiers.mounting import mounted
from tps_cli.fluence.segments import Segment, segments
from tps_cli.physics.model import BeamModel

_FINEST_STEP_DEG, _COARSEST_STEP_DEG = 1.0, 2.5


@dataclass(frozen=True, eq=False)
class PlannedDirection:
    """All that a beam delivers from one direction."""

    segments: tuple[Segment, ...]
    model: BeamModel = field(repr=False)
    algorithm: str

    @property
    def geometry(self) -> BeamGeometry:
        return self.segments[0].geometry

    @property
    def mu(self) -> float:
        return sum(segment.mu for segment in self.segments)

    def fluence(self) -> Fluence:
        return apertures_fluence(self.segments, self.model, self.algorithm)


def beam_directions(
    beam: Beam,
    machine: Machine,
    model: BeamModel,
    settings: Settings,
    *,
    mu: float | None = None,
    step_deg: float | None = None,
) -> list[PlannedDirection]:
    """One direction for a beam at fixed angles, and one every `step_deg` along an arc.

    `mu` is by default that of all fractions, and the step that of `arc_step_deg`.
    """
    step_deg = min(arc_step_deg(beam), settings.rotation_increment_deg) if step_deg is None else step_deg
    parts = _segments(beam, machine, model, step_deg, mu)
    by_geometry = groupby(parts, lambda segment: segment.geometry)
    return [PlannedDirection(tuple(group), model, settings.algorithm) for _, group in by_geometry]


def beam_fluence(
    beam: Beam, machine: Machine, model: BeamModel, algorithm: str, mu: float | None = None
) -> Fluence:
    """The whole beam's fluence in the collimator's frame, whatever its angles. `mu` is as above."""
    return apertures_fluence(_segments(beam, machine, model, arc_step_deg(beam), mu), model, algorithm)


def arc_step_deg(beam: Beam) -> float:
    """The control points' own interval, divided where they are too far apart for an accurate dose."""
    turns = np.abs(np.diff(beam.points.angles_deg, axis=0)).max(axis=1, initial=0)
    turns = turns[(np.diff(beam.points.weights) > 0) & (turns > 0)]
    interval = max(float(turns.mean()), _FINEST_STEP_DEG) if turns.size else _COARSEST_STEP_DEG
    return interval / math.ceil(interval / _COARSEST_STEP_DEG)


def _segments(
    beam: Beam, machine: Machine, model: BeamModel, step_deg: float, mu: float | None
) -> list[Segment]:
    parts = segments(beam, replace(machine, fitted_leaves=model.leaves), step_deg, mu)
    if parts:  # the field as a whole: the gaps between moving leaves are no measured fields
        model.warn_if_extrapolating(Jaws.around([segment.jaws for segment in parts]).size_cm)
    modifiers = {}
    for accessories in dict.fromkeys(segment.accessories for segment in parts):
        jaws = Jaws.around([segment.jaws for segment in parts if segment.accessories == accessories])
        try:
            modifiers[accessories] = mounted(accessories, jaws, machine, model)
        except InputError as error:
            raise InputError(f"in {beam}, {error.cause}", error.remedy, file=beam.path) from None
    return [replace(s, modifiers=(*s.modifiers, *modifiers[s.accessories])) for s in parts]
