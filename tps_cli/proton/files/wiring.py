"""The TOML file that describes a multi-layer strip chamber."""

from pathlib import Path
from typing import Any

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.formats.toml_files import check_keys, checked_number, read_toml
from tps_cli.proton.chamber import Axis, Chamber, Layer
from tps_cli.proton.files.arrays import MAX_VALUES, even_axis

VERSION = 1
MAX_PIXELS_ACROSS, MAX_LAYERS = 2048, 1000

_KEYS = (
    "version",
    "columns",
    "rows",
    "pixel_mm",
    "first_depth_mm",
    "layer_spacing_mm",
    "depths_mm",
    "layers",
)
_LAYER_KEYS = ("count", "axes", "strip_pixels", "channels", "offset_pixels")


def read_wiring(path: Path) -> Chamber:
    return read_toml(path, _chamber)


def _chamber(values: dict[str, Any]) -> Chamber:
    if (version := values.get("version")) != VERSION:
        found = "missing" if version is None else repr(version)
        raise InputError(f"its version is {found}", f"This program reads version = {VERSION}.")
    check_keys(values, _KEYS)
    pixel_mm = checked_number("pixel_mm", values.get("pixel_mm"), 0.01, 100)
    pixels = {
        axis: _whole(key, values.get(key), 4, MAX_PIXELS_ACROSS)
        for axis, key in (("x", "columns"), ("y", "rows"))
    }
    groups = values.get("layers")
    if not isinstance(groups, list) or not groups or not all(isinstance(group, dict) for group in groups):
        raise InputError("it describes no layers", "Add a [[layers]] table for each run of like layers.")
    wirings = []
    for number, group in enumerate(groups, 1):
        try:
            wirings += _wirings(group, pixels)
        except InputError as error:
            raise InputError(f"in [[layers]] table {number}, {error.cause}", error.remedy) from None
        if len(wirings) > MAX_LAYERS or len(wirings) * pixels["x"] * pixels["y"] > MAX_VALUES:
            raise InputError(
                "the chamber is too large", f"Keep to {MAX_LAYERS} layers and {MAX_VALUES:,} voxels."
            )
    depths_cm = _depths_cm(values, len(wirings))
    layers = [Layer(*wiring, float(depth)) for wiring, depth in zip(wirings, depths_cm, strict=True)]
    return Chamber(even_axis(pixels["x"], pixel_mm), even_axis(pixels["y"], pixel_mm), layers)


def _wirings(group: dict[str, Any], pixels: dict[str, int]) -> list[tuple[Axis, np.ndarray]]:
    """The axis and each pixel's channel, for a run of layers that take the group's axes in turn."""
    check_keys(group, _LAYER_KEYS)
    axes = group.get("axes")
    if not isinstance(axes, list) or not axes or any(axis not in ("x", "y") for axis in axes):
        raise InputError(f"axes is {axes or 'missing'}", 'Write a list such as ["x", "y"].')
    offsets = group.get("offset_pixels", [0] * len(axes))
    if not isinstance(offsets, list) or len(offsets) != len(axes):
        raise InputError(f"offset_pixels is {offsets}", "Write a list with one number for each of the axes.")
    width = _whole("strip_pixels", group.get("strip_pixels", 1), 1, min(pixels.values()) // 2)
    cycle = []
    for axis, offset in zip(axes, offsets, strict=True):
        strips = (np.arange(pixels[axis]) + _whole("offset_pixels", offset, 0, pixels[axis])) // width
        count = len(np.unique(strips))
        cycle.append((axis, strips % _whole("channels", group.get("channels", count), 2, count)))
    layers = _whole("count", group.get("count", len(axes)), 1, MAX_LAYERS)
    return [cycle[layer % len(cycle)] for layer in range(layers)]


def _depths_cm(values: dict[str, Any], count: int) -> np.ndarray:
    listed = values.get("depths_mm")
    if listed is None:
        first = checked_number("first_depth_mm", values.get("first_depth_mm"), 0, 1000)
        return even_axis(
            count, checked_number("layer_spacing_mm", values.get("layer_spacing_mm"), 0.01, 100), first
        )
    if "first_depth_mm" in values or "layer_spacing_mm" in values:
        raise InputError(
            "the depths are given twice", "Keep depths_mm, or first_depth_mm and layer_spacing_mm."
        )
    if isinstance(listed, list) and len(listed) == count:
        depths_cm = np.array([checked_number("depths_mm", depth, 0, 1000) for depth in listed]) / 10
        if (np.diff(depths_cm) > 0).all():
            return depths_cm
    raise InputError("depths_mm does not match the layers", f"List {count} ascending depths.")


def _whole(name: str, value: object, low: int, high: int) -> int:
    number = checked_number(name, value, low, high)
    if number != int(number):
        raise InputError(f"{name} is {number}", "Write a whole number.")
    return int(number)
