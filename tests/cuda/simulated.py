"""Compare the CUDA kernels with the CPU, and print the findings as JSON.

A program of its own, because Numba chooses the simulator when it is first imported.
"""

import json
import os
import sys
import weakref
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from numba import cuda
from typer.testing import CliRunner

from tps_cli.cli.app import app
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Algorithm, Device, Integrator, Settings
from tps_cli.engines.convolution import collapsed_cone, cpu
from tps_cli.engines.convolution.beam_dose import beam_dose
from tps_cli.engines.convolution.cuda import launching, memory, stream
from tps_cli.engines.convolution.devices import resolve_device
from tps_cli.engines.convolution.summation import sum_dose
from tps_cli.engines.monte_carlo.engine import MONTE_CARLO
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.direction import GivenDirection
from tps_cli.starter.benchmark import ideal_model

POINTS_CM = np.random.default_rng(1).uniform(-5, 5, (50, 3))
DOSE_GRID = Grid((-4.1, -3.3, -3.7), (0.23, 0.21, 0.25), (37, 33, 31))
GEOMETRIES = [BeamGeometry((0.0, 0.0, 0.0)), BeamGeometry((0.4, -0.3, 0.2), 130, 20, 15)]


def make_patient():
    """An ellipsoid with lung and bone, in voxels of three different sides, on a couch."""
    grid = Grid((-4.4, -3.9, -3.75), (0.22, 0.2, 0.25), (41, 43, 31))
    z, y, x = np.meshgrid(*grid.axes_cm[::-1], indexing="ij")
    body = (x / 4.2) ** 2 + (y / 3.5) ** 2 + (z / 5) ** 2 < 1
    density = body * np.select([np.hypot(x - 1, y) < 1.5, np.hypot(x + 1.5, z) < 0.8], [0.25, 1.7], 1.0)
    return Patient(grid, (density + 0.4 * (y > 4)).astype(np.float32), body)


def make_model():
    """With contamination and off-axis factors, so that no term of the finishing is idle."""
    model = ideal_model()
    rows, depths = np.indices(model.cc.off_axis.shape)
    for algorithm in (Algorithm.CC, Algorithm.PB):
        model = model.corrected(algorithm, off_axis=1 + 0.02 * rows - 0.03 * depths)
    fading = np.linspace(1, 0, model.contamination_gy.shape[1]) ** 3
    return replace(model, contamination_gy=np.outer([1, 1, 2, 3, 4], 3e-4 * fading))


class Ledger:
    """Follows the device's arrays."""

    def __init__(self):
        self.live = self.peak = 0
        self.shapes = []
        cuda.to_device, cuda.device_array = (
            partial(self._new, f) for f in (cuda.to_device, cuda.device_array)
        )

    def _new(self, allocate, *arguments):
        array = allocate(*arguments)
        self.shapes.append(tuple(array.shape))
        self._change(array.nbytes)
        weakref.finalize(array, self._change, -array.nbytes)
        return array

    def _change(self, size):
        self.live += size
        self.peak = max(self.peak, self.live)


def difference(found, expected):
    return float(np.abs(found - expected).max() / expected.max())


def compare(settings, limit_mb=None, beams=1):
    patient, fluence = make_patient(), open_field(Jaws(-2, 1, -1, 1.5), 100, MODEL, settings.algorithm)
    directions = [GivenDirection(geometry, fluence) for geometry in GEOMETRIES[-beams:]]
    memory.pool_of.cache_clear()
    LEDGER.peak, LEDGER.shapes = LEDGER.live, []
    with patch.dict(os.environ, {memory.LIMIT_VARIABLE: str(limit_mb or "")}):
        expected, found = (
            sum_dose(patient, directions, MODEL, replace(settings, device=device), DOSE_GRID, POINTS_CM)
            for device in (Device.CPU, Device.CUDA)
        )
    return {
        "grid": difference(found.values_gy, expected.values_gy),
        "points": difference(found.points_gy, expected.points_gy),
        "limit_mb": limit_mb,
        "peak_mb": LEDGER.peak / 1e6,
        "whole_patients": LEDGER.shapes.count(patient.grid.shape),
        "whole_grids": LEDGER.shapes.count(DOSE_GRID.shape),
    }


