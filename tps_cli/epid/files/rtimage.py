"""Reading an RTIMAGE: its signal, where its pixels lie, and what it says of its beam."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache, reduce
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import warn
from tps_cli.core.plane import MAX_JAW_CM, Jaws
from tps_cli.epid.files.rtimage_writing import FLUENCE_UNIT
from tps_cli.epid.image import Acquisition, Pixels, PortalImage, degrees_apart
from tps_cli.formats.dicom.copies import is_copy
from tps_cli.formats.dicom.dataset import Item, modality_of, open_dicom, open_header
from tps_cli.formats.files import files_in

MAX_IMAGES = 1000
SIDE_PIXELS = (8, 4096)
MAX_SIDE_CM = 150.0
_DISTANCE_CM, _PIXEL_MM = (50.0, 300.0), (0.05, 20.0)
_NO_BEAM_TYPES = ("DRR", "SIMULATOR", "RADIOGRAPH", "BLANK")
_COMPUTED_TYPES = ("FLUENCE", "CALCULATED", "PREDICT", "PLANNED", "SIMULATED")
_KILOVOLTS = (30, 1000)  # of an X-ray tube; some exporters state a linac's MV in the same tag
_SAME_GANTRY_DEG = 0.25
_MEASURE = "Name an image that the panel took of the treatment beam."
_SATURATED_SHARE = 0.001


@dataclass(frozen=True)
class MissingTags:
    """What stands in where an image lacks a tag. An image's own value always holds.

    `sid_cm` and `sad_cm` are from the source to the panel and to the isocentre. `pixel_mm`, and `offset_cm`
    of the image's centre from the axis, are on the panel. `invert` says that the values fall with dose.
    """

    sid_cm: float | None = None
    sad_cm: float | None = None
    pixel_mm: float | None = None
    offset_cm: tuple[float, float] | None = None
    invert: bool = False

    def __post_init__(self) -> None:
        for offset_cm in self.offset_cm or ():
            require_range("`MissingTags.offset_cm`", offset_cm, -50, 50, "cm")


def find_images(paths: Iterable[Path]) -> list[Acquisition]:
    """The measured RTIMAGEs named, and those in and below the folders named. Copies count once."""
    seen: dict[str, list[Item]] = defaultdict(list)
    found = []
    for path in paths:
        headers = [open_dicom(path, "RTIMAGE")] if path.is_file() else _headers_below(path)
        for header in headers:
            if kind := _other_kind(header) or _computed_kind(header):
                raise header.error(f"it is no measured portal image, but {kind}", _MEASURE)
            namesakes = seen[header.text("SOPInstanceUID")]
            if not any(is_copy(header, other) for other in namesakes):
                namesakes.append(header)
                found += [acquisition(header, frames) for frames in _frames_by_angle(header)]
    return found


def _other_kind(item: Item) -> str:
    """What an image is, where it does not show the treatment beam at all."""
    types = item.text("ImageType").upper().split("\\")
    if kind := next((kind for kind in _NO_BEAM_TYPES if kind in types), ""):
        return f"of type {kind}"
    kilovolts = [place.number("KVP", 0) for place in (item, *item.items("ExposureSequence"))]
    return next((f"taken at {kv:g} kV" for kv in kilovolts if _KILOVOLTS[0] <= kv < _KILOVOLTS[1]), "")


def _computed_kind(item: Item) -> str:
    """What an image is, where it was computed. Compared with the plan, such an image could only pass."""
    types = item.text("ImageType").upper().split("\\")
    if kind := next((kind for kind in types if any(word in kind for word in _COMPUTED_TYPES)), ""):
        return f"of type {kind}"
    if types[0] != "DERIVED" or any("ACQUIRED" in kind for kind in types):
        return ""
    label = " ".join(
        map(item.text, ("RTImageLabel", "RTImageName", "RTImageDescription", "SeriesDescription"))
    )
    from_plan = item.text("ReportedValuesOrigin").upper() == "PLAN"
    if from_plan or item.text("ConversionType").upper() == "SYN" or "PREDICT" in label.upper():
        return "derived from a plan"
    return "a fluence" if item.text("RescaleType").upper() == FLUENCE_UNIT else ""


def _frames_by_angle(item: Item) -> list[tuple[int, ...]]:
    """The frames that are added up: all of them, or along an arc each run at one gantry angle."""
    count, exposures = item.integer("NumberOfFrames", 1), item.items("ExposureSequence")
    if not 1 < count <= MAX_IMAGES:
        return [()]
    angles = {
        e.integer("ReferencedFrameNumber", n) - 1: e.number_or_none("GantryAngle")
        for n, e in enumerate(exposures, 1)
    }
    runs: list[list[int]] = []
    start_deg: float | None = None
    for frame in range(count):
        angle_deg = angles.get(frame)
        if not runs or (
            angle_deg is not None
            and start_deg is not None
            and degrees_apart(angle_deg, start_deg) > _SAME_GANTRY_DEG
        ):
            runs.append([])
            start_deg = None
        start_deg = angle_deg if start_deg is None else start_deg
        runs[-1].append(frame)
    return list(map(tuple, runs)) if len(runs) > 1 else [()]


def _headers_below(folder: Path) -> list[Item]:
    headers = []
    for header in filter(None, map(open_header, files_in(folder))):
        if modality_of(header) == "RTIMAGE":
            if kind := _other_kind(header) or _computed_kind(header):
                warn(f"{header.path.name} is no measured portal image but {kind}, and is left out.")
            else:
                headers.append(header)
        elif not modality_of(header) and len(header.dataset) < 8 and header.path.name.upper() != "DICOMDIR":
            raise header.error("the file is cut short", "Copy it again, or take it out of the folder.")
        if len(headers) > MAX_IMAGES:
            raise InputError(f"it holds over {MAX_IMAGES} images", "Name a smaller folder.", file=folder)
    if not headers:
        raise InputError("it holds no portal image", "Name a folder with RTIMAGE files.", file=folder)
    return headers


def read_image(path: Path, missing: MissingTags | None = None, frames: tuple[int, ...] = ()) -> PortalImage:
    """The sum of `frames`, by default of all."""
    item, missing = (
        _opened(path, path.stat().st_mtime_ns) if frames else open_dicom(path, "RTIMAGE"),
        missing or MissingTags(),
    )
    if kind := _other_kind(item):
        raise item.error(f"it is no image of a treatment beam, but {kind}", _MEASURE)
    shape = item.integer("Rows"), item.integer("Columns")
    if min(shape) < SIDE_PIXELS[0] or max(shape) > SIDE_PIXELS[1]:
        raise item.error(
            f"it has {shape[0]} x {shape[1]} pixels; a side may have {SIDE_PIXELS[0]} to {SIDE_PIXELS[1]}"
        )
    if (count := item.integer("NumberOfFrames", 1)) > MAX_IMAGES:
        raise item.error(
            f"it holds {count} frames, over the limit of {MAX_IMAGES}", "Export the integrated image."
        )
    sid_cm = _distance_cm(item, "RTImageSID", missing.sid_cm, "`MissingTags.sid_cm`")
    sad_cm = _distance_cm(item, "RadiationMachineSAD", missing.sad_cm, "`MissingTags.sad_cm`")
    steps_cm = _steps_cm(item, missing.pixel_mm)
    if (side_cm := max(np.linalg.norm(steps_cm, axis=1) * shape)) > MAX_SIDE_CM:
        raise item.error(f"it is {side_cm:.0f} cm wide, over the limit of {MAX_SIDE_CM:g} cm")
    first_cm, offset_cm = _placement_cm(item, -np.subtract(shape, 1) / 2 @ steps_cm, missing.offset_cm)
    values, rescale = _signal(item, missing.invert, frames)
    panel_deg, unit = item.number("XRayImageReceptorAngle", 0), item.text("RescaleType").upper()
    unit = next((table.text("ModalityLUTType").upper() for table in item.items("ModalityLUTSequence")), unit)
    pixels = Pixels(values, first_cm, steps_cm)
    return PortalImage(acquisition(item, frames), pixels, sid_cm, sad_cm, panel_deg, offset_cm, unit, rescale)


@lru_cache(maxsize=1)
def _opened(path: Path, changed_ns: int) -> Item:
    """An arc's file is read once for all its frames."""
    return open_dicom(path, "RTIMAGE")


