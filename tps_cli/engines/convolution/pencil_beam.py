"""Pencil beam's dose, without the inverse square. Each interaction point has its own effective depth."""

import numpy as np

from tps_cli.core.numerics import ndtr
from tps_cli.core.settings import Settings
from tps_cli.engines.convolution.backend import backend_of
from tps_cli.engines.convolution.build_up import pencil_tables
from tps_cli.engines.convolution.matrix import FanGrid, Matrix
from tps_cli.physics.model import BeamModel
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM

FAR_BLUR = 1 / 6  # the variance, in coarse cells, that interpolation adds to the far dose
_NARROW = PENCIL_SIGMAS_CM < 1.0  # too narrow for the outer matrix


def near_dose(
    matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings, *, rough: bool
) -> np.ndarray:
    terms = _terms(matrix.fan, model, _NARROW)
    return backend_of(settings.device).convolve(matrix, fluence, *terms, open_sides=True)


def far_dose(matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings) -> np.ndarray:
    terms = _terms(matrix.fan, model, ~_NARROW)
    return backend_of(settings.device).convolve(matrix, fluence, *terms, open_sides=False)


def _terms(fan: FanGrid, model: BeamModel, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights [term, depth] and the taps [plane, term, nodes from the centre].

    Cell means blur already, so each Gaussian is narrowed as much. Those left with no width become one.
    """
    sigma = np.sqrt(np.maximum((PENCIL_SIGMAS_CM[chosen] / fan.pitches_cm[:, None]) ** 2 - 1 / 6, 1e-6))
    weights = pencil_tables(model, fan.step_cm)[chosen]
    if (points := np.count_nonzero(sigma[0] < 0.1)) > 1:
        sigma, weights = sigma[:, points - 1 :], np.vstack([weights[:points].sum(axis=0), weights[points:]])
    reach = min(int(4 * sigma.max()) + 2, max(fan.rays.counts))
    return weights, np.diff(ndtr((np.arange(reach + 1) - 0.5) / sigma[..., None]))
