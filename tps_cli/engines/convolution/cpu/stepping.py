"""Collapsed cone by stepping outward from each node through the tabulated kernel."""

import numpy as np
from numpy import float32

from tps_cli.core.jit import kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.convolution.cpu.nodes import release
from tps_cli.engines.convolution.matrix import Matrix
from tps_cli.engines.convolution.radial_steps import StepPlan
from tps_cli.engines.convolution.stepping_line import along_line


def step(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray, plan: StepPlan) -> np.ndarray:
    terma, density, fan = release(matrix, fluence, terma_gy), matrix.density, matrix.fan
    dose = np.empty_like(terma)
    cells = np.stack([density, terma * density], axis=-1)
    spacing = fan.pitches_cm.astype(float32), float32(fan.step_cm)
    for_ranges(_step_planes, fan.planes, cells, *spacing, *plan, dose, parts_per_thread=4)
    return dose


@kernel
def _step_planes(
    first: int,
    stop: int,
    cells: np.ndarray,
    pitches_cm: np.ndarray,
    step_cm: float32,
    form: int,
    directions: np.ndarray,
    bins: np.ndarray,
    edges_cm: np.ndarray,
    tables: np.ndarray,
    reach_cm: np.ndarray,
    dose: np.ndarray,
) -> None:
    dose[first:stop] = 0
    for k in range(first, stop):
        for cone in range(directions.shape[0]):
            way, polar = directions[cone], bins[cone]
            per_cm = -way[0] / step_cm, -way[1] / pitches_cm[k], -way[2] / pitches_cm[k]
            for j in range(dose.shape[1]):
                for i in range(dose.shape[2]):
                    start = float32(k), float32(j), float32(i)
                    dose[k, j, i] += along_line(
                        cells, start, per_cm, form, polar, edges_cm, tables, reach_cm[polar]
                    )
