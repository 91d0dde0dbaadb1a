"""From the convolved energy to Gy: contamination, inverse square, off-axis softening and calibration."""

import numpy as np

from tps_cli.core.settings import Algorithm, Integrator, Settings
from tps_cli.engines.build_up import shallow_tables
from tps_cli.engines.cpu.nodes import finish
from tps_cli.engines.matrix import Lattice, Matrix
from tps_cli.fluence.maps import tangents
from tps_cli.physics.head import TABLE_TANGENTS, TANGENT_STEP
from tps_cli.physics.model import BeamModel


class Finishing:
    """What a broad beam gets on this lattice, prepared once for all the beamlets on it."""

    def __init__(self, lattice: Lattice, model: BeamModel, settings: Settings) -> None:
        corrections = model.corrections(settings.algorithm)
        self._scale = corrections.calibration_constant * (lattice.sad_cm / lattice.distances_cm) ** 2
        row, share = np.divmod(
            np.minimum(tangents(lattice.rays, lattice.sad_cm), TABLE_TANGENTS[-1] - 1e-9), TANGENT_STEP
        )
        lower, upper = corrections.off_axis[row.astype(int)], corrections.off_axis[row.astype(int) + 1]
        self.off_axis = (lower + share[..., None] / TANGENT_STEP * (upper - lower)).astype(np.float32)
        self._tables = np.zeros((0, 0))  # pencil beam's kernel holds the contamination already
        if settings.algorithm == Algorithm.CC:
            cell_means = settings.integrator == Integrator.RECURSION
            self._tables = shallow_tables(model, lattice.step_cm, cell_means=cell_means)

    def __call__(
        self, dose: np.ndarray, matrix: Matrix, off_axis: np.ndarray, maps: np.ndarray
    ) -> np.ndarray:
        """`maps` are [term, y, x]: the fluence, and its convolutions with the contamination's Gaussians."""
        finish(dose, matrix, self._scale, np.ascontiguousarray(off_axis), maps, self._tables)
        return dose
