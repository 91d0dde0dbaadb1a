"""DICOM's RT Beams Treatment Record, which holds the machine's state at the plan's control points."""

from pathlib import Path

import numpy as np

from tps_cli.formats.dicom.dataset import Item, open_dicom
from tps_cli.logs.log import MAX_MU, Axes, Log, LogFormat, LoggedField, Meter, parse_time

FORMAT = LogFormat("DICOM treatment record", 2.0, lag_snapshots=0)  # at 2 mm a Varian linac holds the beam
MODALITY = "RTRECORD"
_ANGLES = ("GantryAngle", "BeamLimitingDeviceAngle", "PatientSupportAngle")
_TREATING = ("TREATMENT", "CONTINUATION", "")


def read_record(path: Path) -> Log:
    record = open_dicom(path, MODALITY)
    beams = record.items("TreatmentSessionBeamSequence")
    if not beams:
        raise record.error(
            "it records no photon beams, or is cut short", "Give an RT Beams Treatment Record."
        )
    fields = tuple(_field(beam.named(f"recorded beam {n}")) for n, beam in enumerate(beams, 1))
    plans, machines = record.items("ReferencedRTPlanSequence"), record.items("TreatmentMachineSequence")
    time = record.text("TreatmentDate") + record.text("TreatmentTime")[:6].ljust(6, "0")
    return Log(
        (path,),
        FORMAT,
        "",
        sum(len(field.reading) for field in fields),
        fields,
        plan_uid=plans[0].text("ReferencedSOPInstanceUID") if plans else "",
        patient_id=record.text("PatientID"),
        machine=machines[0].text("TreatmentMachineName") if machines else "",
        started=parse_time(time, "%Y%m%d%H%M%S"),
    )


def _field(beam: Item) -> LoggedField:
    points = beam.items("ControlPointDeliverySequence")
    if not points or (len(points) < beam.integer("NumberOfControlPoints", 0) and not _was_stopped(beam)):
        raise beam.error("it is cut short: control points are missing")
    mu = np.array([point.number("DeliveredMeterset") for point in points])
    if mu[0] < 0 or mu.max() > MAX_MU or (np.diff(mu) < -1e-3).any():
        raise beam.error("its DeliveredMeterset falls or is impossible")
    mu = np.maximum.accumulate(mu)
    # The beam's own total is the meter's last word. That of a continuation may count from either start.
    total = beam.number("DeliveredPrimaryMeterset", mu[-1])
    if min(abs(total - mu[-1]), abs(total - np.ptp(mu))) > 0.1 and np.ptp(mu) and 0 <= total <= MAX_MU:
        mu = mu[0] + (mu - mu[0]) * total / np.ptp(mu)
    return LoggedField(
        beam.text("BeamName"),
        Meter.MU,
        mu,
        _positions(points).require_possible(beam.path),
        None,
        np.ones(len(points), bool),
        beam_number=beam.integer("ReferencedBeamNumber") if beam.has("ReferencedBeamNumber") else None,
        energy_mv=points[0].number_or_none("NominalBeamEnergy"),
        fraction=beam.integer("CurrentFractionNumber", 0) or None,
        imaging=beam.text("TreatmentDeliveryType").upper() not in _TREATING,
    )


def _was_stopped(beam: Item) -> bool:
    return beam.text("TreatmentTerminationStatus").upper() != "NORMAL"


def _positions(points: list[Item]) -> Axes:
    """A control point leaves out what has not changed."""
    angles, jaws = [[np.nan] * 3], []
    leaves: list[np.ndarray] = []
    devices = {"X": np.full((2, 1), np.nan), "Y": np.full((2, 1), np.nan)}
    for point in points:
        angles.append([point.number(*known) for known in zip(_ANGLES, angles[-1], strict=True)])
        for device in point.items("BeamLimitingDevicePositionSequence"):
            kind = device.text("RTBeamLimitingDeviceType").upper().removeprefix("ASYM")
            values = device.numbers("LeafJawPositions", devices[kind].size if kind in devices else None)
            if values.size % 2 or (kind not in devices and leaves):
                raise point.error(f"the positions of {kind} are not in pairs, or not given at the start")
            devices[kind] = values.reshape(2, -1) / 10
        jaws.append(np.ravel([devices["X"], devices["Y"]]))
        layers = [devices[kind] for kind in sorted(devices) if kind.startswith("MLC")]
        leaves.append(np.hstack([np.empty((2, 0)), *layers]))
    return Axes(np.array(angles[1:]), np.array(jaws), np.array(leaves))
