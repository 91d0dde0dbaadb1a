"""The dose at a place between a matrix's nodes, for the CPU and the GPU alike."""

import numpy as np
from numpy import float32

from tps_cli.engines.convolution.formulas import ONE, ZERO, formula, locate, mix
from tps_cli.engines.convolution.skin import layer_dose

_LEAST_WEIGHT = float32(0.02)
Square = tuple[float32, float32, float32, float32]


@formula
def indices_of(x: float32, y: float32, w: float32, to_index: np.ndarray) -> tuple[float32, float32, float32]:
    """The fractional plane, row and column of a place in the beam frame, by `FanGrid.to_index`."""
    per_cm = ONE / w
    row, column = y * per_cm * to_index[1, 0] + to_index[1, 1], x * per_cm * to_index[0, 0] + to_index[0, 1]
    return w * to_index[2, 0] + to_index[2, 1], row, column


@formula
def holds(nodes: np.ndarray, plane: float32, row: float32, column: float32) -> bool:
    planes, rows, columns = nodes.shape
    within = ZERO <= row < float32(rows - 1) and ZERO <= column < float32(columns - 1)
    return bool(within and ZERO <= plane < float32(planes - 1))


@formula
def bilinear(corners: Square, along: float32, across: float32) -> float32:
    return mix(mix(corners[0], corners[1], across), mix(corners[2], corners[3], across), along)


@formula
def lowest(corners: Square) -> float32:
    return min(min(corners[0], corners[1]), min(corners[2], corners[3]))


@formula
def _square(values: np.ndarray, k: int, j: int, i: int) -> Square:
    near, far = (values[k, j, i], values[k, j, i + 1]), (values[k, j + 1, i], values[k, j + 1, i + 1])
    return float32(near[0]), float32(near[1]), float32(far[0]), float32(far[1])


@formula
def _sizes(corners: Square, counted: Square) -> Square:
    (a, b, c, d), (e, f, g, h) = corners, counted
    return abs(a) * e, abs(b) * f, abs(c) * g, abs(d) * h


@formula
def dose_at(
    nodes: np.ndarray, inside: np.ndarray, layer: np.ndarray, plane: float32, row: float32, column: float32
) -> float32:
    """Of a `NodeDose`, between a cell's eight corners.

    Corners outside the body are left out. In a sharp corner of the body there may be next to no others,
    and the dose just outside it then counts too.
    """
    (k, down), (j, along) = locate(plane, nodes.shape[0]), locate(row, nodes.shape[1])
    i, across = locate(column, nodes.shape[2])
    upper, lower = _square(nodes, k, j, i), _square(nodes, k + 1, j, i)
    if min(lowest(upper), lowest(lower)) > ZERO:
        return mix(bilinear(upper, along, across), bilinear(lower, along, across), down)
    above, below = _square(inside, k, j, i), _square(inside, k + 1, j, i)
    weight = mix(bilinear(above, along, across), bilinear(below, along, across), down)
    added, met = layer_dose(layer, plane, j, i, along, across)
    if weight <= _LEAST_WEIGHT:
        above = below = ONE, ONE, ONE, ONE
        weight = met = ONE
    dose = mix(
        bilinear(_sizes(upper, above), along, across), bilinear(_sizes(lower, below), along, across), down
    )
    return max(dose / weight + added / met, ZERO)
