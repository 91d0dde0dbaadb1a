"""A measured fluence against the planned one: 2D gamma, the level, and local faults such as a stuck leaf."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from tps_cli.core.notices import collect_warnings
from tps_cli.core.plane import MAX_JAW_CM, FluenceMap, Jaws, Plane
from tps_cli.evaluation.checks import Check, high_or_low, rounded_down
from tps_cli.evaluation.gamma import PASSING_GAMMA, Gamma, gamma_of_maps
from tps_cli.evaluation.gamma_criteria import GammaCriteria

# One leaf is too small a share of a field to pull a pass rate down, so a patch that fails is a fault by
# itself if it is this far off, this wide and this large.
FAULT_PERCENT, FAULT_WIDTH_CM, FAULT_CM2 = 10.0, 0.2, 0.25
_MAX_GAMMA, _MARGIN_CM = 3.0, 2.0


@dataclass(frozen=True)
class FluenceFault:
    box_cm: Jaws
    area_cm2: float
    percent: float  # the mean of measured - planned, in per cent of the planned maximum


@dataclass(frozen=True, eq=False)
class FluenceComparison:
    planned: FluenceMap
    measured: FluenceMap
    gamma: Gamma
    ratio: float  # measured over planned, summed where gamma counts
    faults: tuple[FluenceFault, ...]  # the worst first

    @property
    def checks(self) -> tuple[Check, Check, Check]:
        """Gamma finds a match for a wrong output wherever the fluence slopes, so the level counts too."""
        criteria, rate = self.gamma.criteria, self.gamma.pass_rate
        level, faults = 100 * (self.ratio - 1), len(self.faults)
        passing = f"passes gamma at {rounded_down(rate)}% of its points"
        return (
            Check.at_least("fluence gamma", rate, criteria.pass_rate_percent, passing),
            Check.within("fluence level", level, criteria.percent, f"is {high_or_low(level)}"),
            Check.at_most("fluence faults", faults, 0, f"has {faults} fault{'s' * (faults != 1)}", unit=""),
        )

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def compare_fluence(planned: FluenceMap, measured: FluenceMap, criteria: GammaCriteria) -> FluenceComparison:
    """Both lie on one plane. A point counts where either reaches the cutoff, with the worse of the gammas
    from plan to measurement and back: one way alone overlooks a narrow strip."""
    highest = float(planned.values.max())
    cutoff = highest * criteria.cutoff_percent / 100
    plane = _plane_round(planned.plane, np.maximum(planned.values, measured.values) >= cutoff)
    planned, measured = planned.on(plane), measured.on(plane)
    counted = np.maximum(planned.values, measured.values) >= cutoff
    everywhere = replace(criteria, cutoff_percent=0, normalisation=highest, max_gamma=_MAX_GAMMA)
    with collect_warnings(isolated=True):
        there = gamma_of_maps(planned, measured, everywhere, mask=counted).values
        lit = measured.values[counted].any()
        back = gamma_of_maps(measured, planned, everywhere, mask=counted).values if lit else there
    gamma = Gamma(criteria, np.maximum(there, back), highest, 0)
    ratio = measured.values[counted].sum(dtype=float) / planned.values[counted].sum(dtype=float)
    percent = FluenceMap(planned.plane, 100 * (measured.values - planned.values) / highest)
    return FluenceComparison(planned, measured, gamma, float(ratio), _faults(percent, gamma))


def _plane_round(plane: Plane, wanted: np.ndarray) -> Plane:
    """The part of a plane that holds the wanted pixels, with a margin."""
    spans = []
    for axis, centres_cm in enumerate((plane.x_cm, plane.y_cm)):
        low_cm, high_cm = centres_cm[wanted.any(axis=axis)][[0, -1]]
        spans.append(centres_cm[(centres_cm >= low_cm - _MARGIN_CM) & (centres_cm <= high_cm + _MARGIN_CM)])
    x_cm, y_cm = spans
    return Plane((float(x_cm[0]), float(y_cm[0])), plane.pixel_cm, (x_cm.size, y_cm.size))


def _faults(percent: FluenceMap, gamma: Gamma) -> tuple[FluenceFault, ...]:
    plane, faults = percent.plane, []
    (dx, dy), width = plane.pixel_cm, max(round(FAULT_WIDTH_CM / plane.pixel_cm[0]), 1)
    for sign in (1, -1):
        off = (gamma.values > PASSING_GAMMA) & (sign * percent.values > FAULT_PERCENT)
        labels, _ = scipy.ndimage.label(scipy.ndimage.binary_opening(off, np.ones((width, width), bool)))
        for label, (rows, columns) in enumerate(scipy.ndimage.find_objects(labels), 1):
            patch = percent.values[rows, columns][labels[rows, columns] == label]
            if patch.size * dx * dy >= FAULT_CM2:
                x_cm, y_cm = plane.x_cm[columns], plane.y_cm[rows]
                edges_cm = x_cm[0] - dx / 2, x_cm[-1] + dx / 2, y_cm[0] - dy / 2, y_cm[-1] + dy / 2
                box_cm = Jaws(*np.clip(edges_cm, -MAX_JAW_CM, MAX_JAW_CM).round(6).tolist())
                faults.append(FluenceFault(box_cm, patch.size * dx * dy, float(patch.mean())))
    return tuple(sorted(faults, key=lambda fault: -abs(fault.percent) * fault.area_cm2))
