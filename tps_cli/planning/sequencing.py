"""From fluence maps to leaves. Every technique starts from the same sweep of both banks across the field.

The leading tip waits where the fluence falls and the trailing one where it rises, which takes the fewest MU
(Spirou and Chui, Med. Phys. 21, 1031, 1994; for arcs, Craft and others, Med. Phys. 39, 686, 2012).
"""

import math
from dataclasses import astuple, dataclass, replace
from itertools import pairwise

import numpy as np

from tps_cli.beamlets.job import BeamletBeam
from tps_cli.core.plane import Jaws, covered_share
from tps_cli.planning.collimator import Collimator
from tps_cli.planning.influence import Influence
from tps_cli.planning.tracks import Track

ARC_DEG = np.linspace(181, 539, 91).round(
    1
)  # an arc's control points, clockwise and short of the stop at 180
SPANS_PER_DIRECTION = 2  # of an arc, which share their beamlets
_WINDOW_SPANS = 30
_SWEEP_TRAVEL = 2.0  # how many widths of the field a leaf could cross in the time of one sweep of an arc
_NEGLIGIBLE = 0.03  # of a map's highest fluence
MU_SLACK = 1.05  # a finished plan's MU may be scaled by this, either way, within the limits


@dataclass(frozen=True, eq=False)
class Sweep:
    """One map, as the MU [pair, cell] that must pass before each tip may leave each cell."""

    edges_cm: np.ndarray
    trailing_mu: np.ndarray
    leading_mu: np.ndarray
    spans: np.ndarray  # [pair, (first cell, stop)] with fluence

    @classmethod
    def of(cls, fluence_mu: np.ndarray, edges_cm: np.ndarray) -> "Sweep":
        lit = fluence_mu > _NEGLIGIBLE * fluence_mu.max()
        fluence_mu = fluence_mu * lit
        trailing_mu = np.diff(fluence_mu, prepend=0).clip(0).cumsum(axis=1)
        spans = np.column_stack([lit.argmax(axis=1), lit.shape[1] - lit[:, ::-1].argmax(axis=1)])
        return cls(edges_cm, trailing_mu, trailing_mu - fluence_mu, spans * lit.any(axis=1)[:, None])

    @property
    def widths_cm(self) -> np.ndarray:
        return np.diff(self.edges_cm[self.spans])[:, 0]

    def total_mu(self, mu_per_cm: float) -> float:
        """With leaves that take so many MU to move."""
        return float((self.trailing_mu[:, -1] + mu_per_cm * self.widths_cm).max())

    def tips_cm(self, shares: np.ndarray, mu_per_cm: float) -> np.ndarray:
        """[time, (trailing, leading), pair] at shares of the MU; NaN for a pair with no fluence.

        Each pair sweeps in the middle of the time, which keeps neighbours together.
        """
        tips_cm, total_mu = np.full((shares.size, 2, len(self.spans)), np.nan), self.total_mu(mu_per_cm)
        for pair in np.flatnonzero(self.widths_cm):
            first, stop = self.spans[pair]
            places_cm = self.edges_cm[first : stop + 1].repeat(2)
            moving_mu = mu_per_cm * (places_cm - places_cm[0])
            own_mu = self.trailing_mu[pair, -1]
            times_mu = total_mu * shares - (total_mu - own_mu - moving_mu[-1]) / 2
            for bank, waits_mu in enumerate((self.trailing_mu, self.leading_mu)):
                passing_mu = np.r_[0, waits_mu[pair, first:stop].repeat(2), own_mu] + moving_mu
                tips_cm[:, bank, pair] = np.interp(times_mu, passing_mu, places_cm)
        return tips_cm


