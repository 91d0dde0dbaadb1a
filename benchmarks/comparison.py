"""Gamma beside pymedphys on one thread, and DVHs against closed forms. Exits 1 if a target is missed."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.dvh_shapes import errors_percent, solids
from benchmarks.peer_runs import processor_name, run_peer
from benchmarks.peers.gamma_pair import pair
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.threads import use_threads
from tps_cli.core.timing import timed
from tps_cli.evaluation.gamma import gamma_index
from tps_cli.evaluation.gamma_criteria import GammaCriteria

PASS_RATE_POINTS, SPEED_UP, DVH_PERCENT = 1.0, 50.0, 1.0
LEAST_SLICES = 10


def time_gamma(label, reference, evaluated, max_gamma):
    """The median CPU seconds of three runs after a warm-up, and the pass rate."""
    grid = Grid((0.0, 0.0, 0.0), (0.25, 0.25, 0.25), reference.shape[::-1])
    criteria, runs = GammaCriteria(2, 2, max_gamma=max_gamma), []
    for _ in range(4):
        with use_threads(1), timed() as timing:
            gamma = gamma_index(Volume(grid, reference), Volume(grid, evaluated), criteria)
            figures = gamma.pass_rate, gamma.mean, gamma.points
        runs.append(timing.calculation_cpu_seconds)
    seconds = float(np.median(runs[1:]))
    print_gamma(label, seconds, *figures)
    return seconds, gamma.pass_rate


def print_gamma(label, seconds, pass_rate, mean, points):
    print(f"{label:32}{seconds:7.2f} CPU s  {pass_rate:6.2f}% pass  mean {mean:.3f}  {points:,} points")


def gamma_meets_targets(with_peer):
    reference, evaluated = pair()
    seconds, pass_rate = time_gamma("tps, gamma up to 2", reference, evaluated, 2)
    time_gamma("tps, up to 10 (the default)", reference, evaluated, 10)
    noise = 1 + 0.02 * np.random.default_rng(0).standard_normal(evaluated.shape, np.float32)
    time_gamma("tps, 2% noise on the evaluated", reference, evaluated * noise, 10)
    if not with_peer:
        return True
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "reference.npy"), Path(folder, "evaluated.npy")
        for file, dose in zip(files, (reference, evaluated), strict=True):
            np.save(file, dose)
        peer = run_peer("pymedphys", "gamma", *files)
    figures = (peer[key] for key in ("cpu_seconds", "pass_rate_percent", "mean_gamma", "points"))
    print_gamma(f"pymedphys {peer['version']}, up to 2", *figures)
    apart, speed_up = abs(pass_rate - peer["pass_rate_percent"]), peer["cpu_seconds"] / seconds
    print(f"{speed_up:.0f} times as fast; the pass rates are {apart:.3f} points apart")
    return apart <= PASS_RATE_POINTS and speed_up >= SPEED_UP


def dvhs_meet_target():
    worst = 0.0
    for radius_cm, slice_cm in ((2.0, 0.2), (0.4, 0.05), (0.4, 0.1)):
        judged = 2 * radius_cm / slice_cm >= LEAST_SLICES
        print(f"\nDVH errors in per cent: {20 * radius_cm:g} mm solids on {10 * slice_cm:g} mm slices")
        for solid in solids(radius_cm):
            errors = errors_percent(solid, slice_cm)
            print(f"  {solid.name:22}", *(f"{name} {error:.2f} " for name, error in errors.items()))
            worst = max(worst, *errors.values()) if judged else worst
        if not judged:
            print("  Not judged: so few contours describe a staircase, not the solid.")
    return worst <= DVH_PERCENT


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peer", action="store_true", help="leave out pymedphys, which takes a minute")
    with_peer = not parser.parse_args().no_peer
    print(processor_name())
    raise SystemExit(0 if all([gamma_meets_targets(with_peer), dvhs_meet_target()]) else 1)
