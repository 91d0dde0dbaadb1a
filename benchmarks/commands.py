"""Whole commands, beside a bare Python process with one empty Numba kernel: python -m benchmarks.commands

Name some of field, arcs and demo to run only those.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator

from tests.dicom import makers
from tps_cli.starter.thorax import ORGANS, TUMOUR_CM

BARE = ("-c", "import numba\nnumba.njit(lambda: None)()")
TPS = ("-m", "tps_cli")
FIELD = "compute-dose --phantom 30x30x30 --field 10x10 --out field.dcm --no-cache --threads 1"
ARCS = "compute-dose lung --spacing 0.25 --out arcs.dcm --no-cache --threads {}"


class Cost(NamedTuple):
    cpu_seconds: float
    wall_seconds: float
    peak_mb: float


def cost(arguments: Sequence[str], folder: Path, **environment: str) -> Cost:
    """Of a process and its children. The peak is that of the largest."""
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            [sys.executable, *arguments], cwd=folder, env=os.environ | environment, stdout=log, stderr=log
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read())
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, peak_mb)


def write_lung_case(folder: Path) -> None:
    """The demo's thorax on 337 noisy slices of 512 x 512, with a couch and two stereotactic half arcs."""
    across_cm, slices_cm = (np.arange(512) - 255.5) * 0.098, (np.arange(337) - 168) * 0.1
    x, y = across_cm[::2], across_cm[::2, None]
    contours: dict[str, list[np.ndarray]] = {name: [] for name, organ in ORGANS.items() if organ.kind}
    noise, frames = np.random.default_rng(0).normal(0, 12, (512, 512)), []
    for z in slices_cm:
        numbers = np.full((256, 256), -1000.0)
        for name, organ in ORGANS.items():
            distance = np.broadcast_to(organ.shape(x, y, z), numbers.shape)
            if organ.ct_number is not None:
                numbers[distance < 0] = organ.ct_number
            if organ.kind:
                lines = contour_generator(x, x, distance).lines(0)
                contours[name] += [makers.prism(10 * np.asarray(line)[:-1], [10 * z])[0] for line in lines]
        frames.append((numbers.repeat(2, 0).repeat(2, 1) + noise).clip(-1000).astype(np.int16))
    corner_mm = 10 * across_cm[0], 10 * across_cm[0], 10 * slices_cm[0]
    makers.save_ct(makers.ct(frames, corner_mm, (0.98, 0.98), step=1), folder / "ct")
    rois = [makers.roi(name, own, ORGANS[name].kind) for name, own in contours.items()]
    for name, inset_mm, density in (("CouchSurface", 0, 0.7), ("CouchInterior", 4, 0.05)):
        outline = makers.rectangle(-265 + inset_mm, 265 - inset_mm, 115 + inset_mm, 165 - inset_mm)
        rois.append(makers.roi(name, makers.prism(outline, 10 * slices_cm), "SUPPORT", density))
    makers.save(makers.rtstruct(*rois), folder / "structures.dcm")
    arc = {"count": 114, "half_mm": 22.0, "isocentre": np.multiply(TUMOUR_CM, 10).tolist()}
    arcs = makers.vmat(1, turn=200, **arc), makers.vmat(2, start=21, turn=-200, collimator=330, seed=1, **arc)
    makers.save(makers.rtplan(*arcs, mu=1500, fractions=3), folder / "plan.dcm")


def show(label: str, arguments: str, folder: Path, turns: int) -> None:
    """The command and the bare process run in turn, and each one's best counts."""
    cost([*TPS, *arguments.split()], folder)  # compiles what is new
    runs = [(cost(BARE, folder), cost([*TPS, *arguments.split()], folder)) for _ in range(turns)]
    bare, own = (Cost(*np.min(side, axis=0)) for side in zip(*runs, strict=True))
    figures = f"{own.cpu_seconds:.2f} | {own.wall_seconds:.2f} | {bare.cpu_seconds:.2f}"
    print(
        f"| {label} | {figures} | {own.cpu_seconds / bare.cpu_seconds:.2f} | {own.peak_mb:.0f} |", flush=True
    )


def main() -> None:
    wanted = sys.argv[1:] or ["field", "arcs", "demo"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cost([*TPS, "init", "."], folder)
        cost([*TPS, "generate-beam-parameters"], folder)
        print("| command | CPU s | wall s | bare process (CPU s) | times that | peak memory (MB) |")
        print("|---|---|---|---|---|---|")
        if "field" in wanted:
            show("one field", FIELD, folder, 7)
        if "arcs" in wanted:
            write_lung_case(folder / "lung")
            for threads in (1, 2):
                show(f"two arcs, {threads} thread{'s' * (threads > 1)}", ARCS.format(threads), folder, 2)
            shutil.rmtree(folder / "lung")
        if "demo" in wanted:
            for options, run in product(("", " --quick"), ("first", "second")):
                label, cache = f"the {run} `tps demo{options}`", folder / f"cache{len(options)}"
                own = cost([*TPS, *f"demo{options}".split()], folder, TPS_CACHE_DIR=str(cache))
                print(f"| {label} | {own.cpu_seconds:.1f} | {own.wall_seconds:.1f} | | | {own.peak_mb:.0f} |")


if __name__ == "__main__":
    main()
