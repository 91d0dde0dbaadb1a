"""Bringing a stack of frames, however it was stored, onto a regular grid with ascending axes."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from tps_cli.core.errors import InputError
from tps_cli.core.grid import MAX_VOXELS, Grid, Volume
from tps_cli.core.notices import warn
from tps_cli.formats.dicom.dataset import Item

MAX_TILT = 1e-3  # radians, up to which no frame is resampled: 0.25 mm at the edge of a 50 cm field of view
SAME_PLACE_CM = 0.002
_PLANE_VOXEL_CM = 0.1
_MAX_REACH_CM = 10_000.0


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """Where a frame's pixels lie."""

    first_cm: np.ndarray  # x, y, z of the first pixel's centre
    directions: np.ndarray  # rows: the way that frames, rows and columns advance
    pixel_cm: np.ndarray  # between rows, between columns


def read_layout(item: Item) -> FrameLayout:
    cosines = item.numbers("ImageOrientationPatient", 6).reshape(2, 3)
    if not np.allclose(cosines @ cosines.T, np.eye(2), atol=5e-3):
        written = " ".join(f"{cosine:g}" for cosine in cosines.ravel())
        raise item.error(f"ImageOrientationPatient ({written}) is no pair of perpendicular directions")
    if np.abs(cosines - np.rint(cosines)).max() <= MAX_TILT:
        cosines = np.rint(cosines) + 0.0
    along_row, along_column = cosines / np.linalg.norm(cosines, axis=1, keepdims=True)
    (a, b, c), (d, e, f) = along_row, along_column
    normal = b * f - c * e, c * d - a * f, a * e - b * d
    first_cm, pixel_cm = item.numbers("ImagePositionPatient", 3) / 10, item.numbers("PixelSpacing", 2) / 10
    if not 1e-4 <= pixel_cm.min() <= pixel_cm.max() <= 100:
        raise item.error(f"PixelSpacing is {pixel_cm[0] * 10:g} by {pixel_cm[1] * 10:g} mm")
    if np.abs(first_cm).max() > _MAX_REACH_CM:
        raise item.error(f"ImagePositionPatient lies over {_MAX_REACH_CM / 100:g} m from the origin")
    return FrameLayout(first_cm, np.array([normal, along_column, along_row]), pixel_cm)


def to_volume(
    item: Item,
    frames: np.ndarray,
    layout: FrameLayout,
    offsets_cm: np.ndarray,
    what: str,
    advance: np.ndarray | None = None,
) -> tuple[Volume, np.ndarray | None]:
    """`frames` [frame, row, column] lie `offsets_cm` along the normal from the layout's first pixel.

    `advance` is their true step for each cm of that, as with a tilted gantry. Oblique frames fill only part
    of the grid: the mask of that part comes second, and beyond it the values are the nearest ones.
    """
    gaps = np.diff(offsets_cm)
    if not (np.all(gaps > SAME_PLACE_CM) or np.all(gaps < -SAME_PLACE_CM)):
        raise item.error(f"the planes of {what} repeat or are out of order")
    if np.abs(offsets_cm).max() > _MAX_REACH_CM:
        raise item.error(f"the planes of {what} span over {_MAX_REACH_CM / 100:g} m")
    if np.abs(offsets_cm - np.linspace(offsets_cm[0], offsets_cm[-1], len(frames))).max() > SAME_PLACE_CM:
        frames = _evenly_spaced(item, frames, offsets_cm, what)
    if len(frames) > 1:
        step_cm = (offsets_cm[-1] - offsets_cm[0]) / (len(frames) - 1)
    else:
        step_cm = item.number("SliceThickness", 0) / 10 or layout.pixel_cm.min()

    directions = layout.directions if advance is None else np.array([advance, *layout.directions[1:]])
    steps = directions * np.array([step_cm, *layout.pixel_cm])[:, None]
    origin = layout.first_cm + offsets_cm[0] * directions[0]
    try:
        if np.count_nonzero(steps) == 3:
            return _turned(frames, origin, steps), None
        warn(f"{item.path}: the planes of {what} are oblique; they were resampled along the patient's axes.")
        return _resampled(frames, origin, steps)
    except InputError as error:
        raise item.error(error.cause, error.remedy) from None


