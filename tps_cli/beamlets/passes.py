"""The engine's convolutions, run on many contexts at once. A context's dose never depends on its company."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from tps_cli.beamlets.contexts import Box, Pack, shape_of
from tps_cli.core.settings import Algorithm, Device, Integrator, Settings
from tps_cli.engines import collapsed_cone, pencil_beam
from tps_cli.engines.cone_lines import ALONG, Sweep, plan_sweeps
from tps_cli.engines.cpu.nodes import release
from tps_cli.engines.cpu.recursion import recurse
from tps_cli.engines.layout import merged_planes
from tps_cli.engines.matrix import Matrix
from tps_cli.fluence.maps import linear_weights
from tps_cli.physics.cones import ConeKernel
from tps_cli.physics.model import BeamModel

_OPAQUE = 1e4  # a density that no line crosses
_WALL_NODES = 2  # as between two lattices that each have the recursion's guard
_PENCIL_GAP_CM = 2.0  # with the narrowest context, four sigmas of the near kernel's widest Gaussian
_STRANDS = 2
_ROUGH_AZIMUTHS = 8
_SKIN, _MIDDLE = 0.0, 0.4  # where sideways cones have their exact polar angle, as for a broad beam
_BYTES_PER_NODE = 64  # of a pass, with the engine's working arrays
_CPU_NODES = 100_000  # a larger pass falls out of the processor's cache


class Convolution(Protocol):
    @property
    def gap(self) -> int | None:
        """The nodes between packed contexts. None where nothing could keep them apart."""

    def __call__(self, boxes: Sequence[Box], fluences: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The dose [plane, y, x] in each box of the fluence on its rays, without the inverse square."""


class Convolutions(NamedTuple):
    near: Convolution  # on the window
    rough_near: Convolution  # on the outer matrix, like the next
    far: Convolution

    @classmethod
    def of(cls, window: Matrix, outer: Matrix, model: BeamModel, settings: Settings) -> "Convolutions":
        algorithm = collapsed_cone if settings.algorithm == Algorithm.CC else pencil_beam
        near = partial(algorithm.near_dose, model=model, settings=settings)
        fine, rough = partial(near, rough=False), partial(near, rough=True)
        far = _Spaced(outer, partial(algorithm.far_dose, model=model, settings=settings), None)
        if settings.algorithm == Algorithm.PB:
            gaps = [math.ceil(_PENCIL_GAP_CM / m.lattice.pitches_cm[0]) for m in (window, outer)]
            return cls(_Spaced(window, fine, gaps[0]), _Spaced(outer, rough, gaps[1]), far)
        if settings.integrator != Integrator.RECURSION:
            return cls(_Spaced(window, fine, None), _Spaced(outer, rough, None), far)
        merged = merged_planes(outer.lattice.step_cm)
        return cls(
            _Walled(window, model.near, settings.azimuth_angles, _SKIN, strands=_STRANDS),
            _Walled(outer, model.near, _ROUGH_AZIMUTHS, _SKIN, strands=_STRANDS),
            _Walled(outer, model.far, settings.azimuth_angles, _MIDDLE, merged=merged),
        )


def batch_size(shape: Sequence[int], gap: int | None, device: Device, limit_mb: float) -> int:
    """How many contexts of `shape` (planes, rows, columns) go through one pass: a square number."""
    if gap is None:
        return 1
    nodes = limit_mb * 1e6 / _BYTES_PER_NODE
    nodes = nodes if device == Device.CUDA else min(nodes, _CPU_NODES)
    return max(math.isqrt(int(nodes / shape[0] / (shape[1] + gap) / (shape[2] + gap))), 1) ** 2


@dataclass(frozen=True, eq=False)
class _Spaced:
    """Any of the engine's convolutions, on contexts that only distance keeps apart."""

    whole: Matrix
    convolve: Callable[[Matrix, np.ndarray], np.ndarray]
    gap: int | None

    def __call__(self, boxes: Sequence[Box], fluences: Sequence[np.ndarray]) -> list[np.ndarray]:
        if self.gap is None and len(boxes) > 1:
            return [self([box], [fluence])[0] for box, fluence in zip(boxes, fluences, strict=True)]
        pack = Pack.of(boxes, self.gap or 0)
        return pack.unpack(self.convolve(pack.matrix(self.whole), pack.fill(fluences)))


class _Walled:
    """Collapsed cone's recursion, on contexts parted by opaque nodes."""

    gap = _WALL_NODES

    def __init__(
        self,
        whole: Matrix,
        cones: ConeKernel,
        azimuths: int,
        exact_at: float,
        strands: int = 1,
        merged: int = 1,
    ) -> None:
        self._matrix = _filled(_merged(whole, merged))
        lattice = self._matrix.lattice
        self._back = linear_weights(
            whole.lattice.distances_cm, lattice.first_cm, lattice.step_cm, lattice.planes
        )
        self._terma_gy, self._sweeps = cones.terma_gy, dict[tuple[int, int], list[Sweep]]()
        reference_cm = lattice.first_cm + exact_at * lattice.step_cm * lattice.planes
        self._plan = lambda shape: plan_sweeps(
            cones,
            replace(lattice, rays=replace(lattice.rays, counts=shape[::-1])),
            azimuths,
            reference_cm,
            strands,
        )

    def __call__(self, boxes: Sequence[Box], fluences: Sequence[np.ndarray]) -> list[np.ndarray]:
        pack, shape = Pack.of(boxes, _WALL_NODES), shape_of(boxes[0])
        if shape not in self._sweeps:
            self._sweeps[shape] = self._plan(shape)
        matrix = pack.matrix(self._matrix, _OPAQUE)
        sweeps = [_repeated(sweep, matrix.lattice.shape[sweep.axis]) for sweep in self._sweeps[shape]]
        terma = release(matrix, pack.fill(fluences), self._terma_gy)
        return pack.unpack(
            np.tensordot(self._back, recurse(terma, matrix.density, matrix.lattice, sweeps), 1)
        )


def _repeated(sweep: Sweep, nodes: int) -> Sweep:
    """One context's sweep, carried on across the composite so that every context meets the same lines."""
    if sweep.axis == ALONG:
        return sweep
    contexts = (nodes + _WALL_NODES) // sweep.shifts.shape[1]
    shifts = [sweep.shifts + n * sweep.shifts[:, -1:] for n in range(contexts)]
    return replace(sweep, shifts=np.concatenate(shifts, axis=1))


def _merged(matrix: Matrix, count: int) -> Matrix:
    lattice = matrix.lattice
    first_cm, planes = lattice.distances_cm[:count].mean(), lattice.planes // count
    density, depth_cm = (
        values.reshape(planes, count, *lattice.rays.shape).mean(axis=1)
        for values in (matrix.density, matrix.depth_cm)
    )
    merged = replace(lattice, first_cm=first_cm, step_cm=lattice.step_cm * count, planes=planes)
    return Matrix(merged, density, depth_cm, density > 0)


def _filled(matrix: Matrix) -> Matrix:
    """Less the empty planes at either end, but one."""
    filled = np.flatnonzero(matrix.density.max(axis=(1, 2)) > 1e-4)
    return (
        matrix.planes(max(filled[0] - 1, 0), min(filled[-1] + 2, matrix.lattice.planes))
        if filled.size
        else matrix
    )
