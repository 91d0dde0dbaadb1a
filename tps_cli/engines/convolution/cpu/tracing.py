"""Ray tracing: the patient on a matrix."""

import numpy as np
from numpy import float32

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.jit import kernel
from tps_cli.core.patient import Patient
from tps_cli.core.threads import for_ranges
from tps_cli.engines.convolution.matrix import FanGrid, Matrix
from tps_cli.engines.convolution.ray_walk import RayFrame, walk


def trace(patient: Patient, geometry: BeamGeometry, fan: FanGrid) -> Matrix:
    voxels = np.ascontiguousarray(patient.density, float32), np.ascontiguousarray(patient.body, bool)
    nodes = [np.empty(fan.shape, kind) for kind in (float32, float32, bool)]
    for_ranges(_trace_rows, fan.shape[1], *voxels, *RayFrame.of(patient.grid, geometry, fan), *nodes)
    return Matrix(fan, *nodes)


@kernel
def _trace_rows(
    first: int,
    stop: int,
    voxels: np.ndarray,
    body: np.ndarray,
    frame: np.ndarray,
    x_tangents: np.ndarray,
    y_tangents: np.ndarray,
    top_cm: float32,
    step_cm: float32,
    density: np.ndarray,
    depth_cm: np.ndarray,
    inside: np.ndarray,
) -> None:
    for j in range(first, stop):
        for i in range(x_tangents.size):
            u, v = x_tangents[i], y_tangents[j]
            walk(voxels, body, frame, u, v, top_cm, step_cm, j, i, density, depth_cm, inside)
