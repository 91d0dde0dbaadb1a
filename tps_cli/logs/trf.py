"""Elekta's treatment record file (.trf) of an Agility head, versions 1 to 4.

The header has four strings, the MU, the version and the columns' codes. Rows follow to the end of the file,
with no count and no checksum. Elekta's X and Y are swapped against IEC's, and its leaves run the other way.
"""

import re
import struct
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.formats.files import read_bytes
from tps_cli.logs.log import COPY_AGAIN, MAX_MU, Axes, Log, LogFormat, LoggedField, Meter, parse_time

# TG-142's limit for leaves in motion. In a sound arc this gantry strays by up to 1.5°.
FORMAT = LogFormat("Elekta .trf", 3.5, 2.0, leaf_label=lambda bank, pair: f"Y{2 - bank} leaf {81 - pair}")
SIGNATURE = re.compile(rb".\d\d[/-]\d\d[/-]\d\d \d\d:\d\d:\d\d Z", re.DOTALL)
_VALUE, _ACTUAL, _ERROR = 111, 129, 220  # the parts of an item
_STEP_DOSE, _WEDGE, _STATE = 2238, 2541, 2543
_ANGLES, _DIAPHRAGMS = (2224, 2225), (2061, 2060)
_BANKS = range(2459, 2379, -1), range(2539, 2459, -1)  # in DICOM's order
_RADIATION_ON, _WEDGE_IN = 42, 1
_LAST_STATES = (16, 43, 44, 46, 47)  # closed, interrupted (two), ended well, ended by a fault
_ROUNDING_MU = 0.2  # by which each field's step dose may fall short of the header's MU

Columns = dict[tuple[int, int], np.ndarray]  # by item and part


def read_trf(path: Path) -> Log:
    content = read_bytes(path)
    try:
        (utc, zone, label, machine), stated_mu, version, columns = _parse(content, path)
        expected, actual = (_positions(columns, errors).require_possible(path) for errors in (1, 0))
        dose, state, wedge = (columns[item, _VALUE] for item in (_STEP_DOSE, _STATE, _WEDGE))
    except (struct.error, IndexError):
        raise InputError("the file is cut short within its header", COPY_AGAIN, file=path) from None
    except KeyError as error:
        cause = f"it has no item {error.args[0][0]}, so it is damaged or not of an Agility head"
        raise InputError(cause, "Check this fraction from its treatment record.", file=path) from None
    step_mu = dose % 2**16 / 10 if version < 4 else dose / 10
    name = label.partition("/")[2] if re.match(r"[^/\[]*/", label) else label
    fields = []
    for first, end in pairwise([0, *np.flatnonzero(np.diff(step_mu) < 0) + 1, len(step_mu)]):
        span = slice(first, end)  # the step dose falls to zero at each beam, and when the wedge moves
        beam_on = state[span] == _RADIATION_ON
        mu = _smoothed(step_mu[span], beam_on)
        wedged_mu = float(np.diff(mu)[wedge[span][1:] == _WEDGE_IN].sum())
        fields.append(
            LoggedField(name, Meter.MU, mu, actual[span], expected[span], beam_on, wedged_mu=wedged_mu)
        )
    logged_mu = sum(field.amount for field in fields)
    if state[-1] not in _LAST_STATES and not 0 < stated_mu <= logged_mu + _ROUNDING_MU * len(fields):
        cause = f"the file is cut short: it ends in the middle of the delivery, after {logged_mu:.1f} MU"
        raise InputError(cause, COPY_AGAIN, file=path)
    fields = [field for field in fields if field.treats] or fields[:1]
    return Log((path,), FORMAT, str(version), len(state), tuple(fields), "", "", machine, _local(utc, zone))


def _parse(content: bytes, path: Path) -> tuple[list[str], float, int, Columns]:
    strings, offset = [], 0
    for _ in range(4):
        start, offset = offset + 1, offset + 1 + content[offset]
        strings.append(content[start:offset].decode(errors="replace"))
    tenths, version, count = struct.unpack_from("<dii", content, offset)
    if not (1 <= version <= 4 and 0 < count < 10_000 and 0 <= tenths < 10 * MAX_MU):
        cause = f"its header is damaged, or its version, {version}, is not known"
        raise InputError(cause, "Versions 1 to 4 are read.", file=path)
    codes = struct.unpack_from(f"<{2 * count}h", content, offset + 16)
    row = np.dtype(
        [("time", "<i8", (int(version > 1),)), ("values", "<i2" if version < 4 else "<i4", (count,))]
    )
    body = content[offset + 16 + 4 * count :]
    if not body or len(body) % row.itemsize:
        raise InputError("the file is cut short within a row", COPY_AGAIN, file=path)
    values = np.frombuffer(body, row)["values"].T.astype(np.int64)
    return (
        strings,
        tenths / 10,
        version,
        dict(zip(zip(codes[::2], codes[1::2], strict=True), values, strict=True)),
    )


def _positions(columns: Columns, errors: int) -> Axes:
    """The actual positions, or with their `errors` added the expected ones. The couch is left out."""

    def of(items: range | tuple[int, ...]) -> np.ndarray:
        return np.column_stack([columns[item, _ACTUAL] + errors * columns[item, _ERROR] for item in items])

    absent = np.full((len(columns[_STATE, _VALUE]), 1), np.nan)
    return Axes(
        np.hstack([of(_ANGLES) / 10 % 360, absent]),
        np.hstack([absent, absent, of(_DIAPHRAGMS) * [-0.01, 0.01]]),
        np.stack([of(bank) / 100 for bank in _BANKS], axis=1),
    )


def _smoothed(step_mu: np.ndarray, beam_on: np.ndarray) -> np.ndarray:
    """The meter counts whole tenths of an MU. Spread each over the rows in which it was being given."""
    rises = np.diff(step_mu, prepend=step_mu[0]) > 0
    clock = np.cumsum(beam_on | rises)
    rises[0] = True
    return np.interp(clock, clock[rises], step_mu[rises])


def _local(utc: str, zone: str) -> datetime | None:
    time, offset = parse_time(utc.replace("-", "/"), "%y/%m/%d %H:%M:%S Z"), parse_time(zone, "%z")
    return time and time + ((offset and offset.utcoffset()) or timedelta())
