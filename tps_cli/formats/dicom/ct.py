"""A CT series, placed by each slice's own position and scaled by each slice's own rescale values."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from tps_cli.core.grid import MAX_VOXELS, Volume
from tps_cli.core.notices import track, warn
from tps_cli.core.structures import MAX_SLICE_CM
from tps_cli.formats.dicom.dataset import Item, stored_pixels
from tps_cli.formats.dicom.stack import SAME_PLACE_CM, read_layout, to_volume

_MAX_SHIFT_CM = 0.02  # between slices, within their plane
_MACROS = (
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
)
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
    slices: tuple[tuple[Item, int], ...] = field(repr=False)  # in that order: each one's header and frame
    advance: np.ndarray | None = None  # from slice to slice for each cm of offset, where not the normal


def ct_series(headers: Sequence[Item]) -> CtSeries:
    """Order a series' slices, and refuse those that make no volume."""
    slices = [(frame, index) for header in headers for index, frame in enumerate(_frames(header))]
    first, headers = headers[0], [frame for frame, _ in slices]
    if len(headers) < 2:
        raise first.error("the CT has only this slice", "Export the whole series.")
    size, layouts = _size(first), [read_layout(header) for header in headers]
    if size[0] * size[1] * len(headers) > MAX_VOXELS:
        raise first.error(f"the CT has over {MAX_VOXELS:,} voxels", "Export fewer slices.")
    for header, layout in zip(headers, layouts, strict=True):
        if (
            _size(header) != size
            or np.abs(layout.directions - layouts[0].directions).max() > 1e-4
            or np.abs(layout.pixel_cm - layouts[0].pixel_cm).max() * max(size) > _MAX_SHIFT_CM
        ):
            raise header.error(f"its size, spacing or orientation is not that of {first.path.name}")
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
    corners = np.array([layouts[index].first_cm for index in order])
    offsets, advance = places[order] - places.min(), None
    if np.abs(corners - corners[0] - np.outer(offsets, normal)).max() > _MAX_SHIFT_CM:
        advance = (corners[-1] - corners[0]) / offsets[-1]
        if (
            shifts := np.abs(corners - corners[0] - np.outer(offsets, advance)).max(axis=1)
        ).max() > _MAX_SHIFT_CM:
            cause = "it lies shifted against its neighbours, and not evenly as with a tilted gantry"
            raise headers[order[shifts.argmax()]].error(cause, "Export one whole acquisition.")
    return CtSeries(
        first.text("SeriesInstanceUID"),
        first.text("FrameOfReferenceUID"),
        first.text("PatientPosition").upper(),
        tuple(headers[index].path for index in order),
        offsets,
        np.sort(places * normal[2]) if abs(normal[2]) > 1 - 1e-9 else None,
        tuple(slices[index] for index in order),
        advance,
    )


def read_ct(series: CtSeries) -> Volume:
    """CT numbers as int16."""
    first = series.slices[0][0]
    frames = np.empty((len(series.files), *_size(first)), np.int16)
    by_file: dict[Path, list[int]] = defaultdict(list)
    for index, path in enumerate(series.files):
        by_file[path].append(index)
    for indices in track(by_file.values(), "Reading the CT"):
        stored = stored_pixels(series.slices[indices[0]][0])
        for index in indices:
            header, frame = series.slices[index]
            if stored[frame : frame + 1].shape != frames[:1].shape:
                raise header.error(f"its size is not that of {first.path.name}")
            _rescale(header, stored[frame], frames[index])
    if frames.min() > _MIN_AIR_HU:
        warn(f"The CT's lowest number is {frames.min()}, so it shows no air. Check its RescaleIntercept.")
    volume, known = to_volume(first, frames, read_layout(first), series.offsets_cm, "the CT", series.advance)
    if known is not None:
        volume.values[~known] = _AIR_HU
    return volume


def _rescale(header: Item, stored: np.ndarray, numbers: np.ndarray) -> None:
    slope, intercept = header.number("RescaleSlope"), header.number("RescaleIntercept")
    if not 1e-6 <= abs(slope) <= 1e6:
        raise header.error(f"RescaleSlope is {slope:g}")
    if (unit := header.text("RescaleType").upper()) not in ("HU", "US", ""):
        warn(f"The CT's values are in {unit}, not HU; they are taken as CT numbers.")
    low, high = (float(end) * slope + intercept for end in (stored.min(), stored.max()))
    if slope == 1 and intercept.is_integer() and max(-low, high, abs(intercept)) < 2**15:
        np.add(stored, np.int16(intercept), out=numbers, dtype=np.int16, casting="unsafe")
    else:
        numbers[:] = np.rint(stored * slope + intercept).clip(-32768, 32767)
    if max(low, high) > _MAX_USUAL_HU and (padding := header.number_or_none("PixelPaddingValue")) is not None:
        padded = (stored == padding) | (stored == padding % 2**16)  # its sign is often mislabelled
        numbers[padded & (numbers > _MAX_USUAL_HU)] = _AIR_HU


def _frames(header: Item) -> list[Item]:
    """A header for each frame of a file, with an enhanced CT's functional groups at its top level."""
    count, groups = header.integer("NumberOfFrames", 1), header.items("PerFrameFunctionalGroupsSequence")
    if count <= 1 and not groups:
        return [header]
    if len(groups) != count:
        raise header.error(f"it places {len(groups)} of its {count} frames", "Export it as one file a slice.")
    frames = []
    for number, own in enumerate(groups, 1):
        dataset = Dataset(dict(header.dataset.items()))
        dataset.file_meta = header.dataset.file_meta
        for group in (*header.items("SharedFunctionalGroupsSequence"), own):
            for macro in (item for keyword in _MACROS for item in group.items(keyword)):
                dataset.update(dict(macro.dataset.items()))
        frames.append(Item(dataset, header.path, f"frame {number}"))
    return frames


def _size(header: Item) -> tuple[int, int]:
    return header.integer("Rows"), header.integer("Columns")
