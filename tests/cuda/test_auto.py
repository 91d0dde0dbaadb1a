"""`auto` on a computer with a made-up GPU: the CPU's kernels, made faster, slower, wrong or failing."""

import os
import time
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

from tps_cli.beamlets import beam_doses
from tps_cli.beamlets.gpu_trial import with_beamlet_device
from tps_cli.core.notices import collect_warnings
from tps_cli.core.settings import Device, Settings
from tps_cli.dose import gpu_trial
from tps_cli.engines.convolution import devices, engine
from tps_cli.engines.monte_carlo.engine import MonteCarlo

FIELD = "compute-dose", "--phantom", "8x8x8", "--voxel", 1, "--field", "4x4", "--no-cache", "--json"


class DriverError(Exception):
    code = 702  # CUDA_ERROR_LAUNCH_TIMEOUT


@dataclass
class Gpu:
    seconds: float = 0.5  # for what takes the CPU 1 s
    factor: float = 1.0
    error: Exception | None = None
    calls: int = 0
    clock: float = 0.0

    def run(self, settings, work):
        on_gpu = settings.device == Device.CUDA
        self.calls += on_gpu
        self.clock += self.seconds if on_gpu else 1
        if on_gpu and self.error:
            raise self.error
        return work(replace(settings, device=Device.CPU), self.factor if on_gpu else 1)


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    gpu, sum_dose, beamlets, histories = Gpu(), engine.sum_dose, beam_doses._beam_doses, MonteCarlo._doses

    def convolve(patient, directions, model, settings, *rest):
        def work(on_cpu, factor):
            coarse = replace(on_cpu, spacing_across_cm=1, spacing_along_cm=1)
            dose = sum_dose(patient, directions[:1], model, coarse, *rest)
            return replace(dose, values_gy=factor * dose.values_gy)

        return gpu.run(settings, work)

    def compute_beamlets(job, beam):
        def work(on_cpu, factor):
            doses = beamlets(replace(job, settings=on_cpu), replace(beam, edges_cm=beam.edges_cm[:2]))
            return replace(doses, near_gy=factor * doses.near_gy)

        return gpu.run(job.settings, work)

    def simulate(self, beams, settings, grid):
        return gpu.run(settings, lambda on_cpu, _: histories(self, beams, on_cpu, grid))

    monkeypatch.setattr(engine, "sum_dose", convolve)
    monkeypatch.setattr(beam_doses, "_beam_doses", compute_beamlets)
    monkeypatch.setattr(MonteCarlo, "_doses", simulate)
    monkeypatch.setattr(devices, "has_real_gpu", lambda: True)
    monkeypatch.setattr(devices, "_obstacle", lambda: None)
    monkeypatch.setattr(devices, "_faults", [])
    monkeypatch.setattr(gpu_trial, "_verdicts", {})
    monkeypatch.setattr(gpu_trial, "cache_folder", lambda _: tmp_path)
    monkeypatch.setattr(gpu_trial, "time", SimpleNamespace(perf_counter=lambda: gpu.clock, time=time.time))
    return gpu


def chosen(choose=gpu_trial.with_device):
    gpu_trial._verdicts.clear()  # as in a new process
    with collect_warnings() as warnings:
        return choose(Settings()).device, " ".join(warnings)


@pytest.mark.parametrize("choose", [gpu_trial.with_device, with_beamlet_device])
@pytest.mark.parametrize(
    ("traits", "device", "warning"),
    [
        ({}, "cuda", ""),
        ({"seconds": 2}, "cpu", ""),
        ({"factor": 1.003}, "cpu", "differed"),
        ({"factor": np.nan}, "cpu", "differed"),
        ({"error": RuntimeError("ptxas\nfailed")}, "cpu", "ptxas failed"),
    ],
)
def test_a_gpu_is_taken_only_if_right_and_faster_and_that_is_remembered(gpu, choose, traits, device, warning):
    vars(gpu).update(traits)
    first, calls = chosen(choose), gpu.calls
    assert first[0] == device and warning in first[1] and bool(warning) == bool(first[1])
    assert chosen(choose) == first and gpu.calls == calls > 0


def test_an_old_refusal_a_damaged_verdict_and_a_new_driver_each_get_a_new_trial(gpu, tmp_path, monkeypatch):
    gpu.seconds = 2
    assert chosen()[0] == "cpu"
    gpu.seconds, (kept,) = 0.5, tmp_path.iterdir()
    os.utime(kept, (0, 0))
    assert chosen()[0] == "cuda"
    gpu.seconds = 2
    kept.write_bytes(b"[tr")
    assert chosen()[0] == "cpu"
    gpu.seconds = 0.5
    monkeypatch.setattr(devices, "gpu_identity", lambda: ("another", 1, ""))
    assert chosen()[0] == "cuda"


def test_monte_carlo_must_agree_within_its_noise():
    expected = np.linspace(0, 1, 4000)
    noisy = expected * np.random.default_rng(0).normal(1, 0.04, expected.size)
    assert gpu_trial._agrees(noisy, expected, True) and not gpu_trial._agrees(1.02 * noisy, expected, True)


def test_monte_carlo_passes_its_trial_and_goes_on_after_a_failure(gpu, monkeypatch):
    monkeypatch.setattr(gpu_trial, "_NOISE_PERCENT", 20)
    settings = gpu_trial.with_device(Settings("mc", spacing_across_cm=2, uncertainty_percent=20))
    assert settings.device == "cuda"
    expected, gpu.error = gpu_trial.short_arc(settings), DriverError()
    with collect_warnings() as warnings:
        assert np.array_equal(gpu_trial.short_arc(settings), expected) and "watchdog" in warnings[-1]


def test_a_timeout_gives_the_cpu_under_auto_and_exit_2_under_cuda(gpu, tps, demo_beams, monkeypatch):
    monkeypatch.setattr(gpu_trial, "_tried", lambda *_: gpu_trial._Verdict(True))
    gpu.error, command = DriverError(), (*FIELD, "--beam-data", demo_beams)
    refused = tps(*command, "--device", "cuda")
    assert refused.code == 2 and "watchdog" in refused.err and "--device cpu" in refused.err
    expected = tps(*command, "--device", "cpu").json["max_dose_gy"]
    for _ in range(2):
        found = tps(*command).json
        assert found["max_dose_gy"] == expected and "watchdog" in " ".join(found["warnings"])
    assert gpu.calls == 2  # a GPU that has failed is not tried again


def test_beamlets_and_the_benchmark_go_on_without_a_gpu_that_fails(gpu, tps, demo_beams, monkeypatch):
    monkeypatch.setattr(gpu_trial, "_tried", lambda *_: gpu_trial._Verdict(True))
    gpu.error = RuntimeError("no kernel image")
    beamlets = "compute-beamlets", "--phantom", "8x8x8", "--field", "1x0.5", "--beam-data", demo_beams
    for command in [(*beamlets, "--out", "b.h5"), ("benchmark", "--size", 6, "--spacing", 1)]:
        devices._faults.clear()
        assert tps(*command, "--device", "cuda").code == 2
        run = tps(*command)
        assert run.code == 0 and "no kernel image" in run.err
