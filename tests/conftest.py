import json
import os
from typing import NamedTuple

for library in ("OPENBLAS", "MKL", "OMP"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from typer.testing import CliRunner  # noqa: E402

from benchmarks.reference_data import REFERENCE_DATA  # noqa: E402
from tps_cli.cli.app import app  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code in (0, 1), self.err
        return json.loads(self.out)


def run_tps(*arguments):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    return Run(result.exit_code, result.stdout, result.stderr)


@pytest.fixture
def tps(tmp_path, monkeypatch):
    """Run a command line in an empty folder, away from the user's own preference files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path / "home")
    return run_tps


@pytest.fixture(scope="session")
def reference_data():
    """Find a path in the reference data, or skip the test."""

    def find(relative):
        if not (REFERENCE_DATA / relative).exists():
            pytest.skip(f"the reference data {relative} is absent (see TPS_REFERENCE_DATA)")
        return REFERENCE_DATA / relative

    return find
