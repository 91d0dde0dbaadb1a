"""Dose to water against dose to medium. Only Monte Carlo tells them apart, and only bone makes it matter."""

import numpy as np

from tps_cli.core.grid import Volume
from tps_cli.core.materials import BONES
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Algorithm, DoseTo, Settings
from tps_cli.dose.case import PlannedDose

_LEAST_BONE_CM3 = 1.0  # above half the maximum


def as_planned(settings: Settings, planned: PlannedDose) -> Settings:
    """With the kind of dose that the RTDOSE names, unless one was chosen."""
    if settings.algorithm != Algorithm.MC or "dose_to" in settings.sources:
        return settings
    return settings.overridden("RTDOSE", dose_to=planned.dose_to)


def warn_of_dose_kind(settings: Settings, planned: PlannedDose, patient: Patient) -> None:
    if settings.algorithm != Algorithm.MC or planned.dose_to == settings.dose_to:
        return
    if (bone_cm3 := _irradiated_bone_cm3(planned.volume, patient)) < _LEAST_BONE_CM3:
        return
    other = DoseTo.WATER if settings.dose_to == DoseTo.MEDIUM else DoseTo.MEDIUM
    finding = f"is dose to {other}" if planned.dose_to else "does not say whether it is to water or to medium"
    warn(
        f"The planned dose {finding}, and {bone_cm3:.0f} cm³ of bone get over half its maximum. "
        f"Ours is dose to {settings.dose_to}; in bone that to water is 3 to 11% the higher. "
        f"To compare with dose to {other}, use `dose_to={other}`."
    )


def _irradiated_bone_cm3(dose: Volume, patient: Patient) -> float:
    high = (dose.values > dose.values.max() / 2) & patient.body_on(dose.grid)
    centres_cm = np.argwhere(high)[:, ::-1] * dose.grid.spacing_cm + dose.grid.origin_cm
    nearest = (
        np.rint(patient.grid.indices(centres_cm)).astype(int).clip(0, np.subtract(patient.grid.shape, 1))
    )
    return np.isin(patient.materials_at(tuple(nearest.T)), BONES).sum() * dose.grid.voxel_cm3
