"""How fine a matrix a fluence needs, and undoing the blur that is left."""

import math
from dataclasses import replace

import numpy as np

from tps_cli.core.plane import FluenceMap
from tps_cli.core.settings import LIMITS, Settings
from tps_cli.engines.convolution.matrix import FanGrid
from tps_cli.fluence.widths import opening_width_cm

# The high dose's error comes from the edges. It grows with their share of the opening, and with about the
# fifth power of the spacing once the blur is undone. At this spacing it is 0.3% for an opening of 1 cm.
_SPACING_FOR_1_CM, _ORDER = 0.15, 5
_SPACINGS_PER_CM = 40  # few different spacings share their tables
_ALONG_CM = 0.5  # enough even round a tumour in lung, since the build-up has its own curves
# The variance that the electrons of a 6 MV beam smooth out again. Undoing more would raise horns at an edge.
_MOST_UNDONE_CM2 = 0.014
# A beam grazes where its path through the patient differs by so many pitches between two lit rays. Its outer
# matrices may then have so many nodes together, which cost about as much as one window.
_LIT_SHARE, _GRAZING_SLOPE, _GRAZING_NODES, _WORTH_REFINING = 0.2, 3.0, 250_000, 1.3
_GRAZING_CM = (0.2, 0.25)  # the window's spacing then, across and along the beam


def resolved(fluence: FluenceMap, settings: Settings) -> Settings:
    """With the spacing that `widths.summed` fluences need, unless a finer or an exact one is set."""
    if not settings.refine_small_fields:
        return settings
    needed_cm = _SPACING_FOR_1_CM * opening_width_cm(fluence) ** (1 / _ORDER)
    rounded_cm = float(np.rint(needed_cm * _SPACINGS_PER_CM)) / _SPACINGS_PER_CM
    across_cm = min(max(rounded_cm, LIMITS["spacing_across_cm"][0]), settings.spacing_across_cm)
    along_cm = min(_ALONG_CM, settings.spacing_along_cm)
    return replace(settings, spacing_across_cm=across_cm, spacing_along_cm=along_cm)


def undone_blur(fan: FanGrid, blur: float) -> float:
    """How much of a `blur` to take out of the fluence beforehand. Both are variances in cells squared."""
    return min(blur, _MOST_UNDONE_CM2 / fan.rays.pixel_cm[0] ** 2)


def affordable_outer_cm(outer: FanGrid, share: float) -> float | None:
    """A finer spacing for an outer matrix that makes a `share` of its beam's dose, if one is cheap."""
    finer = math.cbrt(share * _GRAZING_NODES / math.prod(outer.shape))
    return outer.step_cm / finer if finer > _WORTH_REFINING else None


def grazes(fan: FanGrid, path_cm: np.ndarray, fluence: np.ndarray) -> bool:
    """Whether a beam runs along a wall that falls between its rays, by each one's radiological path."""
    lit = fluence >= _LIT_SHARE * fluence.max()
    steps_cm = (
        np.abs(np.diff(path, axis=0))[on[1:] & on[:-1]].max(initial=0)
        for path, on in ((path_cm, lit), (path_cm.T, lit.T))
    )
    return bool(max(steps_cm) > _GRAZING_SLOPE * fan.rays.pixel_cm[0])


def for_grazing(settings: Settings) -> Settings:
    """The peak of such a beam lies just under a slanting skin, and is narrow whatever the field."""
    if not settings.refine_small_fields:
        return settings
    across_cm, along_cm = map(min, _GRAZING_CM, (settings.spacing_across_cm, settings.spacing_along_cm))
    return replace(settings, spacing_across_cm=across_cm, spacing_along_cm=along_cm)
