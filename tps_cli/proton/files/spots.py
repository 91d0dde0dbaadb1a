"""A spot's profiles, image or volume, from and to CSV and NumPy files, and from MATLAB and RTDOSE."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.files import replacing
from tps_cli.formats.tables import Table, column_key, read_keyed_table, read_matrix, write_table
from tps_cli.proton.files.arrays import (
    MAX_MAGNITUDE,
    VERSION,
    even_axis,
    is_array_file,
    positions_cm,
    read_arrays,
    stored_axis,
    with_units,
)
from tps_cli.proton.files.curves import depth_axis, named_apart, table_curves, tank_curves
from tps_cli.proton.files.matlab import as_spot, is_matlab_file
from tps_cli.proton.files.volumes import is_dicom, read_rtdose
from tps_cli.proton.samples import Curve, SpotDose

MAX_PIXELS = 2048 * 2048  # of one slice
DOSE_SUFFIXES = (".npz", ".npy", ".csv")


def read_spot(
    path: Path, spacing_mm: Sequence[float] | None = None, first_depth_mm: float | None = None
) -> list[Curve] | SpotDose:
    """Profiles, an image or a volume. `spacing_mm` (x, y, depth; or one for all) serves a bare array."""
    arrays = read_arrays(path) if is_array_file(path) else {}
    if arrays and is_matlab_file(path):
        arrays = as_spot(arrays)
    elif not arrays and is_dicom(path):
        return _from_arrays(path, read_rtdose(path, first_depth_mm), spacing_mm, None)
    lacks_depths = arrays and arrays["dose"].ndim == 3 and arrays.keys().isdisjoint(with_units("depth"))
    if first_depth_mm is not None and not lacks_depths:
        warn(f"{path} is no volume without a depth axis, so the given first depth is not used.")
    if arrays:
        return _from_arrays(path, arrays, spacing_mm, first_depth_mm)
    if spacing_mm is not None:
        try:
            matrix = read_matrix(path)
        except InputError as error:
            remedy = f"{error.remedy} With `spacing_mm`, a text file is a bare matrix without headings."
            raise InputError(error.cause, remedy.strip(), file=path, line=error.line) from None
        return _from_arrays(path, {"dose": np.atleast_1d(matrix.squeeze())}, spacing_mm, first_depth_mm)
    if curves := tank_curves(path, depth_doses=False):
        return curves
    table, key = read_keyed_table(path, with_units("position", "x", "y"))
    x, y, depth = (_column(table, *names) for names in (["x"], ["y"], ["depth", "z"]))
    if x is None or y is None:
        return named_apart(table_curves(table, key))
    return _from_points(table, [column for column in (depth, y, x) if column is not None])


def _column(table: Table, *names: str) -> int | None:
    keys = [column_key(heading) for heading in table.headings]
    return next((keys.index(key) for key in with_units(*names) if key in keys), None)


def _from_points(table: Table, columns: list[int]) -> list[Curve] | SpotDose:
    """A row per pixel, in any order; `columns` hold its coordinates, slowest first."""
    if not table.has("dose"):
        raise InputError("there is no column dose", "An image needs x_mm,y_mm,dose.", file=table.path, line=1)
    dose = table.numbers("dose", -MAX_MAGNITUDE, MAX_MAGNITUDE)
    axes, indices = zip(
        *(np.unique(positions_cm(table, c), return_inverse=True) for c in columns), strict=True
    )
    shape = tuple(map(len, axes))
    as_many = np.prod(shape, dtype=float) == len(dose)
    if not as_many or np.unique(np.ravel_multi_index(indices, shape)).size < len(dose):
        raise InputError(
            f"its {len(dose)} rows do not fill a grid of {' × '.join(map(str, shape[::-1]))} points",
            "Give each point of the grid once.",
            file=table.path,
        )
    grid = np.empty(shape)
    grid[indices] = dose
    if len(shape) == 3 and shape[0] == 1:
        grid, axes = grid[0], axes[1:]
    if grid.ndim == 2 and 1 in grid.shape:
        return [Curve("dose", max(axes, key=len), grid.ravel())]
    return _checked(table.path, grid, axes[::-1])


def _from_arrays(
    path: Path,
    arrays: dict[str, np.ndarray],
    spacing_mm: Sequence[float] | None,
    first_depth_mm: float | None,
) -> list[Curve] | SpotDose:
    dose = arrays["dose"]
    if dose.ndim > 3:
        raise InputError(f"the array has {dose.ndim} axes", "Give [x], [y, x] or [depth, y, x].", file=path)
    if spacing_mm is not None and len(spacing_mm) not in (1, dose.ndim):
        raise InputError(
            f"the array has {dose.ndim} axes, and `spacing_mm` {len(spacing_mm)} values",
            "Give one for all axes, or one each in the order x, y, depth.",
            file=path,
        )
    axes = []
    for index, (name, count) in enumerate(zip(("x", "y", "depth"), dose.shape[::-1], strict=False)):
        axis = stored_axis(arrays, name, count, path)
        if axis is None and dose.ndim == 1:
            axis = stored_axis(arrays, "position", count, path)
        if axis is not None and spacing_mm is not None:
            warn(f"{path} holds its own {name} axis, so the given spacing is not used for it.")
        if axis is None:
            step = spacing_mm[index % len(spacing_mm)] if spacing_mm else arrays.get(f"{name}_step_mm")
            if step is None:
                raise InputError(
                    f"the array has no {name} axis",
                    f"Give `spacing_mm`, or an .npz with {name}_mm.",
                    file=path,
                )
            step = float(step)
            axis = depth_axis(count, step, first_depth_mm) if name == "depth" else even_axis(count, step)
        axes.append(axis)
    return [Curve("dose", axes[0], dose)] if dose.ndim == 1 else _checked(path, dose, axes)


def _checked(path: Path, dose: np.ndarray, axes: Sequence[np.ndarray]) -> SpotDose:
    """The dose on ascending axes, which are given in the order x, y, depth."""
    if dose.shape[-1] * dose.shape[-2] > MAX_PIXELS:
        raise InputError(f"a slice exceeds the limit of {MAX_PIXELS:,} pixels", "Crop or bin it.", file=path)
    if not (usable := np.abs(dose) <= MAX_MAGNITUDE).all():
        index = [int(i) for i in np.unravel_index(usable.argmin(), dose.shape)]
        raise InputError(f"the dose at {index} is {dose[*index]}", "Put a reading there.", file=path)
    if any(len(np.unique(axis)) < len(axis) for axis in axes):
        raise InputError("an axis repeats a position", "Give each position once.", file=path)
    return SpotDose(dose[np.ix_(*(np.argsort(axis) for axis in axes[::-1]))], *map(np.sort, axes))


def check_dose_name(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in DOSE_SUFFIXES:
        raise InputError(
            "this is no kind of dose file", f"End it with {', '.join(DOSE_SUFFIXES)}.", file=path
        )


def write_spot(path: Path, spot: SpotDose) -> None:
    """Write what `read_spot` reads. An .npy holds the dose alone."""
    check_dose_name(path)
    named = {"x_mm": spot.x_cm, "y_mm": spot.y_cm, "depth_mm": spot.depth_cm}
    axes: dict[str, Any] = {name: 10 * axis for name, axis in named.items() if axis is not None}
    if path.suffix.lower() == ".csv":
        columns = np.meshgrid(*reversed(axes.values()), indexing="ij")[::-1]
        rows = np.column_stack([values.ravel() for values in (*columns, spot.dose)])
        write_table(path, [*axes, "dose"], (row.tolist() for row in rows))
        return
    with replacing(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, spot.dose)
        else:
            np.savez_compressed(file, version=VERSION, dose=spot.dose, **axes)
