"""Dose-volume histograms, integrated over the contours themselves and not over voxels.

Each slab of an ROI is crossed by lines along x, each at its own y and z, whose ends lie exactly on the
contours. The dose is interpolated along them, more finely than its grid and the finer the smaller the ROI.
"""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.jit import kernel
from tps_cli.core.structures import ContourSlab, Roi
from tps_cli.evaluation.sampling import as_float32, centres_within, interpolate

_BINS = 16_384
_SAMPLES_IN_BOX = (3e5, 3e7)  # the least and the most in the box round an ROI
_LEAST_LINES = 64  # in a slab
_GOLDEN, _SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1  # their multiples spread evenly over 0..1
_METRIC = re.compile(r"D(\d*\.?\d+)(%|CC|)|V(\d*\.?\d+)(?:GY)?(CC|)", re.ASCII)


@dataclass(frozen=True, eq=False)
class Dvh:
    """The share of the ROI that lies outside the dose grid counts as receiving no dose."""

    dose_gy: np.ndarray  # ascending
    volume_at_dose_cm3: np.ndarray  # the volume that receives each of those doses
    mean_gy: float
    minimum_gy: float
    maximum_gy: float
    outside_percent: float

    @cached_property
    def cumulative_cm3(self) -> np.ndarray:
        """The volume that receives at least each of `dose_gy`."""
        return np.cumsum(self.volume_at_dose_cm3[::-1])[::-1]

    @property
    def volume_cm3(self) -> float:
        return float(self.cumulative_cm3[0])

    def dose_to(self, percent: float) -> float:
        """Dx: the least dose in the hottest `percent` of the volume."""
        if not 0 < percent < 100:
            return self.maximum_gy if percent <= 0 else self.minimum_gy
        reached = np.count_nonzero(self.cumulative_cm3 >= self.volume_cm3 * percent / 100)
        return float(self.dose_gy[reached - 1])

    def percent_receiving(self, dose_gy: np.ndarray | float) -> np.ndarray:
        """Vx: the per cent of the volume that receives at least each dose."""
        first = np.searchsorted(self.dose_gy, np.subtract(dose_gy, 1e-6 * np.abs(dose_gy)))
        return 100 * np.append(self.cumulative_cm3, 0)[first] / self.volume_cm3


@dataclass(frozen=True)
class Metric:
    """One figure of a DVH: D95 or D2cc in Gy, V20Gy in per cent, V20Gycc in cm³."""

    of_dose: bool
    level: float
    in_cm3: bool = False

    @classmethod
    def parse(cls, text: str) -> "Metric":
        match = _METRIC.fullmatch(text.strip().upper())
        if not match or (match[1] and match[2] != "CC" and float(match[1]) > 100):
            raise InputError(
                f"{text!r} is no DVH metric",
                "Write D95 (to 95% of the volume), D2cc, V20Gy (in per cent) or V20Gycc (in cm³).",
            )
        return cls(bool(match[1]), float(match[1] or match[3]), "CC" in (match[2], match[4]))

    def __str__(self) -> str:
        return (f"D{self.level:g}" if self.of_dose else f"V{self.level:g}Gy") + "cc" * self.in_cm3

    @property
    def unit(self) -> str:
        return "Gy" if self.of_dose else "cm³" if self.in_cm3 else "%"

    def of(self, dvh: Dvh) -> float:
        """NaN for the dose to more cm³ than the ROI has."""
        if not self.of_dose:
            return float(dvh.percent_receiving(self.level)) * (dvh.volume_cm3 / 100 if self.in_cm3 else 1)
        percent = 100 * self.level / dvh.volume_cm3 if self.in_cm3 else self.level
        return dvh.dose_to(percent) if percent <= 100 else math.nan


def dose_volume_histogram(
    dose: Volume, roi: Roi, *, within_cm: tuple[np.ndarray, np.ndarray] | None = None
) -> Dvh | None:
    """The DVH, or None for an ROI without volume. `within_cm` narrows the box in which the dose is known."""
    if roi.is_empty:
        return None
    near = _cropped(dose, *roi.bounds_cm)
    grid, values = near.grid, near.values
    known_cm = within_cm or dose.grid.bounds_cm
    box_cm3 = max(float(np.prod(roi.bounds_cm[1] - roi.bounds_cm[0])), 1e-9)
    step_cm = float(np.clip(min(grid.spacing_cm) / 2, *np.cbrt(box_cm3 / np.array(_SAMPLES_IN_BOX[::-1]))))
    least_gy = float(values.min())
    bins_per_gy = (_BINS - 1) / max(float(values.max()) - least_gy, 1e-20)
    bins = np.zeros((_BINS, 2))  # volume, and volume times dose
    outside_cm3, extremes = 0.0, np.array([np.inf, -np.inf])
    placing = np.array([grid.origin_cm, grid.spacing_cm, *known_cm], float)
    for slab in roi.slabs:
        lines = _lines(slab, step_cm)
        outside_cm3 += _add_lines(
            slab.edges_cm, *lines, step_cm, values, placing, least_gy, bins_per_gy, bins, extremes
        )
    volume_cm3 = bins[:, 0].sum() + outside_cm3
    if volume_cm3 <= 1e-12:
        return None

    # The samples pass close by the voxel centres, where the peaks are.
    known = centres_within(grid, *known_cm)
    centres = values[known][roi.mask(grid)[known]]
    found = [*extremes[np.isfinite(extremes)], *([centres.min(), centres.max()] if centres.size else [])]
    volumes, products = bins[bins[:, 0] > 0].T
    doses = products / volumes
    if outside_cm3 > 1e-9 * volume_cm3:
        place = np.searchsorted(doses, 0)
        doses, volumes, found = (
            np.insert(doses, place, 0),
            np.insert(volumes, place, outside_cm3),
            [*found, 0],
        )
    low, high, outside = float(min(found)), float(max(found)), float(100 * outside_cm3 / volume_cm3)
    return Dvh(doses.clip(low, high), volumes, float(products.sum() / volume_cm3), low, high, outside)


