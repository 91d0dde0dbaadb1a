"""A scanner's CT number to density curve, as a table."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.formats.tables import read_table
from tps_cli.physics.density_curve import MAX_DENSITY, DensityCurve

COLUMNS = ("ct_number", "relative_electron_density")


def read_density_curve(path: Path) -> DensityCurve:
    """The rows may come in any order."""
    table = read_table(path, COLUMNS)
    ct_numbers, densities = (
        table.numbers(COLUMNS[0], -32768, 65535),
        table.numbers(COLUMNS[1], 0, MAX_DENSITY),
    )
    order = np.argsort(ct_numbers, kind="stable").tolist()
    for before, row in pairwise(order):
        if ct_numbers[row] == ct_numbers[before]:
            raise table.error(row, f"the CT number {ct_numbers[row]:g} comes twice", "Keep one row.")
        if densities[row] < densities[before]:
            raise table.error(row, "the density falls as the CT number rises", "Check this row's values.")
    curve = DensityCurve(tuple(ct_numbers[order].tolist()), tuple(densities[order].tolist()))
    if not (0.9 <= curve(0) <= 1.1 and curve(-1000) <= 0.1):
        raise InputError(
            f"it gives air (-1000) a density of {curve(-1000):.3g} and water (0) one of {curve(0):.3g}",
            "They must be near 0 and 1: give CT numbers in HU, from air upward.",
            file=path,
        )
    return curve
