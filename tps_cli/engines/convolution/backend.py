"""What the algorithms ask of a processor. The packages `cpu` and `cuda` each offer all of it.

Arrays over nodes are float32 [plane, y, x]. The GPU's `trace` leaves them in its own memory where they
fit, and every other result lies where its input lies: NumPy arrays give NumPy arrays on either processor.
"""

from typing import Protocol

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Device
from tps_cli.engines.convolution import cpu
from tps_cli.engines.convolution.cone_lines import Sweep
from tps_cli.engines.convolution.devices import resolve_device
from tps_cli.engines.convolution.finishing import Finishing
from tps_cli.engines.convolution.matrix import FanGrid, Matrix, MatrixDose, NodeDose
from tps_cli.engines.convolution.radial_steps import StepPlan


class Backend(Protocol):
    def trace(self, patient: Patient, geometry: BeamGeometry, fan: FanGrid) -> Matrix: ...

    def round_matter(self, matrix: Matrix) -> Matrix:
        """Without the empty planes at either end, where that saves time."""

    def superpose(
        self, matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray, sweeps: list[Sweep]
    ) -> np.ndarray:
        """Collapsed cone's dose by the recursion, from each ray's fluence and the terma over depth.

        Beyond the matrix's sides, the terma goes on as it is there.
        """

    def step(self, matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray, plan: StepPlan) -> np.ndarray:
        """The same by a stepping integrator."""

    def convolve(
        self,
        matrix: Matrix,
        fluence: np.ndarray,
        pencil_gy: np.ndarray,
        taps: np.ndarray,
        *,
        open_sides: bool,
    ) -> np.ndarray:
        """Pencil beam's dose, of terms with weights [term, depth] and taps [plane, term, distance].

        With `open_sides`, what lies beyond the matrix is taken to be like what lies just within.
        """

    def add_resampled(self, dose: np.ndarray, values: np.ndarray, weights: tuple[np.ndarray, ...]) -> None:
        """Add `values` to `dose`, through `FanGrid.weights_from`."""

    def finish(self, dose: np.ndarray, matrix: Matrix, finishing: Finishing, maps: np.ndarray) -> NodeDose:
        """Add the contamination of `maps` [its first terms, y, x], and turn `dose` itself into Gy."""

    def sample_points(self, dose: MatrixDose, points_cm: np.ndarray) -> np.ndarray: ...

    def add_to_grid(
        self, dose: MatrixDose, grid: Grid, body: np.ndarray, total: np.ndarray, slices: slice
    ) -> None:
        """Add the dose to the voxels that lie in `body`, in some `slices` of `total`."""

    def keep(self, values: np.ndarray) -> np.ndarray:
        """An array over voxels, moved to the processor's own memory if it fits there."""

    def to_host(self, values: np.ndarray) -> np.ndarray: ...


def backend_of(device: Device) -> Backend:
    """An `auto` that nobody has resolved is the CPU."""
    if device != Device.CUDA:
        return cpu
    resolve_device(device)
    from tps_cli.engines.convolution import cuda

    return cuda
