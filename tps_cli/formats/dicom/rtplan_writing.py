"""An RTPLAN of photon beams shaped by jaws and leaves, marked as unapproved and for research."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from tps_cli.core.plan import Beam, ControlPoints, Plan
from tps_cli.formats.dicom.dataset import Item
from tps_cli.formats.dicom.writing import dataset_of, decimal, decimals, new_object, new_uid, save

_RESEARCH = "For research only; not for treating patients"


def write_plan(
    path: Path,
    plan: Plan,
    *,
    patient_of: Item | None = None,
    dose_rate_mu_min: float | None = None,
    targets_gy: Sequence[tuple[int, str, float]] = (),
) -> None:
    """The beams share one fraction group and one patient position.

    `targets_gy` gives each target's ROI number, its name and its prescription.
    """
    first = plan.beams[0]
    dataset = new_object(uid.RTPlanStorage, "RTPLAN", _RESEARCH, patient_of)
    if not all(text.isascii() for text in (plan.label, first.machine, *(name for _, name, _ in targets_gy))):
        dataset.SpecificCharacterSet = "ISO_IR 192"
    group = dataset_of(
        FractionGroupNumber=1,
        NumberOfFractionsPlanned=first.schedules[0].fractions,
        NumberOfBeams=len(plan.beams),
        NumberOfBrachyApplicationSetups=0,
        ReferencedBeamSequence=[
            dataset_of(ReferencedBeamNumber=beam.number, BeamMeterset=decimal(beam.schedules[0].mu))
            for beam in plan.beams
        ],
    )
    dataset.update(
        dataset_of(
            FrameOfReferenceUID=plan.frame_uid or new_uid(),
            PositionReferenceIndicator="",
            RTPlanLabel=_text(plan.label, 16) or "plan",
            RTPlanDescription=_RESEARCH,
            RTPlanDate=dataset.InstanceCreationDate,
            RTPlanTime=dataset.InstanceCreationTime,
            PlanIntent="RESEARCH",
            ApprovalStatus="UNAPPROVED",
            RTPlanGeometry="PATIENT" if plan.structure_set_uid else "TREATMENT_DEVICE",
            PatientSetupSequence=[
                dataset_of(PatientSetupNumber=1, PatientPosition=str(first.position or "HFS"))
            ],
            FractionGroupSequence=[group],
            BeamSequence=[_beam(beam, dose_rate_mu_min) for beam in plan.beams],
        )
    )
    if plan.structure_set_uid:
        dataset.ReferencedStructureSetSequence = [
            dataset_of(
                ReferencedSOPClassUID=uid.RTStructureSetStorage,
                ReferencedSOPInstanceUID=plan.structure_set_uid,
            )
        ]
    if targets_gy:
        dataset.DoseReferenceSequence = [_target(n, *target) for n, target in enumerate(targets_gy, 1)]
    save(path, dataset)


def _text(text: str, length: int) -> str:
    """What a DICOM string of so many bytes can hold of it."""
    printable = "".join(letter if letter.isprintable() and letter != "\\" else " " for letter in text)
    return printable.encode()[:length].decode(errors="ignore").strip()


def _target(number: int, roi_number: int, name: str, dose_gy: float) -> Dataset:
    return dataset_of(
        DoseReferenceNumber=number,
        DoseReferenceStructureType="VOLUME",
        DoseReferenceDescription=_text(name, 64),
        DoseReferenceType="TARGET",
        ReferencedROINumber=roi_number,
        TargetPrescriptionDose=decimal(dose_gy),
    )


def _beam(beam: Beam, dose_rate_mu_min: float | None) -> Dataset:
    points, energy = beam.points, beam.require_supported()
    mode = (
        {"FluenceMode": "NON_STANDARD", "FluenceModeID": "FFF"} if energy.fff else {"FluenceMode": "STANDARD"}
    )
    devices = [
        dataset_of(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=positions_cm[0].size // 2)
        for kind, positions_cm in _devices(points).items()
    ]
    for device, banks in zip(devices[::-1], points.leaves, strict=False):
        device.LeafPositionBoundaries = _millimetres(banks.boundaries_cm)
    items = [dataset_of(**_control_point(points, index)) for index in range(len(points))]
    items[0].update(dataset_of(**_first_point(beam, energy.mv, dose_rate_mu_min)))
    return dataset_of(
        BeamNumber=beam.number,
        BeamName=_text(beam.name, 64),
        BeamType="STATIC" if beam.technique in ("static", "step-and-shoot") else "DYNAMIC",
        RadiationType="PHOTON",
        PrimaryFluenceModeSequence=[dataset_of(**mode)],
        TreatmentMachineName=_text(beam.machine, 16),
        TreatmentDeliveryType="TREATMENT",
        PrimaryDosimeterUnit="MU",
        SourceAxisDistance=decimal(10 * (beam.sad_cm or 100)),
        BeamLimitingDeviceSequence=devices,
        ReferencedPatientSetupNumber=1,
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=0,
        NumberOfBlocks=0,
        FinalCumulativeMetersetWeight=1,
        NumberOfControlPoints=len(points),
        ControlPointSequence=items,
    )


def _devices(points: ControlPoints) -> dict[str, np.ndarray]:
    """Each one's positions [control point, ...], with the leaves last."""
    jaws = {"ASYMX": points.x_jaws_cm, "ASYMY": points.y_jaws_cm}
    leaves = {f"MLC{banks.travel.upper()}": banks.positions_cm for banks in points.leaves}
    return {kind: positions for kind, positions in (jaws | leaves).items() if positions is not None}


