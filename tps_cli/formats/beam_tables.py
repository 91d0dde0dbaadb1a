"""The layout of a beam folder's tables, and their rows read as they stand."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from tps_cli.formats.beam_folder import (
    CONE_OUTPUT_FACTORS_FILE,
    CONE_PDD_FILE,
    CONE_PROFILES_FILE,
    CONE_TMR_FILE,
    IN_AIR_FILE,
    OUTPUT_FACTORS_FILE,
    PDD_FILE,
    PROFILES_FILE,
    WEDGE_FACTORS_FILE,
    WEDGE_OUTPUT_FACTORS_FILE,
    WEDGE_PDD_FILE,
    WEDGE_PROFILES_FILE,
)
from tps_cli.formats.tables import Table, parse_number, read_table
from tps_cli.physics.measurements import LIMITS, FieldSize, ProfileAxis

_SETUP = ("field_x_cm", "field_y_cm", "ssd_cm", "depth_cm")
COLUMNS = {
    PDD_FILE: (*_SETUP, "dose"),
    PROFILES_FILE: (*_SETUP, "axis", "position_cm", "dose"),
    OUTPUT_FACTORS_FILE: (*_SETUP, "factor"),
    IN_AIR_FILE: ("distance_cm", "position_cm", "ratio"),
    WEDGE_PDD_FILE: ("wedge", *_SETUP, "dose"),
    WEDGE_PROFILES_FILE: ("wedge", *_SETUP, "axis", "position_cm", "dose"),
    WEDGE_OUTPUT_FACTORS_FILE: ("wedge", *_SETUP, "factor"),
    WEDGE_FACTORS_FILE: ("wedge", *_SETUP, "wedged_over_open"),
    CONE_PDD_FILE: ("cone_mm", "ssd_cm", "depth_cm", "dose"),
    CONE_TMR_FILE: ("cone_mm", "depth_cm", "tmr"),
    CONE_PROFILES_FILE: ("cone_mm", "ssd_cm", "depth_cm", "position_cm", "dose"),
    CONE_OUTPUT_FACTORS_FILE: ("cone_mm", "ssd_cm", "depth_cm", "factor"),
}
_AXES: dict[str, ProfileAxis] = {
    "x": "x",
    "y": "y",
    "diagonal": "diagonal",
    "crossline": "x",
    "inline": "y",
}


_SHAPERS = {"": None, "jaws": "jaws", "jaw": "jaws", "leaves": "leaves", "mlc": "leaves"}
MAX_DETECTOR_MM = 15


class Conditions(NamedTuple):
    """What a row's optional columns say. None stands for an empty cell, and for no such column."""

    wedge: str | None = None
    detector_mm: float | None = None  # the sensitive width along the scan
    shaped_by: str | None = None  # "jaws" or "leaves"
    jaws_cm: FieldSize | None = None  # behind a field that the leaves shape

    @property
    def beam(self) -> "Conditions":
        """Only what changes the dose, so that two measurements of one thing are equal in it."""
        if self.shaped_by == "leaves":
            return self._replace(detector_mm=None)
        return Conditions(self.wedge)

    def cells(self) -> dict[str, object]:
        """By column."""
        jaws = dict(zip(("jaws_x_cm", "jaws_y_cm"), self.jaws_cm or (), strict=False))
        named = {"wedge": self.wedge, "detector_mm": self.detector_mm, "shaped_by": self.shaped_by, **jaws}
        return {name: value for name, value in named.items() if value is not None}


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
    conditions: Conditions


class FactorRow(NamedTuple):
    field_cm: FieldSize
    ssd_cm: float
    depth_cm: float
    factor: float
    conditions: Conditions
    file: Path
    line: int


def column(table: Table, name: str) -> np.ndarray:
    """A column of numbers, each within what is physically possible for that name."""
    values, limit = table.numbers(name), LIMITS[name]
    if (outside := np.flatnonzero((values < limit.low) | (values > limit.high))).size:
        row = int(outside[0])
        raise table.error(row, f"{name} is {values[row]:g}", limit.remedy)
    return values


