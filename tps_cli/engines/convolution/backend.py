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
from tps_cli.engines.convolution.matrix import FanGrid, Matrix, MatrixDose
from tps_cli.engines.convolution.radial_steps import StepPlan


class Backend(Protocol):
    def trace(self, patient: Patient, geometry: BeamGeometry, fan: FanGrid) -> Matrix: ...

    def merge_planes(self, matrix: Matrix, count: int) -> Matrix:
        """The mean of every `count` planes."""

    def filled_planes(self, matrix: Matrix) -> np.ndarray:
        """The numbers of the planes that hold matter."""

    def release(self, matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray) -> np.ndarray:
        """The terma, from each ray's fluence and a table over depth."""

    def recurse(
        self, terma: np.ndarray, density: np.ndarray, fan: FanGrid, sweeps: list[Sweep]
    ) -> np.ndarray:
        """The dose by the recursion. Beyond the matrix's sides, the terma goes on as it is there."""

    def step(self, terma: np.ndarray, density: np.ndarray, fan: FanGrid, plan: StepPlan) -> np.ndarray:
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

    def interpolate_planes(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The planes at ascending fractional positions. The first and the last hold beyond."""

    def add_maps(
        self, dose: np.ndarray, values: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        """Add `values` to `dose`; if they lie on other rays, through `maps.interpolation_weights`."""

    def steepest_steps(self, dose: np.ndarray, matrix: Matrix) -> np.ndarray:
        """[y, x]: the steepest rise from each ray to a neighbour within the body, over the maximum dose."""

    def finish(self, dose: np.ndarray, matrix: Matrix, finishing: Finishing, maps: np.ndarray) -> None:
        """Add the contamination of `maps` [term, y, x], and turn the sum into Gy.

        Nodes outside the body get a minus sign, which is how interpolation knows them.
        """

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
