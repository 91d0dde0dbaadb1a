"""Which leaves a beam has, and what passes them and the jaws while they move."""

import math
from dataclasses import dataclass

import numpy as np

from tps_cli.core.jit import inline, kernel
from tps_cli.core.machine import LEAF_MODELS, LeafModel, LeafSettings, Machine
from tps_cli.core.notices import warn
from tps_cli.core.plan import Beam, ControlPoints, LeafBanks
from tps_cli.core.plane import Plane

FAR_CM = 1000.0  # where a jaw that is not there stands
_STEP_PIXELS = 0.25  # the most that an edge moves in one step of the time integral
_SHUT_GAP_CM = 0.11  # moving leaves cannot touch, so a narrower gap is no part of the field
_DOSIMETRY = ("transmission", "leaf_end_offset_cm", "tongue_and_groove_cm")
# A ray x deep in a round tip crosses a chord that grows as √x, so the tip passes exp(-u) with x ∝ u². That
# is a mixture of square ends. These are the shares and mean depths of u to 1, 2.2 and 4.2 (the whole leaf),
# over the mean depth of all.
_TIP_SHARES, _TIP_DEPTHS = np.array([0.642, 0.261, 0.097]), np.array([0.156, 1.41, 5.483])
_TIP_PIXEL_CM = 0.6  # in wider pixels a tip's shape is lost


def recognise(leaves: tuple[LeafBanks, ...]) -> LeafModel:
    """The model with these leaf widths, or the generic one."""
    widths = sorted(tuple(np.diff(banks.boundaries_cm).round(2).tolist()) for banks in leaves)
    return next((m for m in LEAF_MODELS.values() if list(m.widths_cm) == widths), LEAF_MODELS["generic"])


def leaf_model(beam: Beam, machine: Machine) -> LeafModel:
    """The beam's leaves: the machine's values, and for the rest the model's defaults."""
    model = recognise(beam.points.leaves)
    if not beam.points.leaves:
        return model
    pairs = " + ".join(str(len(banks.boundaries_cm) - 1) for banks in beam.points.leaves)
    name = f"{model.name} leaves" if model.widths_cm else f"unknown leaves ({pairs} pairs)"
    settings = machine.leaf_settings(beam.energy)
    if machine.leaf_model and LEAF_MODELS[machine.leaf_model] != model:
        warn(
            f"The plan has {name}, but machine.toml describes {machine.leaf_model}: its values are not used."
        )
        settings = LeafSettings()
    if assumed := [
        settings.text(key, getattr(model, key)) for key in _DOSIMETRY if key not in settings.given
    ]:
        kind = "default" if model.widths_cm else "generic"
        warn(f"The {name} take {kind} values: {', '.join(assumed)}. Set your own in machine.toml.")
    return settings.applied_to(model)


@dataclass(frozen=True, eq=False)
class Spans:
    """Parts of a beam's delivery, each within one interval between control points."""

    intervals: np.ndarray  # the control point before each
    starts: np.ndarray  # from 0 to 1 within the interval
    stops: np.ndarray
    mu: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Spans":
        return Spans(self.intervals[chosen], self.starts[chosen], self.stops[chosen], self.mu[chosen])

    def sample(self, values: np.ndarray, share: float = 0.5) -> np.ndarray:
        """Values [control point, ...] as they stand `share` of the way through each span."""
        times = (self.starts + share * (self.stops - self.starts)).reshape(-1, *[1] * (values.ndim - 1))
        return values[self.intervals] + times * (values[self.intervals + 1] - values[self.intervals])


