"""Rows and figures that read the same on the terminal, on paper and in a browser. Nothing here draws."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from tps_cli.core.grid import Grid
from tps_cli.core.version import VERSION

Rows = list[tuple[str, str]]


class Listing(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


def number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "–"


def grid_line(grid: Grid) -> str:
    spacing = " × ".join(f"{cm * 10:.3g}" for cm in grid.spacing_cm)
    return f"{' × '.join(map(str, grid.counts))} voxels of {spacing} mm"


def footer_line() -> str:
    made = f"tps {VERSION}, {datetime.now():%Y-%m-%d %H:%M}"
    return f"{made}. For research and independent checks; no certified medical device."
