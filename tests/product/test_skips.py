"""CI notices a test that skips although all that it needs is there."""

import os
import subprocess
import sys
from pathlib import Path

TESTS = """
import pytest

@pytest.mark.parametrize("reason", [
    "the reference data absent/beam.csv is absent", "no-such-program is not installed",
    "the reference data there/mistyped.csv is absent", "it is too slow",
])
def test_skip(reason):
    pytest.skip(reason)
"""


def test_only_a_skip_for_something_absent_is_let_off(tmp_path):
    (tmp_path / "there").mkdir()
    (tmp_path / "test_a.py").write_text(TESTS)
    (tmp_path / "test_b.py").write_text("import pytest\npytest.importorskip('no_such_package')")
    variables = {
        "TPS_STRICT_SKIPS": "1",
        "TPS_REFERENCE_DATA": str(tmp_path),
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "PYTEST_ADDOPTS": "",
    }
    command = [sys.executable, "-m", "pytest", "-p", "tests.skips", "--continue-on-collection-errors"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
    assert "2 failed, 2 skipped, 1 error" in done.stdout
