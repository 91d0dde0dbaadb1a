"""Depth doses and profiles from every kind of file, and the ranges expected of them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.scans import is_scan_file, read_scans
from tps_cli.formats.tables import Table, column_key, read_keyed_table, read_table
from tps_cli.proton.files.arrays import (
    CM_PER_UNIT,
    MAX_POSITION_CM,
    even_axis,
    is_array_file,
    positions_cm,
    read_arrays,
    stored_axis,
    with_units,
)
from tps_cli.proton.files.matlab import as_spot, is_matlab_file, read_matlab, with_depth_last
from tps_cli.proton.files.volumes import is_dicom, read_rtdose
from tps_cli.proton.samples import Curve

MAX_CURVES = 500_000


def read_depth_doses(
    paths: Sequence[Path], spacing_mm: float | None = None, first_depth_mm: float | None = None
) -> list[Curve]:
    """The curves of all files, each under a name of its own. The spacing serves arrays without depths."""
    curves = []
    for path in paths:
        if path.is_file() and is_matlab_file(path):
            found = _matlab_curves(path, spacing_mm, first_depth_mm)
        elif is_array_file(path):
            found = _array_curves(path, read_arrays(path), spacing_mm, first_depth_mm)
        elif is_dicom(path):
            _warn_if_placed(path, spacing_mm, None)
            found = [_integrated(path, read_rtdose(path, first_depth_mm))]
        else:
            _warn_if_placed(path, spacing_mm, first_depth_mm)
            found = tank_curves(path, depth_doses=True) or table_curves(
                *read_keyed_table(path, with_units("depth", "z"))
            )
        if len(paths) > 1:
            found = [replace(c, name=path.stem + f": {c.name}" * (len(found) > 1)) for c in found]
        curves += found
    return named_apart(curves)


def _warn_if_placed(path: Path, spacing_mm: float | None, first_depth_mm: float | None) -> None:
    if spacing_mm is not None or first_depth_mm is not None:
        warn(f"{path} holds its own depths, so the given spacing and first depth are not used.")


def named_apart(curves: Sequence[Curve]) -> list[Curve]:
    seen: Counter[str] = Counter()
    renamed = []
    for curve in curves:
        name = curve.name
        while seen[name]:
            seen[curve.name] += 1
            name = f"{curve.name} ({seen[curve.name]})"
        seen[name] += 1
        renamed.append(curve if name == curve.name else replace(curve, name=name))
    return renamed


def table_curves(table: Table, key: int) -> list[Curve]:
    """A curve for each column beside the positions. An empty cell is a sample that was not taken."""
    position_cm, curves, gapped = positions_cm(table, key), [], []
    for column, heading in enumerate(table.headings):
        if column == key or (not heading and (column < key or not any(table.text(column)))):
            continue  # unnamed: the row numbers of a data frame, or a spacer
        if _repeats_positions(table, column, key):
            continue
        name = heading or f"column {column + 1}"
        try:
            dose = table.readings(column)
        except InputError:
            if len(table.headings) == 2 or any(cell[:1].isdigit() for cell in table.text(column)):
                raise
            warn(f"{table.path}: the column {name} holds text and is left out.")
            continue
        if dose.mask is np.ma.nomask:
            curves.append(Curve(name, position_cm, dose.data))
        else:
            curves.append(Curve(name, position_cm[~dose.mask], dose.compressed()))
            if np.any(np.diff(np.flatnonzero(~dose.mask)) > 1):
                gapped.append(name)
    if not curves:
        raise InputError(
            f"no dose stands beside {table.headings[key]}", "Add a named column.", file=table.path
        )
    if gapped:
        more = f" and {len(gapped) - 1} more" * (len(gapped) > 1)
        warn(f"{table.path}: the empty cells within {gapped[0]}{more} are left out.")
    return curves


def _repeats_positions(table: Table, column: int, key: int) -> bool:
    """Whether the column is the positions' again, as in `depth_cm` or `depth_mm.1`. Others are refused."""
    name = column_key(table.headings[key])[:-3]
    if not (match := re.fullmatch(rf"{name}_?\d*_([cm]m)(_\d+)?", column_key(table.headings[column]))):
        return False
    own_cm = table.readings(column) * CM_PER_UNIT[match[1]]
    if not np.ma.allclose(own_cm, positions_cm(table, key), atol=1e-3):
        raise InputError(
            f"{table.headings[column]} holds other positions than {table.headings[key]}",
            "Keep one column of positions, or give each curve a file of its own.",
            file=table.path,
        )
    return True


def tank_curves(path: Path, *, depth_doses: bool) -> list[Curve]:
    """The depth doses or the profiles of a water-tank file, named by their place in it; else nothing."""
    if not path.is_file() or not is_scan_file(path, or_sheet=False):
        return []
    scans = read_scans(path)
    kinds, word = (("pdd",), "depth dose") if depth_doses else (("profile", "diagonal"), "profile")
    chosen = {number: scan for number, scan in enumerate(scans, 1) if scan.kind in kinds}
    if not chosen:
        raise InputError(f"none of its scans is a {word}", "See them with tps inspect.", file=path)
    if len(chosen) < len(scans):
        warn(f"{path}: {len(scans) - len(chosen)} of its {len(scans)} scans are no {word} and are left out.")
    if others := sorted({scan.radiation or "proton" for scan in chosen.values()} - {"proton"}):
        warn(f"{path} labels scans as {' and '.join(others)}; they are fitted as protons.")
    return [Curve(f"scan {number}", scan.position_cm, scan.dose) for number, scan in chosen.items()]


