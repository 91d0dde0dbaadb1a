"""Work on each node by itself: the terma before the convolution, and the dose after it."""

import numpy as np
from numpy import float32

from tps_cli.core.jit import kernel
from tps_cli.core.threads import for_ranges
from tps_cli.engines.convolution.cpu import lanes
from tps_cli.engines.convolution.finishing import OFF_AXIS_ROWS_PER_CM, Finishing, hardening_gain, lift_layer
from tps_cli.engines.convolution.formulas import ONE, ROWS_PER_CM, TINY, formula, mix
from tps_cli.engines.convolution.matrix import Matrix, NodeDose
from tps_cli.engines.convolution.skin import CURVE, KNOTS


def release(matrix: Matrix, fluence: np.ndarray, terma_gy: np.ndarray) -> np.ndarray:
    terma, fluence = np.empty_like(matrix.depth_cm), np.ascontiguousarray(fluence, float32)
    for_ranges(_release, matrix.fan.planes, matrix.depth_cm, fluence, terma_gy.astype(float32), terma)
    return terma


def add_resampled(dose: np.ndarray, values: np.ndarray, weights: tuple[np.ndarray, ...]) -> None:
    down, along, across = weights
    if values.shape == dose.shape and all((np.diagonal(part) == 1).all() for part in weights):
        dose += values
    else:
        dose += np.tensordot(down, along @ values @ across.T, 1)


def finish(dose: np.ndarray, matrix: Matrix, finishing: Finishing, maps: np.ndarray) -> NodeDose:
    layer = np.empty((*dose.shape[1:], CURVE + KNOTS), float32)
    blocks, maps = -(-dose[0].size // lanes.WIDTH), np.ascontiguousarray(maps, float32)
    for_ranges(_finish, blocks, dose, matrix.depth_cm, matrix.inside, matrix.skin, maps, *finishing, layer)
    return NodeDose(matrix.fan, dose, matrix.inside, layer)


@formula
def _between(table: np.ndarray, places: float32, offset: int, share: float32) -> float32:
    lower, upper = lanes.gather_pairs(table, places, offset)
    return mix(lower, upper, share)


@kernel
def _release(
    first: int, stop: int, depth_cm: np.ndarray, fluence: np.ndarray, table: np.ndarray, terma: np.ndarray
) -> None:
    for k in range(first, stop):
        for ray in range(0, fluence.size, lanes.WIDTH):
            node, count = k * fluence.size + ray, fluence.size - ray
            row, share = lanes.locate(lanes.load_first(depth_cm, node, count) * ROWS_PER_CM, table.size)
            released = _between(table, lanes.places_in(table, (row,)), 0, share)
            lanes.store_first(terma, node, lanes.load_first(fluence, ray, count) * released, count)


@kernel
def _finish(
    first: int,
    stop: int,
    dose: np.ndarray,
    depth_cm: np.ndarray,
    inside: np.ndarray,
    skin: np.ndarray,
    maps: np.ndarray,
    sizes: np.ndarray,
    scale: np.ndarray,
    off_axis_rows: np.ndarray,
    off_axis: np.ndarray,
    hardening: np.ndarray,
    gains: np.ndarray,
    added_gy: np.ndarray,
    layer_gy: np.ndarray,
    layer: np.ndarray,
) -> None:
    """`finishing.finished` for blocks of rays by lanes, and then each ray's build-up layer."""
    rays, rows = off_axis_rows.size, added_gy.shape[1]
    for ray in range(first * lanes.WIDTH, stop * lanes.WIDTH, lanes.WIDTH):
        count = rays - ray
        tangent, aside = lanes.locate(lanes.load_first(off_axis_rows, ray, count), len(off_axis))
        for k in range(len(dose)):
            node = k * rays + ray
            value, depth = lanes.load_first(dose, node, count), lanes.load_first(depth_cm, node, count)
            if lanes.negatives(depth * ROWS_PER_CM - float32(rows - 1)):
                row, share = lanes.locate(depth * ROWS_PER_CM, rows)
                for term in range(len(maps)):
                    added = _between(added_gy, lanes.places_in(added_gy, (row,)), term * rows, share)
                    value = value + lanes.load_first(maps, term * rays + ray, count) * added
            column, down = lanes.locate(depth * OFF_AXIS_ROWS_PER_CM, off_axis.shape[1])
            if hardening.size:
                places = lanes.places_in(gains, (column,))
                a, b = _between(gains, places, 0, down), _between(gains, places, gains.shape[1], down)
                value = value * hardening_gain(lanes.load_first(hardening, ray, count), a, b)
            places = lanes.places_in(off_axis, (tangent, column))
            inner, outer = (
                _between(off_axis, places, 0, down),
                _between(off_axis, places, off_axis.shape[1], down),
            )
            value = max(scale[k] * value * mix(inner, outer, aside), TINY)
            lanes.store_first(
                dose, node, value * (float32(2) * lanes.load_first(inside, node, count) - ONE), count
            )
        for one in range(ray, min(ray + lanes.WIDTH, rays)):
            j, i = divmod(one, dose.shape[2])
            lift_layer(dose, skin, j, i, maps, sizes, scale, layer_gy, layer)
