"""machine.toml: a machine's SAD, the parameters of its leaves and blocks, and its limits."""

import math
from pathlib import Path
from typing import Any

from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.limits import LIMIT_RANGES
from tps_cli.core.machine import DLG_MM_PER_OFFSET_CM, LEAF_MODELS, LEAF_RANGES, LeafSettings, Machine
from tps_cli.formats.toml_files import check_keys, checked_number, read_toml

VERSION = 1
_LEAF_RANGES = {"dlg_mm": (-6, 6), **LEAF_RANGES}
_LEAF_SWITCHES = ("x_jaws", "y_jaws")
_VIRTUAL_WEDGE_RANGES = {"c": (0.5, 2), "mu_per_cm": (0.01, 0.1)}
_BLOCK_RANGES = {"transmission": (0, 0.5), "tray_factor": (0.5, 1)}


def read_machine(path: Path) -> Machine:
    """The file's values, with the defaults where it or they are absent."""
    return read_toml(path, _machine) if path.exists() else Machine()


def _machine(values: dict[str, Any]) -> Machine:
    if values.get("version", VERSION) != VERSION:
        raise InputError(f"its version is {values['version']!r}", f"This program reads version {VERSION}.")
    check_keys(values, ("version", "sad_cm", "leaves", "blocks", "virtual_wedge", "compensators", "limits"))
    leaves, blocks = _table(values, "leaves"), _table(values, "blocks")
    check_keys(blocks, _BLOCK_RANGES, "blocks.")
    by_energy = {}
    for name in [name for name, value in leaves.items() if isinstance(value, dict)]:
        energy, table = Energy.parse(name), leaves.pop(name)
        if energy in by_energy:
            raise InputError(f"[leaves] has two tables for {energy}", "Keep one.")
        check_keys(table, _LEAF_RANGES, f"leaves.{name}.")
        by_energy[energy] = _leaf_settings(table, f"leaves.{name}.")
    check_keys(leaves, ("model", *_LEAF_RANGES, *_LEAF_SWITCHES), "leaves.")
    model = leaves.get("model")
    key = None if model is None else "".join(str(model).lower().split())
    if key is not None and key not in LEAF_MODELS:
        raise InputError(f"leaves.model is {model!r}", f"Write one of {', '.join(LEAF_MODELS)}.")
    return Machine(
        _number(values, "", "sad_cm", 50, 200) or Machine.sad_cm,
        key,
        _leaf_settings(leaves, "leaves."),
        by_energy,
        _number(blocks, "blocks.", "transmission", *_BLOCK_RANGES["transmission"]),
        _number(blocks, "blocks.", "tray_factor", *_BLOCK_RANGES["tray_factor"]),
        limits=_limits(_table(values, "limits")),
        virtual_wedge_per_cm={
            energy: _virtual_wedge_per_cm(table, prefix)
            for energy, table, prefix in _tables_by_energy(values, "virtual_wedge")
        },
        compensators_per_cm={
            (energy, material.casefold()): checked_number(prefix + material, per_cm, 0.01, 2)
            for energy, table, prefix in _tables_by_energy(values, "compensators")
            for material, per_cm in table.items()
        },
    )


def _tables_by_energy(values: dict[str, Any], name: str) -> list[tuple[Energy, dict[str, Any], str]]:
    """The tables [name.X06] and so on, each with its energy and the prefix of its keys."""
    tables = _table(values, name)
    if loose := [key for key, table in tables.items() if not isinstance(table, dict)]:
        raise InputError(f"{name}.{loose[0]} has no energy", f"Write it under a heading like [{name}.X06].")
    if len(set(map(Energy.parse, tables))) < len(tables):
        raise InputError(f"[{name}] has two tables for one energy", "Keep one.")
    return [(Energy.parse(key), table, f"{name}.{key}.") for key, table in tables.items()]


def _virtual_wedge_per_cm(table: dict[str, Any], prefix: str) -> float:
    check_keys(table, _VIRTUAL_WEDGE_RANGES, prefix)
    return math.prod(
        checked_number(prefix + k, table.get(k), *span) for k, span in _VIRTUAL_WEDGE_RANGES.items()
    )


def _limits(table: dict[str, Any]) -> dict[str, float]:
    check_keys(table, LIMIT_RANGES, "limits.")
    return {name: checked_number(f"limits.{name}", table[name], *LIMIT_RANGES[name]) for name in table}


def _leaf_settings(table: dict[str, Any], prefix: str) -> LeafSettings:
    for name in _LEAF_SWITCHES:
        if not isinstance(table.get(name, True), bool):
            raise InputError(f"{prefix}{name} is {table[name]!r}", "Write true or false.")
    values: dict[str, Any] = {
        name: _number(table, prefix, name, *span) for name, span in _LEAF_RANGES.items()
    }
    if (dlg_mm := values.pop("dlg_mm")) is not None:
        offset_cm, stated_cm = dlg_mm / DLG_MM_PER_OFFSET_CM, values["leaf_end_offset_cm"]
        if stated_cm is not None and abs(stated_cm - offset_cm) > 1e-6:
            cause = f"{prefix}dlg_mm means a leaf_end_offset_cm of {offset_cm:g}, but that is {stated_cm:g}"
            raise InputError(cause, "Keep one of the two.")
        values["leaf_end_offset_cm"] = offset_cm
    return LeafSettings(**values, **{name: table.get(name) for name in _LEAF_SWITCHES})


def _table(values: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(values.get(name, {}), dict):
        raise InputError(f"{name} is no table", f"Write its values under the heading [{name}].")
    return dict(values.get(name, {}))


def _number(table: dict[str, Any], prefix: str, name: str, low: float, high: float) -> float | None:
    return checked_number(prefix + name, table[name], low, high) if name in table else None
