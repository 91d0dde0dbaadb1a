"""The ways to deliver a plan: the directions that each needs, and the leaves that it starts from."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from tps_cli.beamlets.beams import checked_angles
from tps_cli.beamlets.directions import four_pi_angles
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError, require_range
from tps_cli.planning.collimator import Collimator
from tps_cli.planning.fluence import best_directions, best_fluence
from tps_cli.planning.influence import Influence
from tps_cli.planning.objective import Objective
from tps_cli.planning.sequencing import ARC_DEG, SPANS_PER_DIRECTION, Sequencer
from tps_cli.planning.tracks import Track

MAX_FIELDS, MAX_CANDIDATES, MAX_ARCS, MAX_SEGMENTS = 50, 2000, 6, 50
_USUAL_FIELDS, _USUAL_SEGMENTS = 9, 14
_ARC_COLLIMATOR_DEG = 10.0  # off 0, so that the seams between leaves do not all fall in the same slices


@dataclass(frozen=True, eq=False)
class Imrt:
    """Fields at fixed angles: `fields` even coplanar ones, those in `angles`, or `fields` of `four_pi`.

    `angles` is a CSV file, or [beam, (gantry, couch, collimator)]. There are nine fields by default. Each is
    step-and-shoot with at most so many `segments`, by default 14, or else a `sliding_window`.
    """

    fields: int | None = None
    angles: AnyPath | Sequence[Sequence[float]] | None = None
    four_pi: int | None = None
    segments: int | None = None
    sliding_window: bool = False

    def __post_init__(self) -> None:
        if self.angles is not None and (self.four_pi is not None or self.fields is not None):
            raise InputError("the fields are given in two ways", "Give `Imrt.angles` alone, or leave it out.")
        require_range("the number of fields", self._count, 1, MAX_FIELDS)
        if self.four_pi is not None:
            require_range("the number of candidates", self.four_pi, self._count, MAX_CANDIDATES)
        if self.segments is not None:
            require_range("the number of segments", self.segments, 1, MAX_SEGMENTS)
            if self.sliding_window:
                raise InputError("a sliding window has no segments", "Leave `segments` out.")

    def __str__(self) -> str:
        leaves = "sliding window" if self.sliding_window else "step-and-shoot"
        return f"{'IMRT' if self.four_pi is None else '4π IMRT'}, {leaves}"

    @property
    def _count(self) -> int:
        return _USUAL_FIELDS if self.fields is None else self.fields

    @property
    def file(self) -> Path | None:
        return as_path(self.angles) if isinstance(self.angles, str | PathLike) else None

    @property
    def chosen(self) -> int | None:
        """How many of its directions it takes, if they are only candidates."""
        return None if self.four_pi is None else self._count

    def angles_deg(self) -> np.ndarray:
        """[direction, (gantry, couch, collimator)]."""
        if self.four_pi is not None:
            return four_pi_angles(self.four_pi).round() % 360
        if self.angles is None:
            return np.outer(np.arange(self._count) * 360 / self._count, [1, 0, 0]).round(1)
        angles_deg = checked_angles(self.angles)
        require_range("the number of fields", len(angles_deg), 1, MAX_FIELDS)
        return angles_deg

    def start(
        self, influence: Influence, objective: Objective, collimator: Collimator, fractions: int
    ) -> tuple[Influence, list[Track]]:
        """The tracks, and the directions that they count in."""
        if self.chosen:
            influence = best_directions(influence, objective, self.chosen)
        sequencer, maps_mu = Sequencer(influence, collimator), best_fluence(influence, objective) / fractions
        if self.sliding_window:
            return influence, [sequencer.window(*field) for field in enumerate(maps_mu)]
        count = self.segments or _USUAL_SEGMENTS
        return influence, [sequencer.segments(*field, count) for field in enumerate(maps_mu)]


@dataclass(frozen=True)
class Vmat:
    """So many full coplanar `arcs`."""

    arcs: int = 2

    file = chosen = None

    def __post_init__(self) -> None:
        require_range("the number of arcs", self.arcs, 1, MAX_ARCS)

    def __str__(self) -> str:
        return "VMAT"

    def angles_deg(self) -> np.ndarray:
        """The arcs share their beamlets: a quarter turn of the collimator maps those onto each other."""
        ends_deg = ARC_DEG[::SPANS_PER_DIRECTION]
        return np.array(
            [(gantry % 360, 0, _ARC_COLLIMATOR_DEG) for gantry in (ends_deg[1:] + ends_deg[:-1]) / 2]
        )

    def start(
        self, influence: Influence, objective: Objective, collimator: Collimator, fractions: int
    ) -> tuple[Influence, list[Track]]:
        """Each sector of an arc sweeps the best fluence of the direction in its middle."""
        sequencer = Sequencer(influence, collimator)
        middles = [
            [spans[len(spans) // 2] // SPANS_PER_DIRECTION for spans in sequencer.sectors(arc)]
            for arc in range(self.arcs)
        ]
        directions, sharing = np.unique(np.concatenate(middles), return_counts=True)
        maps_mu = best_fluence(influence.of(directions.tolist()), objective) / (
            fractions * sharing[:, None, None]
        )
        return influence, [
            sequencer.arc(arc, list(maps_mu[np.searchsorted(directions, own)]))
            for arc, own in enumerate(middles)
        ]
