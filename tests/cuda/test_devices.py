import subprocess
import sys

import numpy as np
import pytest

from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.core.settings import Algorithm, Device, Settings
from tps_cli.core.timing import Timing
from tps_cli.engines.convolution import backend, cpu, devices
from tps_cli.starter import benchmark


@pytest.fixture
def computer(monkeypatch):
    """Say what the computer has."""

    def equip(*, gpu, package=True):
        monkeypatch.setattr(devices, "is_simulated", lambda: False)
        monkeypatch.setattr(devices, "_has_gpu", lambda: gpu)
        monkeypatch.setattr(devices, "find_spec", lambda _: package)
        monkeypatch.setattr(devices, "_obstacle", devices._obstacle.__wrapped__)

    return equip


def test_auto_takes_a_gpu_that_works(computer, monkeypatch):
    computer(gpu=True)
    monkeypatch.setattr(devices, "_obstacle", lambda: None)
    assert [devices.resolve_device(device) for device in Device] == [Device.CUDA, Device.CPU, Device.CUDA]
    assert backend.backend_of(Device.AUTO) is cpu


def test_a_gpu_without_the_package_is_warned_of(computer):
    computer(gpu=True, package=False)
    with collect_warnings() as warnings:
        assert devices.resolve_device(Device.AUTO) == Device.CPU
    assert "tps-cli[cuda]" in warnings[0]
    with pytest.raises(InputError, match="numba-cuda is not installed"):
        devices.resolve_device(Device.CUDA)


def test_cuda_without_a_gpu_is_exit_2(computer, tps):
    computer(gpu=False)
    run = tps("benchmark", "--device", "cuda")
    assert run.code == 2 and "no CUDA GPU" in run.err and "--device cpu" in run.err


def test_finding_no_gpu_does_not_load_cuda(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    monkeypatch.delenv("NUMBA_ENABLE_CUDASIM", raising=False)
    program = (
        "import sys; from tps_cli.engines.convolution import devices, summation;"
        "assert devices.resolve_device('auto') == 'cpu' and 'numba.cuda' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_benchmark_needs_no_workspace(tps):
    found = tps("benchmark", "--device", "cpu", "--size", 6, "--spacing", 1, "--threads", 1, "--json").json
    assert [(row["workload"], row["algorithm"]) for row in found["workloads"]] == [
        ("field", "cc"),
        ("field", "pb"),
    ]
    assert found["gpu"] is None and found["threads"] == 1
    assert all(row["seconds_on_cpu"] > 0 and row["seconds_on_gpu"] is None for row in found["workloads"])
    assert tps("benchmark", "--size", "nan").code == 2


@pytest.mark.parametrize("difference_percent", [0.2, float("nan")])
def test_a_gpu_that_disagrees_fails(tps, monkeypatch, difference_percent):
    measurement = benchmark.Measurement("field", Algorithm.CC, Timing(), Timing(), difference_percent)
    monkeypatch.setattr(benchmark, "_measure", lambda *_: measurement)
    run = tps("benchmark", "--device", "cpu", "--size", 6)
    assert run.code == 1 and "FAIL" in run.out


def test_the_arc_has_a_direction_for_each_aperture():
    directions = benchmark.arc_workload(voxel_cm=2).directions(benchmark.ideal_model(), Settings())
    assert len(directions) == 178
    first = directions[0]
    assert first.geometry.gantry_deg == 181
    y_mm = np.arange(-47.5, 50, 5)  # the open pairs, whose gaps the peers' drivers define
    area_cm2 = 0.5 * 0.2 * (20 + 12 * np.sin(5 * np.radians(-179) + y_mm / 7)).sum()
    fluence = first.fluence().sharp
    passed_cm2 = fluence.values.sum() * np.prod(fluence.plane.pixel_cm) / (200 / 178)
    assert passed_cm2 == pytest.approx(area_cm2, rel=0.03)