def numpy_in_and_out():
    """What callers see who hold their arrays on the host."""
    patient, settings = make_patient(), Settings(device=Device.CUDA)
    geometry, field = GEOMETRIES[1], open_field(Jaws.centred(3, 3), 100, MODEL, Algorithm.CC)
    doses = [beam_dose(patient, geometry, field, MODEL, chosen) for chosen in (settings, Settings())]
    matrix = cpu.trace(patient, geometry, doses[0].matrices[0].fan)
    fluence = field.on(matrix.fan.rays).values
    near = [collapsed_cone.near_dose(matrix, fluence, MODEL, s) for s in (settings, Settings())]
    assert all(type(values) is np.ndarray for values in (*near, *doses[0].matrices[0][1:]))
    return max(
        difference(*near),
        difference(*(cpu.sample_points(dose, POINTS_CM[patient.holds(POINTS_CM)]) for dose in doses)),
    )


def arc(algorithm):
    """What the host does for each direction of an arc after its first."""
    patient, settings = make_patient(), Settings(algorithm, spacing_across_cm=0.4, device=Device.CUDA)
    fluence, counts = open_field(Jaws.centred(2, 2), 100, MODEL, algorithm), []
    launches, uploads = (
        patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))
        for owner, name in ((stream, "start"), (memory.PoolArray, "copy_to_device"))
    )
    with launches as launched, uploads as uploaded:
        for angles_deg in ([0], [0, 2, 4, 6, 8, 30, 60]):
            directions = [GivenDirection(BeamGeometry((0, 0, 0), deg), fluence) for deg in angles_deg]
            before = np.array([launched.call_count, uploaded.call_count, len(LEDGER.shapes)])
            sum_dose(patient, directions, MODEL, settings, DOSE_GRID, POINTS_CM)
            counts.append([launched.call_count, uploaded.call_count, len(LEDGER.shapes)] - before)
    return {"one": counts[0].tolist(), "seven": counts[1].tolist()}


def transport():
    """Monte Carlo follows the same histories on both, but for those whose fate rounding changes."""
    patient, fluence = make_patient(), open_field(Jaws(-2, 1, -1, 1.5), 100, MODEL, Algorithm.MC)
    settings, directions = (
        Settings(Algorithm.MC, uncertainty_percent=15),
        [GivenDirection(GEOMETRIES[1], fluence)],
    )
    expected, found = (
        MONTE_CARLO.dose(patient, directions, MODEL, replace(settings, device=device), DOSE_GRID).values_gy
        for device in (Device.CPU, Device.CUDA)
    )
    return float(np.abs(found - expected).sum() / expected.sum())


def main():
    fine, coarse = (
        Settings(spacing_across_cm=cm, spacing_along_cm=cm, azimuth_angles=8) for cm in (0.25, 0.7)
    )
    pencil, stepping = replace(fine, algorithm=Algorithm.PB), replace(coarse, integrator=Integrator.CCK)
    findings = {
        "whole": {"recursion": compare(fine, beams=2), "pb": compare(pencil, beams=2)},
        "stepping": {name: compare(replace(coarse, integrator=Integrator(name))) for name in ("dk", "ck")},
        "short of memory": {
            "recursion": compare(fine, 1.3),
            "pb": compare(pencil, 0.5),
            "cck": compare(stepping, 0.12),
            "partly": compare(fine, 4),
        },
        "arc": {algorithm: arc(algorithm) for algorithm in (Algorithm.CC, Algorithm.PB)},
        "transport": transport(),
        "numpy": numpy_in_and_out(),
        "auto": resolve_device(Device.AUTO),
        "unused_kernels": len(launching.KERNELS) - launching.kernel_of.cache_info().currsize,
    }
    arguments = ["benchmark", "--device", "cuda", "--size", "6", "--spacing", "1", "--json"]
    findings["benchmark"] = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    print(json.dumps(findings))


if __name__ == "__main__":
    sys.setswitchinterval(1e-4)  # the simulator waits for its threads in a busy loop
    MODEL, LEDGER = make_model(), Ledger()
    main()
