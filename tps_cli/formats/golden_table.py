"""A linac's own golden table for its enhanced dynamic wedge."""

from pathlib import Path

import numpy as np

from tps_cli.core.accessories import GoldenTable
from tps_cli.core.errors import InputError
from tps_cli.formats.tables import read_table

# The slope of its logarithm on the axis. Varian's own run from 0.07 per cm at 20 MV to 0.11 at 4 MV.
_SLOPES_PER_CM = (0.04, 0.2)


def read_golden_table(path: Path) -> GoldenTable:
    """The rows may come in any order."""
    table = read_table(path, ("position_cm", "relative_mu"))
    position_cm, mu = table.numbers("position_cm", -30, 30), table.numbers("relative_mu", 1e-9)
    order = np.argsort(position_cm, kind="stable")
    position_cm, mu = position_cm[order], mu[order]
    for row in order[1:][(np.diff(position_cm) == 0) | (np.diff(mu) <= 0)]:
        remedy = "List each position once, counting towards the fixed jaw, as from -20 to 10."
        raise table.error(int(row), "the MU do not rise with the position", remedy)
    if not position_cm[0] <= -2 <= 2 <= position_cm[-1]:
        raise InputError("it does not reach 2 cm to either side of the axis", "List -20 to 10.", file=path)
    slope = np.ptp(np.interp((-2, 2), position_cm, np.log(mu))) / 4
    if not _SLOPES_PER_CM[0] <= slope <= _SLOPES_PER_CM[1]:
        cause = f"its MU rise by {slope:.1%} per cm, as those of no 60° wedge do"
        raise InputError(cause, "Give the table for 60°, with its positions in cm.", file=path)
    return GoldenTable(tuple(position_cm.tolist()), tuple(mu.tolist()))
