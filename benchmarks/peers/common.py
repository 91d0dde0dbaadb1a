"""Workload geometry, timing and output shared by the drivers. Import this before anything else."""

import argparse
import json
import os
import resource
from importlib.metadata import version

for _library in ("OMP", "MKL", "OPENBLAS", "NUMBA", "NUMEXPR"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"
os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
os.environ["TQDM_DISABLE"] = "1"

import numpy as np

N, VOXEL = 120, 2.5  # all lengths are in mm
AXIS = (np.arange(N) - (N - 1) / 2) * VOXEL  # voxel centres about the centre of the cube
DEPTH = AXIS + N * VOXEL / 2  # the same, below the entrance face
SAD, SSD, FIELD, BEAMLET = 1000.0, 900.0, 100.0, 5.0
CONTROL_POINTS, LEAF_PAIRS, LEAF_WIDTH = 178, 60, 5.0


def arguments(*workloads, count=400):
    parser = argparse.ArgumentParser()
    parser.add_argument("workload", choices=workloads)
    if "beamlets" in workloads:
        parser.add_argument("--count", type=int, default=count, help="beamlets to time, 1 to 400")
    args = parser.parse_args()
    if not 1 <= getattr(args, "count", 1) <= 400:
        parser.error("--count must be between 1 and 400")
    return args


def beamlet_centres(count):
    """The `count` beamlets of the field nearest to its axis, as (x, y) at the isocentre."""
    line = np.arange(-FIELD / 2, FIELD / 2, BEAMLET) + BEAMLET / 2
    return sorted(((x, y) for x in line for y in line), key=lambda p: np.hypot(*p))[:count]


def arc():
    """Gantry angles in degrees [178] and left/right leaf positions [178, 60, 2]; equal weights."""
    angles = np.linspace(-179, 179, CONTROL_POINTS)
    t = np.radians(angles)[:, None]
    y = (np.arange(LEAF_PAIRS) - (LEAF_PAIRS - 1) / 2) * LEAF_WIDTH
    centre = 18 * np.sin(3 * t + y / 25)
    half_gap = 20 + 12 * np.sin(5 * t + y / 7)
    leaves = np.stack([centre - half_gap, centre + half_gap], axis=-1)
    return angles, leaves * (np.abs(y) < FIELD / 2)[:, None]


def timed(function, *args, **kwargs):
    """Call a function; return its result and the CPU seconds of this process and its children."""

    def cpu():
        usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return sum(usage.ru_utime + usage.ru_stime for usage in usages)

    start = cpu()
    result = function(*args, **kwargs)
    return result, cpu() - start


def beam_figures(dose):
    """Sanity figures of one beam that runs along increasing axis 1 of `dose`."""
    middle = slice(N // 2 - 1, N // 2 + 1)
    plane = dose[middle].mean(axis=0)
    d10, d20 = np.interp([100, 200], DEPTH, plane[:, middle].mean(axis=1))
    if not (np.isfinite(dose).all() and 0 < d20 < d10):
        raise SystemExit(f"not a depth dose: {d10} at 10 cm, {d20} at 20 cm")
    profile = plane[np.abs(DEPTH - 100) < VOXEL].mean(axis=0)
    fine = np.interp(np.arange(AXIS[0], AXIS[-1], 0.1), AXIS, profile)
    return {"d20_d10": d20 / d10, "fwhm_mm": 0.1 * np.sum(fine > d10 / 2)}


def report(package, workload, cpu_seconds, **figures):
    """Print the result as one line of JSON."""
    row = {"peer": package, "version": version(package), "workload": workload, "cpu_seconds": cpu_seconds}
    if workload == "beamlets":
        row["cpu_seconds_each"] = cpu_seconds / figures["count"]
    row.update(figures)
    row = {k: v if isinstance(v, (str, int)) else round(float(v), 4) for k, v in row.items()}
    print(json.dumps(row, allow_nan=False), flush=True)
