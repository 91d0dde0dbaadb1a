"""Ray tracing, with a thread for each ray."""

from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import (
    Flags3,
    Float,
    Floats1,
    Floats2,
    Floats3,
    Items,
    device_kernel,
    launch,
)
from tps_cli.engines.convolution.matrix import FanGrid, Matrix
from tps_cli.engines.convolution.ray_walk import RayFrame, walk

_KINDS = np.float32, np.float32, np.bool_  # of a matrix's arrays
_VOXEL_BYTES, _NODE_BYTES = 5, 9
_kept: WeakKeyDictionary[Patient, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


def trace(patient: Patient, geometry: BeamGeometry, fan: FanGrid) -> Matrix:
    (voxels, body), rays_frame = _voxels(patient), RayFrame.of(patient.grid, geometry, fan)
    if not memory.on_host(voxels) and memory.nodes_fit(fan.shape):
        return Matrix(fan, *_traced(voxels, body, rays_frame, fan.planes))

    # What a ray meets adds up over slabs of the patient, and bands of rays are independent.
    (planes, rows, columns), room_bytes = fan.shape, memory.piece_bytes() / 2
    slabs = [slice(0, voxels.shape[0])]
    if memory.on_host(voxels):
        slabs = memory.pieces(len(voxels), _VOXEL_BYTES * voxels[0].size, room_bytes)
    nodes: list[np.ndarray] = [np.zeros(fan.shape, kind) for kind in _KINDS]
    for slab, band in product(slabs, memory.pieces(rows, _NODE_BYTES * planes * columns, room_bytes)):
        frame = rays_frame.frame.copy()
        frame[3, 2] -= slab.start
        rays = rays_frame._replace(frame=frame, y_tangents=rays_frame.y_tangents[band])
        parts = map(memory.to_host, _traced(memory.part(voxels, slab), memory.part(body, slab), rays, planes))
        for whole, values in zip(nodes, parts, strict=True):
            whole[:, band] += values
    return Matrix(fan, *nodes)


def _voxels(patient: Patient) -> tuple[np.ndarray, np.ndarray]:
    """The last patient stays on the device for as long as it lives."""
    if (voxels := _kept.get(patient)) is None:
        _kept.clear()
        density, body = np.asarray(patient.density, np.float32), np.asarray(patient.body, bool)
        _kept[patient] = voxels = memory.keep(density), memory.keep(body)
    return voxels


def _traced(voxels: np.ndarray, body: np.ndarray, rays_frame: RayFrame, planes: int) -> list[np.ndarray]:
    rows, columns = rays_frame.y_tangents.size, rays_frame.x_tangents.size
    nodes = [memory.empty((planes, rows, columns), kind) for kind in _KINDS]
    launch(_trace_rays, rows * columns, voxels, body, *rays_frame, *nodes)
    return nodes


@device_kernel
def _trace_rays(
    items: Items,
    voxels: Floats3,
    body: Flags3,
    frame: Floats2,
    x_tangents: Floats1,
    y_tangents: Floats1,
    top_cm: Float,
    step_cm: Float,
    density: Floats3,
    depth_cm: Floats3,
    inside: Flags3,
) -> None:
    for ray in range(*items):
        j, i = ray // x_tangents.size, ray % x_tangents.size
        u, v = x_tangents[i], y_tangents[j]
        walk(voxels, body, frame, u, v, top_cm, step_cm, j, i, density, depth_cm, inside)
