"""Logs of a simulated delivery in each format, written from the layouts and sharing no code with the readers.

A `Run` holds a delivery in DICOM's units and signs, which can be altered before it is written.
"""

import binascii
import struct
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydicom import uid

from tests.dicom import makers


@dataclass
class Run:
    name: str
    number: int
    planned_mu: float
    mu: np.ndarray  # [snapshot], from the start of the planned beam
    angles: np.ndarray  # [snapshot, (gantry, collimator, couch)]
    jaws: np.ndarray  # [snapshot, (X1, X2, Y1, Y2)] in mm
    expected: np.ndarray  # [snapshot, bank, pair] in mm
    actual: np.ndarray

    def part(self, start, end):
        """The stretch between two shares of the snapshots."""
        last = len(self.mu) - 1
        cut = slice(round(start * last), round(end * last) + 1)
        return replace(self, **{k: v[cut].copy() for k, v in vars(self).items() if isinstance(v, np.ndarray)})

    def stuck(self, bank, pair, start, end):
        """With a leaf that stays where it is between two shares of the snapshots."""
        first, last, actual = round(start * len(self.mu)), round(end * len(self.mu)), self.actual.copy()
        actual[first:last, bank, pair - 1] = actual[first, bank, pair - 1]
        return replace(self, actual=actual)


def deliver(beam, mu=100.0, steps=20, pairs=60):
    """A beam of `makers`, without a fault, in `steps` snapshots from each control point to the next."""
    state, rows = {"ASYMX": (-200, 200), "MLCX": np.repeat([-200, 200], pairs)}, []
    for point in beam.ControlPointSequence:
        state |= {element.keyword: element.value for element in point}
        for device in point.get("BeamLimitingDevicePositionSequence", []):
            state[device.RTBeamLimitingDeviceType] = device.LeafJawPositions
        layers = [state[kind] for kind in ("MLCX1", "MLCX2") if kind in state] or [state["MLCX"]]
        leaves = np.hstack([np.reshape(layer, (2, -1)) for layer in layers]).ravel()
        angles = [state[k] for k in ("GantryAngle", "BeamLimitingDeviceAngle", "PatientSupportAngle")]
        rows.append([state["CumulativeMetersetWeight"], *angles, *state["ASYMX"], *state["ASYMY"], *leaves])
    rows = np.array(rows, float)
    rows[:, 1] = np.unwrap(rows[:, 1], period=360)
    times = np.linspace(0, len(rows) - 1, steps * (len(rows) - 1) + 1)
    rows = np.column_stack([np.interp(times, np.arange(len(rows)), column) for column in rows.T])
    leaves = rows[:, 8:].reshape(len(rows), 2, -1)
    return Run(
        beam.BeamName,
        beam.BeamNumber,
        mu,
        mu * rows[:, 0],
        rows[:, 1:4] % 360,
        rows[:, 4:8],
        leaves,
        leaves.copy(),
    )


def _saved(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content)
    return Path(path)


def with_checksum(content):
    return content + struct.pack("<H", binascii.crc_hqx(content, 0xFFFF))


def trajectory(
    path, *runs, version="3.0", note="", scale=1, order=(0, 1, 2, 3, 4, 5, 9, 10, 40, 41, 50), truncated=0
):
    starts = np.cumsum([0, *(np.ptp(run.mu) for run in runs)])
    mu = np.concatenate([start + run.mu - run.mu[0] for start, run in zip(starts, runs, strict=False)])
    angles, jaws, expected, actual = (
        np.concatenate([getattr(r, k) for r in runs]) for k in ("angles", "jaws", "expected", "actual")
    )
    gantry, collimator, couch = (angles * [1, 1, -1] if scale == 2 else 180 - angles).T % 360
    x1, x2, y1, y2 = (jaws * [-0.1, 0.1, -0.1, 0.1]).T
    single = {0: collimator, 1: gantry, 2: y1, 3: y2, 4: x1, 5: x2, 9: couch, 40: mu, 41: 0 * mu, 43: 0 * mu}
    axes = {code: np.stack([values, values], axis=1)[:, None] for code, values in single.items()}
    axes[10] = np.full((len(mu), 1, 2), 3.4028235e38)
    banks = [np.hstack([np.zeros((len(mu), 2)), cm[:, 1], -cm[:, 0]]) for cm in (expected / 10, actual / 10)]
    axes[50] = np.stack(banks, axis=2)
    numbers = [1024, 20, len(order), *order, *(axes[code].shape[1] for code in order)]
    numbers += [scale, len(runs), truncated, len(mu), 2]
    header = struct.pack(f"<16s16s{len(numbers)}i", b"VOSTL", version.encode(), *numbers) + note.encode()
    layout = f"<iffi{32 if version == '2.1' else 512}s32x"
    sub_beams = b"".join(
        struct.pack(layout, 0, np.ptp(r.mu), 60, i, r.name.encode()) for i, r in enumerate(runs)
    )
    snapshots = np.concatenate([axes[code] for code in order], axis=1).astype("<f4").tobytes()
    return _saved(path, with_checksum(header.ljust(1024, b"\0") + sub_beams + snapshots))


