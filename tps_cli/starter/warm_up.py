"""Compiling, on another core, the kernels that the demo needs last. They reach it through the cache."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tps_cli.core.grid import Volume
from tps_cli.core.settings import Algorithm, Device, Settings
from tps_cli.core.threads import thread_count, use_threads
from tps_cli.dose.fields import Field
from tps_cli.dose.gpu_trial import ideal_model, trial_phantom
from tps_cli.engines.registry import find_engine
from tps_cli.evaluation.gamma import gamma_index
from tps_cli.evaluation.gamma_criteria import GammaCriteria


@contextmanager
def warming_up() -> Iterator[None]:
    if thread_count() < 2:
        yield
        return
    quiet = subprocess.DEVNULL
    with subprocess.Popen([sys.executable, "-m", __name__], stdout=quiet, stderr=quiet) as process:
        try:
            yield
        finally:
            process.kill()


def _compile() -> None:
    tank, model = trial_phantom(2), ideal_model()
    settings = Settings(Algorithm.MC, device=Device.CPU, uncertainty_percent=20)
    directions = Field((5, 5)).directions(model, settings)
    dose_gy = find_engine(Algorithm.MC).dose(tank, directions, model, settings, tank.grid).values_gy
    gamma_index(Volume(tank.grid, dose_gy), Volume(tank.grid, dose_gy[::-1].copy()), GammaCriteria())


if __name__ == "__main__":
    with use_threads(1):
        _compile()