@dataclass(eq=False)
class Collimation:
    """A beam's jaws and leaves, cut into strips along the leaves' travel.

    In here u runs along the travel and v across it. Within a strip, each layer of leaves leaves one
    interval of u open: that of one pair, or where tongue meets groove that which two pairs share.
    """

    points: ControlPoints
    model: LeafModel

    def __post_init__(self) -> None:
        points, model = self.points, self.model
        self._transposed = any(banks.travel == "y" for banks in points.leaves)
        absent = np.tile([-FAR_CM, FAR_CM], (len(points), 1))
        self.jaws_cm = np.hstack([absent if j is None else j for j in (points.x_jaws_cm, points.y_jaws_cm)])
        shut = np.tile([[FAR_CM], [-FAR_CM]], (len(points), 1, 1))  # pair 0: beyond the outermost leaves
        self._leaves_cm = np.concatenate([shut, *(banks.positions_cm for banks in points.leaves)], axis=2)
        self._strips = _strips(points.leaves, model.tongue_and_groove_cm)
        self._nominal_strips = _strips(points.leaves, 0.0)

    def fluence(
        self, spans: Spans, plane: Plane, jaw_transmission: float, jaw_offsets_cm: tuple[float, float]
    ) -> np.ndarray:
        """[y, x]: each pixel's mean of MU times transmission."""
        order = slice(None, None, -1 if self._transposed else 1)
        pixel, counts = np.array(plane.pixel_cm)[order], np.array(plane.counts)[order]
        corner = np.array(plane.origin_cm)[order] - pixel / 2
        jaws_cm = self._turned(self.jaws_cm + np.repeat(jaw_offsets_cm, 2) * [-1, 1, -1, 1])
        jaws = (jaws_cm - corner.repeat(2)) / pixel.repeat(2)
        edges_cm, pairs = self._strips
        corners = np.zeros((counts[1] + 2, counts[0] + 2))
        jaws, leaves_cm = (np.stack([spans.sample(v, t) for t in (0, 1)], 1) for v in (jaws, self._leaves_cm))
        for share, offset_cm in self._square_ends(pixel[0]):
            _add_delivery(
                corners,
                jaws,
                (leaves_cm + np.array([[-offset_cm], [offset_cm]]) - corner[0]) / pixel[0],
                share * spans.mu,
                (edges_cm - corner[1]) / pixel[1],
                pairs,
                float(jaw_transmission),
                float(self.model.transmission),
            )
        values = _summed(corners, 1e-11 * spans.mu.sum())
        return np.ascontiguousarray(values.T) if self._transposed else values

    def _square_ends(self, pixel_cm: float) -> list[tuple[float, float]]:
        """The shares and offsets of square leaf ends that together pass what the rounded one does."""
        offset_cm, rounded_cm = self.model.leaf_end_offset_cm, self.model.rounded_end_cm
        if not (self.points.leaves and rounded_cm and pixel_cm < _TIP_PIXEL_CM):
            return [(1.0, offset_cm)]
        return list(zip(_TIP_SHARES, offset_cm + rounded_cm * (_TIP_DEPTHS - 1), strict=True))

    def openings_cm(self, spans: Spans, share: float = 0.5, *, slits: bool = False) -> np.ndarray:
        """[span, (x1, x2, y1, y2)]: the box round what jaws and leaves leave open, or NaN if nothing.

        The gaps of pairs that are all but shut count only with `slits`, or where nothing else is open.
        """
        jaws, leaves = self._turned(spans.sample(self.jaws_cm, share)), spans.sample(self._leaves_cm, share)
        edges, pairs = self._nominal_strips
        sides = [
            np.maximum(leaves[:, 0, pairs[:, :, 0]].max(axis=2, initial=-FAR_CM), jaws[:, [0]]),
            np.minimum(leaves[:, 1, pairs[:, :, 0]].min(axis=2, initial=FAR_CM), jaws[:, [1]]),
            np.maximum(edges[:-1], jaws[:, [2]]),
            np.minimum(edges[1:], jaws[:, [3]]),
        ]
        gaps = np.where(sides[3] - sides[2] > 1e-6, sides[1] - sides[0], -1.0)
        wide = (gaps > _SHUT_GAP_CM).any(axis=1, keepdims=True) & (not slits)
        is_open = gaps > np.where(wide, _SHUT_GAP_CM, -1e-6 if slits else 1e-6)
        extremes = (np.fmin, np.fmax) * 2
        box = [
            f.reduce(np.where(is_open, side, np.nan), axis=1) for f, side in zip(extremes, sides, strict=True)
        ]
        return self._turned(np.column_stack(box))

    def _turned(self, boxes: np.ndarray) -> np.ndarray:
        """Boxes from x and y to u and v, or back."""
        return np.roll(boxes, 2, axis=1) if self._transposed else boxes


def _strips(leaves: tuple[LeafBanks, ...], reach_cm: float) -> tuple[np.ndarray, np.ndarray]:
    """The strips' edges, and [strip, layer, 2]: the pairs that bound each, counted from 1 over all layers."""
    sides = [banks.boundaries_cm + shift for banks in leaves for shift in (-reach_cm, reach_cm)]
    edges = np.unique(np.concatenate([[-FAR_CM, FAR_CM], *sides]).round(9))
    reached = (edges[:-1] + edges[1:])[:, None] / 2 + [-reach_cm, reach_cm]
    pairs, before = np.zeros((len(reached), len(leaves), 2), np.int64), 0
    for layer, banks in enumerate(leaves):
        pair, count = np.searchsorted(banks.boundaries_cm, reached), len(banks.boundaries_cm) - 1
        pairs[:, layer] = np.where((pair >= 1) & (pair <= count), before + pair, 0)
        before += count
    return edges, pairs


