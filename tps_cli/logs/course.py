"""A planned beam as the course that the machine should follow, and how far a log lies from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tps_cli.core.plan import Beam
from tps_cli.logs.log import Axes

_SWEEPING_JAW = {0: 2, 90: 1, 180: 3, 270: 0}  # by the wedge's orientation: it starts at the thick edge


@dataclass(frozen=True, eq=False)
class Course:
    beam: Beam

    @property
    def weights(self) -> np.ndarray:
        return self.beam.points.weights

    @cached_property
    def axes(self) -> Axes:
        """At each control point."""
        points = self.beam.points
        absent = np.full((len(points), 2), np.nan)
        jaws_cm = np.hstack(
            [absent if jaws is None else jaws for jaws in (points.x_jaws_cm, points.y_jaws_cm)]
        )
        layers = [np.empty((len(points), 2, 0)), *(banks.positions_cm for banks in points.leaves)]
        return Axes(points.angles_deg, jaws_cm, np.concatenate(layers, axis=2))

    @cached_property
    def turned_deg(self) -> np.ndarray:
        """How far the gantry has turned at each control point."""
        return np.r_[0, np.cumsum(np.abs(np.diff(self.axes.angles_deg[:, 0])))]

    @property
    def sweeping_jaw(self) -> int | None:
        """Among X1, X2, Y1 and Y2, that of a dynamic wedge. The plan has only the place where it starts."""
        turns = (wedge.orientation_deg for wedge in self.beam.accessories.wedges if wedge.kind != "hard")
        return next((_SWEEPING_JAW[turn] for turn in turns if turn is not None), None)

    def wedged_share(self, shares: np.ndarray) -> np.ndarray:
        """The share of the beam that should have gone through a hard wedge when these shares are given."""
        wedge = next((wedge for wedge in self.beam.accessories.wedges if wedge.kind == "hard"), None)
        inserted = np.array(wedge.inserted or True) if wedge else False
        return np.interp(shares, self.weights, np.r_[0, np.cumsum(np.diff(self.weights) * inserted)])

    def at(self, shares: np.ndarray) -> Axes:
        """Where the machine should stand when these shares of the MU are given."""
        on = np.flatnonzero(np.diff(self.weights) > 0)
        before = on[np.minimum(np.searchsorted(self.weights[on + 1], shares), len(on) - 1)]
        part = np.clip((shares - self.weights[before]) / np.diff(self.weights)[before], 0, 1)
        starts, ends = self.axes[before].arrays, self.axes[before + 1].arrays
        return Axes(*((a.T + part * (b - a).T).T for a, b in zip(starts, ends, strict=True)))

    def deviations(self, logged: Axes, shares: np.ndarray, slack: float) -> Axes:
        """Logged less planned positions; NaN for an axis that either lacks, and for a leaf behind the jaws.

        A meter is read with some `slack`, in which a leaf may travel far, or step to the next segment.
        So a position counts as right anywhere between those planned that much earlier and later.
        """
        early, planned, late = (self.at(shares + step) for step in (-slack, 0, slack))
        turns = np.round((planned.angles_deg - logged.angles_deg) / 360)
        logged = Axes(logged.angles_deg + 360 * turns, logged.jaws_cm, logged.leaves_cm)
        angles, jaws, leaves = (
            found - np.clip(found, np.min(allowed, axis=0), np.max(allowed, axis=0))
            for found, *allowed in zip(*(a.arrays for a in (logged, early, planned, late)), strict=True)
        )
        if (jaw := self.sweeping_jaw) is not None:  # it may stand anywhere further in
            jaws[:, jaw] = (np.maximum if jaw % 2 else np.minimum)(jaws[:, jaw], 0)
        shown = self._in_field(planned, planned.jaws_cm) | self._in_field(logged, planned.jaws_cm)
        return Axes(angles, jaws, np.where(shown, leaves, np.nan))

    def _in_field(self, axes: Axes, jaws_cm: np.ndarray) -> np.ndarray:
        """[snapshot, bank, pair]: the leaves whose ends, or whose bodies, are seen between the jaws."""
        layers = self.beam.points.leaves
        if not layers:
            return np.zeros(axes.leaves_cm.shape, bool)
        along, across = np.split(jaws_cm if layers[0].travel == "x" else jaws_cm[:, [2, 3, 0, 1]], 2, axis=1)
        starts = np.concatenate([banks.boundaries_cm[:-1] for banks in layers])
        ends = np.concatenate([banks.boundaries_cm[1:] for banks in layers])
        covered = (ends <= across[:, :1]) | (starts >= across[:, 1:])
        drawn_back = [axes.leaves_cm[:, 0] < along[:, :1], axes.leaves_cm[:, 1] > along[:, 1:]]
        return ~(np.stack(drawn_back, axis=1) | covered[:, None])


def snapshot_weights(reading: np.ndarray) -> np.ndarray:
    """What each snapshot stands for: half of the meter's rise on either side of it."""
    rises = np.diff(reading, prepend=reading[0], append=reading[-1])
    return (rises[:-1] + rises[1:]) / 2
