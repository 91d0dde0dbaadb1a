"""What every DICOM object that we write has in common."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from tps_cli.core.version import VERSION
from tps_cli.formats.dicom.dataset import Item, quietly
from tps_cli.formats.files import replacing

PHANTOM_ID = "PHANTOM"  # the patient ID of what belongs to no patient
MANUFACTURER = "tps"
PATIENT_AND_STUDY = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyInstanceUID",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
)
_FORMS = {  # anonymisers leave words in these, which no validator accepts
    "PatientBirthDate": r"\d{8}",
    "PatientSex": "[MFO]",
    "StudyDate": r"\d{8}",
    "StudyTime": r"(\d\d){1,2}|\d{6}(\.\d{1,6})?",
}


def new_uid() -> str:
    return uid.generate_uid(prefix=None)


def decimal(value: float) -> str:
    """A decimal string, within DICOM's 16 characters."""
    return f"{value + 0.0:.9g}"


def decimals(values: Iterable[float]) -> list[str]:
    return [decimal(value) for value in values]


def dataset_of(**values: Any) -> Dataset:
    dataset = Dataset()
    with quietly():
        for keyword, value in values.items():
            setattr(dataset, keyword, value)
    return dataset


def pixel_module(stored: np.ndarray) -> dict[str, Any]:
    """The values that describe and hold unsigned 16-bit pixels, [..., row, column]."""
    return {
        "Rows": stored.shape[-2],
        "Columns": stored.shape[-1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": stored.astype("<u2", copy=False).tobytes(),
    }


def new_object(sop_class: str, modality: str, description: str, source: Item | None = None) -> Dataset:
    """An object in a series of its own, of the patient and study of `source` or else of a phantom."""
    date, time = datetime.now().strftime("%Y%m%d %H%M%S").split()
    if source:
        subject = {keyword: source.text(keyword) for keyword in PATIENT_AND_STUDY}
        subject.update({key: "" for key, form in _FORMS.items() if not re.fullmatch(form, subject[key])})
    else:
        subject = dict.fromkeys(PATIENT_AND_STUDY, "")
        subject.update(
            PatientName="Phantom^", PatientID=PHANTOM_ID, StudyID="1", StudyDate=date, StudyTime=time
        )
    subject["StudyInstanceUID"] = subject["StudyInstanceUID"] or new_uid()
    if source and source.has("IssuerOfPatientID"):
        subject["IssuerOfPatientID"] = source.text("IssuerOfPatientID")
    printable = "".join(letter if letter.isprintable() and letter != "\\" else " " for letter in description)
    label = printable.encode()[:64].decode(errors="ignore")
    characters = "ISO_IR 100" if label.isascii() else "ISO_IR 192"
    if source and not all(text.isascii() for text in subject.values()):
        # In other characters than its own, a value may outgrow its length.
        characters, label = source.text("SpecificCharacterSet") or "ISO_IR 100", _in_ascii(label)
    return dataset_of(
        SpecificCharacterSet=characters,
        SOPClassUID=sop_class,
        SOPInstanceUID=new_uid(),
        InstanceCreationDate=date,
        InstanceCreationTime=time,
        InstanceNumber=1,
        Modality=modality,
        SeriesInstanceUID=new_uid(),
        SeriesNumber=1,
        SeriesDescription=label,
        OperatorsName="",
        Manufacturer=MANUFACTURER,
        ManufacturerModelName="tps",
        SoftwareVersions=VERSION,
        **subject,
    )


def _in_ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()[:64]


def save(path: Path, dataset: Dataset) -> None:
    """Write with preamble and file meta, in the one transfer syntax that every DICOM program must read."""
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    with replacing(path) as scratch, quietly():
        dataset.save_as(scratch, enforce_file_format=True)
