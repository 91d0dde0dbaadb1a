"""NumPy and MATLAB files, and the axes that go with them."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError

import numpy as np

from tps_cli.core.errors import InputError, require_range
from tps_cli.formats.tables import Table, column_key
from tps_cli.proton.files.matlab import MAX_VALUES, is_matlab_file, read_matlab

VERSION = 1
MAX_POSITION_CM = 1000.0
MAX_MAGNITUDE = 1e100  # sums of squares stay finite
CM_PER_UNIT = {"mm": 0.1, "cm": 1.0}

_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"


def with_units(*names: str) -> list[str]:
    return [f"{name}_{unit}" for name in names for unit in CM_PER_UNIT]


def positions_cm(table: Table, column: int) -> np.ndarray:
    """A column of positions, in the unit that its heading ends with."""
    scale = CM_PER_UNIT[column_key(table.headings[column])[-2:]]
    return scale * table.numbers(column, -MAX_POSITION_CM / scale, MAX_POSITION_CM / scale)


def is_array_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return (
            file.read(6).startswith((_NPY, _ZIP))
            or path.suffix.lower() in (".npy", ".npz")
            or is_matlab_file(path)
        )


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an .npz by name. The only array of a file is always named `dose`."""
    if is_matlab_file(path):
        if len(found := read_matlab(path)) > 1:
            cause = f"it holds several doses ({', '.join([*found][:5])})"
            raise InputError(cause, "Save the one to fit in a file of its own.", file=path)
        return found.popitem()[1]
    too_large = InputError(f"it holds more than the limit of {MAX_VALUES:,} values", "Split it.", file=path)
    try:
        loaded = np.load(path, mmap_mode="r")
        if isinstance(loaded, np.ndarray):
            arrays = {"dose": loaded}
        else:
            with loaded:
                if "xl/workbook.xml" in loaded:
                    raise InputError("this is a workbook", "Save the sheet as CSV.", file=path)
                if sum(member.file_size for member in loaded.zip.infolist()) > 8 * MAX_VALUES + 10_000:
                    raise too_large
                arrays = {name if len(loaded) > 1 else "dose": np.asarray(loaded[name]) for name in loaded}
    except InputError:
        raise
    except (ValueError, EOFError, RuntimeError, TokenError, SyntaxError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            "this is no whole NumPy file of numbers", "Save it with numpy.save, or as CSV.", file=path
        ) from None
    if "dose" not in arrays:
        raise InputError("it holds no array named dose", "Save it with numpy.savez(dose=...).", file=path)
    if sum(array.size for array in arrays.values()) > MAX_VALUES:
        raise too_large
    if arrays["dose"].dtype.kind not in "iuf" or arrays["dose"].ndim == 0 or arrays["dose"].size == 0:
        raise InputError("its dose is no array of real numbers", "Save integers or floats.", file=path)
    numeric = {name: np.array(array, float) for name, array in arrays.items() if array.dtype.kind in "iuf"}
    if np.any(numeric.get("version", VERSION) > VERSION):
        raise InputError("a newer version wrote it", f"This program reads version {VERSION}.", file=path)
    return numeric


def stored_axis(arrays: Mapping[str, np.ndarray], name: str, count: int, path: Path) -> np.ndarray | None:
    """The axis NAME_mm or NAME_cm in cm, if the file has it."""
    for unit, scale in CM_PER_UNIT.items():
        if (axis := arrays.get(f"{name}_{unit}")) is not None:
            if axis.shape != (count,) or not (np.abs(axis * scale) <= MAX_POSITION_CM).all():
                raise InputError(
                    f"{name}_{unit} does not hold the dose's {count} positions",
                    f"Give one for each, within {MAX_POSITION_CM:g} cm of the origin.",
                    file=path,
                )
            return axis * scale
    return None


def even_axis(count: int, spacing_mm: float, first_mm: float | None = None) -> np.ndarray:
    """Positions in cm from `first_mm` on, or centred on 0."""
    require_range("the spacing", spacing_mm, 0.001, 100, "mm")
    if first_mm is None:
        first_mm = -(count - 1) / 2 * spacing_mm
    else:
        require_range("the first depth", first_mm, -1000, 1000, "mm")
    return (first_mm + np.arange(count) * spacing_mm) / 10
