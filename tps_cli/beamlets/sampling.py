"""From a context to the dose grid. Every voxel's dose goes to the sparse near part or to the far grid."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy import float32

from tps_cli.beamlets.far_grid import FarGrid
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.jit import inline, kernel
from tps_cli.engines.convolution.formulas import ONE, ZERO, locate
from tps_cli.engines.convolution.interpolation import dose_at
from tps_cli.engines.convolution.matrix import FanGrid, NodeDose

FADE_CM = 0.5  # a context fades out over this much of its rim, so that neighbours add up smoothly
_CORNERS = np.array(list(product((0, 1), repeat=3)))


@dataclass(frozen=True)
class Context:
    """A square about a beamlet's ray, at the isocentre plane."""

    x_cm: float
    y_cm: float
    half_cm: float
    stored_half_cm: float  # beyond it, all dose goes to the far part


class Sampler:
    """For the contexts of one beam's window."""

    def __init__(self, geometry: BeamGeometry, window: FanGrid, far: FarGrid) -> None:
        self._geometry, self._window, self._far = geometry, window, far
        grid = far.dose_grid
        self._to_beam = np.vstack(
            [(geometry.axes * grid.spacing_cm).T, geometry.to_beam(np.array(grid.origin_cm))]
        )
        self._to_nodes = np.array(
            [
                far.nodes.indices(np.array(grid.origin_cm))[::-1],
                np.divide(grid.spacing_cm, far.nodes.spacing_cm),
            ],
            float32,
        )
        nodes = geometry.to_beam(far.points_cm)
        self._node_x_cm, self._node_y_cm = (
            geometry.sad_cm * nodes[:, :2] / np.maximum(nodes[:, 2:], 1)
        ).T.astype(float32, order="C")

    def split(
        self,
        context: Context,
        corner: tuple[int, int],
        dose: NodeDose,
        wide_gy: np.ndarray,
        tail_gy: np.ndarray,
        threshold: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The near part's voxels and doses, and the far part.

        `dose` is the finished dose in the context, whose first ray is at `corner` (row, column) in the
        window. At the far nodes, `wide_gy` counts only outside the context, and `tail_gy` everywhere.
        """
        window, far = self._window, self._far
        rays, pitch_cm = window.rays, window.rays.pixel_cm[0]
        first_cm = np.add(rays.origin_cm, pitch_cm * np.array(corner[::-1]))
        square = np.array([context.x_cm, context.y_cm, context.half_cm, context.stored_half_cm], float32)
        frame = np.array([*first_cm, pitch_cm, window.sad_cm, window.first_cm, window.step_cm], float32)
        spans = _spans(
            self._to_beam, square, frame, window.planes, self._slices(context), *far.body.shape[1:]
        )
        room = int((spans[:, 3] - spans[:, 2]).sum())
        voxels, doses, dropped = (
            np.empty(room, np.int32),
            np.empty(room, float32),
            np.zeros(far.nodes.shape, float32),
        )
        least = float32(max(threshold * np.abs(dose.nodes).max(where=dose.inside, initial=0), 1e-18))
        count = _sample(
            *dose[1:],
            square,
            frame,
            self._to_beam.astype(float32),
            self._to_nodes,
            spans,
            far.body,
            least,
            voxels,
            doses,
            dropped,
        )
        far_gy = dropped.ravel()[far.used] / far.voxels_per_node + tail_gy
        _add_outside(wide_gy, self._node_x_cm, self._node_y_cm, square, far_gy)
        return voxels[:count].copy(), doses[:count].copy(), far_gy

    def _slices(self, context: Context) -> tuple[int, int]:
        """The range of the grid's slices that the context crosses."""
        grid, window = self._far.dose_grid, self._window
        w_cm = window.first_cm + window.step_cm * window.planes * _CORNERS[:, 2:]
        at_isocentre_cm = [context.x_cm, context.y_cm] + context.half_cm * (2 * _CORNERS[:, :2] - 1)
        z = grid.indices(
            self._geometry.to_patient(np.hstack([at_isocentre_cm * w_cm / window.sad_cm, w_cm]))
        )[:, 0]
        return max(math.ceil(z.min()), 0), min(math.floor(z.max()) + 1, grid.shape[0])


@inline
def _held(square: np.ndarray, x_cm: float32, y_cm: float32) -> float32:
    """The share of the dose at a point that comes from the context."""
    per_cm = float32(1 / FADE_CM)
    across, along = (square[2] - abs(x_cm - square[0])) * per_cm, (square[2] - abs(y_cm - square[1])) * per_cm
    return min(max(across, ZERO), ONE) * min(max(along, ZERO), ONE)


@kernel
def _add_outside(
    wide_gy: np.ndarray, x_cm: np.ndarray, y_cm: np.ndarray, square: np.ndarray, far_gy: np.ndarray
) -> None:
    for n in range(far_gy.size):
        far_gy[n] += wide_gy[n] * (ONE - _held(square, x_cm[n], y_cm[n]))


@kernel
def _spans(
    to_beam: np.ndarray,
    square: np.ndarray,
    frame: np.ndarray,
    planes: int,
    slices: tuple[int, int],
    rows: int,
    columns: int,
) -> np.ndarray:
    """[n, (slice, row, first column, stop)]: the voxels within the context's six faces."""
    faces = np.empty((6, 4))  # each is positive within, and linear in (column, row, slice, 1)
    for n in range(4):
        for axis in range(2):
            faces[2 * axis, n] = to_beam[n, axis] * frame[3] - (square[axis] - square[2]) * to_beam[n, 2]
            faces[2 * axis + 1, n] = (square[axis] + square[2]) * to_beam[n, 2] - to_beam[n, axis] * frame[3]
        faces[4, n], faces[5, n] = to_beam[n, 2], -to_beam[n, 2]
    faces[4, 3] -= frame[4]
    faces[5, 3] += frame[4] + frame[5] * (planes - 1)
    spans, count = np.empty((max(slices[1] - slices[0], 0) * rows, 4), np.int64), 0
    for k in range(slices[0], slices[1]):
        for j in range(rows):
            low, high = 0.0, columns - 1.0
            for face in range(6):
                slope, start = faces[face, 0], j * faces[face, 1] + k * faces[face, 2] + faces[face, 3]
                if slope > 0:
                    low = max(low, -start / slope)
                elif slope < 0:
                    high = min(high, -start / slope)
                elif start < 0:
                    high = -1.0
            if low <= high:
                spans[count, 0], spans[count, 1] = k, j
                spans[count, 2], spans[count, 3] = math.ceil(low), math.floor(high) + 1
                count += 1
    return spans[:count]


@kernel
def _sample(
    nodes: np.ndarray,
    inside: np.ndarray,
    layer: np.ndarray,
    square: np.ndarray,
    frame: np.ndarray,
    to_beam: np.ndarray,
    to_nodes: np.ndarray,
    spans: np.ndarray,
    body: np.ndarray,
    least: float32,
    voxels: np.ndarray,
    doses: np.ndarray,
    dropped: np.ndarray,
) -> int:
    """Doses of at least `least` are listed. The others are spread over the far nodes round their voxel."""
    _, grid_rows, grid_columns = body.shape
    per_pitch, per_step = ONE / frame[2], ONE / frame[5]
    line, count = np.zeros(dropped.shape[2], float32), 0
    for span in range(len(spans)):
        k, j, first, stop = spans[span, 0], spans[span, 1], spans[span, 2], spans[span, 3]
        x0 = to_beam[3, 0] + float32(k) * to_beam[2, 0] + float32(j) * to_beam[1, 0]
        y0 = to_beam[3, 1] + float32(k) * to_beam[2, 1] + float32(j) * to_beam[1, 1]
        w0 = to_beam[3, 2] + float32(k) * to_beam[2, 2] + float32(j) * to_beam[1, 2]
        for i in range(first, stop):
            if not body[k, j, i]:
                continue
            n = float32(i)
            w_cm = w0 + n * to_beam[0, 2]
            x_cm, y_cm = (
                (x0 + n * to_beam[0, 0]) * (frame[3] / w_cm),
                (y0 + n * to_beam[0, 1]) * (frame[3] / w_cm),
            )
            place = (w_cm - frame[4]) * per_step, (y_cm - frame[1]) * per_pitch, (x_cm - frame[0]) * per_pitch
            dose = dose_at(nodes, inside, layer, *place) * _held(square, x_cm, y_cm)
            if dose >= least and max(abs(x_cm - square[0]), abs(y_cm - square[1])) < square[3]:
                voxels[count], doses[count] = (k * grid_rows + j) * grid_columns + i, dose
                count += 1
            else:
                node, share = locate(to_nodes[0, 0] + n * to_nodes[1, 0], line.size)
                line[node] += dose - share * dose
                line[node + 1] += share * dose
        z, up = locate(to_nodes[0, 2] + float32(k) * to_nodes[1, 2], dropped.shape[0])
        y, on = locate(to_nodes[0, 1] + float32(j) * to_nodes[1, 1], dropped.shape[1])
        low, _ = locate(to_nodes[0, 0] + float32(first) * to_nodes[1, 0], line.size)
        high, _ = locate(to_nodes[0, 0] + float32(stop) * to_nodes[1, 0], line.size)
        for x in range(low, high + 2):
            dropped[z, y, x] += (ONE - up) * (ONE - on) * line[x]
            dropped[z, y + 1, x] += (ONE - up) * on * line[x]
            dropped[z + 1, y, x] += up * (ONE - on) * line[x]
            dropped[z + 1, y + 1, x] += up * on * line[x]
            line[x] = 0
    return count