def dynalog(path, run, plan=makers.PLAN_UID, by_gantry=False):
    """`path` is bank A's."""
    path, zeros = Path(path), np.zeros(len(run.mu))
    gantry, collimator = (10 * (180 - run.angles[:, :2])).round().T % 3600
    index = gantry if by_gantry else 25000 * run.mu / run.planned_mu
    x1, x2, y1, y2 = (run.jaws * [-1, 1, -1, 1]).T
    shared = np.column_stack(
        [index, zeros, zeros, zeros + 1, zeros, zeros, gantry, collimator, y1, y2, x1, x2, zeros, zeros]
    )
    for letter, bank, sign in (("A", 1, 1), ("B", 0, -1)):
        edges = sign * np.stack([run.expected, run.actual, run.expected, run.expected], axis=3)[:, bank]
        tips = 100 * (0.51 * edges + 80 * (np.hypot(1, edges / 1000) - 1))
        rows = np.hstack([shared, tips.reshape(len(zeros), -1)]).round().astype(int).tolist()
        lines = ["B", "Case,Synthetic,S1", f"{plan},{run.number}", "102", "60", "1"]
        lines += [",".join(map(str, row)) for row in rows]
        _saved(path.with_name(letter + path.name[1:]), "\r\n".join([*lines, ""]).encode())
    return path


def trf(path, *runs, version=1, time="24/01/02 08:00:00 Z", wedge=2):
    angles, jaws, expected, actual = (
        np.concatenate([getattr(r, k) for r in runs]) for k in ("angles", "jaws", "expected", "actual")
    )
    dose = np.concatenate([np.floor(10 * (run.mu - run.mu[0]) + 1e-6) for run in runs])
    columns = {
        (2238, 111): dose,
        (2541, 111): np.repeat(np.broadcast_to(wedge, len(runs)), [len(run.mu) for run in runs]),
        (2543, 111): np.r_[0 * dose[1:] + 42, 46],
    }
    signed = (angles + 180) % 360 - 180
    for item, values in {2224: signed[:, 0], 2225: signed[:, 1], 2060: jaws[:, 3], 2061: -jaws[:, 2]}.items():
        columns |= {(item, 129): 10 * values, (item, 220): 0 * values}
    for bank, first in enumerate((2380, 2460)):
        for leaf in range(80):
            columns[first + leaf, 129] = 10 * actual[:, bank, 79 - leaf]
            columns[first + leaf, 220] = 10 * (expected - actual)[:, bank, 79 - leaf]
    header = b"".join(bytes([len(text)]) + text.encode() for text in (time, "+01:00", "1-1/Field", "2619"))
    header += struct.pack("<dii", 10 * sum(np.ptp(run.mu) for run in runs), version, len(columns))
    rows = np.column_stack(list(columns.values())).round().astype("<i4" if version == 4 else "<i2")
    body = b"".join(bytes(8 * (version > 1)) + row.tobytes() for row in rows)
    return _saved(path, header + np.array(list(columns), "<i2").tobytes() + body)


def record(path, *runs, plan=makers.PLAN_UID, date="20240102", energy=6, kind="TREATMENT", **values):
    def point(run, k):
        devices = {"MLCX": run.actual[k], "Y": run.jaws[k, 2:], "X": run.jaws[k, :2]}
        made = makers.point(None, *run.angles[k, :1], None, *run.angles[k, 1:], **devices)
        made.update(makers.item(DeliveredMeterset=float(run.mu[k]), NominalBeamEnergy=energy))
        return made

    beams = [
        makers.item(
            ReferencedBeamNumber=run.number,
            BeamName=run.name,
            TreatmentDeliveryType=kind,
            TreatmentTerminationStatus="NORMAL",
            ControlPointDeliverySequence=[point(run, k) for k in range(len(run.mu))],
        )
        for run in runs
    ]
    own = {
        "SOPClassUID": uid.RTBeamsTreatmentRecordStorage,
        "SOPInstanceUID": uid.generate_uid(),
        "Modality": "RTRECORD",
        "PatientID": "S1",
        "TreatmentDate": date,
        "TreatmentTime": "0800",
        "ReferencedRTPlanSequence": [makers.item(ReferencedSOPInstanceUID=plan)],
        "TreatmentSessionBeamSequence": beams,
    }
    return makers.save(makers.item(**own | values), path)
