"""The layout of a beam folder's tables, and their rows read as they stand."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from tps_cli.formats.beam_folder import IN_AIR_FILE, OUTPUT_FACTORS_FILE, PDD_FILE, PROFILES_FILE
from tps_cli.formats.tables import Table, read_table
from tps_cli.physics.measurements import LIMITS, FieldSize, ProfileAxis

_SETUP = ("field_x_cm", "field_y_cm", "ssd_cm", "depth_cm")
COLUMNS = {
    PDD_FILE: (*_SETUP, "dose"),
    PROFILES_FILE: (*_SETUP, "axis", "position_cm", "dose"),
    OUTPUT_FACTORS_FILE: (*_SETUP, "factor"),
    IN_AIR_FILE: ("distance_cm", "position_cm", "ratio"),
}
_AXES: dict[str, ProfileAxis] = {
    "x": "x",
    "y": "y",
    "diagonal": "diagonal",
    "crossline": "x",
    "inline": "y",
}


@dataclass(frozen=True, eq=False)
class CurveRows:
    """The rows of a table that share a setup, in file order."""

    field_cm: FieldSize
    ssd_cm: float
    depth_cm: float | None  # of a profile
    axis: ProfileAxis | Literal["depth"]
    position_cm: np.ndarray
    dose: np.ndarray
    lines: np.ndarray


def column(table: Table, name: str) -> np.ndarray:
    """A column of numbers, each within what is physically possible for that name."""
    values, limit = table.numbers(name), LIMITS[name]
    if (outside := np.flatnonzero((values < limit.low) | (values > limit.high))).size:
        row = int(outside[0])
        raise table.error(row, f"{name} is {values[row]:g}", limit.remedy)
    return values


def read_curves(path: Path, *, profiles: bool, text: str | None = None) -> list[CurveRows]:
    """The curves of a pdd.csv or a profiles.csv, in the order of their first rows."""
    table = read_table(path, COLUMNS[PROFILES_FILE if profiles else PDD_FILE], text)
    x, y, ssd, depth = (column(table, name).tolist() for name in _SETUP)
    position = column(table, "position_cm") if profiles else np.array(depth)
    dose, lines = column(table, "dose"), np.array([row.line for row in table.rows])
    axes = _axes(table) if profiles else []
    groups: dict[tuple, list[int]] = {}
    for row in range(len(lines)):
        direction = (depth[row], axes[row]) if profiles else (None, "depth")
        groups.setdefault(((x[row], y[row]), ssd[row], *direction), []).append(row)
    return [
        CurveRows(field_cm, ssd_cm, depth_cm, axis, position[rows], dose[rows], lines[rows])
        for (field_cm, ssd_cm, depth_cm, axis), rows in groups.items()
    ]


def _axes(table: Table) -> list[ProfileAxis]:
    words = table.text("axis")
    for row, word in enumerate(words):
        if word.casefold() not in _AXES:
            raise table.error(row, f"axis is {word[:40]!r}", "Write x, y or diagonal.")
    return [_AXES[word.casefold()] for word in words]
