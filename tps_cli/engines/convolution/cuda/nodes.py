"""Work on each node by itself after the convolution. The CPU does it for a dose that lies on the host."""

import numpy as np

from tps_cli.engines.convolution import cpu
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import (
    Flags3,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Items,
    device_kernel,
    node_of,
)
from tps_cli.engines.convolution.cuda.stream import empty, launch, to_host
from tps_cli.engines.convolution.finishing import Finishing, finished, lift_layer
from tps_cli.engines.convolution.formulas import TINY, ZERO
from tps_cli.engines.convolution.matrix import Matrix, NodeDose
from tps_cli.engines.convolution.skin import CURVE, KNOTS
from tps_cli.fluence.maps import band


def add_resampled(dose: np.ndarray, values: np.ndarray, weights: tuple[np.ndarray, ...]) -> None:
    if memory.on_host(dose):
        cpu.add_resampled(dose, to_host(values), weights)
    else:
        down, along, across = map(band, weights)
        launch(_add_resampled, dose.size, values, *down, *along, *across, dose)


def finish(dose: np.ndarray, matrix: Matrix, finishing: Finishing, maps: np.ndarray) -> NodeDose:
    if memory.on_host(dose):
        return cpu.finish(dose, matrix, finishing, maps)
    _, rows, columns = dose.shape
    layer = empty((rows, columns, CURVE + KNOTS))
    launch(
        _finish_rays,
        rows * columns,
        dose,
        matrix.depth_cm,
        matrix.inside,
        matrix.skin,
        maps,
        *finishing,
        layer,
    )
    return NodeDose(matrix.fan, dose, matrix.inside, layer)


@device_kernel
def _add_resampled(
    items: Items,
    values: Floats3,
    first_planes: Ints1,
    down: Floats2,
    first_rows: Ints1,
    along: Floats2,
    first_columns: Ints1,
    across: Floats2,
    dose: Floats3,
) -> None:
    for node in range(*items):
        k, j, i = node_of(node, dose.shape)
        total = ZERO
        for plane in range(down.shape[0]):
            for row in range(along.shape[0]):
                for column in range(across.shape[0]):
                    value = values[first_planes[k] + plane, first_rows[j] + row, first_columns[i] + column]
                    total += down[plane, k] * along[row, j] * across[column, i] * value
        dose[k, j, i] += total


@device_kernel
def _finish_rays(
    items: Items,
    dose: Floats3,
    depth_cm: Floats3,
    inside: Flags3,
    skin: Floats3,
    maps: Floats3,
    sizes: Floats1,
    scale: Floats1,
    off_axis_rows: Floats2,
    off_axis: Floats2,
    hardening: Floats2,
    gains: Floats2,
    added_gy: Floats2,
    layer_gy: Floats3,
    layer: Floats3,
) -> None:
    for ray in range(*items):
        _, j, i = node_of(ray, dose.shape)
        for k in range(dose.shape[0]):
            value = finished(
                dose[k, j, i],
                depth_cm[k, j, i],
                j,
                i,
                maps,
                off_axis_rows,
                off_axis,
                hardening,
                gains,
                added_gy,
            )
            value = max(scale[k] * value, TINY)
            dose[k, j, i] = value if inside[k, j, i] else -value
        lift_layer(dose, skin, j, i, maps, sizes, scale, layer_gy, layer)
