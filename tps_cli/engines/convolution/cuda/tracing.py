"""Ray tracing, with a thread for each ray. The CPU traces what is too large to stay on the device."""

import math
from weakref import WeakKeyDictionary

import numpy as np
from numpy import float32, int32

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient
from tps_cli.engines.convolution import cpu
from tps_cli.engines.convolution.cuda import memory
from tps_cli.engines.convolution.cuda.launching import (
    Flags3,
    Float,
    Floats1,
    Floats2,
    Floats3,
    Items,
    device_kernel,
    node_of,
)
from tps_cli.engines.convolution.cuda.stream import empty, launch
from tps_cli.engines.convolution.formulas import HALF, ONE, ZERO, formula
from tps_cli.engines.convolution.matrix import FanGrid, Matrix
from tps_cli.engines.convolution.ray_walk import (
    TIE_CM,
    Course,
    RayFrame,
    course_of,
    span_of,
    travelled,
    voxel_after,
)
from tps_cli.engines.convolution.skin import find_skin

_KINDS = float32, float32, np.bool_  # of a matrix's arrays over nodes
_kept: WeakKeyDictionary[Patient, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


def trace(patient: Patient, geometry: BeamGeometry, fan: FanGrid) -> Matrix:
    voxels, body = _voxels(patient)
    if memory.on_host(voxels) or not memory.nodes_fit(fan.shape):
        return cpu.trace(patient, geometry, fan)
    arrays = [*(empty(fan.shape, kind) for kind in _KINDS), empty((2, *fan.rays.shape))]
    launch(
        _trace_rays,
        math.prod(fan.rays.shape),
        voxels,
        body,
        *RayFrame.of(patient.grid, geometry, fan),
        *arrays,
    )
    return Matrix(fan, *arrays)


def round_matter(matrix: Matrix) -> Matrix:
    """Empty planes stay on the device, where they cost less than the wait to learn which they are."""
    return cpu.round_matter(matrix) if memory.on_host(matrix.density) else matrix


def _voxels(patient: Patient) -> tuple[np.ndarray, np.ndarray]:
    """The last patient stays on the device for as long as it lives."""
    if (voxels := _kept.get(patient)) is None:
        _kept.clear()
        density, body = np.asarray(patient.density, np.float32), np.asarray(patient.body, bool)
        _kept[patient] = voxels = memory.keep(density), memory.keep(body)
    return voxels


@formula
def _passed(course: Course, at_cm: float32) -> float32:
    return float32(math.floor(travelled(course, at_cm)))


@formula
def _voxel_at(
    shape: tuple[int, ...], x: Course, y: Course, z: Course, at_cm: float32
) -> tuple[tuple[int, int, int], float32]:
    """The voxel that a ray is in, and where it leaves it."""
    i, past_x = voxel_after(x, _passed(x, at_cm), shape[2])
    j, past_y = voxel_after(y, _passed(y, at_cm), shape[1])
    k, past_z = voxel_after(z, _passed(z, at_cm), shape[0])
    return (int32(k), int32(j), int32(i)), min(min(past_x, past_y), past_z)  # type: ignore[return-value]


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
    skin: Floats3,
) -> None:
    for ray in range(*items):
        _, j, i = node_of(ray, density.shape)
        u, v = x_tangents[i], y_tangents[j]
        x, y = course_of(frame, 0, u, v, top_cm), course_of(frame, 1, u, v, top_cm)
        z, half_slant = course_of(frame, 2, u, v, top_cm), HALF * float32(math.sqrt(ONE + u * u + v * v))
        entry_cm, exit_cm = span_of(x, y, z, voxels.shape, top_cm)
        at_cm, above = entry_cm, ZERO
        for plane in range(-1, density.shape[0]):  # the first pass takes in what lies above the top
            bottom_cm = float32(plane + 1) * step_cm
            end_cm, mass = min(max(entry_cm, bottom_cm), exit_cm), ZERO
            while at_cm < end_cm:
                voxel, past_cm = _voxel_at(voxels.shape, x, y, z, at_cm + TIE_CM)
                past_cm = min(max(past_cm, at_cm + TIE_CM), end_cm)
                mass, at_cm = mass + voxels[voxel] * (past_cm - at_cm), past_cm
            if plane >= 0:
                node_cm = bottom_cm - HALF * step_cm - TIE_CM
                within = entry_cm < node_cm < exit_cm
                inside[plane, j, i] = within and body[_voxel_at(voxels.shape, x, y, z, node_cm)[0]]
                density[plane, j, i], depth_cm[plane, j, i] = (
                    mass / step_cm,
                    half_slant * (above + above + mass),
                )
            above += mass
        skin[0, j, i], skin[1, j, i] = find_skin(density, depth_cm, inside, j, i, top_cm, step_cm)
