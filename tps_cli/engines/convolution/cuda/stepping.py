"""Collapsed cone by stepping, with a thread for each node. Neighbours walk parallel lines, side by side."""

import numpy as np
from numpy import float32

from tps_cli.engines.convolution import cpu
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import (
    Float,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Int,
    Ints1,
    Items,
    device_kernel,
    node_of,
)
from tps_cli.engines.convolution.cuda.stream import alone, beside, empty, launch
from tps_cli.engines.convolution.formulas import ZERO, at_depth
from tps_cli.engines.convolution.matrix import Matrix
from tps_cli.engines.convolution.radial_steps import StepPlan
from tps_cli.engines.convolution.stepping_line import along_line


@alone
def step(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray, plan: StepPlan) -> np.ndarray:
    fan = matrix.fan
    if not memory.nodes_fit(fan.shape):
        return cpu.step(matrix, fluence, terma_gy, plan)
    cells, dose = empty((*fan.shape, 2)), empty(fan.shape)
    launch(_fill_cells, dose.size, matrix.depth_cm, matrix.density, fluence, terma_gy, cells)
    launch(_step_nodes, dose.size, cells, fan.pitches_cm, fan.step_cm, *plan, dose)
    return beside(matrix.depth_cm, dose)


@device_kernel
def _fill_cells(
    items: Items, depth_cm: Floats3, density: Floats3, fluence: Floats2, table: Floats1, cells: Floats4
) -> None:
    for node in range(*items):
        k, j, i = node_of(node, density.shape)
        cells[k, j, i, 0] = density[k, j, i]
        cells[k, j, i, 1] = density[k, j, i] * fluence[j, i] * at_depth(table, depth_cm[k, j, i])


@device_kernel
def _step_nodes(
    items: Items,
    cells: Floats4,
    pitches_cm: Floats1,
    step_cm: Float,
    form: Int,
    directions: Floats2,
    bins: Ints1,
    edges_cm: Floats1,
    tables: Floats3,
    reach_cm: Floats1,
    dose: Floats3,
) -> None:
    for node in range(*items):
        k, j, i = node_of(node, dose.shape)
        start, pitch_cm, total = (float32(k), float32(j), float32(i)), pitches_cm[k], ZERO
        for cone in range(bins.size):
            down, along, across = directions[cone, 0], directions[cone, 1], directions[cone, 2]
            per_cm, polar = (-down / step_cm, -along / pitch_cm, -across / pitch_cm), bins[cone]
            total += along_line(cells, start, per_cm, form, polar, edges_cm, tables, reach_cm[polar])
        dose[k, j, i] = total
