"""Measured against computed dose on the central axis."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from tps_cli.commissioning.agreement import DepthDoseAgreement, compare_depth_doses
from tps_cli.commissioning.commission import FITTED_ALGORITHMS, fitted_depth_doses
from tps_cli.commissioning.folder.reading import read_measurements
from tps_cli.commissioning.report.records import depth_dose_record
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import require_range
from tps_cli.core.notices import collect_warnings
from tps_cli.core.settings import Settings
from tps_cli.core.timing import Timing, timed
from tps_cli.dose.choices import BeamChoice, Calculation, beam_files, load_model
from tps_cli.formats.files import check_outputs, check_report_name
from tps_cli.physics.measurements import field_name
from tps_cli.reports.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class DepthDoseComparison(Result):
    """The `agreements` of each field's computed depth dose with its scan, and whether all `passed`."""

    beam: str
    agreements: tuple[DepthDoseAgreement, ...]  # by field, then by algorithm
    tolerance_percent: float
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return all(agreement.p95_percent <= self.tolerance_percent for agreement in self.agreements)

    def _summary(self) -> str:
        return f"{self.beam}: {'pass' if self.passed else 'FAIL'} at {self.tolerance_percent:g}%"

    def _keys(self) -> dict[str, Any]:
        return {
            "beam": self.beam,
            "passed": self.passed,
            "tolerance_percent": self.tolerance_percent,
            "fields": [depth_dose_record(agreement, self.tolerance_percent) for agreement in self.agreements],
            "settings": self.settings.describe(),
        }

    def plot(self) -> "Figure":
        """A Matplotlib figure of every curve's difference from its scan."""
        from tps_cli.reports.pages import drawing

        with drawing((8, 4.5)) as figure:
            axes = figure.add_subplot(title=self._summary(), xlabel="depth (cm)", ylabel="difference (%)")
            for found in self.agreements:
                scan, label = found.curve.scan, f"{field_name(found.curve.scan.field_cm)} {found.algorithm}"
                judged = scan.depth_cm >= found.curve.dmax_cm
                axes.plot(scan.depth_cm[judged], found.difference[judged], label=label)
            figure.legend(loc="outside right upper")
        return figure


def compare_poly_ca(
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    *,
    both_algorithms: bool = False,
    tolerance_percent: float = 1.0,
    out: AnyPath | None = None,
) -> DepthDoseComparison:
    """Compute the depth doses of `beam` as `calculation` says, or by `both_algorithms`, beside its scans.

    A field passes when 95% of its points from dmax on are within `tolerance_percent` of the maximum. `out` is
    the PDF to write.
    """
    out = as_path(out)
    require_range("the tolerance", tolerance_percent, 0, 100, "per cent")
    with collect_warnings() as warnings:
        settings, folder = (calculation or Calculation()).settings(), (beam or BeamChoice()).folder()
        check_report_name(out)
        check_outputs([out], beam_files(folder))
        measured = read_measurements(folder)
        model = load_model(folder)
        with timed() as timing:
            curves = fitted_depth_doses(measured)
            algorithms = FITTED_ALGORITHMS if both_algorithms else [settings.algorithm]
            results = [
                compare_depth_doses(model, curves, replace(settings, algorithm=one)) for one in algorithms
            ]
        agreements = tuple(agreement for field in zip(*results, strict=True) for agreement in field)
        if out:
            from tps_cli.commissioning.report.pdf import write_depth_dose_report  # Matplotlib is slow to load

            write_depth_dose_report(
                out, folder.name, model, agreements, tolerance_percent, settings, warnings
            )
    return DepthDoseComparison(folder.name, agreements, tolerance_percent, settings, timing, tuple(warnings))
