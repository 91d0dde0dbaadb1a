"""The EPID kernel's file: one JSON object. docs/epid.md gives its layout."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.settings import Algorithm
from tps_cli.core.version import VERSION
from tps_cli.epid.kernel import FittedField, Flood, PanelKernel, Spread
from tps_cli.formats.files import decode, read_bytes, write_text

KIND, FORMAT_VERSION = "tps EPID kernel", 1
_MAX_BYTES, _MAX_TERMS = 2_000_000, 32
_REMEDY = "Make it with `tps fit-epid-kernel`."


def kernel_record(kernel: PanelKernel) -> dict[str, Any]:
    return {**asdict(kernel), "energy": kernel.energy.folder_name}


def write_kernel(path: Path, kernel: PanelKernel) -> None:
    mark = {"format": KIND, "format_version": FORMAT_VERSION, "written_by": f"tps {VERSION}"}
    write_text(path, json.dumps(mark | kernel_record(kernel), indent=1, allow_nan=False) + "\n")


def is_kernel(path: Path) -> bool:
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        return False
    text = decode(read_bytes(path))
    return text.lstrip().startswith("{") and f'"{KIND}"' in text


def read_kernel(path: Path) -> PanelKernel:
    text = decode(read_bytes(path, _MAX_BYTES))
    if not is_kernel(path):
        raise InputError("this is no EPID kernel", _REMEDY, file=path)
    try:
        record = json.loads(text)
        if (version := int(record["format_version"])) <= FORMAT_VERSION:
            return _kernel(record)
    except json.JSONDecodeError as error:
        cause = f"this EPID kernel is cut short or damaged ({error.msg})"
        raise InputError(cause, _REMEDY, file=path, line=error.lineno) from None
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"this EPID kernel is damaged ({fault})", _REMEDY, file=path) from None
    cause = f"its format version is {version}, and this release reads up to {FORMAT_VERSION}"
    raise InputError(cause, "Upgrade tps.", file=path)


def _kernel(record: dict[str, Any]) -> PanelKernel:
    spread = Spread(*_columns(record["spread"], "ranges_cm", "weights"))
    usable = len(spread.weights) <= _MAX_TERMS and all(0 < range_cm < 100 for range_cm in spread.ranges_cm)
    if not (usable and spread.is_invertible):
        raise ValueError("its spread cannot be inverted")
    flood = None if record["flood"] is None else Flood(*_columns(record["flood"], "radii_cm", "ratios"))
    if flood and not (min(flood.ratios) > 0 and np.all(np.diff(flood.radii_cm) > 0)):
        raise ValueError("its flood field must be positive, at ascending radii")
    hints = get_type_hints(FittedField)
    kinds: dict[str, Any] = {name: str if kind is str else _number for name, kind in hints.items()}
    fields = [FittedField(**{name: kind(f[name]) for name, kind in kinds.items()}) for f in record["fields"]]
    gain = _number(record["gain"])
    if min([gain, *(field.sc for field in fields)]) < 1e-20:
        raise ValueError("its gain and Sc must be positive")
    return PanelKernel(
        Algorithm(record["algorithm"]),
        str(record["machine"]),
        Energy.parse(str(record["energy"])),
        gain,
        spread,
        flood,
        str(record["unit"]),
        _number(record["pixel_cm"]),
        tuple(fields),
        tuple(map(str, record["caveats"])),
    )


def _columns(table: dict[str, Any], first: str, second: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    if len(table[first]) != len(table[second]):
        raise ValueError(f"{first} and {second} differ in length")
    return tuple(map(_number, table[first])), tuple(map(_number, table[second]))


def _number(value: Any) -> float:
    if not math.fabs(value) < 1e20:
        raise ValueError(f"{value} is no usable number")
    return float(value)