def _millimetres(lengths_cm: np.ndarray) -> list[str]:
    return decimals((10 * np.ravel(lengths_cm)).round(6).tolist())


def _control_point(points: ControlPoints, index: int) -> dict[str, Any]:
    """Whatever changes anywhere in a beam is given at every control point."""
    values: dict[str, Any] = {
        "ControlPointIndex": index,
        "CumulativeMetersetWeight": decimal(points.weights[index]),
    }
    devices = [
        dataset_of(RTBeamLimitingDeviceType=kind, LeafJawPositions=_millimetres(positions_cm[index]))
        for kind, positions_cm in _devices(points).items()
        if not index or np.ptp(positions_cm, axis=0).any()
    ]
    if devices:
        values["BeamLimitingDevicePositionSequence"] = devices
    gantry_deg = points.angles_deg[:, 0]
    if not index or np.ptp(gantry_deg):
        turn = np.sign(np.diff(gantry_deg, append=gantry_deg[-1])[index])
        values["GantryAngle"] = decimal(round(gantry_deg[index], 6) % 360)
        values["GantryRotationDirection"] = {1: "CW", -1: "CC", 0: "NONE"}[int(turn)]
    return values


def _first_point(beam: Beam, energy_mv: int, dose_rate_mu_min: float | None) -> dict[str, Any]:
    _, collimator_deg, couch_deg = beam.points.angles_deg[0].round(6) % 360
    return {
        "NominalBeamEnergy": energy_mv,
        **({"DoseRateSet": decimal(dose_rate_mu_min)} if dose_rate_mu_min else {}),
        "BeamLimitingDeviceAngle": decimal(collimator_deg),
        "BeamLimitingDeviceRotationDirection": "NONE",
        "PatientSupportAngle": decimal(couch_deg),
        "PatientSupportRotationDirection": "NONE",
        "TableTopEccentricAngle": 0,
        "TableTopEccentricRotationDirection": "NONE",
        "TableTopVerticalPosition": None,
        "TableTopLongitudinalPosition": None,
        "TableTopLateralPosition": None,
        "IsocenterPosition": _millimetres(np.array(beam.isocentre_cm or ())),
    }