def _turned(frames: np.ndarray, origin: np.ndarray, steps: np.ndarray) -> Volume:
    """`steps` [frame, row or column, (x, y, z)] each run along one axis."""
    for axis, step in enumerate(steps):
        if step.sum() < 0:
            origin = origin + step * (frames.shape[axis] - 1)
            frames = np.flip(frames, axis)
    stored_axes = np.abs(steps).argmax(axis=0)  # of x, y and z
    values = np.ascontiguousarray(frames.transpose(stored_axes[::-1]))
    (x, y, z), (dx, dy, dz), (nz, ny, nx) = origin.tolist(), np.abs(steps).sum(axis=0).tolist(), values.shape
    return Volume(Grid((x, y, z), (dx, dy, dz), (nx, ny, nz)), values)


def _resampled(frames: np.ndarray, origin: np.ndarray, steps: np.ndarray) -> tuple[Volume, np.ndarray]:

    lengths = np.linalg.norm(steps, axis=1)
    cosines = np.abs(steps) / lengths[:, None]
    spacing = 1 / np.linalg.norm(cosines / lengths[:, None], axis=0)
    if len(frames) == 1:  # a plane becomes one layer of fine voxels, which all lie close to it
        spacing = np.where(cosines[0] > 1e-6, np.minimum(spacing, _PLANE_VOXEL_CM), spacing)
        steps = steps * [[(cosines[0] * spacing).max() / lengths[0]], [1], [1]]
    corners = origin + np.array(list(product(*((0, count - 1) for count in frames.shape)))) @ steps
    counts = np.rint(np.ptp(corners, axis=0) / spacing) + 1
    first = (corners.min(axis=0) + corners.max(axis=0) - (counts - 1) * spacing) / 2
    grid = Grid(tuple(first), tuple(spacing), tuple(counts))
    grid.require_room(frames.itemsize + 1, "Resample it along the patient's axes.")
    to_index = np.linalg.inv(steps.T)
    mapping = (to_index * spacing)[:, ::-1], to_index @ (first - origin), grid.shape
    values = scipy.ndimage.affine_transform(frames, *mapping, order=1, mode="nearest")
    known = scipy.ndimage.affine_transform(
        np.ones(frames.shape, np.uint8), *mapping, order=0, mode="grid-constant"
    )
    return Volume(grid, values), known.view(bool)


def _evenly_spaced(item: Item, frames: np.ndarray, offsets_cm: np.ndarray, what: str) -> np.ndarray:
    """Interpolate between the first and the last plane, as finely as the closest tenth of them lie."""
    distances = np.abs(offsets_cm - offsets_cm[0])
    gaps = np.diff(distances)
    count = round(distances[-1] / np.quantile(gaps, 0.1, method="nearest")) + 1
    spread = f"the planes of {what} lie {gaps.min() * 10:.4g} to {gaps.max() * 10:.4g} mm apart"
    if count * frames[0].size > MAX_VOXELS or count > 20 * len(frames):
        raise item.error(spread, "Export it whole, and evenly spaced.")
    warn(f"{item.path}: {spread}; they were resampled to {distances[-1] / (count - 1) * 10:.4g} mm.")
    even = np.empty((count, *frames.shape[1:]), frames.dtype)
    places = np.interp(np.linspace(0, distances[-1], count), distances, np.arange(len(frames)))
    for frame, place in zip(even, places, strict=True):
        below = min(int(place), len(frames) - 2)
        blend = frames[below] * (below + 1 - place) + frames[below + 1] * (place - below)
        frame[:] = np.rint(blend) if frames.dtype.kind == "i" else blend
    return even