def _integrated(path: Path, arrays: Mapping[str, np.ndarray]) -> Curve:
    """The sum of each slice of a volume, in Gy mm²."""
    if "depth_cm" not in arrays:
        raise InputError("it holds one plane, and no depth dose", "Export the whole volume.", file=path)
    pixel_mm2 = 100 * np.diff(arrays["x_cm"]).mean() * np.diff(arrays["y_cm"]).mean()
    return Curve("dose", arrays["depth_cm"], arrays["dose"].sum(axis=(1, 2)) * pixel_mm2)


def _matlab_curves(path: Path, spacing_mm: float | None, first_depth_mm: float | None) -> list[Curve]:
    """Named by their variable, where there are several."""
    curves, variables = [], read_matlab(path)
    for name, arrays in variables.items():
        if arrays["dose"].ndim == 3 and _is_volume(spot := as_spot(arrays)):
            arrays = spot
        elif (step_mm := spacing_mm or float(arrays.get("depth_step_mm", 0))) or "depth_mm" in arrays:
            arrays = with_depth_last(arrays)
        own_mm = spacing_mm if "depth_mm" in arrays else step_mm or None
        found = _array_curves(path, arrays, own_mm, first_depth_mm)
        prefix = name * (len(variables) > 1)
        curves += [replace(c, name=prefix + f": {c.name}" * (len(found) > 1)) if prefix else c for c in found]
    return curves


def _array_curves(
    path: Path, arrays: Mapping[str, np.ndarray], spacing_mm: float | None, first_depth_mm: float | None
) -> list[Curve]:
    dose = arrays["dose"]
    if dose.ndim == 3 and _is_volume(arrays):
        raise InputError("it holds a spot's dose [depth, y, x]", "Fit it with tps fit-spot.", file=path)
    depth_cm = stored_axis(arrays, "depth", dose.shape[-1], path)
    if depth_cm is None and spacing_mm is not None:
        depth_cm = depth_axis(dose.shape[-1], spacing_mm, first_depth_mm)
    else:
        _warn_if_placed(path, spacing_mm, first_depth_mm)
    if depth_cm is None:
        first = dose[:, 0] / 10 if dose.ndim == 2 and min(dose.shape) > 1 else np.zeros(2)
        if not (np.abs(first) <= MAX_POSITION_CM).all() or not (np.diff(first) > 0).all():
            raise InputError(
                "the array has no depths",
                "Give `spacing_mm` for an array [curve, sample], or put ascending depths in mm in column 0.",
                file=path,
            )
        warn(
            f"{path}: column 0 is taken as the depth in mm. For an array [curve, sample], give `spacing_mm`."
        )
        depth_cm, dose = first, dose[:, 1:].T
    if dose.size > MAX_CURVES * len(depth_cm):
        raise InputError(f"it holds more than the limit of {MAX_CURVES:,} curves", "Split it.", file=path)
    names = (":".join(map(str, index)) or "0" for index in np.ndindex(dose.shape[:-1]))
    return [
        Curve(name, depth_cm, row) for name, row in zip(names, dose.reshape(-1, len(depth_cm)), strict=True)
    ]


def _is_volume(arrays: Mapping[str, np.ndarray]) -> bool:
    counts = {name[:-3]: arrays[name].size for name in with_units("depth", "y", "x") if name in arrays}
    return tuple(counts.values()) == arrays["dose"].shape


def depth_axis(count: int, spacing_mm: float, first_depth_mm: float | None) -> np.ndarray:
    if first_depth_mm is None:
        first_depth_mm = spacing_mm / 2
        warn(f"The first sample is taken to lie at {first_depth_mm:g} mm depth; `first_depth_mm` sets it.")
    return even_axis(count, spacing_mm, first_depth_mm)


def read_expected(path: Path, names: Sequence[str], tolerance_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """The expected R80 and its tolerance in cm, for each named curve. NaN where the file has none."""
    table = read_table(path, ["curve", "r80_mm"])
    ranges_mm = table.numbers("r80_mm", 0, 10 * MAX_POSITION_CM)
    tolerances_mm = np.full(len(ranges_mm), tolerance_mm)
    if not table.has("tolerance_mm"):
        for heading in (h for h in table.headings if re.search(r"(^|_)tol", column_key(h))):
            raise InputError(f"the column {heading} would not be read", "Name it tolerance_mm.", file=path)
    else:
        given = [row for row, cell in enumerate(table.text("tolerance_mm")) if cell]
        own = replace(table, rows=[table.rows[row] for row in given])
        tolerances_mm[given] = own.numbers("tolerance_mm", 0, 100)
    places = {name: place for place, name in enumerate(names)}
    expected = np.full((2, len(names)), np.nan)
    for row, name in enumerate(table.text("curve")):
        place = places.get(name, places.get(name.removeprefix("'")))  # as our own CSV guards a formula
        if place is None:
            known = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
            raise table.error(row, f"no curve is named {name!r}", f"The curves are {known}.")
        if np.isfinite(expected[0, place]):
            raise table.error(row, f"{name!r} is listed twice", "Keep one row.")
        expected[:, place] = ranges_mm[row] / 10, tolerances_mm[row] / 10
    return expected[0], expected[1]
