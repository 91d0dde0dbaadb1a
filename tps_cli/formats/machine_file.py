"""machine.toml: a machine's SAD, and the parameters of its leaves and blocks."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.machine import LEAF_MODELS, LeafSettings, Machine
from tps_cli.formats.files import read_text

VERSION = 1
_LEAF_RANGES = {"transmission": (0, 0.1), "leaf_end_offset_cm": (-0.3, 0.3), "tongue_and_groove_cm": (0, 0.1)}
_LEAF_SWITCHES = ("x_jaws", "y_jaws")
_BLOCK_RANGES = {"transmission": (0, 0.5), "tray_factor": (0.5, 1)}


def read_machine(path: Path) -> Machine:
    """The file's values, with the defaults where it or they are absent."""
    if not path.exists():
        return Machine()
    try:
        return _machine(tomllib.loads(read_text(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"this is no TOML ({error})", "Correct that line.", file=path) from None
    except InputError as error:
        raise InputError(error.cause, error.remedy, file=path) from None


def _machine(values: dict[str, Any]) -> Machine:
    if values.get("version", VERSION) != VERSION:
        raise InputError(f"its version is {values['version']!r}", f"This program reads version {VERSION}.")
    _check_keys(values, "", ("version", "sad_cm", "leaves", "blocks"))
    leaves, blocks = _table(values, "leaves"), _table(values, "blocks")
    _check_keys(blocks, "blocks.", _BLOCK_RANGES)
    by_energy = {}
    for name in [name for name, value in leaves.items() if isinstance(value, dict)]:
        energy, table = Energy.parse(name), leaves.pop(name)
        if energy in by_energy:
            raise InputError(f"[leaves] has two tables for {energy}", "Keep one.")
        _check_keys(table, f"leaves.{name}.", _LEAF_RANGES)
        by_energy[energy] = _leaf_settings(table, f"leaves.{name}.")
    _check_keys(leaves, "leaves.", ("model", *_LEAF_RANGES, *_LEAF_SWITCHES))
    model = leaves.get("model")
    key = None if model is None else "".join(str(model).lower().split())
    if key is not None and key not in LEAF_MODELS:
        raise InputError(f"leaves.model is {model!r}", f"Write one of {', '.join(LEAF_MODELS)}.")
    return Machine(
        _number(values, "", "sad_cm", 50, 200) or Machine.sad_cm,
        key,
        _leaf_settings(leaves, "leaves."),
        by_energy,
        *(_number(blocks, "blocks.", name, *limits) for name, limits in _BLOCK_RANGES.items()),
    )


def _leaf_settings(table: dict[str, Any], prefix: str) -> LeafSettings:
    for name in _LEAF_SWITCHES:
        if not isinstance(table.get(name, True), bool):
            raise InputError(f"{prefix}{name} is {table[name]!r}", "Write true or false.")
    values: dict[str, Any] = {
        name: _number(table, prefix, name, *span) for name, span in _LEAF_RANGES.items()
    }
    return LeafSettings(**values, **{name: table.get(name) for name in _LEAF_SWITCHES})


def _table(values: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(values.get(name, {}), dict):
        raise InputError(f"{name} is no table", f"Write its values under the heading [{name}].")
    return dict(values.get(name, {}))


def _check_keys(table: dict[str, Any], prefix: str, known: Collection[str]) -> None:
    for name in table:
        if name not in known:
            raise InputError(f"the key {prefix}{name} is unknown", f"The keys there are {', '.join(known)}.")


def _number(table: dict[str, Any], prefix: str, name: str, low: float, high: float) -> float | None:
    value = table.get(name)
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise InputError(f"{prefix}{name} is {value!r}", f"Write a number from {low:g} to {high:g}.")
    return float(value)
