"""RTSTRUCT: contours in cm, each plane of them given the slab that it stands for."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from tps_cli.core.notices import warn
from tps_cli.core.structures import Contours, Roi, StructureSet, slabs_of, usual_gap_cm
from tps_cli.formats.dicom.dataset import Item, open_dicom

_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")
_SAME_PLANE_CM = 0.005
_MAX_TILT_CM = 0.05
_MAX_REACH_CM = 10_000.0


def read_structures(path: Path, slices_cm: np.ndarray | None = None) -> StructureSet:
    """`slices_cm`, the z of the CT's slices, tells a break in an ROI from a wide gap between slices."""
    item = open_dicom(path, "RTSTRUCT")
    if not item.has("ROIContourSequence") or not item.has("StructureSetROISequence"):
        raise item.error("it holds no ROIs, or is cut short")
    drawn = defaultdict(list)
    for entry in item.items("ROIContourSequence"):
        drawn[entry.integer("ReferencedROINumber")].append(entry)
    observed = defaultdict(list)
    for entry in item.items("RTROIObservationsSequence"):
        observed[entry.integer("ReferencedROINumber")].append(entry)
    if not observed:
        warn(f"{path}: it has no ROI observations, so no ROI has a type or an assigned density.")

    listed = {entry.integer("ROINumber"): entry for entry in item.items("StructureSetROISequence")}
    if len(listed) < len(item.items("StructureSetROISequence")):
        raise item.error("two ROIs have the same number")
    names = {number: entry.text("ROIName") or f"ROI {number}" for number, entry in listed.items()}
    shapes = {number: _shapes(drawn[number], name) for number, name in names.items()}
    pitch_cm = usual_gap_cm([list(planes) for planes, _ in shapes.values()], slices_cm)
    if pitch_cm is None and any(planes for planes, _ in shapes.values()):
        warn(f"{path}: no ROI spans two planes, so each contour is taken as 1 mm thick.")

    rois = []
    for number, (planes, points) in shapes.items():
        kind = next(filter(None, (o.text("RTROIInterpretedType").upper() for o in observed[number])), "")
        slabs = slabs_of(planes, pitch_cm or 0.1, slices_cm, unbroken=kind == "EXTERNAL")
        properties = {
            entry.text("ROIPhysicalProperty").upper(): entry.number_or_none("ROIPhysicalPropertyValue")
            for observation in observed[number]
            for entry in observation.named(f"ROI {names[number]}").items("ROIPhysicalPropertiesSequence")
        }
        rois.append(
            Roi(
                names[number],
                slabs,
                number=number,
                kind=kind,
                colour=_colour(drawn[number]),
                points_cm=tuple((x, y, z) for x, y, z in points),
                electron_density=properties.get("REL_ELEC_DENSITY"),
                mass_density=properties.get("REL_MASS_DENSITY"),
                frame_uid=listed[number].text("ReferencedFrameOfReferenceUID"),
            )
        )
    return StructureSet(tuple(rois), path, item.text("SOPInstanceUID"))


def _shapes(entries: list[Item], name: str) -> tuple[Contours, list[list[float]]]:
    """An ROI's closed contours by ascending z, and its points."""
    outlines, points = [], []
    for contour in (c for entry in entries for c in entry.named(f"ROI {name}").items("ContourSequence")):
        values = contour.numbers_or_none("ContourData")
        if values is None:
            continue
        count = contour.integer("NumberOfContourPoints", values.size // 3)
        if values.size % 3 or values.size < 3 * count:
            raise contour.error(f"a contour of {count} points holds {values.size} coordinates")
        vertices = values.reshape(-1, 3) / 10
        if np.abs(vertices).max() > _MAX_REACH_CM:
            raise contour.error(f"a contour lies over {_MAX_REACH_CM / 100:g} m from the origin")
        kind = contour.text("ContourGeometricType").upper() or _CLOSED[0]
        if kind == "POINT":
            points += vertices.tolist()
        elif kind in _CLOSED and len(vertices) >= 3:
            if np.ptp(vertices[:, 2]) > _MAX_TILT_CM:
                warn(f"{contour.path}: the contours of {name} are not transverse, so it is taken as empty.")
                return {}, points
            outlines.append((round(float(vertices[:, 2].mean()), 6), np.ascontiguousarray(vertices[:, :2])))

    planes: Contours = {}
    plane_z = -np.inf
    for z, outline in sorted(outlines, key=lambda pair: pair[0]):
        plane_z = z if z - plane_z > _SAME_PLANE_CM else plane_z
        others = planes.setdefault(plane_z, [])
        if not any(np.array_equal(outline, other) for other in others):  # a copy would cancel its original
            others.append(outline)
    return planes, points


def _colour(entries: list[Item]) -> tuple[int, int, int] | None:
    parts = entries[0].text("ROIDisplayColor").split("\\") if entries else []
    if len(parts) != 3 or not all(part.strip().isdecimal() for part in parts):
        return None
    red, green, blue = (min(int(part), 255) for part in parts)
    return red, green, blue
