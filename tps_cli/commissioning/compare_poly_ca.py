"""Measured against computed dose on the central axis."""

from dataclasses import dataclass, replace

from tps_cli.commissioning.agreement import DepthDoseAgreement, compare_depth_doses
from tps_cli.commissioning.commission import FITTED_ALGORITHMS, fitted_depth_doses
from tps_cli.commissioning.folder.reading import read_measurements
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import require_range
from tps_cli.core.notices import collect_warnings
from tps_cli.core.settings import Settings
from tps_cli.core.timing import Timing, timed
from tps_cli.dose.choices import BeamChoice, Calculation, beam_files, load_model
from tps_cli.formats.files import check_outputs, check_report_name


@dataclass(frozen=True, eq=False)
class DepthDoseComparison:
    beam: str
    agreements: tuple[DepthDoseAgreement, ...]  # by field, then by algorithm
    tolerance_percent: float
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return all(agreement.p95_percent <= self.tolerance_percent for agreement in self.agreements)


def compare_poly_ca(
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    *,
    both_algorithms: bool = False,
    tolerance_percent: float = 1.0,
    out: AnyPath | None = None,
) -> DepthDoseComparison:
    """A field passes when 95% of its points from dmax on are within the tolerance, in % of the maximum."""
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
