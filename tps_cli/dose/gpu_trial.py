"""`auto` takes a GPU only after a short trial there has agreed with the CPU and was faster."""

import json
import logging
import os
import platform
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from tps_cli.core.cache import cache_folder
from tps_cli.core.energy import Energy
from tps_cli.core.notices import collect_warnings, listen_to_progress, warn
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Algorithm, Device, Settings
from tps_cli.core.threads import thread_count
from tps_cli.core.timing import untimed
from tps_cli.dose.cache import digest
from tps_cli.dose.fields import Field
from tps_cli.engines.convolution import devices
from tps_cli.engines.registry import find_engine
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import Slab, make_phantom
from tps_cli.physics.spectrum import PUBLISHED_SPECTRA

TOLERANCE_PERCENT = 0.1  # of the maximum dose, between the GPU and the CPU
_NOISE_PERCENT = 3.0  # of Monte Carlo's trial
_REFUSAL_SECONDS = 86_400  # then the GPU gets a new trial, as it may only have been busy
_trying = threading.Lock()

Trial = Callable[[Settings], np.ndarray]  # a short calculation of doses


class _Verdict(NamedTuple):
    is_taken: bool
    fault: str = ""  # what is wrong with a GPU that is not merely slower


_verdicts: dict[str, _Verdict] = {}  # also where no folder can keep them


@cache
def ideal_model() -> BeamModel:
    return BeamModel.ideal(PUBLISHED_SPECTRA[6]._replace(c4=0).spectrum(), Energy(6))


def trial_phantom(voxel_cm: float) -> Patient:
    return make_phantom((20, 20, 20), voxel_cm, [Slab(4, 9, 0.26)])


def short_arc(settings: Settings) -> np.ndarray:
    """Eight directions through lung."""
    patient, model = trial_phantom(settings.spacing_across_cm), ideal_model()
    directions = Field((5, 5), ssd_cm=90, arc_deg=(0, 80)).directions(model, settings)
    return find_engine(settings.algorithm).dose(patient, directions, model, settings, patient.grid).values_gy


def with_device(settings: Settings, trial: Trial = short_arc) -> Settings:
    """The settings with `auto` turned into the CPU or the GPU, for the kind of work that `trial` does."""
    if settings.device != Device.AUTO and not settings.auto_device:
        return replace(settings, device=devices.resolve_device(settings.device))
    verdict = _verdict(settings, trial) if devices.has_real_gpu() else _Verdict(False)
    if verdict.fault:
        warn(f"The GPU is not used, because {verdict.fault}. Try `tps benchmark`, or choose `device=cpu`.")
    device = devices.resolve_device(Device.AUTO) if verdict.is_taken else Device.CPU
    return replace(settings, device=device, auto_device=True)


def _verdict(settings: Settings, trial: Trial) -> _Verdict:
    """It holds for this computer, program, GPU, driver and number of threads."""
    work = trial.__name__, settings.algorithm, settings.integrator, thread_count()
    variables = sorted(pair for pair in os.environ.items() if "CUDA" in pair[0])
    key = digest(*work, platform.node(), devices.gpu_identity(), variables)
    folder = cache_folder("gpu-trials")
    with _trying, untimed():
        if key not in _verdicts and folder:
            with suppress(OSError, ValueError, TypeError):  # a damaged file only costs a new trial
                found = _Verdict(*json.loads((folder / key).read_bytes()))
                if found.is_taken is True or time.time() - (folder / key).stat().st_mtime < _REFUSAL_SECONDS:
                    _verdicts[key] = found
        if key not in _verdicts:
            if devices.resolve_device(Device.AUTO) != Device.CUDA:
                return _Verdict(False)
            _verdicts[key] = _tried(settings, trial)
            if folder:
                with suppress(OSError):
                    (folder / key).write_text(json.dumps(_verdicts[key]), "utf-8")
        return _verdicts[key]


def _tried(chosen: Settings, trial: Trial) -> _Verdict:
    logging.getLogger("tps_cli").info("Trying the GPU beside the CPU. The result is remembered.")
    settings = Settings(chosen.algorithm, chosen.integrator, uncertainty_percent=_NOISE_PERCENT)
    has_noise = chosen.algorithm == Algorithm.MC

    def run(device: Device, spacing_cm: float) -> tuple[np.ndarray, float]:
        start = time.perf_counter()
        dose = trial(
            replace(settings, device=device, spacing_across_cm=spacing_cm, spacing_along_cm=spacing_cm)
        )
        return dose, time.perf_counter() - start

    def measured(device: Device) -> tuple[np.ndarray, float]:
        run(device, 0.5 + has_noise)  # compiles the kernels
        return run(device, 0.5 if has_noise else 0.25)

    with collect_warnings(isolated=True), listen_to_progress(lambda *_: None):
        try:
            dose, gpu_seconds = measured(Device.CUDA)
        except Exception as error:  # compilers, drivers and their bindings fail in many ways
            return _Verdict(False, f"its trial failed: {devices.fault_of(error)}")
        expected, cpu_seconds = measured(Device.CPU)
    if not _agrees(dose, expected, has_noise):
        return _Verdict(False, "the dose of its trial differed from the CPU's")
    return _Verdict(gpu_seconds < cpu_seconds)


def _agrees(dose: np.ndarray, expected: np.ndarray, has_noise: bool) -> bool:
    """Rounding changes some histories' fates, so Monte Carlo need only agree within its noise."""
    percent = 100 * (dose - expected) / expected.max()
    if not has_noise:
        return bool(np.abs(percent).max() <= TOLERANCE_PERCENT)
    high = percent[expected > expected.max() / 2]
    return bool(abs(high.mean()) <= 1 and np.abs(percent).max() <= 8 * _NOISE_PERCENT)
