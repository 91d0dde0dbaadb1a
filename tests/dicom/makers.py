"""Small synthetic DICOM files for tests and benchmarks, made with pydicom alone. Lengths are DICOM's mm.

Each maker returns datasets, which can be altered before `save`. By default they all share one patient, study
and frame of reference, and refer to one another. `water_case` writes a whole case.
"""

import warnings
from pathlib import Path

import numpy as np
from pydicom import dcmwrite, uid
from pydicom.dataset import Dataset, FileMetaDataset

STUDY_UID, FRAME_UID, CT_UID, STRUCTURES_UID, PLAN_UID = (f"2.25.100{n}" for n in range(1, 6))
AXIAL = (1, 0, 0, 0, 1, 0)


def boundaries(*runs):
    """Centred leaf boundaries from (count, width) runs."""
    edges = np.cumsum([0, *(width for count, width in runs for _ in range(count))])
    return edges - edges[-1] / 2


MILLENNIUM = {"MLCX": boundaries((10, 10), (40, 5), (10, 10))}
HD120 = {"MLCX": boundaries((14, 5), (32, 2.5), (14, 5))}
AGILITY = {"MLCX": boundaries((80, 5))}
HALCYON = {"MLCX1": boundaries((28, 10)), "MLCX2": boundaries((29, 10))}


def item(**values):
    """A dataset. None leaves a keyword out, and floats are rounded to fit a decimal string."""
    dataset = Dataset()
    for keyword, value in values.items():
        if isinstance(value, np.ndarray | tuple | float):
            value = np.round(value, 8).ravel().tolist() if np.ndim(value) else round(value, 10)
        if value is not None:
            setattr(dataset, keyword, value)
    return dataset


def _object(sop_class, modality, **values):
    shared = {
        "SOPClassUID": sop_class,
        "SOPInstanceUID": uid.generate_uid(),
        "Modality": modality,
        "PatientName": "Synthetic^Case",
        "PatientID": "S1",
        "StudyInstanceUID": STUDY_UID,
        "StudyDate": "20240102",
        "StudyTime": "120000",
        "StudyID": "1",
        "SeriesInstanceUID": uid.generate_uid(),
        "FrameOfReferenceUID": FRAME_UID,
    }
    return item(**shared | values)


