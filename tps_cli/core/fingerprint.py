"""A hash of all that can end up in a compiled function: its code, its callees' and every constant's value.

It follows the names that the code uses, so a change that a function cannot reach leaves its hash alone.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from enum import Enum
from numbers import Number
from pathlib import Path
from types import CodeType, EllipsisType, FunctionType, ModuleType, NoneType
from typing import Any

import numpy as np
from numba.core import types
from numba.core.typing import Signature

# Their versions stand for their code.
_LIBRARIES = {"llvmlite", "numba", "numba_cuda", "numpy", "scipy", *sys.stdlib_module_names}
_DECORATORS = "tps_cli.core.jit"  # they end up in a kernel only as its options
_PLAIN = (Number, str, bytes, slice, range, NoneType, EllipsisType, np.generic, np.dtype)


def fingerprint(*values: Any) -> str:
    digest, seen = hashlib.sha256(), dict[int, tuple[int, Any]]()

    def add(value: Any) -> None:
        if callable(value):
            if id(value) in seen:
                return add(f"seen as {seen[id(value)][0]}")
            seen[id(value)] = len(seen), value  # held, so that its id stays its own
        if isinstance(value, _PLAIN):
            digest.update(value if isinstance(value, bytes) else repr(value).encode())
        else:
            digest.update(b"(")
            for part in _parts(value):
                add(part)
        digest.update(b")")

    add(values)
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield from (value.dtype, value.shape, value.flags.f_contiguous, value.tobytes())
    elif isinstance(value, tuple | list):
        yield from (type(value), *value)
    elif isinstance(value, set | frozenset):
        yield from sorted(value, key=repr)
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, Enum):
        yield from (type(value), value.name)
    elif isinstance(value, Signature):
        yield from (value.return_type, value.args)
    elif isinstance(value, types.Type):  # a named tuple's name says nothing of the order of its fields
        yield from (str(value), *(getattr(value, name, None) for name in ("instance_class", "types")))
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_argcount)
        yield value.co_exceptiontable
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif hasattr(value, "py_func"):
        yield from (value.targetoptions, getattr(value, "locals", None), *_function(value.py_func))
    else:
        yield from _definition(inspect.unwrap(value) if callable(value) else value)


def _function(function: FunctionType) -> Iterator[Any]:
    names = _names(function.__code__)
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    yield from (function.__module__, function.__qualname__, function.__code__)
    yield from (function.__defaults__, function.__kwdefaults__, cells)
    spaces, modules = [function.__globals__], {cell for cell in cells if _is_our_module(cell)}
    spaces += sorted(map(vars, modules), key=lambda space: space["__name__"])
    for space in spaces:  # which grows by the modules that are named, as `lanes` in `lanes.WIDTH`
        for name in filter(space.__contains__, names):
            yield name, (value := space[name])
            if _is_our_module(value) and value not in modules:
                modules.add(value)
                spaces.append(vars(value))


def _names(code: CodeType) -> list[str]:
    inner = (name for const in code.co_consts if isinstance(const, CodeType) for name in _names(const))
    return sorted({*code.co_names, *inner})


def _definition(value: Any) -> Iterator[Any]:
    """Of a class, an uncompiled function or some other object."""
    home = getattr(value, "__module__", None) or "builtins"
    yield from (home, getattr(value, "__name__", type(value).__name__))
    if (
        not isinstance(value, type | FunctionType)
        or home.partition(".")[0] in _LIBRARIES
        or home == _DECORATORS
    ):
        return
    if isinstance(value, type) and issubclass(value, Enum):
        yield [(member.name, member.value) for member in value]
    elif hasattr(value, "_fields"):
        yield from (value._fields, getattr(value, "_field_defaults", None))
    else:
        # An intrinsic or an overload: what Numba makes of it is registered anywhere in its file.
        if isinstance(value, FunctionType):
            yield from _function(value)
        module = sys.modules[home]
        yield Path(inspect.getfile(module)).read_bytes()
        members = vars(module).items()
        yield [pair for pair in members if pair[0][:2] != "__" and not isinstance(pair[1], list | dict | set)]


def _is_our_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in _LIBRARIES
