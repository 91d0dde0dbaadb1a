"""The dose of each ray of the outer matrix, over the whole patient.

Scattered photons spread so widely that a beamlet's share of these doses is as good as its own, and
several beamlets share each ray. Several centimetres away, the rays of a block share one dose in turn.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tps_cli.beamlets.contexts import Box, boxes_about, cut_out, shape_of
from tps_cli.beamlets.fluence import RayFluences
from tps_cli.beamlets.job import Job
from tps_cli.beamlets.passes import Convolution, Convolutions, batch_size
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.plane import covered_share
from tps_cli.core.threads import thread_map
from tps_cli.engines.convolution.build_up import ShallowDose
from tps_cli.engines.convolution.cpu.nodes import finish
from tps_cli.engines.convolution.cpu.sampling import sample_points
from tps_cli.engines.convolution.finishing import Finishing
from tps_cli.engines.convolution.matrix import Matrix, MatrixDose
from tps_cli.fluence.maps import gaussian_weights

_BLOCK = 3  # rays a side


@dataclass(frozen=True, eq=False)
class CoarseRays:
    planes: int
    fluences: RayFluences
    numbers: np.ndarray  # [row, column]: of each ray that carries fluence, into the rest
    wide_gy: np.ndarray  # [ray, far node]: of the far kernel and the contamination
    tails_gy: np.ndarray  # [ray, far node]: of the near kernel, beyond the contexts
    boxes: list[Box]
    scatter: dict[int, np.ndarray]  # in its box: the far kernel's part, unfinished

    def shares(self, beamlet: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the rays that a beamlet feeds, and its fluence on each."""
        fluence = self.fluences.within(beamlet, slice(None), slice(None))
        return self.numbers[fluence > 0], fluence[fluence > 0]

    def scatter_on(
        self, rays: np.ndarray, shares: np.ndarray, down: np.ndarray, along: np.ndarray, across: np.ndarray
    ) -> np.ndarray:
        """[plane, y, x]: the far kernel's dose on a context's nodes, by their interpolation weights."""
        (j1, j2), (i1, i2) = (
            np.flatnonzero(weights.any(axis=0))[[0, -1]] + [0, 1] for weights in (along, across)
        )
        patch = np.zeros((self.planes, j2 - j1, i2 - i1), np.float32)
        for ray, share in zip(rays, shares, strict=True):
            j, i = (side.start for side in self.boxes[ray])
            patch += share * self.scatter[ray][:, j1 - j : j2 - j, i1 - i : i2 - i]
        return np.tensordot(down, along[:, j1:j2] @ np.tensordot(patch, across[:, i1:i2], (2, 1)), 1)


