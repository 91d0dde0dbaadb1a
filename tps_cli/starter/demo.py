"""The main job from end to end, on the packaged demo machine."""

from dataclasses import dataclass
from pathlib import Path

from tps_cli.commissioning.compare_poly_ca import DepthDoseComparison, compare_poly_ca
from tps_cli.commissioning.generate_beam_parameters import Commissioned, generate_beam_parameters
from tps_cli.core.plane import Jaws
from tps_cli.core.timing import Timing
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.compute_dose import DoseResult, compute_dose
from tps_cli.dose.fields import Field
from tps_cli.dose.phantoms import Phantom
from tps_cli.physics.phantom import phantom_points
from tps_cli.starter.workspace import DEMO_MACHINE, init

_DETECTOR_MM = 2.5  # the simulated scans' bins
_OUTPUTS = ("commissioning.pdf", "depth-doses.pdf", "dose.dcm", "curves.csv", "dose.png")


@dataclass(frozen=True, eq=False)
class Demonstration:
    commissioned: Commissioned
    comparison: DepthDoseComparison
    dose: DoseResult
    outputs: tuple[Path, ...]

    @property
    def failures(self) -> list[Path]:
        """The reports that are out of tolerance."""
        review, (report, depth_doses) = self.commissioned.review, self.outputs[1:3]
        return [report] * bool(review and not review.passed) + [depth_doses] * (not self.comparison.passed)

    @property
    def timing(self) -> Timing:
        timings = [self.commissioned.timing, self.comparison.timing, self.dose.timing]
        return Timing(
            sum(t.calculation_seconds for t in timings), sum(t.calculation_cpu_seconds for t in timings)
        )


def demo(folder: Path) -> Demonstration:
    """Make a workspace, commission its beam, and compute a 10x10 field through a slab of lung."""
    workspace = init(folder)
    beam, calculation = (
        BeamChoice(workspace.beam_data, DEMO_MACHINE, 6),
        Calculation(resources=workspace.resources),
    )
    report, depth_doses, dose_file, curves, plot = outputs = tuple(folder / name for name in _OUTPUTS)
    commissioned = generate_beam_parameters(beam, detector_mm=_DETECTOR_MM, report=report)
    comparison = compare_poly_ca(beam, calculation, both_algorithms=True, out=depth_doses)
    dose = compute_dose(
        Phantom(slabs=((4, 9, 0.26),)),
        Field(Jaws.centred(10, 10)),
        beam=beam,
        calculation=calculation,
        points=phantom_points(0, 0, 10),
        out=dose_file,
        curves=curves,
        plot=plot,
    )
    return Demonstration(commissioned, comparison, dose, (commissioned.path, *outputs))
