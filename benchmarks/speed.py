"""Our engines beside the open peers, in one run. It prints the tables of docs/speed.md.

Name parts to run only those: peers, threads, converged, scaling, vectors. Run it on an idle machine.
"""

import platform
import re
import sys
import tracemalloc
from dataclasses import replace

import numba
import numpy as np

from benchmarks.peer_runs import processor_name, run_peer
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Algorithm, Device, Settings
from tps_cli.core.threads import thread_count, use_threads
from tps_cli.dose.fields import Field
from tps_cli.engines.convolution.cpu import pencils, recursion, sampling
from tps_cli.evaluation.gamma import gamma_index
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.physics.phantom import Slab, make_phantom
from tps_cli.starter.benchmark import Workload, arc_workload, field_workload

CC = Settings(spacing_across_cm=0.25, spacing_along_cm=0.25, device=Device.CPU)
PB = replace(CC, algorithm=Algorithm.PB)


def timing(workload, settings, threads=1, runs=1):
    with use_threads(threads):
        return min((workload.run(settings)[1] for _ in range(runs)), key=lambda t: t.calculation_seconds)


def table(*headings):
    print(f"\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def peers():
    """We and the peer run in turn, and each one's best counts. OpenTPS takes minutes, so it runs once."""
    field, arc = field_workload(), arc_workload()
    table("workload", "tps (CPU s)", "peer", "peer (CPU s)", "times as fast")
    for name, workload, settings, peer, rounds in (
        ("field, CC", field, CC, "opentps", 1),
        ("field, PB", field, PB, "pydosert", 3),
        ("arc, PB", arc, PB, "pydosert", 1),
        ("arc, CC", arc, CC, "pydosert", 3),
    ):
        runs = 5 if workload is field else 1
        turns = [
            (timing(workload, settings, runs=runs), run_peer(peer, workload.name)) for _ in range(rounds)
        ]
        ours = min(own.calculation_cpu_seconds for own, _ in turns)
        theirs, found = min(other["cpu_seconds"] for _, other in turns), turns[0][1]
        row(
            name,
            f"{ours:.3g}",
            f"{found['peer']} {found['version']}",
            f"{theirs:.3g}",
            f"{theirs / ours:,.2f}",
        )


def threads():
    """In turn, nine times: a shared processor's speed drifts by more than the threads lose."""
    arc = arc_workload()
    table("CC arc", "median", "least", "most")
    timing(field_workload(), CC)
    turns = [[timing(arc, CC, count).calculation_seconds for count in (1, 2)] for _ in range(9)]
    one, two = np.transpose(turns)
    for name, values in (("one thread (s)", one), ("two threads (s)", two), ("times as fast", one / two)):
        row(name, *(f"{figure:.3g}" for figure in np.percentile(values, [50, 0, 100])))


def converged():
    lung, cube = make_phantom((30, 30, 30), 0.25, [Slab(4, 14, 0.26)]), make_phantom((30, 30, 30), 0.25)
    oblique = Workload("oblique", lung, Field(Jaws.centred(10, 10), ssd_cm=90, gantry_deg=35).directions)
    slanting = Workload("slanting", cube, Field(Jaws.centred(15, 15), ssd_cm=95, gantry_deg=60).directions)
    table("workload", "largest difference (% of the maximum)", "worst γ at 0.5% and 0.5 mm")
    for name, workload, settings in (
        ("field, CC", field_workload(), CC),
        ("field, PB", field_workload(), PB),
        ("arc, CC", arc_workload(), CC),
        ("arc, PB", arc_workload(), PB),
        ("10x10 at gantry 35 through lung, CC", oblique, CC),
        ("10x10 at gantry 35 through lung, PB", oblique, PB),
        ("15x15 at gantry 60, CC", slanting, CC),
        ("15x15 at gantry 60, PB", slanting, PB),
    ):
        default, slow = (workload.run(replace(settings, converged=every))[0] for every in (False, True))
        gamma = gamma_index(slow, default, GammaCriteria(0.5, 0.5, cutoff_percent=0.01))
        row(
            name,
            f"{100 * np.abs(default.values - slow.values).max() / slow.values.max():.2f}",
            f"{np.nanmax(gamma.values):.2f}",
        )


def scaling():
    table("workload", "CPU s", "peak memory (MB)")
    finer_cm = 0.25 / 10 ** (1 / 3)
    finer = replace(CC, spacing_across_cm=finer_cm, spacing_along_cm=finer_cm)
    for name, workload, settings in (
        ("field, CC", field_workload(), CC),
        ("10 times the voxels", field_workload(voxel_cm=30 / 259), CC),
        ("10 times the voxels and the nodes", field_workload(voxel_cm=30 / 259), finer),
        ("arc of 20 control points, CC", arc_workload(control_points=20), CC),
        ("10 times the control points", arc_workload(control_points=200), CC),
    ):
        seconds = timing(workload, settings).calculation_cpu_seconds
        tracemalloc.start()
        timing(workload, settings)
        row(name, f"{seconds:.3g}", round(tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()


def vectors():
    """Cached code cannot be inspected, so each kernel is compiled anew."""
    for settings in (CC, PB):
        field_workload(side_cm=6).run(settings)
    table("kernel", "vector multiply-adds and divisions in its x86 code")
    for kernel in (recursion._sweep, pencils._convolve_planes, sampling._add_slices):
        fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)
        fresh.compile(kernel.signatures[0])
        found = re.findall(r"v(?:fn?m(?:add|sub)\d+|div)ps.*[yz]mm", fresh.inspect_asm(fresh.signatures[0]))
        row(f"`{kernel.py_func.__module__.rpartition('.')[2]}.{kernel.__name__}`", len(found))


def main():
    print(f"{processor_name()}, {thread_count()} cores")
    print(f"Python {platform.python_version()}, Numba {numba.__version__}")
    for part in (peers, threads, converged, scaling, vectors):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()


if __name__ == "__main__":
    main()