@inline
def _add_corner(corners: np.ndarray, u: float, v: float, weight: float) -> None:
    column, row = int(u), int(v)
    right, upper = (u - column) * weight, v - row
    corners[row, column] += (weight - right) * (1 - upper)
    corners[row, column + 1] += right * (1 - upper)
    corners[row + 1, column] += (weight - right) * upper
    corners[row + 1, column + 1] += right * upper


@inline
def _add_rectangle(corners: np.ndarray, u1: float, u2: float, v1: float, v2: float, weight: float) -> None:
    """Mark the corners so that running sums along both axes give `weight` times each pixel's cover."""
    u1, u2 = max(u1, 0.0), min(u2, corners.shape[1] - 2.0)
    if u1 < u2 and v1 < v2 and weight > 0:
        _add_corner(corners, u1, v1, weight)
        _add_corner(corners, u2, v1, -weight)
        _add_corner(corners, u1, v2, -weight)
        _add_corner(corners, u2, v2, weight)


@inline
def _at(ends: np.ndarray, index: int, time: float) -> float:
    return ends[0, index] + time * (ends[1, index] - ends[0, index])


@inline
def _travel(ends: np.ndarray, index: int, low: float, high: float) -> float:
    """How far an edge moves, if it ever comes between `low` and `high`."""
    start, stop = ends[0, index], ends[1, index]
    return abs(stop - start) if max(start, stop) > low and min(start, stop) < high else 0.0


@kernel
def _add_delivery(
    corners: np.ndarray,
    jaws: np.ndarray,  # [span, (start, stop), (u1, u2, v1, v2)]; every position is in pixels
    leaves: np.ndarray,  # [span, (start, stop), side, pair]
    mu: np.ndarray,
    edges: np.ndarray,
    pairs: np.ndarray,
    jaw_transmission: float,
    leaf_transmission: float,
) -> None:
    """Each device passes T + (1 - T) * open. Multiplied out, each term is the overlap of some openings."""
    layers, width, height = pairs.shape[1], corners.shape[1] - 2.0, corners.shape[0] - 2.0
    for span in range(len(mu)):
        jaw, lows, highs = jaws[span], leaves[span, :, 0], leaves[span, :, 1]
        for strip in range(len(pairs)):
            v1, v2 = max(edges[strip], 0.0), min(edges[strip + 1], height)
            if v1 >= v2:
                continue
            travel = max(_travel(jaw, 0, 0.0, width), _travel(jaw, 1, 0.0, width))
            travel = max(travel, _travel(jaw, 2, v1, v2), _travel(jaw, 3, v1, v2))
            for pair in pairs[strip].flat:
                travel = max(travel, _travel(lows, pair, 0.0, width), _travel(highs, pair, 0.0, width))
            steps = max(math.ceil(travel / _STEP_PIXELS), 1)
            for step in range(steps):
                time = (step + 0.5) / steps
                jaw_v1, jaw_v2 = max(v1, _at(jaw, 2, time)), min(v2, _at(jaw, 3, time))
                for term in range(1 << layers):
                    u1, u2, weight = 0.0, width, mu[span] / steps
                    for layer in range(layers):
                        if term >> layer & 1:
                            one, other = pairs[strip, layer, 0], pairs[strip, layer, 1]
                            u1 = max(u1, _at(lows, one, time), _at(lows, other, time))
                            u2 = min(u2, _at(highs, one, time), _at(highs, other, time))
                            weight *= 1 - leaf_transmission
                        else:
                            weight *= leaf_transmission
                    _add_rectangle(corners, u1, u2, v1, v2, weight * jaw_transmission)
                    u1, u2 = max(u1, _at(jaw, 0, time)), min(u2, _at(jaw, 1, time))
                    _add_rectangle(corners, u1, u2, jaw_v1, jaw_v2, weight * (1 - jaw_transmission))


@kernel
def _summed(corners: np.ndarray, rounding: float) -> np.ndarray:
    """The running sums, with 0 for what is no more than their rounding error."""
    values = np.empty((corners.shape[0] - 2, corners.shape[1] - 2), np.float32)
    above = np.zeros(values.shape[1])
    for row in range(values.shape[0]):
        running = 0.0
        for column in range(values.shape[1]):
            running += corners[row, column]
            above[column] += running
            values[row, column] = above[column] if above[column] > rounding else 0.0
    return values
