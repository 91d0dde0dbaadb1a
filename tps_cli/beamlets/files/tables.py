"""The lists that go with beamlets: of beam angles, and of weights."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from tps_cli.beamlets.job import MAX_BEAMS
from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.files import read_text
from tps_cli.formats.tables import Table, column_key, parse_number, read_table

ANGLE_COLUMNS = ("gantry_deg", "couch_deg", "collimator_deg")
MAX_WEIGHT_MU = 1e9


def read_angles(path: Path) -> np.ndarray:
    """[beam, (gantry, couch, collimator)] in degrees."""
    table = read_table(path, ANGLE_COLUMNS)
    if len(table.rows) > MAX_BEAMS:
        raise InputError(f"it lists more than {MAX_BEAMS:,} beams", "Split it into several.", file=path)
    angles = np.column_stack([table.numbers(column, -360, 360) for column in ANGLE_COLUMNS])
    if np.abs(angles).max() < 6.3 and (angles % 1).any():
        warn(f"{path}: no angle is above 6.3. They are taken as degrees; convert them if they are radians.")
    if repeats := len(angles) - len(np.unique(angles % 360, axis=0)):
        warn(f"{path}: {repeats} of its beams repeat an earlier one.")
    return angles


def read_weights(path: Path, count: int) -> np.ndarray:
    """One weight in MU for each of `count` beamlets: a NumPy array, a bare list, or a table's column."""
    weights = _read_array(path) if path.suffix.lower() == ".npy" else _read_list(path)
    return checked_weights(weights, count, path)


def checked_weights(weights: np.ndarray, count: int, path: Path | None = None) -> np.ndarray:
    if weights.size != count or weights.squeeze().ndim > 1:
        found = " x ".join(map(str, weights.shape)) or "1"
        raise InputError(
            f"there are {found} weights for {count} beamlets", "Give one for each, in order.", file=path
        )
    weights = weights.astype(float).ravel()
    if (bad := np.flatnonzero(~((weights >= 0) & (weights <= MAX_WEIGHT_MU)))).size:
        cause = f"weight {bad[0] + 1} is {weights[bad[0]]:g}"
        raise InputError(cause, f"A weight is from 0 to {MAX_WEIGHT_MU:g} MU.", file=path)
    return weights


def _read_array(path: Path) -> np.ndarray:
    try:
        weights = np.load(path, mmap_mode="r")
    except (ValueError, EOFError):
        weights = None
    if not isinstance(weights, np.ndarray) or weights.dtype.kind not in "biuf":
        raise InputError("this is no NumPy array of numbers", "Write it with numpy.save.", file=path)
    return weights


def _read_list(path: Path) -> np.ndarray:
    text = read_text(path)
    lines = [
        (n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in ("", "#")
    ]
    if lines and not any(letter.isalpha() for letter in lines[0][1].lower().replace("e", "")):
        return _bare_list(path, lines)
    words = column_key(" ".join(line for _, line in lines[:5]))
    column = next((name for name in ("weight_mu", "weights", "weight", "mu") if name in words), "weight_mu")
    table = read_table(path, [column], text)
    if table.has("beamlet"):
        _check_order(table)
    return table.numbers(column, 0, MAX_WEIGHT_MU)


def _check_order(table: Table) -> None:
    """Weights count by their place, so rows that number their beamlets must be in that order."""
    beams: list[float] = [0] * len(table.rows)
    if table.has("beam"):
        names = table.text("beam")
        places = {name: place for place, name in enumerate(dict.fromkeys(names))}
        numbered = all(name.isdecimal() for name in places)
        beams = [float(name) if numbered else places[name] for name in names]
    for row, (before, after) in enumerate(pairwise(zip(beams, table.numbers("beamlet"), strict=True)), 1):
        if after <= before:
            raise table.error(
                row, "the beamlets are not in ascending order", "Sort the rows by beam and beamlet."
            )


def _bare_list(path: Path, lines: list[tuple[int, str]]) -> np.ndarray:
    """One number a line, or all on one line. A comma in a column of numbers might be either kind."""
    if len(lines) == 1:
        lines = [(lines[0][0], cell) for cell in lines[0][1].replace(",", " ").split()]
    weights = np.empty(len(lines))
    for n, (line, cell) in enumerate(lines):
        if (value := None if "," in cell else parse_number(cell)) is None:
            remedy = "Write one a line with a decimal point, or head their column weight_mu."
            raise InputError(f"{cell[:40]!r} is no weight", remedy, file=path, line=line)
        weights[n] = value
    return weights
