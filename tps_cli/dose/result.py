"""A computed dose, with what is said of it and the files that can be made of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Volume
from tps_cli.core.notices import warn
from tps_cli.core.patient import Patient
from tps_cli.core.settings import Settings
from tps_cli.core.timing import Timing
from tps_cli.dose.deliveries import PORTAL_IMAGES, DeliveryRecord
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.plan_dose import BeamResult, summed_uncertainty_percent
from tps_cli.evaluation.curves import DoseCurve, curve_lines, with_doses
from tps_cli.evaluation.sampling import hottest_cm, values_at
from tps_cli.formats.tables import write_table
from tps_cli.reports.result import Result, Writers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def dose_label(models: str, settings: Settings, mu: float) -> str:
    return f"{models}, {settings.label}, {mu:.5g} MU"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseResult(Result):
    """The `dose` in Gy, and `point_doses_gy` at `points_cm`. `mu` is that of all `beams` and fractions.

    `save` also writes the dose as an RTDOSE (.dcm), and the depth dose and profiles as a table (.csv).
    """

    dose: Volume
    points_cm: np.ndarray  # [n, (x, y, z)] in DICOM patient coordinates
    point_doses_gy: np.ndarray
    curves: tuple[DoseCurve, ...]  # where they were asked for
    beam: str  # the models used
    beams: tuple[BeamResult, ...]
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...] = ()
    records: tuple[DeliveryRecord, ...]
    patient: Patient
    setup: PatientSetup
    scope: list[int] | None  # the `beams` of `PatientSetup.write_dose`
    axis: BeamGeometry  # of the first beam, which the curves follow
    inputs: tuple[Path, ...] = ()
    outputs: tuple[Path, ...] = ()

    @property
    def mu(self) -> float:
        return sum(beam.mu for beam in self.beams)

    @property
    def uncertainty_percent(self) -> float | None:
        """Monte Carlo's mean 1 σ over the voxels above half the maximum. None for the other algorithms."""
        return summed_uncertainty_percent(self.beams)

    @property
    def on_phantom(self) -> bool:
        return self.setup.on_phantom

    @property
    def imaged(self) -> tuple[Any, ...]:
        """What portal images showed of each beam."""
        return tuple(record for record in self.records if record.kind == PORTAL_IMAGES)

    @property
    def _label(self) -> str:
        return dose_label(self.beam, self.settings, self.mu)

    def _summary(self) -> str:
        return f"{self._label}: at most {self.dose.values.max():.4g} Gy"

    def _keys(self) -> dict[str, Any]:
        return {
            "beam": self.beam,
            "mu": self.mu,
            "max_dose_gy": self.dose.values.max(),
            "max_at": self._place(hottest_cm(self.dose)),
            "points": [
                {**self._place(point_cm), "dose_gy": dose_gy}
                for point_cm, dose_gy in zip(self.points_cm, self.point_doses_gy, strict=True)
            ],
            "beams": [beam.to_dict() for beam in self.beams],
            "dose_to": self.settings.dose_to,
            "uncertainty_percent": self.uncertainty_percent,
            "settings": self.settings.describe(),
        }

    def _place(self, point_cm: np.ndarray) -> dict[str, float]:
        x, y, z = point_cm.tolist()
        if self.on_phantom:
            return {"x_cm": x, "y_cm": z, "depth_cm": y}
        return {"x_mm": round(10 * x, 9), "y_mm": round(10 * y, 9), "z_mm": round(10 * z, 9)}

    def _writers(self) -> Writers:
        return {".dcm": self.write_dose, ".csv": self.write_curves}

    def write_dose(self, path: Path) -> None:
        self.setup.write_dose(path, self.dose, self._label, self.scope, self.settings.dose_to)

    def write_curves(self, path: Path) -> None:
        if not (curves := self._curves()):
            warn("The central axis misses the body, so there are no curves.")
        rows = (
            (c.kind, *row) for c in curves for row in zip(c.depth_cm, c.position_cm, c.dose_gy, strict=True)
        )
        write_table(path, ("curve", "depth_cm", "position_cm", "dose_gy"), rows)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the isodoses on three planes, above the depth dose and the profiles."""
        from tps_cli.dose.plot import dose_figure

        curves = self._curves()
        return dose_figure(self.dose, self.patient, self._plot_centre_cm(curves), curves, self._label)

    def _curves(self) -> list[DoseCurve]:
        """Those that the engine sampled, or else the same lines through the grid's dose."""
        if self.curves or not (lines := curve_lines(self.patient, self.axis)):
            return list(self.curves)
        return with_doses(lines, values_at(self.dose, np.vstack([line.points_cm for line in lines])))

    def _plot_centre_cm(self, curves: list[DoseCurve]) -> np.ndarray:
        """The first point, else 10 cm down a field's central axis, else the highest dose."""
        if len(self.points_cm) and self.patient.holds(self.points_cm[:1])[0]:
            return self.points_cm[0]
        if curves and self.scope is None:
            depth_cm = curves[0].depth_cm
            return curves[0].points_cm[np.abs(depth_cm - min(10, depth_cm[-1] / 2)).argmin()]
        return hottest_cm(self.dose)