def _distance_cm(item: Item, keyword: str, given_cm: float | None, option: str) -> float:
    stated_cm = item.number(keyword, 0) / 10  # some exporters write 0 for unknown
    if not stated_cm:
        if given_cm is None:
            raise item.error(f"{keyword} is missing", f"Give it in cm with {option}.")
        return require_range(option, given_cm, *_DISTANCE_CM, "cm")
    if not _DISTANCE_CM[0] <= stated_cm <= _DISTANCE_CM[1]:
        raise item.error(f"{keyword} is {10 * stated_cm:g} mm, which no linac has")
    if given_cm is not None and not np.isclose(given_cm, stated_cm, rtol=0, atol=0.1):
        warn(f"{option} is not used for images that state their own {keyword}, here {stated_cm:.1f} cm.")
    return stated_cm


def _steps_cm(item: Item, given_mm: float | None) -> np.ndarray:
    spacing_mm = item.numbers_or_none("ImagePlanePixelSpacing", 2)
    if spacing_mm is None:
        if given_mm is None:
            raise item.error(
                "ImagePlanePixelSpacing is missing", "Give it in mm with `MissingTags.pixel_mm`."
            )
        spacing_mm = np.full(2, require_range("`MissingTags.pixel_mm`", given_mm, *_PIXEL_MM, "mm"))
    elif given_mm is not None and not np.allclose(spacing_mm, given_mm, rtol=1e-3):
        warn("`MissingTags.pixel_mm` is not used for images that state their own ImagePlanePixelSpacing.")
    low, high = spacing_mm.min(), spacing_mm.max()
    if low < _PIXEL_MM[0] or high > min(_PIXEL_MM[1], 4 * low):
        raise item.error(f"its pixels of {spacing_mm[0]:g} x {spacing_mm[1]:g} mm are those of no panel")
    cosines = item.numbers_or_none("RTImageOrientation", 6)
    axes = np.array([[0.0, -1], [1, 0]]) if cosines is None else cosines.reshape(2, 3)[::-1, :2]
    tilted = cosines is None and item.text("RTImagePlane").upper() == "NON_NORMAL"
    if tilted or not np.allclose(axes @ axes.T, np.eye(2), atol=2e-3):
        raise item.error(
            "the image is not square to the beam's axis", "Take it with the panel facing the source."
        )
    return axes * spacing_mm[:, None] / 10


