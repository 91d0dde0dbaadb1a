"""The main job from end to end, on the packaged demo machine."""

from dataclasses import dataclass, replace
from pathlib import Path

from tps_cli.checking.check_plan import PlanCheck, check_plan
from tps_cli.commissioning.compare_poly_ca import DepthDoseComparison, compare_poly_ca
from tps_cli.commissioning.generate_beam_parameters import Commissioned, generate_beam_parameters
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Algorithm
from tps_cli.core.timing import Timing
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.compute_dose import DoseResult, compute_dose
from tps_cli.dose.fields import Field
from tps_cli.dose.phantoms import Phantom
from tps_cli.formats.files import write_text
from tps_cli.physics.phantom import phantom_points
from tps_cli.planning.optimise_plan import OptimisedPlan, optimise_plan
from tps_cli.planning.techniques import Imrt
from tps_cli.starter.thorax import write_thorax
from tps_cli.starter.warm_up import warming_up
from tps_cli.starter.workspace import DEMO_MACHINE, init

_DETECTOR_MM = 2.5  # the simulated scans' bins
_OUTPUTS = ("commissioning.pdf", "depth-doses.pdf", "dose.dcm", "curves.csv", "dose.png")
_CASE, _GOALS_FILE, _CHECK_REPORT = "thorax", "goals.csv", "plan-check.html"
_GOALS = """roi,goal,priority
PTV,D95% >= 50 Gy,1
PTV,D2% <= 65 Gy,1
Cord,D0.03cc <= 25 Gy,1
Heart,mean <= 4 Gy,2
Lung_R,V20Gy <= 15%,2
"""
_GANTRY_DEG, _SEGMENTS, _FRACTIONS = (195, 235, 275, 315, 355), 3, 5  # from the tumour's side


@dataclass(frozen=True, eq=False)
class Demonstration:
    commissioned: Commissioned
    comparison: DepthDoseComparison
    dose: DoseResult
    outputs: tuple[Path, ...]
    plan: OptimisedPlan | None = None
    check: PlanCheck | None = None

    @property
    def failures(self) -> list[Path]:
        """The reports that are out of tolerance."""
        review, (report, depth_doses) = self.commissioned.review, self.outputs[1:3]
        failed = [report] * bool(review and not review.passed) + [depth_doses] * (not self.comparison.passed)
        return failed + [part.outputs[0] for part in (self.plan, self.check) if part and not part.passed]

    @property
    def timing(self) -> Timing:
        parts = self.commissioned, self.comparison, self.dose, self.plan, self.check
        timings = [part.timing for part in parts if part]
        return Timing(
            sum(t.calculation_seconds for t in timings), sum(t.calculation_cpu_seconds for t in timings)
        )


def demo(folder: Path, *, with_patient: bool = True) -> Demonstration:
    """Make a workspace, commission its beam, compute a field, and plan and check an invented patient."""
    workspace = init(folder)
    beam = BeamChoice(workspace.beam_data, DEMO_MACHINE, 6)
    calculation = Calculation(resources=workspace.resources)
    if not with_patient:
        return _commission_and_compute(folder, beam, calculation)
    with warming_up():
        shown = _commission_and_compute(folder, beam, calculation)
        plan, check = _plan_and_check(folder, beam, calculation)
    return replace(shown, outputs=(*shown.outputs, *plan.outputs, *check.outputs), plan=plan, check=check)


def _commission_and_compute(folder: Path, beam: BeamChoice, calculation: Calculation) -> Demonstration:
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


def _plan_and_check(
    folder: Path, beam: BeamChoice, calculation: Calculation
) -> tuple[OptimisedPlan, PlanCheck]:
    """Collapsed cone makes the plan, and Monte Carlo checks it."""
    case, goals = folder / _CASE, folder / _GOALS_FILE
    if not case.exists():
        write_thorax(case)
    if not goals.exists():
        write_text(goals, _GOALS)
    plan = optimise_plan(
        case,
        goals,
        Imrt(angles=[(gantry, 0, 0) for gantry in _GANTRY_DEG], segments=_SEGMENTS),
        fractions=_FRACTIONS,
        mlc="millennium120",
        beam=beam,
        calculation=replace(calculation, algorithm=Algorithm.CC),
        out=case / "plan.dcm",
        save_dose=case / "dose.dcm",
        report=folder / "plan.pdf",
    )
    generate_beam_parameters(beam, detector_mm=_DETECTOR_MM, algorithm=Algorithm.MC)
    by_monte_carlo = replace(calculation, algorithm=Algorithm.MC)
    return plan, check_plan(case, beam=beam, calculation=by_monte_carlo, out=folder / _CHECK_REPORT)
