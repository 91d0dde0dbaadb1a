"""How fine a matrix a fluence needs, and undoing the blur that is left."""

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
