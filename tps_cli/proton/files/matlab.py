"""MATLAB files, whose variables have any names: each struct, or the file itself, as the arrays of an .npz."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.proton.files.volumes import beam_axis

Arrays = dict[str, np.ndarray]

MAX_VALUES = 50_000_000
_MAX_NESTING = 8
_DOSES = re.compile(r"(?i:dose|idd|pdd|ddd)|^Z$")  # matRad calls its depth doses Z
_AXIS = re.compile(r"(?P<name>depths?|z|x|y|pos(?:ition)?s?)(?:_?(?P<unit>[cm]m))?", re.IGNORECASE)
_AXIS_NAMES = {"d": "depth", "z": "depth", "x": "x", "y": "y", "p": "position"}
_STEP = re.compile(r"d(?P<name>[xyz])(?:_?(?P<unit>[cm]m))?", re.IGNORECASE)
_SAVE = "Save the readings as dose, and their positions as depth_mm, x_mm or y_mm."


def is_matlab_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"


def read_matlab(path: Path) -> dict[str, Arrays]:
    """Each dose with its axes, by its place in the file. Positions with no unit in their names are mm."""
    found = {}
    for place, variables in _structs(_load(path), ""):
        axes = _axes(variables)
        if not place or axes:
            doses = _doses({name: values for name, values in variables.items() if name not in axes})
            for name, dose in doses.items():
                stated = _in_mm(path, {axis: variables[axis] for axis in axes}) | _steps_mm(path, variables)
                found[place + name * (len(doses) > 1 or not place)] = {"dose": dose, **stated}
    if not found:
        raise InputError("it holds no array of readings", _SAVE, file=path)
    return found


def _load(path: Path) -> dict[str, Any]:
    import h5py
    from scipy.io import loadmat, whosmat

    try:
        if h5py.is_hdf5(path):  # version 7.3
            with h5py.File(path, "r", locking=False) as file:
                sizes: list[int] = []
                file.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
                _require_room(path, sum(sizes))
                return _from_hdf5(file, 0)
        with warnings.catch_warnings(action="ignore"):  # about objects, which are not read
            _require_room(path, sum(math.prod(shape) for _, shape, _ in whosmat(path)))
            return dict(loadmat(path, simplify_cells=True))
    except InputError:
        raise
    except Exception as error:  # SciPy passes on whatever its decoders raise
        cause = f"this is no whole MATLAB file ({str(error)[:80]})"
        raise InputError(cause, "Save it again with save -v7.", file=path) from None


def _require_room(path: Path, values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(f"it holds more than the limit of {MAX_VALUES:,} values", "Split it.", file=path)


def _from_hdf5(group: Any, depth: int) -> dict[str, Any]:
    """MATLAB stores the first index fastest, so its arrays are transposed."""
    import h5py

    variables = {}
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        if isinstance(item := group[name], h5py.Group):
            variables[name] = _from_hdf5(item, depth + 1) if depth < _MAX_NESTING else {}
        elif item.attrs.get("MATLAB_class") != b"char" and not item.attrs.get("MATLAB_empty"):
            variables[name] = np.squeeze(item[()]).T
    return variables


def _structs(value: Any, place: str) -> Iterator[tuple[str, Arrays]]:
    """The real arrays of each struct."""
    if place.count(".") > _MAX_NESTING:
        return
    if isinstance(value, dict):
        plain = {name: np.asarray(v) for name, v in value.items() if isinstance(v, np.ndarray | float | int)}
        yield place.rstrip("."), {name: v.astype(float) for name, v in plain.items() if v.dtype.kind in "iuf"}
        for name, member in value.items():
            yield from _structs(member, f"{place}{name}.")
    elif isinstance(value, list):
        for number, member in enumerate(value, 1):
            yield from _structs(member, f"{place[:-1]}({number}).")


def _axes(variables: Arrays) -> list[str]:
    """The names of the vectors that are positions, by their names and their order."""
    vectors = {name: np.diff(v) for name, v in variables.items() if v.ndim == 1 and v.size > 1}
    return [
        name
        for name, steps in vectors.items()
        if _AXIS.fullmatch(name) and abs(np.sign(steps).sum()) == steps.size
    ]


def _doses(variables: Arrays) -> Arrays:
    """Those that are named so, or else the largest."""
    arrays = {name: values for name, values in variables.items() if values.size > 1}
    named = {name: values for name, values in arrays.items() if _DOSES.search(name)} or arrays
    largest = max((values.size for values in named.values()), default=0)
    return {name: values for name, values in named.items() if values.size == largest}


def _in_mm(path: Path, axes: Arrays, pattern: re.Pattern[str] = _AXIS, suffix: str = "mm") -> Arrays:
    converted = {}
    for name, values in axes.items():
        if parts := pattern.fullmatch(name):
            if not parts["unit"]:
                warn(f"{path}: {name} is taken to be in mm. To settle it, name it {name}_mm or {name}_cm.")
            scale = 10 if (parts["unit"] or "").lower() == "cm" else 1
            converted[f"{_AXIS_NAMES[parts['name'][0].lower()]}_{suffix}"] = scale * values
    return converted


def _steps_mm(path: Path, variables: Arrays) -> Arrays:
    return _in_mm(path, {name: v for name, v in variables.items() if v.ndim == 0}, _STEP, "step_mm")


def with_depth_last(arrays: Mapping[str, np.ndarray]) -> Arrays:
    """For a batch of depth doses, which MATLAB's users mostly keep as columns."""
    dose, depths = arrays["dose"], arrays.get("depth_mm")
    axes = [axis for axis, count in enumerate(dose.shape) if depths is None or count == depths.size]
    if not axes:
        return dict(arrays)

    def misfit(axis: int) -> float:
        """Along the depth, a curve has dose where it enters and has fallen where it ends."""
        curves = np.nan_to_num(np.moveaxis(dose, axis, -1))
        highest = np.abs(curves).max(axis=-1)
        is_bragg = (curves[..., 0] > 0.1 * highest) & (curves[..., -1] < 0.8 * highest)
        return 1 - is_bragg.mean() + (dose.shape[axis] < 8)

    return {**arrays, "dose": np.moveaxis(dose, min(axes, key=misfit), -1)}


def as_spot(arrays: Mapping[str, np.ndarray]) -> Arrays:
    """As [y, x] or [depth, y, x]. The axes' lengths show the order, or else the dose does."""
    dose = arrays["dose"]
    if dose.ndim == 3:
        depths = arrays.get("depth_mm")
        axes = [axis for axis, count in enumerate(dose.shape) if depths is not None and count == depths.size]
        dose = np.moveaxis(dose, axes[0] if len(axes) == 1 else beam_axis(np.nan_to_num(dose))[0], 0)
    if dose.ndim in (2, 3) and "x_mm" in arrays and arrays["x_mm"].size != dose.shape[-1]:
        dose = dose.swapaxes(-1, -2)
    return {**arrays, "dose": dose}
