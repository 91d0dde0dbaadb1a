"""Varian's Dynalog (.dlg) of a Clinac or Trilogy: a file of whole numbers for each bank, A* and B*.

Six lines of header are followed by a row for each snapshot: 14 columns, then four for each leaf.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.formats.files import read_text
from tps_cli.formats.tables import parse_number
from tps_cli.logs.log import (
    COPY_AGAIN,
    Axes,
    Log,
    LogFormat,
    LoggedField,
    Meter,
    from_varian_scale,
    time_in_name,
    varian_leaf_label,
)

# TG-142's limit for leaves in motion. This controller's leaves trail by about 100 ms.
FORMAT = LogFormat("Varian Dynalog", 3.5, lag_snapshots=2, leaf_label=varian_leaf_label)
_HEADER_LINES, _FIRST_LEAF = 6, 14
_INDEX, _HOLD, _BEAM_ON, _GANTRY, _COLLIMATOR, _Y1, _Y2, _X1, _X2 = 0, 2, 3, 6, 7, 8, 9, 10, 11
_WHOLE_DOSE = 25_000
_SAD_CM, _LEAF_DISTANCE_CM, _LEAF_END_RADIUS_CM = 100.0, 51.0, 8.0  # of a Millennium MLC
_SEPARATOR = re.compile(r"\s*[,;\t|]\s*")


@dataclass(frozen=True, eq=False)
class _Bank:
    patient_id: str
    plan_uid: str
    beam_number: int | None
    rows: np.ndarray

    def leaves_cm(self, slot: int) -> np.ndarray:
        """The expected (slot 0) or actual (1) edges of the light field, counted outwards.

        The log has each leaf's tip in its own plane. Off the axis a ray grazes the round end beside the tip.
        """
        tips_cm = self.rows[:, _FIRST_LEAF + slot :: 4] / 1000
        grazing_cm = _LEAF_END_RADIUS_CM * (np.hypot(1, tips_cm / _LEAF_DISTANCE_CM) - 1)
        return (tips_cm - grazing_cm) * _SAD_CM / _LEAF_DISTANCE_CM


def bank_files(path: Path) -> tuple[Path, Path]:
    """The files of banks A and B, whose names differ in the first letter only."""
    if path.name[0] not in "ABab":
        cause = "a Dynalog's name must start with its bank, A or B"
        raise InputError(cause, "Give both files their own names back.", file=path)
    siblings = {other.name.casefold(): other for other in path.parent.iterdir()}
    banks = []
    for letter in "AB":
        name = letter + path.name[1:]
        bank = path.with_name(name) if path.with_name(name).exists() else siblings.get(name.casefold())
        if bank is None:
            raise InputError(f"bank {letter} is missing", f"Put {name} beside it.", file=path)
        banks.append(bank)
    return banks[0], banks[1]


def read_dynalog(path: Path) -> Log:
    files = bank_files(path)
    a, b = map(_read_bank, files)
    _require_pair(a, b, files)
    rows = a.rows
    # The angles are in Varian's scale whatever the header's flag says. The couch is not logged.
    angles = np.column_stack([from_varian_scale(rows[:, [_GANTRY, _COLLIMATOR]] / 10), np.nan * rows[:, 0]])
    jaws_cm = rows[:, [_X1, _X2, _Y1, _Y2]] * [-0.1, 0.1, -0.1, 0.1]
    expected, actual = (
        Axes(angles, jaws_cm, np.stack([-b.leaves_cm(slot), a.leaves_cm(slot)], 1)).require_possible(path)
        for slot in (0, 1)
    )
    beam_on = (rows[:, _BEAM_ON] == 1) & (rows[:, _HOLD] == 0)
    field = LoggedField("", *_meter(rows, files[0]), actual, expected, beam_on, a.beam_number)
    return Log(files, FORMAT, "B", len(rows), (field,), a.plan_uid, a.patient_id, started=time_in_name(path))


def _meter(rows: np.ndarray, path: Path) -> tuple[Meter, np.ndarray]:
    """The first column is the share of the dose, or in most arcs the gantry's angle in tenths of a degree."""
    index = rows[:, _INDEX]
    if np.ptp(index) and (np.abs((index - rows[:, _GANTRY] + 1800) % 3600 - 1800) <= 20).all():
        turned = np.unwrap(index / 10, period=360) - index[0] / 10
        return Meter.GANTRY, np.maximum.accumulate(turned * np.sign(turned[-1]))
    if index[0] < 0 or index.max() > _WHOLE_DOSE or (np.diff(index) < 0).any():
        cause = "its first column is neither a rising share of the dose nor the gantry's angle"
        raise InputError(cause, COPY_AGAIN, file=path)
    return Meter.SHARE, index / _WHOLE_DOSE


