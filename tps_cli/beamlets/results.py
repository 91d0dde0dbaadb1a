"""What computing beamlets and adding them up give a script."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tps_cli.beamlets.files.reader import BeamletFile
from tps_cli.beamlets.inspect_beamlets import beamlet_facts
from tps_cli.beamlets.job import BeamletOptions
from tps_cli.core.grid import Volume
from tps_cli.core.settings import Settings
from tps_cli.core.timing import Timing
from tps_cli.evaluation.sampling import hottest_cm
from tps_cli.formats.dicom.dataset import Item
from tps_cli.formats.dicom.rtdose import write_dose
from tps_cli.formats.dicom.writing import dataset_of
from tps_cli.reports.result import Result, Writers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class BeamletsResult(Result):
    """The beamlet `file` that has been written, with the `options` that were used."""

    file: BeamletFile
    settings: Settings
    options: BeamletOptions
    resumed: int  # beams that an earlier run had finished
    left_out: int  # directions that enter through a cut end
    timing: Timing
    warnings: tuple[str, ...]

    def _summary(self) -> str:
        return f"{self.file.count:,} beamlets of {len(self.file.beams)} beams in {self.file.path}"

    def _keys(self) -> dict[str, Any]:
        return {
            **beamlet_facts(self.file),
            "resumed_beams": self.resumed,
            "left_out_beams": self.left_out,
            "options": asdict(self.options),
            "settings": self.settings.describe(),
            "out": self.file.path,
        }

    def plot(self) -> "Figure":
        """A Matplotlib figure of the isodoses of all beamlets at 1 MU each."""
        return _isodoses(self.file.dose(np.ones(self.file.count)), self._summary())


@dataclass(frozen=True, eq=False, repr=False)
class SumResult(Result):
    """The `dose` in Gy of the beamlets at `weights_mu`. `save` also writes it as an RTDOSE (.dcm)."""

    dose: Volume
    weights_mu: np.ndarray
    timing: Timing
    warnings: tuple[str, ...]
    file: BeamletFile
    inputs: tuple[Path, ...]

    def _summary(self) -> str:
        return f"{self.file.count:,} beamlets: at most {self.dose.values.max():.4g} Gy"

    def _keys(self) -> dict[str, Any]:
        return {"beamlets": self.file.count, "max_dose_gy": self.dose.values.max()}

    def _writers(self) -> Writers:
        return {".dcm": self.write_dose}

    def write_dose(self, path: Path) -> None:
        about, identity = self.file.about, self.file.about.get("patient")
        write_dose(
            path,
            self.dose,
            frame_uid=about.get("frame_uid", ""),
            patient_of=Item(dataset_of(**identity), self.file.path) if identity else None,
            description=f"Sum of {self.file.count} beamlets, {about.get('model')}",
        )

    def plot(self) -> "Figure":
        """A Matplotlib figure of the isodoses on three planes through the highest dose."""
        return _isodoses(self.dose, self._summary())


def _isodoses(dose: Volume, title: str) -> "Figure":
    from tps_cli.dose.plot import dose_figure

    return dose_figure(dose, None, hottest_cm(dose), (), title)