def _cropped(dose: Volume, low_cm: np.ndarray, high_cm: np.ndarray) -> Volume:
    """The voxels that decide the dose in a box."""
    grid, last = dose.grid, np.subtract(dose.grid.shape, 1)
    k0, j0, i0 = np.floor(grid.indices(low_cm)).clip(0, last).astype(int).tolist()
    k1, j1, i1 = (np.ceil(grid.indices(high_cm)).clip(0, last).astype(int) + 1).tolist()
    x, y, z = (np.multiply((i0, j0, k0), grid.spacing_cm) + grid.origin_cm).tolist()
    part = Grid((x, y, z), grid.spacing_cm, (i1 - i0, j1 - j0, k1 - k0))
    return Volume(part, as_float32(dose.values[k0:k1, j0:j1, i0:i1]))


def _lines(slab: ContourSlab, step_cm: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The y and z of the lines through a slab, and the cross-section in cm² that each stands for."""
    y = slab.edges_cm[:, 1::2]
    height, thickness = float(np.ptp(y)), slab.high_cm - slab.low_cm
    count = int(np.clip(height * max(thickness, step_cm) / step_cm**2, _LEAST_LINES, 100_000))
    order = np.arange(count) - (count - 1) / 2  # about the middle, so that z averages to the slab's own
    return (
        y.min() + height * (0.5 + order / count),
        slab.low_cm + thickness * ((0.5 + order * _GOLDEN) % 1),
        height * thickness / count,
    )


@kernel
def _add_lines(
    edges: np.ndarray,
    line_y: np.ndarray,
    line_z: np.ndarray,
    section_cm2: float,
    step_cm: float,
    dose: np.ndarray,
    placing: np.ndarray,
    least_gy: float,
    bins_per_gy: float,
    bins: np.ndarray,
    extremes: np.ndarray,
) -> float:
    """Add the lines' parts inside the contours to `bins` and `extremes`; return the volume off the grid."""
    origin, spacing, known_low, known_high = placing[0], placing[1], placing[2], placing[3]
    crossings, outside_cm = np.empty(len(edges)), 0.0
    lowest, highest = extremes[0], extremes[1]
    for line in range(len(line_y)):
        y, z, count = line_y[line], line_z[line], 0
        for edge in range(len(edges)):
            x1, y1, x2, y2 = edges[edge, 0], edges[edge, 1], edges[edge, 2], edges[edge, 3]
            if (y1 <= y) != (y2 <= y):
                x, place = x1 + (y - y1) / (y2 - y1) * (x2 - x1), count
                while place > 0 and crossings[place - 1] > x:
                    crossings[place] = crossings[place - 1]
                    place -= 1
                crossings[place], count = x, count + 1
        known = known_low[1] <= y <= known_high[1] and known_low[2] <= z <= known_high[2]
        j, k = (y - origin[1]) / spacing[1], (z - origin[2]) / spacing[2]
        for pair in range(0, count, 2):
            start, end = max(crossings[pair], known_low[0]), min(crossings[pair + 1], known_high[0])
            length = end - start if known and end - start > 1e-9 else 0.0
            outside_cm += crossings[pair + 1] - crossings[pair] - length
            if length > 0:
                samples = math.ceil(length / step_cm)
                weight, stride = section_cm2 * length / samples, length / samples / spacing[0]
                first, shift = (start - origin[0]) / spacing[0], (0.5 + line * _SILVER) % 1
                for sample in range(-1, samples + 1):  # the two ends count for the extremes only
                    gy = interpolate(dose, k, j, first + min(max(sample + shift, 0.0), samples) * stride)
                    lowest, highest = min(lowest, gy), max(highest, gy)
                    if 0 <= sample < samples:
                        index = min(max(int((gy - least_gy) * bins_per_gy), 0), len(bins) - 1)
                        bins[index, 0] += weight
                        bins[index, 1] += weight * gy
    extremes[0], extremes[1] = lowest, highest
    return outside_cm * section_cm2
