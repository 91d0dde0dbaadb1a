"""Varian's trajectory log (.bin) of a TrueBeam, Edge, Halcyon or Ethos, versions 2.1 to 5.1.

A header of 1024 bytes, the sub-beams, the snapshots and a checksum follow one another, all little-endian.
A snapshot holds an expected and an actual float for each sample of each axis that the header lists.
"""

import binascii
import re
import struct
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.formats.files import read_bytes, read_text
from tps_cli.logs.log import (
    COPY_AGAIN,
    MAX_MU,
    Axes,
    Log,
    LogFormat,
    LoggedField,
    Meter,
    from_varian_scale,
    time_in_name,
    varian_leaf_label,
)

# These leaves follow within 0.1 mm even in motion, so TG-142's limit for leaves at rest holds.
FORMAT = LogFormat("Varian trajectory log", 1.0, leaf_label=varian_leaf_label)
SIGNATURE = b"VOSTL"
_HEADER_BYTES, _NOTE_BYTES = 1024, 745
_COLLIMATOR, _GANTRY, _Y1, _Y2, _X1, _X2, _COUCH, _MU, _HOLD, _MLC = 0, 1, 2, 3, 4, 5, 9, 40, 41, 50
_HELD = 2
_MODIFIED_IEC = 2  # the other two scales give angles in Varian's own
_NO_VALUE = 1e30  # an axis that the machine lacks holds the largest float


@dataclass(frozen=True)
class _Header:
    version: str
    samples: dict[int, int]  # by axis, in the order of a snapshot
    scale: int
    sub_beams: int
    truncated: bool
    snapshots: int
    note: str  # from version 4, the lines that earlier ones keep in a .txt

    @property
    def sub_beam_layout(self) -> struct.Struct:
        """The first control point, the MU, a time, a sequence number, the name and spare bytes."""
        return struct.Struct(f"<iffi{32 if self.version < '3' else 512}s32x")

    @property
    def first_snapshot(self) -> int:
        return _HEADER_BYTES + self.sub_beams * self.sub_beam_layout.size

    @property
    def file_bytes(self) -> int:
        return self.first_snapshot + 8 * sum(self.samples.values()) * self.snapshots + 2


def read_trajectory_log(path: Path) -> Log:
    content = read_bytes(path)
    header = _header(content, path)
    _require_whole(content, header, path)
    values = np.frombuffer(content[header.first_snapshot : -2], "<f4").reshape(header.snapshots, -1, 2)
    values = np.where(np.abs(values) < _NO_VALUE, values, np.nan).astype(float)
    ends = np.cumsum(list(header.samples.values()))
    axes = dict(zip(header.samples, np.split(values, ends[:-1], axis=1), strict=True))
    if not (np.abs(axes[_MU]) < MAX_MU).all():
        raise InputError("it is damaged: its MU are no numbers", COPY_AGAIN, file=path)
    expected_mu, actual_mu = np.maximum.accumulate(axes[_MU][:, 0]).T
    expected, actual = (_positions(axes, slot, header.scale).require_possible(path) for slot in (0, 1))
    beam_on = axes[_HOLD][:, 0, 1] != _HELD if _HOLD in axes else np.ones(header.snapshots, bool)

    sub_beams = list(header.sub_beam_layout.iter_unpack(content[_HEADER_BYTES : header.first_snapshot]))
    companion = None if header.note else _companion(path)
    note = _labelled(read_text(companion) if companion else header.note)
    names = [_name(sub_beam[4]) for sub_beam in sub_beams] or [note.get("beamname", "")]
    energy = re.match(r"\d+(\.\d+)?", note.get("energy", "")) if len(names) == 1 else None
    spans = _spans(expected_mu, [sub_beam[1] for sub_beam in sub_beams])
    fields = tuple(
        LoggedField(
            name,
            Meter.MU,
            actual_mu[span],
            actual[span],
            expected[span],
            beam_on[span],
            energy_mv=float(energy[0]) if energy else None,
        )
        for name, span in zip(names, spans, strict=True)
    )
    return Log(
        (path, companion) if companion else (path,),
        FORMAT,
        header.version,
        header.snapshots,
        fields,
        plan_uid=note.get("planuid", ""),
        patient_id=note.get("patientid", ""),
        started=time_in_name(path),
    )


