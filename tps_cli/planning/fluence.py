"""The best fluence of some directions, and the best few of many directions."""

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.notices import report_progress, track
from tps_cli.planning.descent import descend, log_goals
from tps_cli.planning.influence import Influence
from tps_cli.planning.objective import Objective

_ROUNDS, _STEPS = 8, 25
_SMOOTHING = 0.05  # of the squared steps between neighbours, which cost MU and make narrow apertures
_KEPT, _CHOOSING_STEPS = 0.85, 15  # the share of the directions that each round keeps, and its steps
_SPARSITY = 0.02


def best_fluence(influence: Influence, objective: Objective) -> np.ndarray:
    """[direction, y, x] in MU of all fractions."""
    weights_mu = _even_weights_mu(influence, objective)
    for _ in track(range(_ROUNDS), "Optimising the fluence"):
        weights_mu = _improved(influence, objective, weights_mu, _STEPS)
        objective.reweigh(dose := influence.dose_gy(weights_mu) / objective.unit_gy)
    log_goals("Fluence", objective, dose)
    return influence.maps(weights_mu)


def best_directions(influence: Influence, objective: Objective, count: int) -> Influence:
    """Optimise all together under a penalty on each one's norm, drop those that give least, and repeat."""
    weights_mu, total = _even_weights_mu(influence, objective), len(influence.parts)
    weights_mu = _improved(influence, objective, weights_mu, 2 * _CHOOSING_STEPS)
    while len(influence.parts) > count:
        report_progress("Choosing the directions", total - len(influence.parts), total - count)
        weights_mu = _improved(influence, objective, weights_mu, _CHOOSING_STEPS, _SPARSITY)
        objective.reweigh(influence.dose_gy(weights_mu) / objective.unit_gy)
        given = influence.maps(weights_mu * influence.transposed(objective.prescribed)).sum(axis=(1, 2))
        kept = np.sort(np.argsort(-given, kind="stable")[: max(int(_KEPT * given.size), count)])
        weights_mu = influence.maps(weights_mu)[kept][influence.has_beamlet[kept]]
        weights_mu *= given.sum() / given[kept].sum()
        influence = influence.of(kept.tolist())
    report_progress("Choosing the directions", 1, 1)
    return influence


def _even_weights_mu(influence: Influence, objective: Objective) -> np.ndarray:
    """Those that give the targets their prescriptions on average."""
    ones = np.ones(np.count_nonzero(influence.has_beamlet))
    given_gy = influence.dose_gy(ones)[objective.prescribed > 0].sum()
    if given_gy <= 0:
        raise InputError("no beam gives the targets any dose", "Check that they lie in the body.")
    return ones * objective.unit_gy * objective.prescribed.sum() / given_gy


def _improved(
    influence: Influence, objective: Objective, weights_mu: np.ndarray, steps: int, sparsity: float = 0.0
) -> np.ndarray:
    exists, unit_mu = influence.has_beamlet, _even_weights_mu(influence, objective)[0]
    gy_to_share = unit_mu / objective.unit_gy
    neighbours = exists[:, 1:] & exists[:, :-1], exists[:, :, 1:] & exists[:, :, :-1]
    counts = exists.sum(axis=(1, 2), keepdims=True)

    def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        value, per_point = objective(gy_to_share * influence.dose_gy(weights))
        maps = influence.maps(weights)
        sizes = np.sqrt((maps**2).sum(axis=(1, 2), keepdims=True) / counts + 1e-4)
        value += sparsity * sizes.mean()
        slopes = sparsity * maps / (sizes * counts * sizes.size)
        for axis, both in enumerate(neighbours, 1):
            rises = np.diff(maps, axis=axis) * both
            value += _SMOOTHING / weights.size * (rises**2).sum()
            slopes -= 2 * _SMOOTHING / weights.size * np.diff(rises, axis=axis, prepend=0, append=0)
        return value, gy_to_share * influence.transposed(per_point) + slopes[exists]

    zeros = np.zeros(weights_mu.size)
    return unit_mu * descend(cost, weights_mu / unit_mu, zeros, zeros + np.inf, steps)
