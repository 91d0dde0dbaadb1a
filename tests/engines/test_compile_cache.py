"""A change that reaches a kernel recompiles it, and no other does."""

import importlib
import sys

import pytest

from tps_cli.core import jit

SOURCES = {
    "tables": """
from typing import NamedTuple
import numpy as np
SCALE, OFFSET, UNUSED = 2, 10, 0
TABLE = np.array([100, 200])
class Pair(NamedTuple):
    first: int
    second: int
""",
    "helpers": """
from numba.extending import overload
from tps_cli.core.jit import inline
from cached_tables import TABLE
@inline
def entry(index, more=0):
    return TABLE[index] + more
def extra():
    pass
@overload(extra)
def _extra():
    return lambda: 5000
""",
    "kernels": """
import cached_tables
from cached_helpers import entry, extra
from cached_tables import SCALE
from tps_cli.core.jit import inline, kernel
@kernel
def total(pair):
    return SCALE * pair.first + cached_tables.OFFSET + entry(1) + _later() + extra()
@inline
def _later():
    return 1000
def unrelated():
    return 7
""",
}
TOTAL = 2 * 3 + 10 + 200 + 1000 + 5000


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("compiled")


@pytest.fixture
def run(store, tmp_path, monkeypatch):
    """Install the sources anew with one edit. Give the kernel's result, and whether it was compiled."""
    monkeypatch.setattr(jit, "_cache_root", lambda: store)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def run(old="", new=""):
        for name, source in SOURCES.items():
            (tmp_path / f"cached_{name}.py").write_text(source.replace(old, new))
            sys.modules.pop(f"cached_{name}", None)
        importlib.invalidate_caches()
        kernels = importlib.import_module("cached_kernels")
        return kernels.total(kernels.cached_tables.Pair(3, 4)), not kernels.total.stats.cache_hits

    assert run()[0] == TOTAL
    return run


@pytest.mark.parametrize(
    ("old", "new", "gain"),
    [
        ("= 2, 10", "= 3, 10", 3),
        ("= 2, 10", "= 2, 11", 1),
        ("100, 200", "100, 202", 2),
        ("more=0", "more=4", 4),
        ("return 1000", "return 1005", 5),
        ("lambda: 5000", "lambda: 5006", 6),
        ("first: int\n    second", "second: int\n    first", 2),
    ],
)
def test_a_change_that_reaches_a_kernel_recompiles_it(run, old, new, gain):
    assert run(old, new) == (TOTAL + gain, True)


@pytest.mark.parametrize(
    ("old", "new"), [("10, 0", "10, 1"), ("return 7", "return 8"), ("@kernel", "# A comment.\n@kernel")]
)
def test_no_other_change_does(run, old, new):
    assert run(old, new) == (TOTAL, False)


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda whole: whole[:900], lambda whole: whole[:900] + bytes(9) + whole[909:]]
)
def test_a_damaged_cache_is_compiled_again(run, store, damage):
    for path in store.rglob("*.nb?"):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(TOTAL, True), (TOTAL, False)]
