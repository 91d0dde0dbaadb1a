"""A plan's beam as segments: the parts of its delivery that an engine computes from one direction."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from tps_cli.core.accessories import Accessories
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.machine import LeafModel, Machine
from tps_cli.core.notices import warn
from tps_cli.core.plan import Beam, ControlPoints
from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.fluence.leaves import FAR_CM, Collimation, Spans, leaf_model
from tps_cli.fluence.modifiers import Modifier
from tps_cli.fluence.modifiers.blocks import block_modifiers
from tps_cli.physics.measurements import FieldSize, equivalent_square_cm

MAX_SEGMENTS = 100_000
MAX_PIXELS = 50_000_000
_HALF_FIELD_CM = 20.0  # how far leaves leak in a head with no jaws
_SIZE_RATIO = 1.4  # fields within it share a segment: their Sc differs by about 1%
_SMALLEST_FIELD_CM = 2.0
_JAW_STEP_CM = 1.0
_SAME_ANGLE_DEG = 0.01


@dataclass(frozen=True, eq=False)
class Segment:
    """The `Aperture` of a plan."""

    geometry: BeamGeometry  # at the MU-weighted mean angles
    mu: float
    jaws: Jaws  # their MU-weighted mean; where the head has none, the extent of the open leaves
    opening: Jaws  # the box round all that jaws and leaves ever leave open, before their offsets
    reach: Jaws
    _spans: Spans = field(repr=False)
    _collimation: Collimation = field(repr=False)
    modifiers: tuple[Modifier, ...]  # its blocks; `plan_beams` adds those of its accessories
    accessories: Accessories

    @property
    def field_cm(self) -> FieldSize:
        return self.jaws.size_cm

    @cached_property
    def open_side_cm(self) -> float:
        """The MU-weighted mean, while anything is open."""
        boxes_cm = self._collimation.openings_cm(self._spans)
        sides_cm = (boxes_cm[:, 1::2] - boxes_cm[:, ::2]).max(axis=1)
        known = ~np.isnan(sides_cm)
        return (
            float(np.average(sides_cm[known], 0, self._spans.mu[known]))
            if known.any()
            else max(self.field_cm)
        )

    def fluence(
        self, plane: Plane, jaw_transmission: float = 0.0, jaw_offsets_cm: tuple[float, float] = (0.0, 0.0)
    ) -> FluenceMap:
        if math.prod(plane.counts) > MAX_PIXELS:
            raise InputError(f"a fluence map may have {MAX_PIXELS:,} pixels at most", "Use larger pixels.")
        values = self._collimation.fluence(self._spans, plane, jaw_transmission, jaw_offsets_cm)
        return FluenceMap(plane, values)


def segments(beam: Beam, machine: Machine, max_step_deg: float, mu: float | None = None) -> list[Segment]:
    """Cut a beam so that no segment turns by over `max_step_deg`. No fluence is computed until asked for.

    The segments' MU add up to `mu`, by default that of all fractions. A beam at fixed angles gives one
    segment, or several with equal geometry where its field size varies much.
    """
    beam.require_supported()
    require_range("the angular step", max_step_deg, 0.1, 360, "degrees")
    if beam.isocentre_cm is None:
        raise InputError(f"{beam} has no isocentre", "Compute it on a phantom.", file=beam.path)
    if beam.sad_cm and abs(beam.sad_cm - machine.sad_cm) > 0.1:
        raise InputError(
            f"{beam} has an SAD of {beam.sad_cm:g} cm, but the machine has {machine.sad_cm:g} cm",
            "Choose the right machine, or correct sad_cm in its machine.toml.",
            file=beam.path,
        )
    if beam.position is None:
        warn("The plan gives no patient position; head first and supine is taken.")
    points, model = beam.points, leaf_model(beam, machine)
    _warn_of_uncovered_field(points)
    collimation, modifiers = Collimation(points, model), block_modifiers(beam, machine)
    mu = beam.total_mu if mu is None else mu
    if mu <= 0:
        return []

    spans, sectors = _cut(beam, collimation.jaws_cm, mu, max_step_deg)
    reaches = np.stack([spans.sample(collimation.jaws_cm, share) for share in (0, 1)])
    farthest = max([_HALF_FIELD_CM, *(np.abs(banks.positions_cm).max() for banks in points.leaves)])
    reaches = np.where(np.abs(reaches) < FAR_CM, reaches, np.sign(reaches) * farthest)
    openings = np.stack([collimation.openings_cm(spans, share, slits=True) for share in (0, 0.5, 1)])
    fields = _field_edges_cm(points, model, collimation, spans)
    angles = spans.sample(points.angles_deg)

    result = []
    for sector in np.split(np.arange(len(sectors)), np.flatnonzero(np.diff(sectors)) + 1):
        gantry, collimator, couch = (np.average(angles[sector], 0, spans.mu[sector]).round(9) % 360).tolist()
        geometry = beam.geometry(gantry, collimator, couch, machine.sad_cm)
        turns = np.ptp([spans[sector].sample(points.angles_deg, share) for share in (0, 1)], axis=(0, 1))
        parts = [sector] if turns.max() > _SAME_ANGLE_DEG else _by_field_size(sector, fields[sector])
        for accessories, part in _by_accessories(beam, spans, parts):
            reach = _envelope(reaches[:, part])
            known = part[~np.isnan(fields[part, 0])]  # the spans in which something is open
            jaws = Jaws(*np.average(fields[known], 0, spans.mu[known]).tolist()) if known.size else reach
            opening = reach if np.isnan(openings[:, part]).all() else _envelope(openings[:, part])
            total = float(spans.mu[part].sum())
            result.append(
                Segment(
                    geometry, total, jaws, opening, reach, spans[part], collimation, modifiers, accessories
                )
            )
    return result


def _cut(beam: Beam, jaws_cm: np.ndarray, mu: float, max_step_deg: float) -> tuple[Spans, np.ndarray]:
    """The spans in which the beam is on, and the ascending number of the sector that each lies in."""
    points = beam.points
    shares, turns = np.diff(points.weights), np.abs(np.diff(points.angles_deg, axis=0)).max(axis=1)
    if turns[shares > 0].sum() / max_step_deg > MAX_SEGMENTS:
        raise InputError(f"{beam} would have over {MAX_SEGMENTS:,} segments", "Use a larger angular step.")
    jaw_steps = np.ceil(np.abs(np.diff(jaws_cm, axis=0)).max(axis=1) / _JAW_STEP_CM).astype(int)
    runs = np.cumsum((shares == 0) & (turns > _SAME_ANGLE_DEG))  # a turn with the beam off starts a new one
    rows, first_sector = [], 0
    for run in np.unique(runs[shares > 0]):
        intervals = np.flatnonzero((runs == run) & (shares > 0))
        count = max(math.ceil(turns[intervals].sum() / max_step_deg - 1e-9), 1)
        # How far the run has turned at each control point, in sectors.
        turned = np.r_[0, np.cumsum(turns[intervals])] * count / max(turns[intervals].sum(), 1e-12)
        for interval, start, stop in zip(intervals, turned[:-1], turned[1:], strict=True):
            borders = np.arange(math.floor(start + 1e-9) + 1, math.ceil(stop - 1e-9))
            steps = max(jaw_steps[interval], 1)
            times = sorted({*(np.arange(steps + 1) / steps), *((borders - start) / (stop - start or 1))})
            for low, high in pairwise(times):
                sector = min(int(start + (stop - start) * (low + high) / 2), count - 1)
                rows.append(
                    (interval, low, high, mu * shares[interval] * (high - low), first_sector + sector)
                )
        first_sector += count
    intervals, starts, stops, span_mu, sectors = map(np.array, zip(*rows, strict=True))
    return Spans(intervals, starts, stops, span_mu), sectors


def _field_edges_cm(
    points: ControlPoints, model: LeafModel, collimation: Collimation, spans: Spans
) -> np.ndarray:
    """[span, (x1, x2, y1, y2)] of the jaws, or of the open leaves in their stead (NaN if shut)."""
    real = [points.x_jaws_cm is not None and model.x_jaws, points.y_jaws_cm is not None and model.y_jaws]
    edges = np.where(np.repeat(real, 2), spans.sample(collimation.jaws_cm), collimation.openings_cm(spans))
    edges[:, 1::2] = np.maximum(edges[:, 1::2], edges[:, ::2])  # shut jaws, crossed by rounding
    return np.where(np.isnan(edges).any(axis=1, keepdims=True), np.nan, edges)


def _by_accessories(
    beam: Beam, spans: Spans, parts: list[np.ndarray]
) -> Iterator[tuple[Accessories, np.ndarray]]:
    """Cut each part where a motorised wedge moves in or out."""
    for part in parts:
        in_place = [beam.accessories.in_place(interval) for interval in spans.intervals[part].tolist()]
        for accessories in dict.fromkeys(in_place):
            yield accessories, part[[each == accessories for each in in_place]]


def _by_field_size(indices: np.ndarray, edges_cm: np.ndarray) -> list[np.ndarray]:
    x, y = np.fmax(edges_cm[:, 1::2] - edges_cm[:, ::2], _SMALLEST_FIELD_CM).T
    squares = equivalent_square_cm((x, y))
    classes = (np.log(squares.max() / squares) / np.log(_SIZE_RATIO)).astype(int)
    return [indices[classes == size] for size in np.unique(classes)]


def _envelope(boxes_cm: np.ndarray) -> Jaws:
    (x1, _, y1, _), (_, x2, _, y2) = (f(boxes_cm, axis=(0, 1)).tolist() for f in (np.nanmin, np.nanmax))
    return Jaws(x1, max(x1, x2), y1, max(y1, y2))


def _warn_of_uncovered_field(points: ControlPoints) -> None:
    for banks in points.leaves:
        across = points.y_jaws_cm if banks.travel == "x" else points.x_jaws_cm
        low, high = banks.boundaries_cm[[0, -1]]
        if across is not None and (across.min() < low - 0.1 or across.max() > high + 0.1):
            warn("The jaws open beyond the outermost leaves; that part of the field is taken as shielded.")
