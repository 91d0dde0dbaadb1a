"""Plans on public cases, beside pyRadPlan: python -m benchmarks.planning [peer] [imrt] [vmat] [four-pi]"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import tps_cli as tps
from benchmarks.peer_runs import run_peer
from benchmarks.reference_data import copied, reference_path
from tps_cli.formats.dicom.rtstruct import read_structures

C_SHAPE_GOALS = "OuterTarget,D95% >= 50 Gy,1\nOuterTarget,D10% <= 55 Gy,1\nCore,D10% <= 10 Gy,2\n"


def planned(beam, case, goals, technique, fractions):
    folder = beam.root
    (folder / "goals.csv").write_text(f"roi,goal,priority\n{goals}")
    start = time.process_time()
    result = tps.optimise_plan(
        case, folder / "goals.csv", technique, fractions=fractions, out=folder / "plan.dcm", beam=beam
    )
    return result, time.process_time() - start


def c_shape(beam, label, technique):
    case = reference_path("third-party/dicom/tg119-c-shape")
    result, seconds = planned(beam, case, C_SHAPE_GOALS, technique, 25)
    values = " | ".join(f"{goal.value:.1f}" for goal in result.goals)
    print(f"| {label} | {values} | {result.mu_per_fraction:.0f} | {seconds:.0f} |", flush=True)


def four_pi(beam):
    case = reference_path("third-party/dicom/raystation-brain")
    names = [roi.name for roi in read_structures(case / "rtstruct.dcm").rois if roi.kind == "PTV"]
    goals = "".join(f"{name},D95% >= 30 Gy,1\n" for name in names)
    print("\n| beams | least D95 (Gy) | at half the prescription (cm³) | CPU s | peak memory (GB) |")
    print("|---" * 5 + "|")
    for label, technique in (("12 coplanar", tps.Imrt(12)), ("12 of 300", tps.Imrt(12, four_pi=300))):
        result, seconds = planned(beam, case, goals, technique, 5)
        figures = f"{min(goal.value for goal in result.goals):.1f} | {result.half_prescription_cm3:.0f}"
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"| {label} | {figures} | {seconds:.0f} | {peak_gb:.1f} |", flush=True)


def main():
    wanted = sys.argv[1:] or ["peer", "imrt", "vmat", "four-pi"]
    with tempfile.TemporaryDirectory() as folder, tps.use_threads(1):
        beam = tps.BeamChoice(folder, copied("third-party/beams/elekta-sl25", Path(folder)).name, 6)
        tps.generate_beam_parameters(beam)
        print("| plan | target D95 | target D10 | core D10 | MU a fraction | CPU s |\n" + "|---" * 6 + "|")
        if "peer" in wanted:
            peer = run_peer("pyradplan", "imrt")
            doses = f"50.0 | {peer['target_d10_gy']:.1f} | {peer['core_d10_gy']:.1f}"
            print(f"| pyRadPlan {peer['version']} | {doses} | | {peer['cpu_seconds']:.0f} |", flush=True)
        if "imrt" in wanted:
            c_shape(beam, "nine fields", tps.Imrt(9))
        if "vmat" in wanted:
            c_shape(beam, "two arcs", tps.Vmat(2))
        if "four-pi" in wanted:
            four_pi(beam)


if __name__ == "__main__":
    main()
