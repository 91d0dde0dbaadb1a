"""The spacing of a patient's dose grid, where the user has chosen none."""

from collections.abc import Sequence

import numpy as np

from tps_cli.core.patient import Patient
from tps_cli.core.settings import Settings
from tps_cli.dose.deliveries import DeliveredBeam
from tps_cli.fluence.widths import opening_width_cm, summed

_SPACINGS_CM = (0.25, 0.2, 0.15, 0.125, 0.1)
_VOXELS_ACROSS = 6  # an opening, which keeps the highest of them within 1% of the peak
_MOST_VOXELS = 10_000_000  # an RTDOSE of 40 MB
_DIRECTIONS = 3  # of an arc, whose openings stand for all


def output_spacing_cm(patient: Patient, beams: Sequence[DeliveredBeam], settings: Settings) -> float:
    """Fine enough for the peak of the beam with the most MU, and no coarser than the settings' spacing."""
    if not settings.refine_small_fields:
        return settings.spacing_across_cm
    directions = max(beams, key=lambda beam: beam.mu).directions
    some = sorted({len(directions) * (2 * n + 1) // (2 * _DIRECTIONS) for n in range(_DIRECTIONS)})
    widths_cm = [opening_width_cm(summed([directions[n].fluence().sharp])) for n in some if directions]
    needed_cm = np.median(widths_cm or np.inf) / _VOXELS_ACROSS
    affordable_cm = (np.prod(np.diff(patient.body_bounds_cm, axis=0)) / _MOST_VOXELS) ** (1 / 3)
    allowed_cm = [cm for cm in _SPACINGS_CM if cm >= affordable_cm] or [round(affordable_cm, 2)]
    return min(next((cm for cm in allowed_cm if cm <= needed_cm), allowed_cm[-1]), settings.spacing_across_cm)
