"""Fitting files of depth doses, and checking their ranges."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tps_cli.core.arguments import AnyPath, AnyPaths, as_path, as_paths
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import collect_warnings
from tps_cli.core.timing import Timing, timed
from tps_cli.proton.batch_warnings import warn_of_curves, warn_of_statuses
from tps_cli.proton.bortfeld import HEIGHT, R80, SIGMA
from tps_cli.proton.bragg import BraggFits, PeakCount, RangeCheck, check_ranges, fit_bragg_curves
from tps_cli.proton.bragg_search import FAINTEST
from tps_cli.proton.files.curves import read_depth_doses, read_expected
from tps_cli.proton.files.outputs import check_files, title_of
from tps_cli.proton.records import Record, bragg_records, write_fitted_curves, write_records
from tps_cli.proton.status import Status
from tps_cli.reports.result import Result, Writers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_TOLERANCE_MM = 1.0


@dataclass(frozen=True, repr=False)
class BraggResult(Result):
    """The fitted `curves`, and whether their ranges `passed`. `save` also writes them as a table (.csv)."""

    fits: BraggFits
    check: RangeCheck | None
    curves: list[Record]  # the same in mm, with the keys of the command's JSON
    timing: Timing
    warnings: tuple[str, ...]
    inputs: Sequence[Path]

    @property
    def passed(self) -> bool:
        return self.check is None or bool(self.check.passed[self.check.checked].all())

    def _summary(self) -> str:
        return f"{len(self.curves)} curves" + (", pass" if self.passed else ", FAIL") * bool(self.check)

    def _keys(self) -> dict[str, Any]:
        return {"curves": self.curves, **({"passed": self.passed} if self.check else {})}

    def _writers(self) -> Writers:
        return {".csv": lambda path: write_records(path, self.curves, "peaks")}

    def plot(self) -> "Figure":
        """A Matplotlib figure of the curves with their fits; of many, the worst."""
        from tps_cli.proton.plots import plot_bragg

        return plot_bragg(title_of(self.inputs), self.fits, self.check)


def fit_bragg(
    files: AnyPaths,
    *,
    peaks: PeakCount = 1,
    spacing_mm: float | None = None,
    first_depth_mm: float | None = None,
    expected: AnyPath | None = None,
    tolerance_mm: float | None = None,
    out: AnyPath | None = None,
    fitted: AnyPath | None = None,
    plot: AnyPath | None = None,
) -> BraggResult:
    """Fit every depth dose in `files` with so many Bortfeld `peaks`, or with "auto" as many as it needs.

    An array without depths takes `spacing_mm` and `first_depth_mm`. With `expected`, each R80 is checked
    against that table, within its own tolerance or else `tolerance_mm`. `out` gets a table of the fits,
    `fitted` the data and the fit at every sample, and `plot` a picture.
    """
    files, expected = as_paths(files), as_path(expected)
    out, fitted, plot = as_path(out), as_path(fitted), as_path(plot)
    if not files:
        raise InputError("there is no input", "Name a file.")
    if tolerance_mm is not None and expected is None:
        raise InputError("a tolerance needs ranges to check", "Give `expected` too.")
    tolerance_mm = DEFAULT_TOLERANCE_MM if tolerance_mm is None else tolerance_mm
    require_range("the tolerance", tolerance_mm, 0, 100, "mm")
    check_files([*files, expected], [out, fitted], plot)
    with collect_warnings() as warnings:
        curves = read_depth_doses(files, spacing_mm, first_depth_mm)
        names = [curve.name for curve in curves]
        ranges = read_expected(expected, names, tolerance_mm) if expected else None
        with timed() as timing:
            fits = fit_bragg_curves(curves, peaks)
            check = check_ranges(fits, *ranges) if ranges else None
        warn_of_statuses(names, fits.status)
        _warn_of_doubts(names, fits)
        if check:
            warn_of_curves(names, ~check.checked, f"not checked, as {expected} gives no range")
    records = bragg_records(fits, check)
    if out:
        write_records(out, records, "peaks")
    if fitted:
        pairs = ((curve, fits.dose(c, curve.position_cm)) for c, curve in enumerate(curves))
        write_fitted_curves(fitted, "depth_mm", pairs)
    result = BraggResult(fits, check, records, timing, tuple(warnings), files)
    if plot:
        result.save(plot)
    return result


def _warn_of_doubts(names: Sequence[str], fits: BraggFits) -> None:
    """Say where a sound fit holds numbers that the data do not fix."""
    sound = np.flatnonzero(fits.status == Status.OK).tolist()
    narrow, idle, faint = np.zeros((3, len(names)), bool)
    for c in sound:
        peak, marks = fits.deepest[c], fits.landmarks[c]
        nearest = np.sort(np.abs(fits.curves[c].position_cm - marks[peak, R80]))
        narrow[c] = fits.parameters[c, peak, SIGMA] < (nearest[0] + nearest[1]) / 3
        heights = marks[:, HEIGHT] / fits.curves[c].dose.max()
        idle[c], faint[c] = peak > 0 or (heights < FAINTEST).any(), heights[peak] < 0.1
    warn_of_curves(
        names, narrow, "the peak is narrower than the sampling, so its width and height are uncertain"
    )
    warn_of_curves(names, idle, "a fitted peak is too faint, broad or deep to count for the range")
    warn_of_curves(names, faint, "the range is that of a faint deepest peak, below 10% of the maximum")