def _pixels(stored):
    return {
        "Rows": stored.shape[-2],
        "Columns": stored.shape[-1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 8 * stored.itemsize,
        "BitsStored": 8 * stored.itemsize,
        "HighBit": 8 * stored.itemsize - 1,
        "PixelRepresentation": int(stored.dtype.kind == "i"),
        "PixelData": stored.tobytes(),
    }


def save(dataset, path, *, bare=False, syntax=uid.ImplicitVRLittleEndian):
    """`bare` leaves out the preamble and the file meta."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore"):
        if bare:
            dcmwrite(path, dataset, implicit_vr=syntax.is_implicit_VR, little_endian=syntax.is_little_endian)
        else:
            dataset = Dataset(dataset)
            dataset.file_meta = FileMetaDataset()
            dataset.file_meta.TransferSyntaxUID = syntax
            dcmwrite(path, dataset, enforce_file_format=True)
    return path


def save_ct(slices, folder):
    return [save(dataset, Path(folder) / f"ct{index:04d}.dcm") for index, dataset in enumerate(slices)]


def ct(frames, origin, pixel=(4, 4), offsets=None, *, step=4, orientation=AXIAL, position="HFS", **values):
    """Yield a slice for each frame [row, column] of CT numbers. `pixel` is between rows, then columns."""
    normal = np.cross(orientation[:3], orientation[3:])
    for index, frame in enumerate(frames):
        offset = index * step if offsets is None else offsets[index]
        own = {
            "SeriesInstanceUID": CT_UID,
            "PatientPosition": position,
            "ImagePositionPatient": np.add(origin, offset * normal),
            "ImageOrientationPatient": tuple(orientation),
            "PixelSpacing": tuple(pixel),
            "SliceThickness": step,
            "RescaleSlope": 1,
            "RescaleIntercept": -1024,
        }
        stored = (np.asarray(frame) + 1024).astype("<i2")
        yield _object(uid.CTImageStorage, "CT", **own | _pixels(stored) | values)


def enhanced_ct(slices):
    """The slices as the frames of one file."""

    def macro(source, *keywords):
        return [item(**{keyword: source[keyword].value for keyword in keywords})]

    whole = Dataset(dict(slices[0].items()))
    whole.SharedFunctionalGroupsSequence = [
        item(
            PlaneOrientationSequence=macro(whole, "ImageOrientationPatient"),
            PixelMeasuresSequence=macro(whole, "PixelSpacing"),
        )
    ]
    whole.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=macro(one, "ImagePositionPatient"),
            PixelValueTransformationSequence=macro(one, "RescaleSlope", "RescaleIntercept"),
        )
        for one in slices
    ]
    pixels = b"".join(one.PixelData for one in slices)
    for keyword in ("ImageOrientationPatient", "ImagePositionPatient", "PixelSpacing", "RescaleIntercept"):
        delattr(whole, keyword)
    whole.update(item(SOPClassUID=uid.EnhancedCTImageStorage, NumberOfFrames=len(slices), PixelData=pixels))
    return whole


def rectangle(x1, x2, y1, y2):
    return np.array([(x1, y1), (x2, y1), (x2, y2), (x1, y2)], float)


def circle(radius, x=0.0, y=0.0, count=90):
    angles = np.arange(count) * 2 * np.pi / count
    return np.column_stack([x + radius * np.cos(angles), y + radius * np.sin(angles)])


def prism(outline, zs):
    """The same outline on each plane."""
    return [np.column_stack([outline, np.full(len(outline), float(z))]) for z in zs]


def roi(name, contours, kind="ORGAN", density=None, quantity="REL_ELEC_DENSITY"):
    return name, contours, kind, density, quantity


def rtstruct(*rois, series=CT_UID, frame=FRAME_UID, **values):
    """The ROIs are numbered from 1."""
    listed, drawn, observed = [], [], []
    for number, (name, contours, kind, density, quantity) in enumerate(rois, 1):
        listed.append(item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame))
        shapes = [
            item(
                ContourGeometricType="POINT" if len(contour) == 1 else "CLOSED_PLANAR",
                NumberOfContourPoints=len(contour),
                ContourData=np.round(contour, 4),
            )
            for contour in contours
        ]
        drawn.append(
            item(ReferencedROINumber=number, ROIDisplayColor=[255, 128, 0], ContourSequence=shapes or None)
        )
        properties = [item(ROIPhysicalProperty=quantity, ROIPhysicalPropertyValue=density)]
        observed.append(
            item(
                ObservationNumber=number,
                ReferencedROINumber=number,
                RTROIInterpretedType=kind,
                ROIPhysicalPropertiesSequence=None if density is None else properties,
            )
        )
    study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series)])
    own = {
        "SOPInstanceUID": STRUCTURES_UID,
        "FrameOfReferenceUID": None,
        "StructureSetLabel": "Structures",
        "ReferencedFrameOfReferenceSequence": [
            item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
        ],
        "StructureSetROISequence": listed,
        "ROIContourSequence": drawn[::-1],
        "RTROIObservationsSequence": observed,
    }
    return _object(uid.RTStructureSetStorage, "RTSTRUCT", **own | values)


def point(weight, gantry=None, direction=None, collimator=None, couch=None, **devices):
    """A control point. Devices go by their DICOM type: ASYMX=(-50, 50), MLCX=[low bank, high bank]."""
    positions = [
        item(RTBeamLimitingDeviceType=kind, LeafJawPositions=np.round(np.ravel(values), 4))
        for kind, values in devices.items()
    ]
    return item(
        CumulativeMetersetWeight=weight,
        GantryAngle=gantry,
        GantryRotationDirection=direction,
        BeamLimitingDeviceAngle=collimator,
        PatientSupportAngle=couch,
        BeamLimitingDevicePositionSequence=positions or None,
    )


def beam(number, points, *, leaves=None, isocentre=(0, 0, 0), energy=6, fff=False, **values):
    """`leaves` gives each layer's boundaries, as MILLENNIUM does. Angles left out at the start are 0."""
    first = points[0]
    start = item(
        GantryAngle=0, BeamLimitingDeviceAngle=0, PatientSupportAngle=0, GantryRotationDirection="NONE"
    )
    start.update(item(NominalBeamEnergy=energy, IsocenterPosition=isocentre and tuple(isocentre)))
    first.update({element.tag: element for element in start if element.tag not in first})
    for index, control_point in enumerate(points):
        control_point.ControlPointIndex = index
    devices = [
        item(
            RTBeamLimitingDeviceType=device.RTBeamLimitingDeviceType,
            NumberOfLeafJawPairs=len(device.LeafJawPositions) // 2,
            LeafPositionBoundaries=(leaves or {}).get(device.RTBeamLimitingDeviceType),
        )
        for device in first.get("BeamLimitingDevicePositionSequence", [])
    ]
    mode = item(FluenceMode="NON_STANDARD", FluenceModeID="FFF") if fff else item(FluenceMode="STANDARD")
    own = {
        "BeamNumber": number,
        "BeamName": f"B{number}",
        "BeamType": "STATIC" if len(points) == 2 and first.GantryRotationDirection == "NONE" else "DYNAMIC",
        "RadiationType": "PHOTON",
        "TreatmentDeliveryType": "TREATMENT",
        "TreatmentMachineName": "Demo",
        "PrimaryDosimeterUnit": "MU",
        "SourceAxisDistance": 1000,
        "PrimaryFluenceModeSequence": [mode],
        "BeamLimitingDeviceSequence": devices,
        "FinalCumulativeMetersetWeight": points[-1].get("CumulativeMetersetWeight"),
        "NumberOfControlPoints": len(points),
        "ControlPointSequence": points,
        "ReferencedPatientSetupNumber": 1,
    }
    return item(**own | values)


def enhanced(beam):
    """Restate a beam's devices as Enhanced RT Beam Limiting Devices."""
    devices = beam.BeamLimitingDeviceSequence
    del beam.BeamLimitingDeviceSequence
    kinds = [device.RTBeamLimitingDeviceType for device in devices]
    beam.EnhancedRTBeamLimitingDeviceDefinitionFlag = "YES"
    beam.EnhancedRTBeamLimitingDeviceSequence = [
        item(
            DeviceIndex=index,
            DeviceTypeCodeSequence=[item(CodeValue="130331" if "MLC" in kind else "130330")],
            BeamModifierOrientationAngle=90 * kind.endswith("Y"),
            ParallelRTBeamDelimiterDeviceSequence=[
                item(
                    NumberOfParallelRTBeamDelimiters=int(device.NumberOfLeafJawPairs),
                    ParallelRTBeamDelimiterBoundaries=list(
                        map(float, device.get("LeafPositionBoundaries") or (-200, 200))
                    ),
                )
            ],
        )
        for index, (kind, device) in enumerate(zip(kinds, devices, strict=True), 1)
    ]
    for control_point in beam.ControlPointSequence:
        if "BeamLimitingDevicePositionSequence" in control_point:
            control_point.EnhancedRTBeamLimitingOpeningSequence = [
                item(
                    ReferencedDeviceIndex=kinds.index(device.RTBeamLimitingDeviceType) + 1,
                    ParallelRTBeamDelimiterPositions=list(map(float, device.LeafJawPositions)),
                )
                for device in control_point.BeamLimitingDevicePositionSequence
            ]
            del control_point.BeamLimitingDevicePositionSequence
    return beam


def field(number=1, x=(-50, 50), y=(-50, 50), gantry=0, collimator=0, couch=0, **values):
    """A static field of jaws alone."""
    return beam(number, [point(0, gantry, "NONE", collimator, couch, ASYMX=x, ASYMY=y), point(1)], **values)


def vmat(number=1, count=178, start=181.0, turn=358.0, half_mm=60.0, collimator=30, seed=0, **values):
    """An arc whose Millennium leaves wander at random."""
    random = np.random.default_rng(seed)
    weights = np.r_[0, np.cumsum(random.uniform(0.3, 1, count - 1))]
    phases = np.cumsum(random.normal(0, 0.08, (count, 2, 60)), axis=0) + random.uniform(0, 6, (2, 60))
    tips = np.sort(half_mm * np.sin(phases), axis=1)
    angles, direction = (start + np.linspace(0, turn, count)) % 360, "CW" if turn > 0 else "CC"
    jaws = {"ASYMX": (-half_mm, half_mm), "ASYMY": (-half_mm, half_mm), "collimator": collimator}
    points = [
        point(weights[k] / weights[-1], angles[k], direction, MLCX=tips[k], **(jaws if k == 0 else {}))
        for k in range(count)
    ]
    return beam(number, points, leaves=MILLENNIUM, **values)


def rtplan(*beams, mu=100, fractions=1, groups=None, position="HFS", structures=STRUCTURES_UID, **values):
    """`mu` is every beam's, or by beam number. `groups` lists several (fractions, mu by beam number)."""
    mu = mu if isinstance(mu, dict) else {entry.BeamNumber: mu for entry in beams}
    schedule = [
        item(
            FractionGroupNumber=number,
            NumberOfFractionsPlanned=count,
            NumberOfBeams=len(metersets),
            ReferencedBeamSequence=[
                item(ReferencedBeamNumber=n, BeamMeterset=m) for n, m in metersets.items()
            ],
        )
        for number, (count, metersets) in enumerate(groups or [(fractions, mu)], 1)
    ]
    own = {
        "SOPInstanceUID": PLAN_UID,
        "RTPlanLabel": "Plan",
        "RTPlanGeometry": "PATIENT",
        "FractionGroupSequence": schedule,
        "BeamSequence": list(beams),
        "PatientSetupSequence": [item(PatientSetupNumber=1, PatientPosition=position)],
        "ReferencedStructureSetSequence": structures and [item(ReferencedSOPInstanceUID=structures)],
    }
    return _object(uid.RTPlanStorage, "RTPLAN", **own | values)


def rtdose(
    frames,
    origin=(0, 0, 0),
    pixel=(3, 3),
    offsets=None,
    *,
    orientation=AXIAL,
    plan=PLAN_UID,
    beams=(),
    group=1,
    **values,
):
    """`frames` [frame, row, column] are in Gy; with `beams` it is their dose."""
    frames = np.asarray(frames, float)
    scale = float(f"{frames.max() / 4e9 or 1:.6e}")
    referenced = [item(ReferencedBeamNumber=number) for number in beams]
    part = [item(ReferencedFractionGroupNumber=group, ReferencedBeamSequence=referenced)] if beams else None
    own = {
        "ImagePositionPatient": tuple(origin),
        "ImageOrientationPatient": tuple(orientation),
        "PixelSpacing": tuple(pixel),
        "NumberOfFrames": len(frames),
        "GridFrameOffsetVector": np.arange(len(frames)) * 3.0
        if offsets is None
        else np.array(offsets, float),
        "DoseUnits": "GY",
        "DoseType": "PHYSICAL",
        "DoseSummationType": "BEAM" if beams else "PLAN",
        "DoseGridScaling": f"{scale:.6e}",
        "ReferencedRTPlanSequence": plan
        and [item(ReferencedSOPInstanceUID=plan, ReferencedFractionGroupSequence=part)],
    }
    return _object(
        uid.RTDoseStorage, "RTDOSE", **own | _pixels(np.rint(frames / scale).astype("<u4")) | values
    )


def water_case(folder, *beams, rois=(), counts=(40, 32, 20), voxel=(4, 4, 4), position="HFS", **plan):
    """Write a CT of `counts` (x, y, z) voxels centred on the origin, its RTSTRUCT and an RTPLAN.

    BODY is an elliptic cylinder of water along z, with axes of 80% of the CT's width and height.
    """
    x, y, z = ((np.arange(n) - (n - 1) / 2) * size for n, size in zip(counts, voxel, strict=True))
    half = 0.4 * np.multiply(counts, voxel)[:2]
    frame = np.where(np.hypot(x / half[0], y[:, None] / half[1]) <= 1.02, 0, -1000)
    slices = ct([frame] * len(z), (x[0], y[0], z[0]), (voxel[1], voxel[0]), step=voxel[2], position=position)
    save_ct(slices, Path(folder, "ct"))
    save(rtstruct(roi("BODY", prism(circle(1) * half, z), "EXTERNAL"), *rois), Path(folder, "structures.dcm"))
    save(rtplan(*beams or [field()], position=position, **plan), Path(folder, "plan.dcm"))
    return Path(folder)
