"""The fluence that moving leaves let through to the beamlets, and its gradient by their tips and MU.

It has the leaves' transmission, their rounded ends and their tongue and groove. An edge is spread over
three cells by a quadratic spline, so that the gradient has no steps.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tps_cli.core.plane import covered_share
from tps_cli.planning.collimator import Collimator
from tps_cli.planning.influence import Influence
from tps_cli.planning.tracks import Track

Pullback = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_MOMENTS = 3  # at which moving leaves are looked at in each span
_ROOM = 3  # cells on each side of a map, for the spline of an edge beyond it


class Apertures:
    """Of all tracks at once: their rows of tips, and their spans, follow one another.

    The field is cut into strips: the middle of each pair, and then each seam, which both neighbours shade.
    """

    def __init__(self, tracks: Sequence[Track], influence: Influence, collimator: Collimator) -> None:
        model, edges_cm, self._cell_cm = collimator.model, influence.edges_cm, influence.beamlet_cm
        first_rows = np.cumsum([0, *(len(track.tips_cm) for track in tracks)])
        starts = [first + np.arange(len(track.mu)) for first, track in zip(first_rows, tracks, strict=False)]
        self.starts = np.concatenate(starts)  # each span's first row, and its last
        self.stops = np.concatenate([rows + track.moves for rows, track in zip(starts, tracks, strict=True)])
        moments = _MOMENTS if any(track.moves for track in tracks) else 1
        self._times = ((np.arange(moments) + 0.5) / moments)[:, None, None, None]
        self._zero_cm = edges_cm[0] + np.array([[1], [-1]]) * model.leaf_end_offset_cm
        self._transmission, self._shape = model.transmission, influence.has_beamlet.shape

        # A view is what one track delivers from one direction.
        keys = [(n, direction) for n, track in enumerate(tracks) for direction in track.directions]
        views, self._views = np.unique(keys, axis=0, return_inverse=True)
        self._directions, self._turned = views[:, 1], np.array([tracks[n].turned for n in views[:, 0]])
        centres_cm = edges_cm[1:] - self._cell_cm / 2
        jaws_cm = np.array([[*vars(tracks[n].jaws).values()] for n in views[:, 0]]).T[:, :, None]
        across, along = (covered_share(centres_cm, self._cell_cm, *jaws_cm[a : a + 2]) for a in (0, 2))
        self._in_jaws = along[:, :, None] * (
            across[:, None] if model.x_jaws else np.ones(across[:, None].shape)
        )

        pairs, reach_cm = collimator.pairs_within(edges_cm[-1]), model.tongue_and_groove_cm
        sides_cm = collimator.boundaries_cm[pairs.start : pairs.stop + 1, None]
        lows_cm = np.vstack([sides_cm[:-1] + reach_cm, sides_cm[1:-1] - reach_cm])
        highs_cm = np.vstack([sides_cm[1:] - reach_cm, sides_cm[1:-1] + reach_cm])
        self._to_rows = covered_share(centres_cm, self._cell_cm, lows_cm, highs_cm).T  # [y, strip]

    def __call__(self, tips_cm: np.ndarray, mu: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """The maps [direction, y, x] in MU, and the way from a gradient by them to those by the arguments."""
        cells, strips = self._shape[2], self._to_rows.shape[1]
        tips = (tips_cm - self._zero_cm) / self._cell_cm
        tips = tips[self.starts] + self._times * (tips[self.stops] - tips[self.starts])  # [time, span, ...]
        signs = np.array([[1.0], [-1.0]])  # the low bank opens a strip, and the high one shuts it
        by_first = signs * tips[..., :-1] >= signs * tips[..., 1:]  # which neighbour bounds each seam
        edges = np.concatenate([tips, np.where(by_first, tips[..., :-1], tips[..., 1:])], axis=3)
        weights = signs * (edges[:, :, 1:] > edges[:, :, :1]) * (1 - self._transmission) / len(self._times)

        # The running sum of a spline about each edge is the opening.
        nearest = np.rint(edges := edges.clip(-1.5, cells + 1.5))
        off, width = edges - nearest, cells + 2 * _ROOM + 1
        lines = self._views[:, None, None] * strips + np.arange(strips)
        places = lines * width + nearest.astype(int) + _ROOM
        taps, size = (
            ((0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2),
            len(self._turned) * strips * width,
        )
        passed = weights * mu[:, None, None]
        rises = sum(
            np.bincount((places + n).ravel(), (passed * tap).ravel(), size) for n, tap in enumerate(taps, -1)
        )
        opening = np.reshape(rises, (-1, strips, width)).cumsum(axis=2)[:, :, _ROOM : _ROOM + cells]
        leakage = self._transmission * np.bincount(self._views, mu)[:, None, None]
        seen = (self._to_rows @ opening + leakage) * self._in_jaws
        seen[self._turned] = np.rot90(seen[self._turned], -1, (1, 2))
        maps = np.zeros(self._shape)
        np.add.at(maps, self._directions, seen)

        def pullback(by_maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            by_seen = by_maps[self._directions]
            by_seen[self._turned] = np.rot90(by_seen[self._turned], 1, (1, 2))
            by_seen *= self._in_jaws
            by_opening = np.pad(self._to_rows.T @ by_seen, ((0, 0), (0, 0), (_ROOM, _ROOM + 1)))
            by_rises = by_opening[:, :, ::-1].cumsum(axis=2)[:, :, ::-1].ravel()
            before, at, after = (by_rises[places + n] for n in (-1, 0, 1))
            by_mu = (weights * (before * taps[0] + at * taps[1] + after * taps[2])).sum(axis=(0, 2, 3))
            by_mu += self._transmission * by_seen.sum(axis=(1, 2))[self._views]
            by_edges = passed * ((off - 0.5) * before - 2 * off * at + (off + 0.5) * after) / self._cell_cm
            by_tips, by_seams = np.split(by_edges, [tips.shape[3]], axis=3)
            by_tips[..., :-1] += by_seams * by_first
            by_tips[..., 1:] += by_seams * ~by_first
            by_rows = np.zeros(tips_cm.shape)
            by_rows[self.starts] += ((1 - self._times) * by_tips).sum(axis=0)
            by_rows[self.stops] += (self._times * by_tips).sum(axis=0)
            return by_rows, by_mu

        return maps, pullback