def _placement_cm(
    item: Item, centred_cm: np.ndarray, given_cm: tuple[float, float] | None
) -> tuple[np.ndarray, tuple[float, float]]:
    """The first pixel on the panel, and the panel's offset from the axis."""
    position_mm = item.numbers_or_none("RTImagePosition", 2)
    translation_mm = item.numbers_or_none("XRayImageReceptorTranslation", 3)
    first_cm = centred_cm if position_mm is None else position_mm / 10
    if translation_mm is not None:
        offset_cm = float(translation_mm[0]) / 10, float(translation_mm[1]) / 10
        if given_cm is not None and not np.allclose(given_cm, offset_cm, atol=0.01):
            warn(
                "`MissingTags.offset_cm` is not used for images that state their own "
                "XRayImageReceptorTranslation."
            )
    else:
        offset_cm = given_cm or (0.0, 0.0)
        if position_mm is None and given_cm is None:
            warn(
                "Images with neither RTImagePosition nor XRayImageReceptorTranslation are taken as centred "
                "on the axis. Otherwise give `MissingTags.offset_cm`."
            )
    if np.abs(np.r_[first_cm, offset_cm]).max() > MAX_SIDE_CM:
        raise item.error(f"it lies over {MAX_SIDE_CM:g} cm from the beam's axis")
    return first_cm, offset_cm