def _require_pair(a: _Bank, b: _Bank, files: tuple[Path, Path]) -> None:
    if (a.plan_uid, a.beam_number) == (b.plan_uid, b.beam_number) and a.rows.shape[1] == b.rows.shape[1]:
        shared = min(len(a.rows), len(b.rows))
        if np.array_equal(a.rows[:shared, : _X2 + 1], b.rows[:shared, : _X2 + 1]):
            if len(a.rows) == len(b.rows):
                return
            longer = max(len(a.rows), len(b.rows))
            cause = f"the file is cut short: it has {shared} of the other bank's {longer} rows"
            raise InputError(cause, COPY_AGAIN, file=files[len(b.rows) == shared])
    cause = f"it is not of the same delivery as {files[0].name}"
    raise InputError(cause, "Copy both banks from the linac again.", file=files[1])


def _read_bank(path: Path) -> _Bank:
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = [(number, _cells(line)) for number, line in numbered]
    while lines and not lines[0][1]:
        del lines[0]
    header, rows = lines[:_HEADER_LINES], [line for line in lines[_HEADER_LINES:] if line[1]]
    if not rows:
        raise InputError("the file is cut short: it has no snapshots", COPY_AGAIN, file=path)
    version, patient, plan, _, leaves, _ = (cells or [""] for _, cells in header)
    if version != ["B"]:
        cause = f"it starts with {version[0][:20]!r}, where a Dynalog has its version, B"
        raise InputError(cause, "Give the file as the linac wrote it.", file=path, line=header[0][0])
    count = parse_number(leaves[0])
    if count not in range(1, 101):
        cause = f"{leaves[0][:20]!r} stands where the number of leaves should"
        raise InputError(cause, COPY_AGAIN, file=path, line=header[4][0])
    values = np.array([_numbers(path, *row, _FIRST_LEAF + 4 * int(count or 0)) for row in rows])
    has_uid = len(plan) == 2 and re.fullmatch(r"[\d.]+ \d{1,9}", " ".join(plan), re.ASCII)
    patient_id = patient[-1] if len(patient) > 1 else ""
    return _Bank(patient_id, plan[0] if has_uid else "", int(plan[1]) if has_uid else None, values)


def _cells(line: str) -> list[str]:
    """A spreadsheet may have quoted the cells, changed the separator and padded the short lines."""
    plain = line.replace('"', "").strip().rstrip(",;\t| ")
    return _SEPARATOR.split(plain) if plain else []


def _numbers(path: Path, line: int, cells: list[str], count: int) -> np.ndarray:
    if len(cells) != count:
        fault = "cut short" if len(cells) < count else "damaged"
        cause = f"the file is {fault}: this row has {len(cells)} values, not {count}"
        raise InputError(cause, COPY_AGAIN, file=path, line=line)
    with suppress(ValueError):
        values = np.array(cells, float)
        if (np.abs(values) < 1e9).all() and (values == values.round()).all():
            return values
    raise InputError("this row holds something that is no whole number", COPY_AGAIN, file=path, line=line)
