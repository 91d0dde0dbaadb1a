"""Warnings that name the curves of a batch which they concern."""

from collections.abc import Sequence

import numpy as np

from tps_cli.core.notices import warn
from tps_cli.proton.status import EXPLANATIONS, Status


def warn_of_curves(names: Sequence[str], concerned: Sequence[bool] | np.ndarray, message: str) -> None:
    """One warning for all the curves of a batch that it concerns."""
    if found := [names[index] for index in np.flatnonzero(concerned).tolist()]:
        warn(f"{', '.join(found[:3])}{f' and {len(found) - 3} more' * (len(found) > 3)}: {message}.")


def warn_of_statuses(names: Sequence[str], statuses: Sequence[Status] | np.ndarray) -> None:
    for status, explanation in EXPLANATIONS.items():
        warn_of_curves(names, [found == status for found in statuses], explanation)
