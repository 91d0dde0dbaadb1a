"""Pencil beam's dose, without the inverse square. Each interaction point has its own effective depth."""

from functools import lru_cache

import numpy as np

from tps_cli.core.numerics import ndtr
from tps_cli.core.settings import Settings
from tps_cli.engines.convolution.backend import backend_of
from tps_cli.engines.convolution.build_up import ShallowDose, levelled, tabulated
from tps_cli.engines.convolution.matrix import FanGrid, Matrix
from tps_cli.physics.attenuation import TABLE_DEPTHS_CM
from tps_cli.physics.model import CONTAMINATION_DEPTHS_CM, BeamModel
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM

# The variances, in cells squared, that linear interpolation adds, and cell means to terms of no width.
NEAR_BLUR, FAR_BLUR = 1 / 5, 1 / 6
_NARROW = PENCIL_SIGMAS_CM < 1.0  # too narrow for the outer matrix
_CONTAMINATED_CM = 3.0  # above it the wide terms hold electrons, and bend too much for the outer matrix


def near_dose(
    matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings, neighbour: int | None = None
) -> np.ndarray:
    terms = _terms(matrix.fan, model.pencil_gy[_NARROW], PENCIL_SIGMAS_CM[_NARROW])
    return backend_of(settings.device).convolve(matrix, fluence, *terms, open_sides=True)


rough_near_dose = near_dose


def far_dose(matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings) -> np.ndarray:
    terms = _terms(matrix.fan, _smooth_terms_gy(model), PENCIL_SIGMAS_CM[~_NARROW])
    return backend_of(settings.device).convolve(matrix, fluence, *terms, open_sides=False)


def shallow_dose(model: BeamModel, settings: Settings) -> ShallowDose:
    return _shallow_dose(model)


@lru_cache(maxsize=8)
def _shallow_dose(model: BeamModel) -> ShallowDose:
    """What `far_dose` leaves out of the wide terms is added at the dose point, as contamination is."""
    rest_gy = (model.pencil_gy[~_NARROW] - _smooth_terms_gy(model))[:, : CONTAMINATION_DEPTHS_CM.size // 2]
    narrow = tabulated(model.pencil_gy[_NARROW].sum(axis=0, keepdims=True))
    return ShallowDose(
        np.append(0, PENCIL_SIGMAS_CM[~_NARROW]), np.pad(rest_gy, ((1, 0), (0, 0))), narrow, False
    )


@lru_cache(maxsize=8)
def _smooth_terms_gy(model: BeamModel) -> np.ndarray:
    return levelled(tabulated(model.pencil_gy[~_NARROW]), _CONTAMINATED_CM)(TABLE_DEPTHS_CM)


def _terms(fan: FanGrid, weights_gy: np.ndarray, sigmas_cm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights [term, depth] and the taps [plane, term, nodes from the centre].

    Cell means blur already, so each Gaussian is narrowed as much. Those left with no width become one.
    """
    sigma = np.sqrt(np.maximum((sigmas_cm / fan.pitches_cm[:, None]) ** 2 - 1 / 6, 1e-6))
    if (points := np.count_nonzero(sigma[0] < 0.1)) > 1:
        sigma = sigma[:, points - 1 :]
        weights_gy = np.vstack([weights_gy[:points].sum(axis=0), weights_gy[points:]])
    reach = min(int(4 * sigma.max()) + 2, max(fan.rays.counts))
    return weights_gy, np.diff(ndtr((np.arange(reach + 1) - 0.5) / sigma[..., None]))