class Sequencer:
    """Takes maps [y, x] in MU of one fraction, on the cells of `influence`."""

    def __init__(self, influence: Influence, collimator: Collimator) -> None:
        self._influence, self._collimator, self._limits = influence, collimator, collimator.limits
        edges_cm = influence.edges_cm
        pairs, boundaries_cm = collimator.pairs_within(edges_cm[-1]), collimator.boundaries_cm[:, None]
        centres_cm = edges_cm[1:] - influence.beamlet_cm / 2
        covered = covered_share(centres_cm, influence.beamlet_cm, boundaries_cm[:-1], boundaries_cm[1:])[
            pairs
        ]
        self._to_pairs = covered / covered.sum(axis=1, keepdims=True)

    def segments(self, direction: int, fluence_mu: np.ndarray, count: int) -> Track:
        """Step-and-shoot: the sweep, stopped at even steps of its MU."""
        sweep, least_mu = self._sweep(fluence_mu), MU_SLACK * self._limits.least_segment_mu
        count = int(np.clip(sweep.total_mu(0) // least_mu, 1, count))
        tips_cm = sweep.tips_cm((np.arange(count) + 0.5) / count, 0)
        return self._placed(
            self._field(direction, tips_cm, np.full(count, sweep.total_mu(0) / count), least_mu)
        )

    def window(self, direction: int, fluence_mu: np.ndarray) -> Track:
        """A sliding window at the full dose rate."""
        sweep, limits = self._sweep(fluence_mu), self._limits
        mu_per_cm = MU_SLACK * limits.dose_rate_mu_min / 60 / limits.leaf_speed_cm_s
        span_mu = max(sweep.total_mu(mu_per_cm), limits.least_segment_mu) / _WINDOW_SPANS
        tips_cm = sweep.tips_cm(np.linspace(0, 1, _WINDOW_SPANS + 1), mu_per_cm)
        track = self._field(direction, tips_cm, np.full(_WINDOW_SPANS, span_mu), span_mu / 10)
        return self._placed(replace(track, step_cm=0.0, cm_per_mu=1 / mu_per_cm))

    def sectors(self, arc: int) -> list[range]:
        """The spans in which the leaves of an arc sweep once. Each arc has its own, to see other angles."""
        width_cm = max(
            np.ptp(np.reshape(part.beam.bounds_cm, (2, 2)), axis=1).max() for part in self._influence.parts
        )
        spans = len(ARC_DEG) - 1
        count = np.clip(round(spans * self._arc_step_cm / (_SWEEP_TRAVEL * width_cm)), 4, 15) + arc % 3
        return [range(*ends) for ends in pairwise(np.linspace(0, spans, count + 1).round().astype(int))]

    def arc(self, arc: int, fluences_mu: list[np.ndarray]) -> Track:
        """With one map for each of its sectors. Every second arc runs back, with the collimator turned."""
        turned, step_cm = bool(arc % 2), self._arc_step_cm
        tips_cm, mu = np.full((len(ARC_DEG), 2, len(self._to_pairs)), np.nan), np.zeros(len(ARC_DEG) - 1)
        for number, (spans, fluence_mu) in enumerate(zip(self.sectors(arc), fluences_mu, strict=True)):
            sweep = self._sweep(fluence_mu, turned)
            moving_share = min(sweep.widths_cm.max() / (step_cm * len(spans)), 0.7)
            mu_per_cm = sweep.total_mu(0) / (1 - moving_share) / (step_cm * len(spans))
            shares = np.linspace(0, 1, len(spans) + 1)[:: -1 if number % 2 else 1]
            tips_cm[spans.start : spans.stop + 1] = sweep.tips_cm(shares, mu_per_cm)
            mu[spans] = sweep.total_mu(mu_per_cm) / len(spans)

        beams, limits = [part.beam for part in self._influence.parts], self._limits
        geometry, turns_deg = beams[0].geometry, np.diff(ARC_DEG)
        fixed_deg = np.tile([geometry.collimator_deg + 90 * turned, geometry.couch_deg], (len(ARC_DEG), 1))
        mu_range = (
            limits.least_mu_per_deg * turns_deg.max() * MU_SLACK,
            limits.most_mu_per_deg * turns_deg.min() / MU_SLACK,
        )
        way = slice(None, None, -1 if turned else 1)
        track = Track(
            tips_cm[way],
            mu.clip(*mu_range)[way],
            (np.arange(mu.size) // SPANS_PER_DIRECTION)[way],
            np.column_stack([ARC_DEG, fixed_deg])[way],
            self._jaws(beams, turned),
            mu_range,
            step_cm,
            turned=turned,
        )
        return self._placed(track)

    @property
    def _arc_step_cm(self) -> float:
        """The leaves never hold the gantry up."""
        return self._limits.leaf_speed_cm_s * np.diff(ARC_DEG).min() / self._limits.gantry_speed_deg_s

    def _sweep(self, fluence_mu: np.ndarray, turned: bool = False) -> Sweep:
        return Sweep.of(self._to_pairs @ np.rot90(fluence_mu, turned), self._influence.edges_cm)

    def _jaws(self, beams: list[BeamletBeam], turned: bool = False) -> Jaws:
        x1, x2, y1, y2 = astuple(Jaws.around([Jaws(*beam.bounds_cm) for beam in beams]))
        return self._collimator.jaws_round(*((y1, y2, -x2, -x1) if turned else (x1, x2, y1, y2)))

    def _field(self, direction: int, tips_cm: np.ndarray, mu: np.ndarray, least_mu: float) -> Track:
        beam = self._influence.parts[direction].beam
        geometry, jaws = beam.geometry, self._jaws([beam])
        angles_deg = np.tile(
            [geometry.gantry_deg, geometry.collimator_deg, geometry.couch_deg], (len(tips_cm), 1)
        )
        directions = np.full(mu.size, direction)
        return Track(tips_cm, mu.clip(least_mu), directions, angles_deg, jaws, (least_mu, math.inf))

    def _placed(self, track: Track) -> Track:
        """With tips that cast the sweep's edges of light, and with the idle pairs parked."""
        collimator = self._collimator
        tips_cm = track.tips_cm + np.array([[1], [-1]]) * collimator.model.leaf_end_offset_cm
        tips_cm = np.where(np.isnan(tips_cm), collimator.parked_cm(track.jaws)[:, None], tips_cm)
        return replace(track, tips_cm=tips_cm).deliverable(collimator)
