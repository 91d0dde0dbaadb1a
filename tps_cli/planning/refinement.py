"""Direct aperture optimisation: the leaves' tips and the MU themselves are the variables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tps_cli.planning.apertures import Apertures
from tps_cli.planning.collimator import Collimator
from tps_cli.planning.descent import descend
from tps_cli.planning.influence import Influence
from tps_cli.planning.objective import Objective
from tps_cli.planning.tracks import Track

_STIFFNESS = 20.0  # of the penalty on tips that pass their travel or their speed, before they are put right
_SPEED_SHARE = 0.95  # of the leaves' top speed, from which that penalty counts
_STRAY_PRICE = 2.0  # of fluence where there is no beamlet, in those of an average beamlet's dose to tissue


class Refiner:
    """Its dose is that of the beamlets, plus what the full engine last found them to leave out."""

    def __init__(
        self,
        tracks: Sequence[Track],
        influence: Influence,
        objective: Objective,
        collimator: Collimator,
        fractions: int,
    ) -> None:
        self.tracks, self._influence, self._objective = list(tracks), influence, objective
        self._collimator, self._apertures = collimator, Apertures(tracks, influence, collimator)
        self._per_gy, self._background = fractions / objective.unit_gy, np.zeros(len(objective.points_cm))
        rows, spans = [len(track.tips_cm) for track in tracks], [len(track.mu) for track in tracks]
        self._splits = np.cumsum(rows)[:-1], np.cumsum(spans)[:-1]
        travels_cm = np.repeat([collimator.travel_cm(track.jaws) for track in tracks], rows, axis=0)
        self._least_cm, self._most_cm = travels_cm[:, :, :1], travels_cm[:, :, 1:]
        self._steps_cm, self._cm_per_mu = np.repeat(
            [(t.step_cm, t.cm_per_mu) for t in tracks], spans, axis=0
        ).T
        self._mu_range = np.repeat([track.mu_range for track in tracks], spans, axis=0).T

    def dose(self) -> np.ndarray:
        """At the objective's points, and in its unit."""
        return self._dose(self._apertures(*self._state())[0])

    def correct(self, dose_gy: np.ndarray) -> None:
        """Take the full engine's dose of the present tracks at the points."""
        self._background += dose_gy / self._objective.unit_gy - self.dose()

    def improve(self, steps: int) -> None:
        """The variables are each pair's middle and gap, so that a simple bound keeps opposed tips apart."""
        (tips_cm, mu), influence = self._state(), self._influence
        pair_cm, mu_unit = self._units(tips_cm, mu)
        to_tissue = influence.transposed(self._objective.tissue_gradient(self.dose())).mean()
        prices = _STRAY_PRICE * self._per_gy * to_tissue * ~influence.has_beamlet

        def packed(middles_cm: np.ndarray, halves_cm: np.ndarray, mu: np.ndarray) -> np.ndarray:
            pairs_cm = np.broadcast_to(np.stack([middles_cm, halves_cm], axis=1), tips_cm.shape)
            return np.r_[(pairs_cm / pair_cm).ravel(), mu / mu_unit]

        def unpacked(variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            middles_cm, halves_cm = (variables[: -mu.size].reshape(tips_cm.shape) * pair_cm).swapaxes(0, 1)
            return np.stack([middles_cm - halves_cm, middles_cm + halves_cm], 1), variables[
                -mu.size :
            ] * mu_unit

        def cost(variables: np.ndarray) -> tuple[float, np.ndarray]:
            tips_cm, mu = unpacked(variables)
            maps, pullback = self._apertures(tips_cm, mu)
            value, per_point = self._objective(self._dose(maps))
            by_tips, by_mu = pullback(influence.maps(self._per_gy * influence.transposed(per_point)) + prices)
            value += (prices * maps).sum() + self._add_strain(tips_cm, mu, by_tips, by_mu)
            by_pairs = np.stack([by_tips[:, 1] + by_tips[:, 0], by_tips[:, 1] - by_tips[:, 0]], axis=1)
            return value, np.r_[(by_pairs * pair_cm).ravel(), by_mu * mu_unit]

        least_cm, most_cm = self._least_cm[:, 1], self._most_cm[:, 0]
        half_gap_cm = np.full(least_cm.shape, self._collimator.limits.leaf_gap_cm / 2)
        start = packed(tips_cm.mean(axis=1), np.diff(tips_cm, axis=1)[:, 0] / 2, mu)
        low = packed((self._least_cm[:, 0] + least_cm) / 2, half_gap_cm, self._mu_range[0])
        high = packed((self._most_cm[:, 1] + most_cm) / 2, half_gap_cm + np.inf, self._mu_range[1])
        self._keep(*unpacked(descend(cost, start, low, high, steps)))

    def _state(self) -> tuple[np.ndarray, np.ndarray]:
        tracks = self.tracks
        return np.vstack([track.tips_cm for track in tracks]), np.concatenate([track.mu for track in tracks])

    def _keep(self, tips_cm: np.ndarray, mu: np.ndarray) -> None:
        parts = zip(
            self.tracks, np.split(tips_cm, self._splits[0]), np.split(mu, self._splits[1]), strict=True
        )
        self.tracks = [
            replace(track, tips_cm=own_cm, mu=own_mu).deliverable(self._collimator)
            for track, own_cm, own_mu in parts
        ]

    def _dose(self, maps: np.ndarray) -> np.ndarray:
        return self._per_gy * self._influence.dose_gy(maps[self._influence.has_beamlet]) + self._background

    def _units(self, tips_cm: np.ndarray, mu: np.ndarray) -> tuple[np.ndarray, float]:
        """The move of each row's tips, and the change of a span's MU, that alter the dose about as much."""
        apertures, cell_cm = self._apertures, self._influence.beamlet_cm
        row_mu = sum(np.bincount(rows, mu / 2, len(tips_cm)) for rows in (apertures.starts, apertures.stops))
        open_cells = np.diff(tips_cm, axis=1).sum() / len(tips_cm) / cell_cm
        return cell_cm / np.clip(row_mu / mu.mean(), 0.5, 3)[:, None, None], mu.mean() / np.sqrt(
            2 * open_cells + 1
        )

    def _add_strain(
        self, tips_cm: np.ndarray, mu: np.ndarray, by_tips: np.ndarray, by_mu: np.ndarray
    ) -> float:
        """The penalty on tips that pass their travel or their speed. It adds to the gradients."""
        starts, stops, stiffness = self._apertures.starts, self._apertures.stops, _STIFFNESS / tips_cm.size
        outside_cm = tips_cm - tips_cm.clip(self._least_cm, self._most_cm)
        moves_cm = tips_cm[stops] - tips_cm[starts]
        steps_cm = _SPEED_SHARE * (self._steps_cm + self._cm_per_mu * mu)[:, None, None]
        too_fast_cm = moves_cm - moves_cm.clip(-steps_cm, steps_cm)
        by_tips += 2 * stiffness * outside_cm
        by_tips[stops] += 2 * stiffness * too_fast_cm
        by_tips[starts] -= 2 * stiffness * too_fast_cm
        by_mu -= 2 * stiffness * _SPEED_SHARE * self._cm_per_mu * np.abs(too_fast_cm).sum(axis=(1, 2))
        return stiffness * float((outside_cm**2).sum() + (too_fast_cm**2).sum())
