"""Pencil beam's dose, without the inverse square. Each interaction point has its own effective depth."""

import numpy as np
from scipy.special import ndtr

from tps_cli.core.settings import Settings
from tps_cli.engines.build_up import pencil_tables
from tps_cli.engines.cpu.pencils import convolve
from tps_cli.engines.matrix import Lattice, Matrix
from tps_cli.physics.model import BeamModel
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM

_NARROW = PENCIL_SIGMAS_CM < 1.0  # too narrow for the outer lattice


def near_dose(
    matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings, *, rough: bool
) -> np.ndarray:
    taps = _taps(matrix.lattice, PENCIL_SIGMAS_CM[_NARROW])
    return convolve(
        matrix, fluence, pencil_tables(model, matrix.lattice.step_cm)[_NARROW], taps, open_sides=True
    )


def far_dose(matrix: Matrix, fluence: np.ndarray, model: BeamModel, settings: Settings) -> np.ndarray:
    taps = _taps(matrix.lattice, PENCIL_SIGMAS_CM[~_NARROW])
    return convolve(
        matrix, fluence, pencil_tables(model, matrix.lattice.step_cm)[~_NARROW], taps, open_sides=False
    )


def _taps(lattice: Lattice, sigma_cm: np.ndarray) -> np.ndarray:
    """[plane, term, nodes from the centre]. Cell means blur already, so each Gaussian is narrowed as much."""
    sigma = np.sqrt(np.maximum((sigma_cm / lattice.pitches_cm[:, None]) ** 2 - 1 / 6, 1e-6))
    reach = min(int(4 * sigma.max()) + 2, max(lattice.rays.counts))
    return np.diff(ndtr((np.arange(reach + 1) - 0.5) / sigma[..., None]))
