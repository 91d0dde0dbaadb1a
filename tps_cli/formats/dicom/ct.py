"""A CT series, placed by each slice's own position and scaled by each slice's own rescale values."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tps_cli.core.grid import MAX_VOXELS, Volume
from tps_cli.core.notices import track, warn
from tps_cli.core.structures import MAX_SLICE_CM
from tps_cli.formats.dicom.dataset import Item, open_dicom
from tps_cli.formats.dicom.stack import SAME_PLACE_CM, read_layout, to_volume

_MAX_SHIFT_CM = 0.02  # between slices, within their plane
_MIN_AIR_HU = -200  # a CT with nothing below it has no air, or was never rescaled
_AIR_HU, _MAX_USUAL_HU = -1000, 3071  # padding above the usual scale would count as metal


@dataclass(frozen=True, eq=False)
class CtSeries:
    """A series that has been checked, but whose pixels are not read yet."""

    uid: str
    frame_uid: str
    position: str  # PatientPosition as written
    files: tuple[Path, ...]  # along the slices' normal
    offsets_cm: np.ndarray  # of each from the first
    slices_cm: np.ndarray | None  # their z, ascending; None unless they are transverse


def ct_series(headers: Sequence[Item]) -> CtSeries:
    """Order a series' slices, and refuse those that make no volume."""
    first = headers[0]
    if first.integer("NumberOfFrames", 1) > 1:
        raise first.error("multi-frame (enhanced) CT is not read", "Export it as one file a slice.")
    if len(headers) < 2:
        raise first.error("the CT has only this slice", "Export the whole series.")
    size, layouts = _size(first), [read_layout(header) for header in headers]
    if size[0] * size[1] * len(headers) > MAX_VOXELS:
        raise first.error(f"the CT has over {MAX_VOXELS:,} voxels", "Export fewer slices.")
    for header, layout in zip(headers, layouts, strict=True):
        if (
            _size(header) != size
            or not np.array_equal(layout.directions, layouts[0].directions)
            or np.abs(layout.pixel_cm - layouts[0].pixel_cm).max() * max(size) > _MAX_SHIFT_CM
        ):
            raise header.error(f"its size, spacing or orientation is not that of {first.path.name}")
        if np.abs(layout.directions[1:] @ (layout.first_cm - layouts[0].first_cm)).max() > _MAX_SHIFT_CM:
            raise header.error(
                f"it lies shifted against {first.path.name}, as with a tilted gantry",
                "Resample the CT along the patient's axes.",
            )
    normal = layouts[0].directions[0]
    places = np.array([layout.first_cm @ normal for layout in layouts])
    order = np.argsort(places)
    gaps = np.diff(places[order])
    if gaps.min() <= SAME_PLACE_CM:
        one, other = (headers[index] for index in order[gaps.argmin() :][:2])
        raise one.error(f"it lies in the same plane as {other.path}", "Keep one acquisition of the series.")
    if gaps.max() > max(1.05 * MAX_SLICE_CM, 2.5 * np.median(gaps)):
        raise headers[order[gaps.argmax()]].error(
            f"the next slice lies {gaps.max() * 10:g} mm away, so slices are missing",
            "Export the whole series.",
        )
    return CtSeries(
        first.text("SeriesInstanceUID"),
        first.text("FrameOfReferenceUID"),
        first.text("PatientPosition").upper(),
        tuple(headers[index].path for index in order),
        places[order] - places.min(),
        np.sort(places * normal[2]) if normal[2] else None,
    )


def read_ct(series: CtSeries) -> Volume:
    """CT numbers as int16."""
    first = open_dicom(series.files[0], "CT")
    frames = np.empty((len(series.files), *first.pixels().shape[1:]), np.int16)
    for index, path in enumerate(track(series.files, "Reading the CT")):
        item = open_dicom(path, "CT")
        stored, slope = item.pixels(), item.number("RescaleSlope")
        if stored.shape != frames[:1].shape:
            raise item.error(f"its size is not that of {first.path.name}")
        if not 1e-6 <= abs(slope) <= 1e6:
            raise item.error(f"RescaleSlope is {slope:g}")
        if (unit := item.text("RescaleType").upper()) not in ("HU", "US", ""):
            warn(f"The CT's values are in {unit}, not HU; they are taken as CT numbers.")
        frames[index] = np.rint(stored[0] * slope + item.number("RescaleIntercept")).clip(-32768, 32767)
        if (padding := item.number_or_none("PixelPaddingValue")) is not None:
            padded = (stored[0] == padding) | (stored[0] == padding % 2**16)  # its sign is often mislabelled
            frames[index][padded & (frames[index] > _MAX_USUAL_HU)] = _AIR_HU
    if frames.min() > _MIN_AIR_HU:
        warn(f"The CT's lowest number is {frames.min()}, so it shows no air. Check its RescaleIntercept.")
    return to_volume(first, frames, read_layout(first), series.offsets_cm, "the CT")


def _size(header: Item) -> tuple[int, int]:
    return header.integer("Rows"), header.integer("Columns")
