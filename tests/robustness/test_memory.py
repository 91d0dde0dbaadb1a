"""What cannot fit in memory is refused before it is allocated, and running out all the same is exit 2."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from tests.dicom import makers as m
from tests.robustness.conftest import DOSE
from tps_cli.core import memory
from tps_cli.engines.convolution import engine as convolution

pytestmark = pytest.mark.usefixtures("workspace")
HUGE = ("compute-dose", "--field", "4x4", "--phantom", "70x70x70", "--voxel", 0.1)


def test_a_legal_phantom_is_refused_under_a_real_cap_before_it_is_allocated(tps):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_AS)
    statm = Path("/proc/self/statm")
    if not statm.exists():
        pytest.skip("the size of the process is unknown")
    assert tps(*DOSE).code == 0
    mapped = resource.getpagesize() * int(statm.read_bytes().split()[0])
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 2_500_000_000, limits[1]))  # the phantom alone would fit
    tracemalloc.start()
    try:
        run, peak = tps(*HUGE), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert run.code == 2 and "343,000,000 voxels needs 3.1 GB" in run.err and peak < 1e9


@pytest.mark.parametrize(
    ("arguments", "room_bytes", "said"),
    [
        ("compute-dose case", 100, "a CT of 320 voxels"),
        ("compute-dose case --spacing 0.1", 10_000, "a dose of"),
        ("compute-dose case --grid-like case/dose.dcm", 10_000, "a dose of 8,000 voxels"),
        ("check-plan case", 10_000, "planned dose on a coarser grid"),
        ("compare-dose case/dose.dcm case/dose.dcm", 10_000, "reference on a coarser grid"),
        ("compute-beamlets case --field 1x1 --voxel 0.1 --out new.h5", 10_000, "a dose of"),
        ("compute-dose --field 20x20 --voxel 2 --spacing 0.1", 1e8, "a matrix of"),
        ("sum-beamlets beamlets.h5 --out sum.dcm", 10, "beamlets on a coarser grid"),
    ],
)
def test_every_kind_of_grid_is_held_against_the_room(tps, monkeypatch, arguments, room_bytes, said):
    m.save(m.rtdose(np.ones((20, 20, 20))), m.water_case("case", counts=(10, 8, 4)) / "dose.dcm")
    monkeypatch.setattr(memory, "_rooms_bytes", lambda: [1e12, room_bytes])
    run = tps(*arguments.split())
    assert run.code == 2 and "not enough memory" in run.err and said in run.err


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("can't start new thread"),
        ImportError("library.so: failed to map segment from shared object"),
    ],
)
def test_running_out_is_exit_2_however_it_is_reported(tps, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(convolution, "sum_dose", fail)
    run = tps(*DOSE, "--json")
    assert (run.code, run.out) == (2, "") and "not enough memory" in run.err
    error = RuntimeError("a fault of ours")
    with pytest.raises(RuntimeError):
        tps(*DOSE)


def test_a_cap_on_the_address_space_limits_the_threads(tps, monkeypatch):
    monkeypatch.setattr(memory, "_address_limit_bytes", lambda: 1.2e9)
    monkeypatch.setattr(memory, "_rooms_bytes", list)
    assert "room for 2 of 64 threads" in tps(*DOSE, "--threads", 64).err
    assert "threads" not in tps(*DOSE, "--threads", 2).err
