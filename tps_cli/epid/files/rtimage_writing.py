"""Writing a fluence as an RTIMAGE at the isocentre plane."""

from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from tps_cli.core.plane import FluenceMap
from tps_cli.epid.image import Acquisition
from tps_cli.formats.dicom.dataset import open_dicom
from tps_cli.formats.dicom.writing import dataset_of, decimal, decimals, new_object, pixel_module, save

FLUENCE_UNIT = "MU"
_FULL_SCALE = 60_000  # short of 16 bits' end, which would look like saturation


def write_fluence_image(
    beam: Acquisition,
    fluence: FluenceMap,
    sad_cm: float,
    machine: str,
    description: str,
    plan_file: Path | None,
) -> None:
    """Write to `beam.path`. The image turns with the collimator, as XRayImageReceptorAngle says."""
    plane, plan = fluence.plane, open_dicom(plan_file, "RTPLAN") if plan_file else None
    slope = decimal(float(fluence.values.max()) / _FULL_SCALE or 1.0)
    stored = np.rint(np.maximum(fluence.values[::-1], 0, dtype=float) / float(slope)).astype("<u2")
    collimator = decimal((beam.collimator_deg or 0) % 360)
    dataset = new_object(uid.RTImageStorage, "RTIMAGE", description, plan)
    dataset.update(
        dataset_of(
            ImageType=["DERIVED", "SECONDARY", "PORTAL"],  # only this type may state its MU
            ConversionType="WSD",
            PatientOrientation="",
            RTImageLabel="Fluence",
            RTImageDescription=dataset.SeriesDescription,
            ReportedValuesOrigin="PLAN" if plan else "OPERATOR",
            RadiationMachineName="".join(c for c in machine if c.isascii() and c.isprintable())[:16],
            PrimaryDosimeterUnit="MU",
            RadiationMachineSAD=decimal(10 * sad_cm),
            RTImageSID=decimal(10 * sad_cm),
            RTImagePlane="NORMAL",
            RTImageOrientation=[1, 0, 0, 0, -1, 0],
            RTImagePosition=decimals([10 * plane.x_cm[0], 10 * plane.y_cm[-1]]),
            ImagePlanePixelSpacing=decimals([10 * plane.pixel_cm[1], 10 * plane.pixel_cm[0]]),
            XRayImageReceptorAngle=collimator,
            BeamLimitingDeviceAngle=collimator,
            PatientSupportAngle=decimal((beam.couch_deg or 0) % 360),
            ExposureSequence=[_exposure(beam)],
            RescaleSlope=slope,
            RescaleIntercept="0",
            RescaleType=FLUENCE_UNIT,
            **pixel_module(stored),
        )
    )
    if beam.gantry_deg is not None:
        dataset.GantryAngle = decimal(beam.gantry_deg % 360)
    if plan:
        reference = dataset_of(
            ReferencedSOPClassUID=plan.text("SOPClassUID") or uid.RTPlanStorage,
            ReferencedSOPInstanceUID=beam.plan_uid,
        )
        dataset.update(
            dataset_of(ReferencedRTPlanSequence=[reference], ReferencedBeamNumber=beam.beam_number)
        )
    save(beam.path, dataset)


def _exposure(beam: Acquisition) -> Dataset:
    exposure = dataset_of(
        KVP=decimal(1000 * (beam.energy_mv or 0)), MetersetExposure=decimal(beam.mu or 0), NumberOfBlocks=0
    )
    if jaws := beam.jaws:
        exposure.BeamLimitingDeviceSequence = [
            dataset_of(
                RTBeamLimitingDeviceType=kind,
                NumberOfLeafJawPairs=1,
                LeafJawPositions=decimals([10 * low_cm, 10 * high_cm]),
            )
            for kind, low_cm, high_cm in (
                ("ASYMX", jaws.x1_cm, jaws.x2_cm),
                ("ASYMY", jaws.y1_cm, jaws.y2_cm),
            )
        ]
    return exposure
