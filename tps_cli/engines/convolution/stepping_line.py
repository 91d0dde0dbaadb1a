"""The stepping integrators' walk along one cone, for the CPU and the GPU alike."""

import numpy as np
from numpy import float32

from tps_cli.engines.convolution.formulas import HALF, ONE, ZERO, formula, locate, mix
from tps_cli.engines.convolution.radial_steps import CCK, CK, DK, ROWS_PER_CM


@formula
def _read(tables: np.ndarray, form: int, polar: int, radius_cm: float32) -> float32:
    row, share = locate(radius_cm * ROWS_PER_CM, tables.shape[2])
    return mix(tables[form, polar, row], tables[form, polar, row + 1], share)


@formula
def _between(
    cells: np.ndarray, k: int, j: int, i: int, down: float32, along: float32, across: float32, n: int
) -> float32:
    a = mix(cells[k, j, i, n], cells[k, j, i + 1, n], across)
    b = mix(cells[k, j + 1, i, n], cells[k, j + 1, i + 1, n], across)
    c = mix(cells[k + 1, j, i, n], cells[k + 1, j, i + 1, n], across)
    d = mix(cells[k + 1, j + 1, i, n], cells[k + 1, j + 1, i + 1, n], across)
    return mix(mix(a, b, along), mix(c, d, along), down)


@formula
def along_line(
    cells: np.ndarray,
    start: tuple[float32, float32, float32],
    per_cm: tuple[float32, float32, float32],
    form: int,
    polar: int,
    edges_cm: np.ndarray,
    tables: np.ndarray,
    reach_cm: float32,
) -> float32:
    """What one cone brings to the node at `start`, from back along its line."""
    planes, rows, columns, _ = cells.shape
    whole = tables[CK, polar, tables.shape[2] - 1]
    radius_cm = half_cm = inner = total = weights = ZERO
    for s in range(edges_cm.size - 1):
        middle_cm = HALF * (edges_cm[s] + edges_cm[s + 1])
        z, y, x = (
            start[0] + per_cm[0] * middle_cm,
            start[1] + per_cm[1] * middle_cm,
            start[2] + per_cm[2] * middle_cm,
        )
        if radius_cm > reach_cm + half_cm or not -ONE < z < float32(planes):
            break
        (k, down), (j, along), (i, across) = locate(z, planes), locate(y, rows), locate(x, columns)
        rho = _between(cells, k, j, i, down, along, across, 0)
        if rho < float32(1e-6):
            if not (-ONE < y < float32(rows) and -ONE < x < float32(columns)):
                break
            continue
        path_cm = rho * (edges_cm[s + 1] - edges_cm[s])
        radius_cm += path_cm
        if form == DK:
            weight = path_cm * _read(tables, DK, polar, radius_cm - HALF * path_cm)
        else:
            if form == CCK and s == 0:  # the dose is the mean over one step about the node
                half_cm = HALF * path_cm
            if half_cm > float32(1e-3):
                far, near = (
                    _read(tables, CCK, polar, radius_cm + half_cm),
                    _read(tables, CCK, polar, radius_cm - half_cm),
                )
                outer = whole + HALF * (far - near) / half_cm
            else:
                outer = _read(tables, CK, polar, radius_cm)
            weight, inner = outer - inner, outer
        total += weight * _between(cells, k, j, i, down, along, across, 1) / rho
        weights += weight
    if form == DK and weights > ZERO:  # midpoints miss the peak of a steep kernel: keep its energy
        total *= _read(tables, CK, polar, radius_cm) / weights
    return total
