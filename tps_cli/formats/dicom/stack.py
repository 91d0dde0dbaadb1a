"""Bringing a stack of frames, however it was stored, onto a regular grid with ascending axes."""

from dataclasses import dataclass

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import MAX_VOXELS, Grid, Volume
from tps_cli.core.notices import warn
from tps_cli.formats.dicom.dataset import Item

MAX_TILT = 1e-3  # radians: 0.5 mm across a field of view of 50 cm
SAME_PLACE_CM = 0.002
_MAX_REACH_CM = 10_000.0


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """Where a frame's pixels lie."""

    first_cm: np.ndarray  # x, y, z of the first pixel's centre
    directions: np.ndarray  # rows: the way that frames, rows and columns advance, each along one axis
    pixel_cm: np.ndarray  # between rows, between columns


def read_layout(item: Item) -> FrameLayout:
    cosines = item.numbers("ImageOrientationPatient", 6).reshape(2, 3)
    along_row, along_column = nearest = np.rint(cosines)
    normal = np.cross(along_row, along_column)
    if (
        np.abs(cosines - nearest).max() > MAX_TILT
        or np.abs([*nearest, normal]).sum(axis=1).tolist() != [1] * 3
    ):
        written = " ".join(f"{cosine:g}" for cosine in cosines.ravel())
        raise item.error(
            f"ImageOrientationPatient ({written}) is oblique", "Resample it along the patient's axes."
        )
    first_cm, pixel_cm = item.numbers("ImagePositionPatient", 3) / 10, item.numbers("PixelSpacing", 2) / 10
    if not 1e-4 <= pixel_cm.min() <= pixel_cm.max() <= 100:
        raise item.error(f"PixelSpacing is {pixel_cm[0] * 10:g} by {pixel_cm[1] * 10:g} mm")
    if np.abs(first_cm).max() > _MAX_REACH_CM:
        raise item.error(f"ImagePositionPatient lies over {_MAX_REACH_CM / 100:g} m from the origin")
    return FrameLayout(first_cm, np.array([normal, along_column, along_row]), pixel_cm)


def to_volume(
    item: Item, frames: np.ndarray, layout: FrameLayout, offsets_cm: np.ndarray, what: str
) -> Volume:
    """`frames` [frame, row, column] lie `offsets_cm` along the normal from the layout's first pixel."""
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

    steps = layout.directions * np.array([step_cm, *layout.pixel_cm])[:, None]
    origin = layout.first_cm + offsets_cm[0] * layout.directions[0]
    for axis, step in enumerate(steps):
        if step.sum() < 0:
            origin = origin + step * (frames.shape[axis] - 1)
            frames = np.flip(frames, axis)
    stored_axes = np.abs(layout.directions).argmax(axis=0)  # of x, y and z
    values = np.ascontiguousarray(frames.transpose(stored_axes[::-1]))
    (x, y, z), (dx, dy, dz), (nz, ny, nx) = origin.tolist(), np.abs(steps).sum(axis=0).tolist(), values.shape
    try:
        return Volume(Grid((x, y, z), (dx, dy, dz), (nx, ny, nz)), values)
    except InputError as error:
        raise item.error(error.cause, error.remedy) from None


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