def coarse_rays(
    job: Job,
    geometry: BeamGeometry,
    outer: Matrix,
    convolutions: Convolutions,
    fluences: RayFluences,
    held_cm: np.ndarray,
    kept_cm: float,
    near_reach_cm: np.ndarray,
) -> CoarseRays:
    """The near kernel counts from the side of each beamlet's context, at `held_cm`, to `near_reach_cm`.

    The scatter is kept within `kept_cm` of each ray.
    """
    fan, plane = outer.fan, outer.fan.rays
    total = fluences.total
    lit, pitch_cm = total > 0, plane.pixel_cm[0]
    holes_cm, reaches_cm = (
        ((fluences.along.T * of_beamlets) @ fluences.across)[lit] / total[lit]
        for of_beamlets in (held_cm, near_reach_cm)
    )
    centres, nodes = np.argwhere(lit), _FarNodes(job, geometry, outer, convolutions.shallow)
    first = centres.min(axis=0, initial=lit.size)  # a beam that misses the patient has no rays
    blocks, block_of = np.unique((centres - first) // _BLOCK, axis=0, return_inverse=True)
    middles = first + blocks * _BLOCK + _BLOCK // 2
    kept = boxes_about(middles, 2 * math.ceil(kept_cm / pitch_cm) + _BLOCK, plane.shape)
    whole = slice(0, plane.shape[0]), slice(0, plane.shape[1])
    wide_gy, tails_gy = np.zeros((2, len(centres), job.far_grid.used.size), np.float32)
    scatter = dict[int, np.ndarray]()

    def convolved(convolution: Convolution, box: Box, units: np.ndarray) -> Iterator[np.ndarray]:
        shape = fan.planes, *shape_of(box)
        size = batch_size(shape, convolution.gap, job.settings.device, job.options.batch_mb)
        for batch in np.split(units[:, *box], range(size, len(units), size)):
            yield from convolution([box] * len(batch), list(batch))

    def compute(block: int) -> None:
        rays, box = np.flatnonzero(block_of == block), kept[block]
        units = np.zeros((rays.size, *plane.shape), np.float32)
        units[np.arange(rays.size), *centres[rays].T] = 1
        together = total * units.sum(axis=0)
        together /= together.sum()
        wide_gy[rays] = nodes.sampler(whole)(convolutions.far([whole], [together])[0], together)[1]

        sample = nodes.sampler(box)
        for ray, unit, far in zip(rays, units, convolved(convolutions.far, box, units), strict=True):
            scatter[int(ray)] = far.copy()
            within, dose_gy = sample(far, unit)
            wide_gy[ray, within] = dose_gy

        side = 2 * math.ceil(reaches_cm[rays].max() / pitch_cm) + _BLOCK
        (near_box,) = boxes_about(middles[[block]], side, plane.shape)
        # Particles fly far once out of the body, and far nodes beyond the skin would bring that dose back in.
        sample, inside = nodes.sampler(near_box), outer.inside[:, *near_box]
        for ray, close in zip(rays, convolved(convolutions.rough_near, near_box, units), strict=True):
            held = (
                covered_share(pitch_cm * (np.r_[span] - own), pitch_cm, -holes_cm[ray], holes_cm[ray])
                for span, own in zip(near_box, centres[ray], strict=True)
            )
            within, dose_gy = sample(close * inside * (1 - np.outer(*held)).astype(np.float32), None)
            tails_gy[ray, within] = dose_gy

    deque(thread_map(compute, range(len(blocks))), maxlen=0)
    numbers = np.cumsum(lit).reshape(lit.shape) - 1
    return CoarseRays(
        fan.planes, fluences, numbers, wide_gy, tails_gy, [kept[block] for block in block_of], scatter
    )


class _FarNodes:
    """Finishes a dose in a box of the outer matrix, and samples it at the far nodes within."""

    def __init__(self, job: Job, geometry: BeamGeometry, outer: Matrix, shallow: ShallowDose) -> None:
        self._geometry, self._outer, fan = geometry, outer, outer.fan
        self._finishing = Finishing.of(fan, job.model.corrections(job.settings.algorithm), shallow)
        self._across, self._along = (
            gaussian_weights(rays_cm, rays_cm, fan.rays.pixel_cm[0], shallow.sigmas_cm[1:])
            for rays_cm in (fan.rays.x_cm, fan.rays.y_cm)
        )
        # Nodes outside the body may lie beyond the matrix. They take the dose at its nearest side.
        x, y, w = geometry.to_beam(job.far_grid.points_cm).T
        (first, step), w = fan.frame.T, np.maximum(w, 1)
        indices = (np.column_stack([x / w, y / w, w]) - first) / step
        indices = np.clip(indices, 0.01, np.array(fan.shape[::-1]) - 1.01)
        (u, v, w), self._rays = (first + step * indices).T, indices[:, 1::-1]
        self._points_cm = geometry.to_patient(np.column_stack([u * w, v * w, w]))

    def sampler(self, box: Box) -> Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray]]:
        """From a dose, and the whole plane's fluence if it contaminates, to the nodes and their doses."""
        low, high = np.array([(side.start + 0.005, side.stop - 1.005) for side in box]).T
        within = np.flatnonzero(((self._rays > low) & (self._rays < high)).all(axis=1))
        matrix, points_cm = cut_out(self._outer, box), self._points_cm[within]
        finishing = self._finishing._replace(off_axis_rows=self._finishing.off_axis_rows[box].copy())

        def sample(dose: np.ndarray, fluence: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
            maps = np.zeros((1 + len(self._along) * (fluence is not None), *dose.shape[1:]), np.float32)
            if fluence is not None:
                maps[1:] = self._along[:, box[0]] @ fluence @ self._across[:, box[1]].swapaxes(1, 2)
            finished = finish(np.ascontiguousarray(dose), matrix, finishing, maps)
            return within, sample_points(MatrixDose(self._geometry, (finished,)), points_cm)

        return sample
