"""Tiny cases, and senders on loopback, for the receiver's tests and its benchmark."""

import json
import time
from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.dataset import FileMetaDataset
from pynetdicom import AE

import tps_cli
from tests.dicom import makers as m

QUICK = tps_cli.Calculation("pb", spacing_cm=0.6)
_CLASSES = (
    uid.CTImageStorage,
    uid.RTStructureSetStorage,
    uid.RTPlanStorage,
    uid.RTDoseStorage,
    uid.RTBeamsTreatmentRecordStorage,
)


def beams():
    return [m.field(number, (-30, 30), (-20, 20), 90 * number - 90) for number in (1, 2)]


def export(number, dose=None, factor=1.0, *, listed=True, patient=None, slices=8, pixels=16):
    """The CT's slices, structures, plan and dose of a patient, with UIDs of their own."""
    frame, series, drawn, plan = (f"2.25.{number + 1}00{part}" for part in range(4))
    own = {"PatientID": patient or f"P{number}", "FrameOfReferenceUID": frame}
    z, size = (np.arange(slices) - (slices - 1) / 2) * 64 / slices, 128 / pixels
    frames, corner = np.zeros((slices, pixels, pixels)), size / 2 - 64
    ct = list(
        m.ct(frames, (corner, corner, z[0]), (size, size), step=64 / slices, SeriesInstanceUID=series, **own)
    )
    body = m.roi("BODY", m.prism(m.circle(56, count=24), z), "EXTERNAL")
    structures = m.rtstruct(body, series=series, frame=frame, SOPInstanceUID=drawn, **own)
    if listed:
        study = structures.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0]
        images = [m.item(ReferencedSOPInstanceUID=image.SOPInstanceUID) for image in ct]
        study.RTReferencedSeriesSequence[0].ContourImageSequence = images
    objects = [*ct, structures, m.rtplan(*beams(), fractions=5, structures=drawn, SOPInstanceUID=plan, **own)]
    if dose is not None:
        origin_mm, (dx, dy, dz) = 10 * np.array(dose.grid.origin_cm), 10 * np.array(dose.grid.spacing_cm)
        offsets_mm = dz * np.arange(dose.grid.counts[2])
        objects.append(m.rtdose(factor * dose.values, origin_mm, (dy, dx), offsets_mm, plan=plan, **own))
    return objects


def save(objects, folder):
    return [m.save(dataset, Path(folder) / f"{dataset.SOPInstanceUID}.dcm") for dataset in objects]


def right_dose(folder, beam_data, **size):
    save(export(0, **size), folder)
    return tps_cli.compute_dose(
        tps_cli.CaseChoice(folder), beam=tps_cli.BeamChoice(beam_data), calculation=QUICK
    ).dose


def associate(port, title="PLANNER", **options):
    sender = AE(title)
    for sop_class in _CLASSES:
        sender.add_requested_context(sop_class, uid.ImplicitVRLittleEndian)
    return sender.associate("127.0.0.1", port, **options)


def send(port, objects, **options):
    """The status of each object, over one association. It is None where no answer came."""
    association, statuses = associate(port, **options), []
    for dataset in objects:
        if not isinstance(dataset, Path):
            dataset.file_meta = FileMetaDataset()
            dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        try:
            statuses.append(association.send_c_store(dataset).get("Status"))
        except RuntimeError:  # the association has ended
            statuses.append(None)
    association.release()
    return statuses


def cases(root):
    """Each case.json, by its patient, or by its patient and "logs"."""
    found = (json.loads(path.read_text()) for path in Path(root).glob("*/case.json"))
    return {case["patient_id"] + " logs" * case["of_logs"]: case for case in found}


def verdicts(root):
    return {key: case["status"] for key, case in cases(root).items() if case["announced"]}


def until(condition, seconds=300):
    """The limit is generous, since the first check may have to compile the engine."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return found
