"""Beamlets: speed beside the peers, error by context radius, and memory and scaling on a cluster.

python -m benchmarks.beamlets [speed] [radius] [narrow] [cluster] [writing] [--beams 100]
"""

import argparse
import os
import tempfile
import threading
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.peer_runs import processor_name, run_peer
from tps_cli import BeamletOptions, BeamSet, VoxelPhantom, compute_beamlets
from tps_cli.beamlets.files.writer import BeamletWriter
from tps_cli.beamlets.job import BeamDoses
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.plane import Jaws
from tps_cli.core.threads import use_threads
from tps_cli.core.timing import Timing, timed
from tps_cli.dose.choices import Calculation
from tps_cli.dose.fields import Field
from tps_cli.dose.gpu_trial import ideal_model
from tps_cli.dose.phantoms import Phantom
from tps_cli.engines.convolution.summation import sum_dose

FIELD = Field(Jaws.centred(10, 10), mu=1, ssd_cm=90)
PHANTOMS = {"water": Phantom(), "lung": Phantom(slabs=((5, 15, 0.26),))}
CPU = Calculation(algorithm="cc", spacing_cm=0.5, device="cpu")
FOUR_PI_BEAMS, NARROW_CM = 1162, (0.3, 0.5, 1.0, 2.0)


def field_beamlets(phantom, out, radius_cm, calculation=CPU):
    with use_threads(1):
        return compute_beamlets(
            phantom,
            BeamSet(FIELD.jaws, ssd_cm=FIELD.ssd_cm),
            beam=ideal_model(),
            calculation=calculation,
            options=BeamletOptions(context_radius_cm=radius_cm),
            out=out,
        )


def cpu_ms_each(result):
    return 1e3 * result.timing.calculation_cpu_seconds / result.file.count