def _header(content: bytes, path: Path) -> _Header:
    if len(content) < _HEADER_BYTES:
        raise InputError("the file is cut short within its header", COPY_AGAIN, file=path)
    signature, version = _text(content[:16]), _text(content[16:32])
    if signature != SIGNATURE.decode():
        cause = f"it starts with {signature!r}, so another program has compressed or changed it"
        raise InputError(cause, "Give the file as the linac wrote it.", file=path)
    if not re.fullmatch(r"[2-5]\.\d+", version):
        cause = f"trajectory logs of version {version!r} are not known"
        raise InputError(cause, "Versions 2.1 to 5 are read.", file=path)
    size, _, count = struct.unpack_from("<3i", content, 32)
    if size == _HEADER_BYTES and 0 < count <= 100:
        *lists, scale, sub_beams, truncated, snapshots = struct.unpack_from(f"<{2 * count + 4}i", content, 44)
        samples = dict(zip(lists[:count], lists[count:], strict=True))
        counts_fit = len(samples) == count and min(*samples.values(), snapshots, sub_beams + 1) > 0
        if counts_fit and scale in (1, 2, 3) and _MU in samples and samples.get(_MLC, 0) % 2 == 0:
            note = _text(content[64 + 8 * count : _HEADER_BYTES][:_NOTE_BYTES]) if version >= "4" else ""
            return _Header(version, samples, scale, sub_beams, bool(truncated), snapshots, note)
    raise InputError("its header is damaged", COPY_AGAIN, file=path)


def _require_whole(content: bytes, header: _Header, path: Path) -> None:
    if len(content) != header.file_bytes:
        fault = "cut short" if len(content) < header.file_bytes else "damaged"
        cause = (
            f"the file is {fault}: it has {len(content):,} bytes, and its header says {header.file_bytes:,}"
        )
        raise InputError(cause, COPY_AGAIN, file=path)
    if binascii.crc_hqx(content[:-2], 0xFFFF) != int.from_bytes(content[-2:], "little"):
        cause = "its checksum (CRC) is wrong, so it has changed since the linac wrote it"
        raise InputError(cause, COPY_AGAIN, file=path)
    if header.truncated:
        cause = "the linac marked this log as truncated, so it is cut short of the delivery's end"
        raise InputError(cause, "Check this fraction from its treatment record.", file=path)


def _positions(axes: dict[int, np.ndarray], slot: int, scale: int) -> Axes:
    """The expected (slot 0) or the actual (1) positions. Varian counts X1, Y1 and bank B outwards."""
    absent = np.full(len(axes[_MU]), np.nan)

    def columns(*codes: int) -> np.ndarray:
        return np.column_stack([axes[code][:, 0, slot] if code in axes else absent for code in codes])

    angles = columns(_GANTRY, _COLLIMATOR, _COUCH)
    angles = angles * [1, 1, -1] % 360 if scale == _MODIFIED_IEC else from_varian_scale(angles)
    leaves = axes[_MLC][:, 2:, slot] if _MLC in axes else np.empty((len(absent), 0))  # after two carriages
    bank_a, bank_b = np.split(leaves, 2, axis=1)
    return Axes(angles, columns(_X1, _X2, _Y1, _Y2) * [-1, 1, -1, 1], np.stack([-bank_b, bank_a], axis=1))


def _spans(expected_mu: np.ndarray, sub_beam_mu: list[float]) -> list[slice]:
    """Each sub-beam's snapshots, by the MU: its first control point may be the last of the beam before."""
    totals = np.cumsum(np.clip(np.nan_to_num(sub_beam_mu[:-1]), 0, MAX_MU))
    ends = np.minimum(np.searchsorted(expected_mu, totals - 1e-3), len(expected_mu) - 1)
    return [slice(first, last + 1) for first, last in pairwise([0, *ends, len(expected_mu) - 1])]


def _companion(path: Path) -> Path | None:
    """The .txt that names the patient and the plan. The time in its name may be a second later."""
    stems = [path.stem]
    if time := time_in_name(path):
        stems.append(path.stem.replace(f"{time:%Y%m%d%H%M%S}", f"{time + timedelta(seconds=1):%Y%m%d%H%M%S}"))
    names = (path.with_name(stem + suffix) for stem in stems for suffix in (".txt", ".TXT"))
    return next((name for name in names if name != path and name.is_file()), None)


def _labelled(text: str) -> dict[str, str]:
    lines = (line.partition(":") for line in text.splitlines())
    return {key.replace(" ", "").lower(): value.strip() for key, _, value in lines}


def _text(padded: bytes) -> str:
    return padded.partition(b"\0")[0].decode(errors="replace").strip()


def _name(padded: bytes) -> str:
    """Some names are in UTF-7, and version 2.1 adds the field's kind."""
    name = _text(padded)
    if re.search(r"\+[A-Za-z0-9+/]{3,}-", name):
        with suppress(UnicodeError):
            name = name.encode().decode("utf-7").encode().decode()
    return name.removesuffix(":TX")
