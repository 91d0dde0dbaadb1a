"""Collapsed cone by stepping, with a thread for each node. Neighbours walk parallel lines, side by side."""

import numpy as np
from numpy import float32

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
    launch,
    node_of,
)
from tps_cli.engines.convolution.cuda.nodes import release
from tps_cli.engines.convolution.formulas import ZERO
from tps_cli.engines.convolution.matrix import Matrix
from tps_cli.engines.convolution.radial_steps import StepPlan
from tps_cli.engines.convolution.stepping_line import along_line

_ARRAYS = 8  # a piece has two, but the cells take some of its room


def step(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray, plan: StepPlan) -> np.ndarray:
    """A line may read any node, so their two values must all be on the device. The rest can be split."""
    terma, density, fan = release(matrix, fluence, terma_gy), matrix.density, matrix.fan
    if 2 * memory.FLOAT_BYTES * terma.size > 2 * memory.piece_bytes():
        raise memory.too_little("a stepping integrator on this matrix (the recursion needs less)")
    cells, dose = memory.empty((*terma.shape, 2)), memory.empty_beside(terma, terma.shape)
    rays = terma.size // fan.planes
    for planes in memory.plane_pieces(terma.shape, _ARRAYS):
        count = (planes.stop - planes.start) * rays
        launch(
            _interleave, count, memory.part(terma, planes), memory.part(density, planes), planes.start, cells
        )
    for planes in memory.plane_pieces(terma.shape, _ARRAYS):
        with memory.written(dose, planes, fresh=True) as piece:
            launch(
                _step_nodes,
                piece.size,
                cells,
                planes.start,
                fan.pitches_cm,
                fan.step_cm,
                *plan,
                piece,
            )
    return dose


@device_kernel
def _interleave(items: Items, terma: Floats3, density: Floats3, first: Int, cells: Floats4) -> None:
    for node in range(*items):
        k, j, i = node_of(node, terma.shape)
        cells[first + k, j, i, 0] = density[k, j, i]
        cells[first + k, j, i, 1] = density[k, j, i] * terma[k, j, i]


@device_kernel
def _step_nodes(
    items: Items,
    cells: Floats4,
    first: Int,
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
        start, pitch_cm, total = (float32(first + k), float32(j), float32(i)), pitches_cm[first + k], ZERO
        for cone in range(bins.size):
            down, along, across = directions[cone, 0], directions[cone, 1], directions[cone, 2]
            per_cm, polar = (-down / step_cm, -along / pitch_cm, -across / pitch_cm), bins[cone]
            total += along_line(cells, start, per_cm, form, polar, edges_cm, tables, reach_cm[polar])
        dose[k, j, i] = total