def speed(out, _):
    print("| program | CPU ms per beamlet | voxels per beamlet | times our CC |\n|---|---|---|---|")
    ours = {name: field_beamlets(Phantom(), out, 2, replace(CPU, algorithm=name)) for name in ("pb", "cc")}
    rows = [
        (f"tps, {name.upper()}", cpu_ms_each(r), r.file.nonzeros // r.file.count) for name, r in ours.items()
    ]
    for peer in (run_peer(name, "beamlets") for name in ("opentps", "pyradplan")):
        rows.append(
            (f"{peer['peer']} {peer['version']}", 1e3 * peer["cpu_seconds_each"], peer["nonzeros_each"])
        )
    for name, ms, voxels in rows:
        print(f"| {name} | {ms:.1f} | {voxels:,} | {ms / cpu_ms_each(ours['cc']):.1f} |")


def radius(out, _):
    print("| phantom | radius | worst error, % | without the far part | CPU ms per beamlet | MB |")
    print("|---|---|---|---|---|---|")
    for name, phantom in PHANTOMS.items():
        patient, model, settings = phantom.patient(), ideal_model(), CPU.settings()
        broad = sum_dose(patient, FIELD.directions(model, settings), model, settings, patient.grid).values_gy
        for radius_cm in (None, 1, 2, 3):
            result = field_beamlets(phantom, out, radius_cm)
            whole, near = (
                100 * np.abs(result.file.dose(np.ones(400), far=far).values - broad).max() / broad.max()
                for far in (True, False)
            )
            label = f"{radius_cm} cm" if radius_cm else f"auto ({result.file.radii_cm(0).max():g} cm)"
            ms, size_mb = cpu_ms_each(result), out.stat().st_size / 1e6
            print(
                f"| {name} | {label} | {whole:.2f} | {near:.1f} | {ms:.1f} | {size_mb:.0f} |",
                flush=True,
            )


def narrow(out, _):
    """One beamlet with a small radius against the same with a wide one, in per cent of its peak."""
    print("| radius (cm) | on the axis | worst voxel |\n|---|---|---|")
    beams, phantom = BeamSet(Jaws.centred(0.5, 0.5), ssd_cm=90), Phantom((20.25, 20.25, 20))
    wide, *others = (
        compute_beamlets(
            phantom, beams, beam=ideal_model(), options=BeamletOptions(context_radius_cm=cm), out=out
        )
        .file.dose(np.ones(1))
        .values
        for cm in (5, *NARROW_CM)
    )
    for radius_cm, dose in zip(NARROW_CM, others, strict=True):
        percent = 100 * np.abs(dose - wide) / wide.max()
        print(f"| {radius_cm:g} | {percent[40, :, 40].max():.2f} | {percent.max():.2f} |")


def head():
    """An ellipsoid of 16 x 20 x 22 cm with a skull, in voxels of 1 x 1 x 2 mm, and a target 4 cm across."""
    grid = Grid((-7.95, -9.95, -10.9), (0.1, 0.1, 0.2), (160, 200, 110))
    z, y, x = np.meshgrid(*grid.axes_cm[::-1], indexing="ij", sparse=True)
    level = np.sqrt((x / 8) ** 2 + (y / 10) ** 2 + (z / 11) ** 2)
    density = np.select([level < 0.87, level < 0.95, level < 1], [1.03, 1.6, 1.0]).astype(np.float32)
    return VoxelPhantom(
        Patient(grid, density, level < 1), {"PTV": (x - 2) ** 2 + (y + 1) ** 2 + (z - 2) ** 2 < 4}
    )


@contextmanager
def peak_memory():
    """A list that ends up holding the most bytes that this process and its children had together."""
    import psutil

    peak, stop, process = [0], threading.Event(), psutil.Process()

    def watch():
        while not stop.wait(0.25):
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak[0] = max(peak[0], sum(member.memory_info().rss for member in family))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield peak
    finally:
        stop.set()


def head_beamlets(out, beams, workers=None):
    with use_threads(workers or 1):
        return compute_beamlets(
            head(),
            BeamSet(target="PTV", four_pi=beams),
            beam=ideal_model(),
            calculation=CPU,
            voxel_cm=0.25,
            out=out,
            workers=workers,
        )


def cluster(out, beams):
    seconds = {}
    for workers in (2, 1):
        with peak_memory() as peak:
            result = head_beamlets(out, beams, workers)
        seconds[workers] = result.timing.calculation_seconds
        print(
            f"{workers} worker(s), {beams} beams, {result.file.count:,} beamlets: {seconds[workers]:.1f} s, "
            f"{peak[0] / 1e9:.2f} GB in all processes, a file of {out.stat().st_size / 1e6:.0f} MB.",
            flush=True,
        )
    print(f"Two workers give {seconds[1] / seconds[2]:.2f} times one.")


def writing(out, _, beams=10):
    """A task's cost against the client's for writing its result, and for joining it into the file."""
    result = head_beamlets(out, beams)
    file, task_s = result.file, result.timing.calculation_cpu_seconds / beams
    writer = BeamletWriter(out.with_stem("copy"), "", file.beams, file.far_grid)
    writer.start()
    added = Timing()
    for number in range(beams):
        matrix = file.matrix(beams=[number])
        near = matrix.near
        doses = BeamDoses(near.indptr, near.indices, near.data, matrix.far_gy, file.radii_cm(number))
        with timed(added):
            writer.add(number, doses)
    with timed() as joined:
        writer.finish({}, {})
    print(f"A task takes {task_s:.3f} CPU s and gives {out.stat().st_size / beams / 1e6:.1f} MB.")
    for clock in ("calculation_cpu_seconds", "calculation_seconds"):
        add_s, join_s = (getattr(timing, clock) / beams for timing in (added, joined))
        print(
            f"{clock}: {add_s:.4f} to write and {join_s:.4f} to join a beam, which keeps up with "
            f"{task_s / add_s:.0f} workers. {FOUR_PI_BEAMS:,} beams take {FOUR_PI_BEAMS * task_s:.0f} s "
            f"on one worker and at least {FOUR_PI_BEAMS * (add_s + join_s):.0f} s on any number."
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cluster, writing, radius, narrow, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--beams", type=int, default=100, help="on the cluster")
    arguments = parser.parse_args()
    print(f"{processor_name()}, {os.cpu_count()} logical cores")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts:
            parts[name](Path(folder, "beamlets.h5"), arguments.beams)