def _signal(item: Item, invert: bool, frames: tuple[int, ...]) -> tuple[np.ndarray, tuple[float, float]]:
    """Polarity comes from the tags or the user, never from the look of the image."""
    if item.integer("SamplesPerPixel", 1) != 1 or item.text("PixelIntensityRelationship").upper() == "LOG":
        raise item.error("its values are colours or logarithms", "Export the integrated dose image.")
    stored = item.pixels(frames)
    if item.integer("NumberOfFrames", 1) > 1:
        warn(f"The frames of {item.path.name} are added up, each as the signal of its own part of the beam.")
    if tables := item.items("ModalityLUTSequence"):
        return _looked_up(item, tables[0], stored, invert), (1.0, 0.0)
    slope, intercept = item.number("RescaleSlope", 1), item.number("RescaleIntercept", 0)
    if not item.has("RescaleSlope"):
        warn("Images with no RescaleSlope are taken by their stored values, which must all have one scale.")
    bits, signed = item.integer("BitsStored", 16), item.integer("PixelRepresentation", 0)
    lowest = -(2 ** (bits - 1)) if signed else 0
    highest = lowest + 2**bits - 1
    if slope > 0 and (invert or item.number("PixelIntensityRelationshipSign", 1) < 0):
        slope, intercept = -slope, intercept + slope * (lowest + highest)
    elif invert:
        warn("`MissingTags.invert` is not used for images whose negative RescaleSlope inverts them already.")
    if not 1e-20 < abs(slope) < 1e12 or abs(intercept) > 1e20:
        raise item.error(f"its RescaleSlope of {slope:g} and RescaleIntercept of {intercept:g} are unusable")
    if np.count_nonzero(stored == (highest if slope > 0 else lowest)) > _SATURATED_SHARE * stored.size:
        warn(
            f"{item.path.name} has many pixels at the end of its range. If it is saturated, the dose is low."
        )
    return (stored.sum(axis=0, dtype=float) * slope + len(stored) * intercept).astype(np.float32), (
        slope,
        intercept,
    )


def _looked_up(item: Item, table: Item, stored: np.ndarray, invert: bool) -> np.ndarray:
    """The sum of the frames by a modality LUT, which stands in the place of slope and intercept."""
    count, first, _ = table.numbers("LUTDescriptor", 3).astype(int).tolist()
    values, count = table.words("LUTData").astype(np.float32), count % 2**16 or 2**16
    if values.size != count:
        raise item.error(f"its modality LUT has {values.size} of its {count} entries")
    if values[-1] >= values[0] and (invert or item.number("PixelIntensityRelationshipSign", 1) < 0):
        values = values.min() + values.max() - values
    first -= 2**16 * (first >= 2**15 and stored.dtype.kind == "i")
    return reduce(np.add, (values.take(frame.astype(int) - first, mode="clip") for frame in stored))


def acquisition(item: Item, frames: tuple[int, ...] = ()) -> Acquisition:
    """What an image says of its beam, or of the part of it that some of its frames show."""
    exposures = item.items("ExposureSequence")
    if frames:
        exposures = [
            e for n, e in enumerate(exposures, 1) if e.integer("ReferencedFrameNumber", n) - 1 in frames
        ]

    def first(keyword: str) -> float | None:
        values = (
            place.number_or_none(keyword) for place in ((*exposures, item) if frames else (item, *exposures))
        )
        return next((value for value in values if value is not None), None)

    in_mu = item.text("PrimaryDosimeterUnit").upper() in ("MU", "")
    mu = sum(exposure.number("MetersetExposure", 0) for exposure in exposures)
    mu = mu or (0 if frames else item.number("MetersetExposure", 0))
    jaws, kilovolts = {_jaws(exposure) for exposure in exposures}, first("KVP") or 0
    plans = item.items("ReferencedRTPlanSequence")
    numbered = [place for place in (item, *plans) if place.has("ReferencedBeamNumber")]
    return Acquisition(
        item.path,
        first("GantryAngle"),
        first("BeamLimitingDeviceAngle"),
        first("PatientSupportAngle"),
        jaws.pop() if len(jaws) == 1 else None,
        mu if in_mu and mu > 0 else None,
        kilovolts / 1000 if kilovolts >= 1000 else None,
        plans[0].text("ReferencedSOPInstanceUID") if plans else "",
        numbered[0].integer("ReferencedBeamNumber") if numbered else None,
        item.text("PatientID"),
        frames,
    )


def _jaws(exposure: Item) -> Jaws | None:
    sides = {}
    for device in exposure.items("BeamLimitingDeviceSequence"):
        kind = device.text("RTBeamLimitingDeviceType").upper().removeprefix("ASYM")
        positions_mm = device.numbers_or_none("LeafJawPositions", 2) if kind in ("X", "Y") else None
        if (
            positions_mm is not None
            and -MAX_JAW_CM <= positions_mm[0] / 10 < positions_mm[1] / 10 <= MAX_JAW_CM
        ):
            sides[kind] = (positions_mm / 10).round(4).tolist()
    return Jaws(*sides["X"], *sides["Y"]) if len(sides) == 2 else None
