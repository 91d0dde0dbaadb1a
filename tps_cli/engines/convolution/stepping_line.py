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
    """What one cone brings to the node at `start`, from back along its line.

    The line is cut into voxels of constant terma: half of the node's own, and then whole ones. Each is as
    long as a cell's chord, or as the radial step where that is longer.
    """
    planes, rows, columns, _ = cells.shape
    whole = tables[CK, polar, tables.shape[2] - 1]
    chord_cm = ONE / max(abs(per_cm[0]), max(abs(per_cm[1]), abs(per_cm[2])))
    radius_cm = half_cm = inner = total = passed_cm = ZERO
    s = 0
    while passed_cm < edges_cm[edges_cm.size - 1]:
        while edges_cm[s + 1] <= passed_cm:
            s += 1
        is_own = passed_cm == ZERO
        length_cm = HALF * chord_cm if is_own else max(chord_cm, edges_cm[s + 1] - edges_cm[s])
        middle_cm = ZERO if is_own else passed_cm + HALF * length_cm
        passed_cm += length_cm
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
        path_cm = rho * length_cm
        radius_cm += path_cm
        if form == DK:
            weight = path_cm * _read(tables, DK, polar, radius_cm - HALF * path_cm)
        else:
            if form == CCK and is_own:
                half_cm = path_cm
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
    return total
