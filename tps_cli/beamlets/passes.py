"""The engine's convolutions, run on many contexts at once. A context's dose never depends on its company."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from tps_cli.beamlets.contexts import Box, Pack, shape_of
from tps_cli.core.settings import Algorithm, Device, Integrator, Settings
from tps_cli.engines.convolution import collapsed_cone, pencil_beam
from tps_cli.engines.convolution.backend import backend_of
from tps_cli.engines.convolution.build_up import ShallowDose
from tps_cli.engines.convolution.collapsed_cone import (
    FAR_RAYS,
    MIDDLE_CM,
    NEAR_RAYS,
    ROUGH_CONES,
    SKIN_CM,
    cones_for,
)
from tps_cli.engines.convolution.cone_lines import ALONG, Cones, Sweep, plan_sweeps
from tps_cli.engines.convolution.layout import has_window
from tps_cli.engines.convolution.matrix import Matrix
from tps_cli.engines.convolution.resolution import undone_blur
from tps_cli.physics.cones import ConeKernel
from tps_cli.physics.model import BeamModel

_OPAQUE = 1e4  # a density that no line crosses
_WALL_NODES = 2  # as between two matrices that each have the recursion's guard
_PENCIL_GAP_CM = 2.0  # with the narrowest context, four sigmas of the near kernel's widest Gaussian
_NEAR_LINES, _TAIL_LINES = (
    3,
    2,
)  # for each cone: fewer than a narrow beam gets, since beamlets smooth one another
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
    near_blur: float  # the variance, in cells squared, to take out of the window's fluence
    far_blur: float  # and out of the far dose when that is interpolated
    shallow: ShallowDose

    @classmethod
    def of(
        cls,
        window: Matrix,
        outer: Matrix,
        model: BeamModel,
        settings: Settings,
        broad: tuple[np.ndarray, np.ndarray] | None,
    ) -> "Convolutions":
        """With a `broad` beam's fluence on both matrices, the cones follow the very lines of that beam."""
        algorithm = collapsed_cone if settings.algorithm == Algorithm.CC else pencil_beam
        fine, rough, far = (
            partial(part, model=model, settings=settings)
            for part in (algorithm.near_dose, algorithm.rough_near_dose, algorithm.far_dose)
        )
        blurs = undone_blur(window.fan, algorithm.NEAR_BLUR), algorithm.FAR_BLUR * has_window(settings)
        rest = *blurs, algorithm.shallow_dose(model, settings)
        if settings.algorithm == Algorithm.PB:
            gaps = [math.ceil(_PENCIL_GAP_CM / m.fan.pitches_cm[0]) for m in (window, outer)]
            return cls(
                _Spaced(window, fine, gaps[0]),
                _Spaced(outer, rough, gaps[1]),
                _Spaced(outer, far, None),
                *rest,
            )
        if settings.integrator != Integrator.RECURSION:
            return cls(
                _Spaced(window, fine, None), _Spaced(outer, rough, None), _Spaced(outer, far, None), *rest
            )
        near_cones, far_cones = Cones(settings.azimuth_angles, _NEAR_LINES), Cones(settings.azimuth_angles)
        if broad:
            near_cones, far_cones = (
                cones_for(broad[0], NEAR_RAYS, settings),
                cones_for(broad[1], FAR_RAYS, settings),
            )
        return cls(
            _Walled(window, model.near, near_cones, SKIN_CM, settings.device),
            _Walled(outer, model.near, ROUGH_CONES._replace(lines=_TAIL_LINES), SKIN_CM, settings.device),
            _Walled(outer, model.far, far_cones, MIDDLE_CM, settings.device),
            *rest,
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
        self, whole: Matrix, kernel: ConeKernel, cones: Cones, exact_at_cm: float, device: Device
    ) -> None:
        self._matrix, self._backend, self._terma_gy, fan = (
            whole,
            backend_of(device),
            kernel.terma_gy,
            whole.fan,
        )

        @cache
        def sweeps(shape: tuple[int, int]) -> list[Sweep]:
            context = replace(fan, rays=replace(fan.rays, counts=shape[::-1]))
            return plan_sweeps(kernel, context, cones, fan.skin_cm + exact_at_cm)

        self._sweeps = sweeps

    def __call__(self, boxes: Sequence[Box], fluences: Sequence[np.ndarray]) -> list[np.ndarray]:
        backend, pack = self._backend, Pack.of(boxes, _WALL_NODES)
        matrix = pack.matrix(self._matrix, _OPAQUE)
        sweeps = [
            _repeated(sweep, matrix.fan.shape[sweep.axis]) for sweep in self._sweeps(shape_of(boxes[0]))
        ]
        return pack.unpack(backend.superpose(matrix, pack.fill(fluences), self._terma_gy, sweeps))


def _repeated(sweep: Sweep, nodes: int) -> Sweep:
    """One context's sweep, carried on across the composite so that every context meets the same lines."""
    if sweep.axis == ALONG:
        return sweep
    contexts = (nodes + _WALL_NODES) // sweep.shifts.shape[1]
    shifts = [sweep.shifts + n * sweep.shifts[:, -1:] for n in range(contexts)]
    return replace(sweep, shifts=np.concatenate(shifts, axis=1))
