"""Where a planned dose and ours are compared."""

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.structures import Roi
from tps_cli.dose.case import PlannedDose

_HIGH_SHARE = 0.5  # of the planned maximum
_MOST_OUTSIDE = 0.1  # of the voxels above that


def compared_region(planned: PlannedDose, patient: Patient, within: Roi | None) -> np.ndarray:
    """The planned dose's voxels in the body: planning systems differ in what they give the air around it."""
    grid, values, path = planned.volume.grid, planned.volume.values, planned.files[0]
    body = patient.body_on(grid)
    if values.max() <= 0:
        raise InputError("it holds no dose above zero", "Export the plan's dose again.", file=path)
    if not (values[body] > 0).any():
        raise InputError("it holds no dose in the body", "Check the body's contour and `body`.", file=path)
    if (outside := 1 - body[values > _HIGH_SHARE * values.max()].mean()) > _MOST_OUTSIDE:
        warn(f"{outside:.0%} of the planned dose above half its maximum is outside the body, unchecked.")
    return body & within.mask(grid) if within else body
