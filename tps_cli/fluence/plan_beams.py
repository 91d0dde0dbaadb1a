"""A plan's beam as the fluences that leave the head, one for each direction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.machine import Machine
from tps_cli.core.plan import Beam
from tps_cli.core.plane import FluenceMap, Jaws
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.fluence.delivery import Segment, segments
from tps_cli.fluence.head import SMOOTH_PLANE, aperture_plane, head_fluence, head_output
from tps_cli.fluence.maps import Fluence
from tps_cli.physics.model import BeamModel

_FINEST_STEP_DEG, _COARSEST_STEP_DEG = 1.0, 2.5


@dataclass(frozen=True, eq=False)
class Direction:
    """All that a beam delivers from one direction. No fluence is computed until it is asked for."""

    segments: tuple[Segment, ...]
    model: BeamModel = field(repr=False)
    algorithm: Algorithm

    @property
    def geometry(self) -> BeamGeometry:
        return self.segments[0].geometry

    @property
    def mu(self) -> float:
        return sum(segment.mu for segment in self.segments)

    def fluence(self) -> Fluence:
        return _summed_fluence(self.segments, self.model, self.algorithm)


def beam_directions(
    beam: Beam,
    machine: Machine,
    model: BeamModel,
    settings: Settings,
    *,
    mu: float | None = None,
    step_deg: float | None = None,
) -> list[Direction]:
    """One direction for a beam at fixed angles, and one every `step_deg` along an arc.

    `mu` is by default that of all fractions, and the step that of `arc_step_deg`.
    """
    step_deg = min(arc_step_deg(beam), settings.rotation_increment_deg) if step_deg is None else step_deg
    parts = _segments(beam, machine, model, step_deg, mu)
    by_geometry = groupby(parts, lambda segment: segment.geometry)
    return [Direction(tuple(group), model, settings.algorithm) for _, group in by_geometry]


def beam_fluence(
    beam: Beam, machine: Machine, model: BeamModel, algorithm: Algorithm, mu: float | None = None
) -> Fluence:
    """The whole beam's fluence in the collimator's frame, whatever its angles. `mu` is as above."""
    return _summed_fluence(_segments(beam, machine, model, arc_step_deg(beam), mu), model, algorithm)


def arc_step_deg(beam: Beam) -> float:
    """The control points' own interval, divided where they are too far apart for an accurate dose."""
    turns = np.abs(np.diff(beam.points.angles_deg, axis=0)).max(axis=1, initial=0)
    turns = turns[(np.diff(beam.points.weights) > 0) & (turns > 0)]
    interval = max(float(turns.mean()), _FINEST_STEP_DEG) if turns.size else _COARSEST_STEP_DEG
    return interval / math.ceil(interval / _COARSEST_STEP_DEG)


def _segments(
    beam: Beam, machine: Machine, model: BeamModel, step_deg: float, mu: float | None
) -> list[Segment]:
    parts = segments(beam, machine, step_deg, mu)
    if parts:  # the field as a whole: the gaps between moving leaves are no measured fields
        model.warn_if_extrapolating(_envelope([segment.jaws for segment in parts]).size_cm)
    return parts


def _summed_fluence(parts: Sequence[Segment], model: BeamModel, algorithm: Algorithm) -> Fluence:
    plane = aperture_plane(_envelope([segment.reach for segment in parts]))
    opening, jawless = np.zeros(plane.shape, np.float32), np.zeros(SMOOTH_PLANE.shape, np.float32)
    listed_cm = model.corrections(algorithm).sc_sides_cm
    for segment in parts:
        # Below the smallest listed field, only the head scatter that the aperture itself cuts off is lost.
        x_cm, y_cm = np.maximum(segment.jaws.size_cm, listed_cm[0] if listed_cm.size > 1 else 0).tolist()
        output = head_output((x_cm, y_cm), model, algorithm)
        opening += output * segment.fluence(plane, 0.0, model.head.edge_offset_cm((x_cm, y_cm))).values
        if model.head.jaw_transmission:
            jawless += output * segment.fluence(SMOOTH_PLANE, 1.0).values
    return head_fluence(FluenceMap(plane, opening), jawless, model)


def _envelope(boxes: Sequence[Jaws]) -> Jaws:
    x1, x2, y1, y2 = zip(*(vars(box).values() for box in boxes), strict=True) if boxes else [(0.0,)] * 4
    return Jaws(min(x1), max(x2), min(y1), max(y2))
