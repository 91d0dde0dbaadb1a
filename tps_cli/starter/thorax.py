"""An invented thorax with a lung tumour, as the CT and RTSTRUCT that a planning system would export.

Each organ is a function of DICOM (x, y, z) in cm that is negative inside it, which gives both its voxels and
its contours.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator
from pydicom import uid
from pydicom.dataset import Dataset

from tps_cli.core.grid import Grid, Triple
from tps_cli.formats.dicom.writing import (
    dataset_of,
    decimal,
    decimals,
    new_object,
    new_uid,
    pixel_module,
    save,
)

Shape = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

GRID = Grid((-16.9, -11.9, -7.35), (0.2, 0.2, 0.3), (170, 120, 50))
TUMOUR_CM = (-7.5, 0.5, 0.0)
_AIR_HU, _LOWEST_HU = -1000, -1024
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"  # Detached Study Management, by which an RTSTRUCT names its study


class Organ(NamedTuple):
    shape: Shape
    ct_number: float | None = None  # None for what is only contoured
    kind: str | None = None  # its ROI's type; None for what is not contoured


def ellipsoid(centre_cm: Triple, radii_cm: Triple | float, power: float = 2) -> Shape:
    """About the distance from its surface, in cm. A `power` over 2 makes it squarer."""
    radii = np.broadcast_to(radii_cm, 3)

    def distance(x: np.ndarray, y: np.ndarray, z: float) -> np.ndarray:
        offsets = x - centre_cm[0], y - centre_cm[1], np.asarray(z - centre_cm[2])
        parts = (np.abs(offset / radius) ** power for offset, radius in zip(offsets, radii, strict=True))
        return (sum(parts) ** (1 / power) - 1) * radii.min()

    return distance


_BODY = ellipsoid((0, 0, 0), (16, 10.8, 100), 2.6)
_HEART, _CORD = ellipsoid((1.8, -2.6, -3.5), (5.2, 4.4, 5.5)), ellipsoid((0, 7.2, 0), (0.55, 0.5, 100))
_SPINE = ellipsoid((0, 5.7, 0), (1.9, 2.9, 100))


def _lung(side: int) -> Shape:
    bulk = ellipsoid((7.4 * side, 0.3, -3), (6.2, 8.4, 14), 2.3)
    return lambda *p: np.max([bulk(*p), _BODY(*p) + 2.5, 0.4 - _HEART(*p), 0.6 - _SPINE(*p)], axis=0)


def _ribs(x: np.ndarray, y: np.ndarray, z: float) -> np.ndarray:
    """A shell in the chest wall, cut into bands that fall towards the front."""
    return np.hypot(2 * (_BODY(x, y, z) + 1.95), (z - 0.45 * y) % 3 - 1.5) - 0.7


ORGANS = {  # later ones lie over earlier ones
    "Body": Organ(_BODY, -90, "EXTERNAL"),
    "Muscle": Organ(lambda *p: _BODY(*p) + 0.8, 40),
    "Ribs": Organ(_ribs, 600),
    "Spine": Organ(_SPINE, 400),
    "Cord": Organ(_CORD, 30, "ORGAN"),
    "Heart": Organ(_HEART, 55, "ORGAN"),
    "Lung_R": Organ(_lung(-1), -740, "ORGAN"),
    "Lung_L": Organ(_lung(1), -740, "ORGAN"),
    "GTV": Organ(ellipsoid(TUMOUR_CM, 1.4), 30, "GTV"),
    "PTV": Organ(ellipsoid(TUMOUR_CM, 1.9), None, "PTV"),
}


def write_thorax(folder: Path, organs: Mapping[str, Organ] = ORGANS) -> None:
    """Write ct/ and structures.dcm into `folder`."""
    shared = {"PatientName": "Demo^Thorax", "PatientID": "DEMO", "StudyInstanceUID": new_uid()}
    series, frame = new_uid(), new_uid()
    slices = [_ct_slice(organs, float(z_cm)) for z_cm in GRID.axes_cm[2]]
    for number, image in enumerate(slices, 1):
        image.update(
            dataset_of(**shared, SeriesInstanceUID=series, FrameOfReferenceUID=frame, InstanceNumber=number)
        )
        image.StudyDate, image.StudyTime = slices[0].StudyDate, slices[0].StudyTime
        save(folder / "ct" / f"{number:03}.dcm", image)
    structures = _structure_set({name: organ for name, organ in organs.items() if organ.kind}, slices)
    structures.update(dataset_of(**shared, StudyDate=slices[0].StudyDate, StudyTime=slices[0].StudyTime))
    save(folder / "structures.dcm", structures)


def _on_plane(shape: Shape, z_cm: float) -> np.ndarray:
    x, y = np.meshgrid(*GRID.axes_cm[:2])
    return shape(x, y, z_cm)


def _ct_slice(organs: Mapping[str, Organ], z_cm: float) -> Dataset:
    numbers = np.full(GRID.shape[1:], float(_AIR_HU))
    for organ in organs.values():
        if organ.ct_number is not None:
            filled = (0.5 - _on_plane(organ.shape, z_cm) / GRID.spacing_cm[0]).clip(0, 1)
            numbers += filled * (organ.ct_number - numbers)
    image = new_object(uid.CTImageStorage, "CT", "An invented thorax")
    image.update(
        dataset_of(
            ImageType=["DERIVED", "SECONDARY", "AXIAL"],
            BodyPartExamined="CHEST",
            PatientPosition="HFS",
            PositionReferenceIndicator="",
            ImagePositionPatient=decimals(np.multiply((*GRID.origin_cm[:2], z_cm), 10).round(6)),
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
            PixelSpacing=decimals(np.multiply(GRID.spacing_cm[1::-1], 10)),
            SliceThickness=decimal(10 * GRID.spacing_cm[2]),
            KVP=None,
            AcquisitionNumber=1,
            RescaleSlope=1,
            RescaleIntercept=_LOWEST_HU,
            **pixel_module(np.rint(numbers - _LOWEST_HU)),
        )
    )
    return image


def _structure_set(organs: Mapping[str, Organ], slices: list[Dataset]) -> Dataset:
    frame = slices[0].FrameOfReferenceUID
    series = dataset_of(
        SeriesInstanceUID=slices[0].SeriesInstanceUID, ContourImageSequence=list(map(_reference, slices))
    )
    study = dataset_of(
        ReferencedSOPClassUID=_STUDY_CLASS,
        ReferencedSOPInstanceUID=slices[0].StudyInstanceUID,
        RTReferencedSeriesSequence=[series],
    )
    numbered = [(number, name, organ) for number, (name, organ) in enumerate(organs.items(), 1)]
    structures = new_object(uid.RTStructureSetStorage, "RTSTRUCT", "An invented thorax")
    structures.update(
        dataset_of(
            FrameOfReferenceUID=frame,
            PositionReferenceIndicator="",
            StructureSetLabel="Thorax",
            StructureSetDate=structures.InstanceCreationDate,
            StructureSetTime=structures.InstanceCreationTime,
            ReferencedFrameOfReferenceSequence=[
                dataset_of(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
            ],
            StructureSetROISequence=[
                dataset_of(
                    ROINumber=n,
                    ROIName=name,
                    ReferencedFrameOfReferenceUID=frame,
                    ROIGenerationAlgorithm="AUTOMATIC",
                )
                for n, name, _ in numbered
            ],
            ROIContourSequence=[
                dataset_of(ReferencedROINumber=n, ContourSequence=_contours(organ.shape, slices))
                for n, _, organ in numbered
            ],
            RTROIObservationsSequence=[
                dataset_of(
                    ObservationNumber=n,
                    ReferencedROINumber=n,
                    RTROIInterpretedType=organ.kind,
                    ROIInterpreter="",
                )
                for n, _, organ in numbered
            ],
        )
    )
    return structures


def _contours(shape: Shape, slices: list[Dataset]) -> list[Dataset]:
    contours = []
    for z_cm, image in zip(GRID.axes_cm[2].tolist(), slices, strict=True):
        for closed in contour_generator(GRID.axes_cm[0], GRID.axes_cm[1], _on_plane(shape, z_cm)).lines(0):
            outline_cm = np.asarray(closed)[: -1 : 1 + len(closed) // 100]
            points_mm = 10 * np.column_stack([outline_cm, np.full(len(outline_cm), z_cm)])
            contours.append(
                dataset_of(
                    ContourImageSequence=[_reference(image)],
                    ContourGeometricType="CLOSED_PLANAR",
                    NumberOfContourPoints=len(points_mm),
                    ContourData=decimals(points_mm.round(2).ravel()),
                )
            )
    return contours


def _reference(image: Dataset) -> Dataset:
    return dataset_of(ReferencedSOPClassUID=image.SOPClassUID, ReferencedSOPInstanceUID=image.SOPInstanceUID)
