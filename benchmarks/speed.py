"""Our engines beside the open peers, in one run. It prints the tables of docs/speed.md.

Name parts to run only those: peers, converged, scaling, vectors. Run it on an idle machine.
"""

import platform
import re
import sys
import tracemalloc
from dataclasses import replace

import numba
import numpy as np

from benchmarks.peer_runs import processor_name, run_peer
from tps_cli.core.settings import Algorithm, Device, Settings
from tps_cli.core.threads import thread_count, use_threads
from tps_cli.engines.cpu import pencils, recursion, sampling
from tps_cli.evaluation.gamma import gamma_index
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.workflows.benchmark import arc_workload, field_workload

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
    field, arc = field_workload(), arc_workload()
    table("workload", "tps (CPU s)", "peer", "peer (CPU s)", "times as fast")
    for name, workload, settings, runs, peer in (
        ("field, CC", field, CC, 5, "opentps"),
        ("field, PB", field, PB, 5, "pydosert"),
        ("arc, PB", arc, PB, 1, "pydosert"),
        ("arc, CC", arc, CC, 1, "pydosert"),
    ):
        ours = timing(workload, settings, runs=runs)
        theirs = min(
            (run_peer(peer, workload.name) for _ in range(3 if settings is PB and runs > 1 else 1)),
            key=lambda r: r["cpu_seconds"],
        )
        seconds = ours.calculation_cpu_seconds, theirs["cpu_seconds"]
        row(
            name,
            f"{seconds[0]:.3g}",
            f"{theirs['peer']} {theirs['version']}",
            f"{seconds[1]:.3g}",
            f"{seconds[1] / seconds[0]:.3g}",
        )
    one, two = ours.calculation_seconds, timing(arc, CC, threads=2).calculation_seconds
    print(
        f"\nThe CC arc takes {one:.1f} s on one thread and {two:.1f} s on two: {one / two:.2f} times as fast."
    )


def converged():
    table("workload", "largest difference (% of the maximum)", "worst γ at 0.5% and 0.5 mm")
    for name, workload, settings in (
        ("field, CC", field_workload(), CC),
        ("field, PB", field_workload(), PB),
        ("arc of 30 control points, CC", arc_workload(control_points=30), CC),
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
    for part in (peers, converged, scaling, vectors):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()


if __name__ == "__main__":
    main()
