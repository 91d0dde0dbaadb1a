"""Reading a beam folder's measurements."""

from pathlib import Path
from typing import cast

import numpy as np

from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.preference_text import read_versioned_tokens
from tps_cli.formats.tables import read_table
from tps_cli.physics.measurements import (
    Calibration,
    DepthDose,
    InAirRatio,
    Measurements,
    OutputFactor,
    Profile,
    ProfileAxis,
)

SETUP = ("field_x_cm", "field_y_cm", "ssd_cm", "depth_cm")


def input_files(folder: BeamFolder) -> list[Path]:
    """Every file that `read_measurements` may read, whether or not it exists."""
    tables = ("pdd.csv", "output_factors.csv", "profiles.csv", "in_air.csv")
    return [*map(folder.file, tables), folder.calibration_file, folder.machine_file]


def read_measurements(folder: BeamFolder) -> Measurements:
    pdd, factors, profiles, in_air, calibration, machine = input_files(folder)
    return Measurements(
        folder.energy,
        read_machine(machine).sad_cm,
        Calibration(*(t.number("value", 0, 200) for t in read_versioned_tokens(calibration, 1))),
        tuple(DepthDose(k[:2], k[2], *c) for k, c in _curves(pdd, SETUP[:3], "depth_cm")),
        tuple(
            Profile(k[:2], k[2], k[3], cast(ProfileAxis, k[4]), *c)
            for k, c in (_curves(profiles, (*SETUP, "axis"), "position_cm") if profiles.exists() else ())
        ),
        _factors(factors) if factors.exists() else (),
        _in_air(in_air) if in_air.exists() else None,
    )


def _merged(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unique, index = np.unique(x, return_inverse=True)
    return unique, np.bincount(index, y) / np.bincount(index)


def _curves(path: Path, keys: tuple[str, ...], position: str) -> list[tuple[tuple, tuple]]:
    table = read_table(path, [*keys, position, "dose"])
    columns = [table.text(k) if k == "axis" else table.numbers(k).tolist() for k in keys]
    rows: dict[tuple, list[int]] = {}
    for row, key in enumerate(zip(*columns, strict=True)):
        rows.setdefault(key, []).append(row)
    x, y = table.numbers(position), table.numbers("dose")
    return [(key, _merged(x[index], y[index])) for key, index in sorted(rows.items())]


def _factors(path: Path) -> tuple[OutputFactor, ...]:
    table = read_table(path, [*SETUP, "factor"])
    rows = zip(*(table.numbers(column).tolist() for column in (*SETUP, "factor")), strict=True)
    return tuple(OutputFactor((x, y), *rest) for x, y, *rest in rows)


def _in_air(path: Path) -> InAirRatio:
    table = read_table(path, ["distance_cm", "position_cm", "ratio"])
    tangent = np.abs(table.numbers("position_cm")) / table.numbers("distance_cm", 1)
    return InAirRatio(*_merged(tangent, table.numbers("ratio")))