def read_conditions(table: Table) -> list[Conditions]:
    """Those of each row."""
    wedges, shapers = (
        table.text(n) if table.has(n) else [""] * len(table.rows) for n in ("wedge", "shaped_by")
    )
    for row, word in enumerate(shapers):
        if word.casefold() not in _SHAPERS:
            raise table.error(row, f"shaped_by is {word[:40]!r}", "Write jaws or leaves, or nothing.")
    detectors = optional_column(table, "detector_mm", 0, MAX_DETECTOR_MM)
    jaws_x, jaws_y = (optional_column(table, f"jaws_{axis}_cm", *LIMITS["field_x_cm"][:2]) for axis in "xy")
    for row, sides in enumerate(zip(jaws_x, jaws_y, strict=True)):
        if sides.count(None) == 1:
            raise table.error(row, "it gives one pair of jaws", "Give jaws_x_cm and jaws_y_cm, or neither.")
    return [
        Conditions(_wedge(wedge), detector, _SHAPERS[shaper.casefold()], (x, y) if x and y else None)
        for wedge, detector, shaper, x, y in zip(wedges, detectors, shapers, jaws_x, jaws_y, strict=True)
    ]


@lru_cache
def _wedge(cell: str) -> str | None:
    """A spreadsheet may have given an angle decimals."""
    name = cell.removeprefix("'") if (angle := parse_number(cell)) is None else f"{angle:g}"
    return None if name.casefold() in ("", "0", "-", "no", "none", "open") else name


def optional_column(table: Table, name: str, low: float, high: float) -> list[float | None]:
    """None stands for an empty cell, and for no such column."""
    if not table.has(name):
        return [None] * len(table.rows)
    filled = list(map(bool, table.text(name)))
    numbers = iter(table.only(filled).numbers(name, low, high).tolist())
    return [next(numbers) if is_filled else None for is_filled in filled]


def read_curves(path: Path, *, profiles: bool, text: str | None = None) -> list[CurveRows]:
    """The curves of a pdd.csv or a profiles.csv, in the order of their first rows."""
    table = read_table(path, COLUMNS[PROFILES_FILE if profiles else PDD_FILE], text)
    x, y, ssd, depth = (column(table, name).tolist() for name in _SETUP)
    position = column(table, "position_cm") if profiles else np.array(depth)
    dose, lines = column(table, "dose"), np.array([row.line for row in table.rows])
    axes = read_axes(table) if profiles else []
    conditions = read_conditions(table)
    groups: dict[tuple, list[int]] = {}
    for row in range(len(lines)):
        direction = (depth[row], axes[row]) if profiles else (None, "depth")
        groups.setdefault(((x[row], y[row]), ssd[row], *direction, conditions[row].beam), []).append(row)
    curves = []
    for (field_cm, ssd_cm, depth_cm, axis, _), rows in groups.items():
        stated = next(
            (conditions[r] for r in rows if conditions[r].detector_mm is not None), conditions[rows[0]]
        )
        curves.append(
            CurveRows(field_cm, ssd_cm, depth_cm, axis, position[rows], dose[rows], lines[rows], stated)
        )
    return curves


def read_factor_rows(path: Path, name: str) -> list[FactorRow]:
    """The rows of the file of factors that has this `name` in a beam folder."""
    table = read_table(path, COLUMNS[name])
    setups = zip(*(column(table, heading).tolist() for heading in _SETUP), strict=True)
    factors = table.numbers(COLUMNS[name][-1], *LIMITS["factor"][:2]).tolist()
    rows = zip(setups, factors, read_conditions(table), table.rows, strict=True)
    return [
        FactorRow((x, y), ssd, depth, factor, stated, path, row.line)
        for (x, y, ssd, depth), factor, stated, row in rows
    ]


def read_axes(table: Table) -> list[ProfileAxis]:
    words = table.text("axis")
    for row, word in enumerate(words):
        if word.casefold() not in _AXES:
            raise table.error(row, f"axis is {word[:40]!r}", "Write x, y or diagonal.")
    return [_AXES[word.casefold()] for word in words]
