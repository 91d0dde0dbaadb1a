import contextlib
import json
import os
import shutil
from typing import NamedTuple

for library in ("OPENBLAS", "MKL", "OMP"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from typer.testing import CliRunner  # noqa: E402

import beamdata  # noqa: E402
from benchmarks.reference_data import REFERENCE_DATA  # noqa: E402
from tests.skips import pytest_make_collect_report, pytest_runtest_makereport  # noqa: E402, F401
from tps_cli.cli.app import app  # noqa: E402
from tps_cli.core.energy import Energy  # noqa: E402
from tps_cli.formats.model_file import read_model  # noqa: E402
from tps_cli.physics.model import BeamModel  # noqa: E402
from tps_cli.physics.spectrum import PUBLISHED_SPECTRA  # noqa: E402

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


@pytest.fixture(scope="session", autouse=True)
def _no_dose_cache():
    """Fixtures that outlive a test keep out of the user's dose cache too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TPS_DOSE_CACHE_MB", "0")
        yield


@pytest.fixture(autouse=True)
def dose_cache(tmp_path_factory, monkeypatch):
    """Each test starts with an empty dose cache of its own. The compiled kernels stay where they are."""
    folder = tmp_path_factory.getbasetemp() / "doses"
    monkeypatch.setenv("TPS_DOSE_CACHE_DIR", str(folder))
    monkeypatch.delenv("TPS_DOSE_CACHE_MB")
    yield folder
    shutil.rmtree(folder, ignore_errors=True)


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


@pytest.fixture(scope="session")
def _commissioned_beams(tmp_path_factory):
    """Made once for all test processes: whoever finishes first moves theirs into place."""
    root = tmp_path_factory.getbasetemp()
    beams = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "commissioned"
    if not beams.exists():
        own = tmp_path_factory.mktemp("beams")
        shutil.copytree(beamdata.FOLDER / "demo-machine", own / "demo-machine")
        assert run_tps("generate-beam-parameters", "--beam-data", own, "--detector-mm", 2.5).code == 0
        with contextlib.suppress(OSError):
            own.rename(beams)
    return beams


@pytest.fixture
def demo_beams(_commissioned_beams, tmp_path):
    """A beam data folder of the test's own, holding the commissioned demo-machine/X06."""
    return shutil.copytree(_commissioned_beams, tmp_path / "beams")


@pytest.fixture(scope="session")
def demo_model(_commissioned_beams):
    return read_model(_commissioned_beams / "demo-machine" / "X06" / "model.h5")[0]


@pytest.fixture(scope="session")
def ideal_model():
    return BeamModel.ideal(PUBLISHED_SPECTRA[6]._replace(c4=0).spectrum(), Energy(6))
