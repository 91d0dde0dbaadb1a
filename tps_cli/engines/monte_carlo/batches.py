"""Running batches until the sum of some beams is certain enough.

A batch's histories depend on the seed and its number alone, and batches are added in order. Which of them
run is decided only from finished rounds. So the dose is the same however they were spread.
"""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy import float32

from tps_cli.core.jit import kernel
from tps_cli.core.notices import report_progress, warn
from tps_cli.core.timing import pauses
from tps_cli.engines.engine import PROGRESS
from tps_cli.engines.monte_carlo.problem import Problem
from tps_cli.engines.monte_carlo.voxels import Voxels

ANNOUNCED_SECONDS = 3600.0
_FIRST_ROUND, _PLANNED_BATCHES = 8, 24
_FEWEST_HISTORIES, _MOST_HISTORIES = 500, 100_000  # in a batch; the second takes about a second
_CELLS_A_HISTORY = 40  # a large grid takes larger batches, since each clears and adds all of its cells
# Measured: the histories that give 1% in voxels of 1 cm, for each cm² of a field.
_HISTORIES_AT_1_PERCENT = 4500
_STRAY_SHARE = 0.01  # of the dose that the beams would give if they met: less is only leakage and scatter


class Batch(NamedTuple):
    beam: int
    histories: int
    key: int


Runner = Callable[
    [Iterable[Batch]], Iterator[np.ndarray]
]  # the energy that each leaves in the cells, in order


@dataclass(eq=False)
class Tally:
    """One beam's dose over its batches."""

    problem: Problem
    voxels: Voxels
    per_gram: np.ndarray
    batch_histories: int = 0
    batches: int = 0
    dose_gy: np.ndarray = field(init=False)
    _squares: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.dose_gy, self._squares = np.zeros((2, *self.per_gram.shape), float32)

    def add(self, cells: np.ndarray) -> None:
        self.batches += 1
        gy_g, energy = float32(self.problem.gy_g / self.batch_histories), self.voxels.without_rim(cells)
        _add(energy, gy_g, self.per_gram, float32(1 / self.batches), self.dose_gy, self._squares)

    @property
    def variance_gy2(self) -> np.ndarray:
        """Of the mean. The root of a sample's variance is too small by 1 / (4 (n - 1)), which is put back."""
        free = self.batches - 1
        return self._squares * float32(1 / (self.batches * free * (1 - 0.25 / free) ** 2))


@kernel
def _add(
    energy: np.ndarray,
    gy_g: float32,
    per_gram: np.ndarray,
    share: float32,
    mean: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Welford's update, which keeps its digits in single precision."""
    for k in range(mean.shape[0]):
        for j in range(mean.shape[1]):
            for i in range(mean.shape[2]):
                change = energy[k, j, i] * gy_g * per_gram[k, j, i] - mean[k, j, i]
                mean[k, j, i] += change * share
                squares[k, j, i] += change * change * (float32(1) - share)


def uncertainty_of(tallies: Sequence[Tally]) -> tuple[float, float]:
    """Of their sum: the mean 1 σ in per cent over the voxels above half the maximum, and that maximum."""
    dose_gy = np.sum([tally.dose_gy for tally in tallies], axis=0)
    sigma_gy = np.sqrt(np.sum([tally.variance_gy2 for tally in tallies], axis=0))
    if not dose_gy.any():
        return 0.0, 0.0
    top_gy = max(float((dose_gy - 2 * sigma_gy).max()), 0.0)  # noise would lift the plain maximum
    high = dose_gy > top_gy / 2
    return 100 * float(np.mean(sigma_gy[high] / dose_gy[high])), top_gy


def run_until(tallies: Sequence[Tally], wanted_percent: float, seed: int, run: Runner) -> float:
    """Returns the uncertainty that was reached."""
    planned = _size_batches(tallies, wanted_percent)
    stray_gy = _STRAY_SHARE * sum(tally.problem.peak_gy for tally in tallies)
    done, stop, clock = 0, _FIRST_ROUND, _Clock()
    while True:
        batches = [
            Batch(beam, tally.batch_histories, _key(seed, beam, number))
            for number in range(done, stop)
            for beam, tally in enumerate(tallies)
        ]
        for n, (batch, cells) in enumerate(zip(batches, run(batches), strict=True), done * len(tallies) + 1):
            tallies[batch.beam].add(cells)
            report_progress(PROGRESS, n, max(planned, stop + 1) * len(tallies))
        done, (percent, top_gy) = stop, uncertainty_of(tallies)
        judged_percent = percent * min(math.sqrt(top_gy / stray_gy), 1) if top_gy else percent
        if judged_percent <= wanted_percent or (not top_gy and done >= planned):
            break
        planned = math.ceil(done * (judged_percent / wanted_percent) ** 2) if top_gy else planned
        clock.announce(wanted_percent, done, planned)
        stop = min(max(planned + planned % 2, done + 2), 8 * done)  # the estimate improves on the way
    report_progress(PROGRESS, 1, 1)
    if percent > wanted_percent:
        warn(f"Only stray radiation reaches the body, so Monte Carlo stopped at a noise of {percent:.3g}%.")
    return percent


def _size_batches(tallies: Sequence[Tally], wanted_percent: float) -> int:
    """Share out the histories by the beams' energies. Returns a first guess at the number of batches."""
    grid, energies = tallies[0].voxels.grid, np.array([tally.problem.gy_g for tally in tallies])
    area_cm2 = sum(t.problem.area_cm2 * t.problem.peak_gy for t in tallies) / sum(
        t.problem.peak_gy for t in tallies
    )
    needed = _HISTORIES_AT_1_PERCENT * area_cm2 / grid.voxel_cm3 ** (2 / 3) / wanted_percent**2
    most = len(tallies) * max(_MOST_HISTORIES, math.prod(grid.counts) / _CELLS_A_HISTORY)
    histories = min(needed / _PLANNED_BATCHES, most)
    for tally, share in zip(tallies, energies / energies.sum(), strict=True):
        tally.batch_histories = max(round(share * histories), _FEWEST_HISTORIES)
    return math.ceil(needed / sum(tally.batch_histories for tally in tallies))


def _key(seed: int, beam: int, number: int) -> int:
    return int(np.random.SeedSequence([seed, beam, number]).generate_state(1)[0])


class _Clock:
    """Says once that a run will be long. Compiling is no part of its pace."""

    def __init__(self) -> None:
        self._start, self._announced = time.monotonic() - pauses.seconds, False

    def announce(self, wanted_percent: float, done: int, planned: int) -> None:
        seconds = (time.monotonic() - pauses.seconds - self._start) * planned / done
        if seconds > ANNOUNCED_SECONDS and not self._announced:
            self._announced = True
            logging.getLogger("tps_cli").warning(
                "An uncertainty of %g%% will take about %.2g hours, and twice as much a quarter of that.",
                wanted_percent,
                seconds / 3600,
            )
