"""Hard wedges against measured scans that their fit did not see, and what a wedged field costs."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import tps_cli as tps
from benchmarks.measured_beams import print_table
from benchmarks.reference_data import copied, reference_path
from tps_cli.commissioning.accessories import read_accessories, with_accessories
from tps_cli.commissioning.agreement import compare_depth_doses, compare_factors
from tps_cli.commissioning.commission import FITTED_ALGORITHMS, commission
from tps_cli.commissioning.curves import smooth_depth_dose
from tps_cli.commissioning.folder.reading import read_measurements
from tps_cli.commissioning.monte_carlo.fit import with_monte_carlo
from tps_cli.commissioning.review import review_accessory
from tps_cli.core.notices import collect_warnings
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.core.threads import use_threads
from tps_cli.formats.beam_folder import list_beams

# The Elekta's files have no wedge factor. These are usual for its wedge, and only set its thickness.
USUAL_FACTORS = {"X06": 0.265, "X10": 0.28}
M2619_5X5 = 0.2576
SAMPLED = Settings(Algorithm.MC)


def elekta(root, energy):
    """A beam folder with the open and the wedged scans."""
    folder = root / "elekta-sl25" / energy
    for source in ("beams", "wedges"):
        copied(f"third-party/{source}/elekta-sl25/{energy}", folder.parent)
    heading = "wedge,field_x_cm,field_y_cm,ssd_cm,depth_cm,wedged_over_open"
    (folder / "wedge_factors.csv").write_text(f"{heading}\n60,10,10,90,10,{USUAL_FACTORS[energy]}\n")
    return next(beam for beam in list_beams(root) if beam.name.endswith(energy))


def measurements(folder):
    measured = read_measurements(folder)
    return replace(measured, accessories=read_accessories(folder, measured.sad_cm))


def only(wedge, keep):
    depth_doses, profiles = ([s for s in scans if keep(s)] for scans in (wedge.depth_doses, wedge.profiles))
    return replace(wedge, depth_doses=tuple(depth_doses), profiles=tuple(profiles))


def worst(agreements, figure):
    values = ([abs(figure(a)) for a in agreements if a.algorithm == by] for by in FITTED_ALGORITHMS)
    return " / ".join(f"{max(found):.2f}" for found in values)


def left_out(model, measured, side_cm):
    """The review of one field's scans, by a wedge that was fitted without them."""
    (wedge,) = measured.accessories
    fitted = with_accessories(
        model, replace(measured, accessories=(only(wedge, lambda s: s.field_cm[0] != side_cm),))
    )
    unseen = only(
        wedge, lambda s: s.field_cm[0] == side_cm and (np.ndim(s.depth_cm) or 5 <= s.depth_cm <= 20)
    )
    return fitted, unseen, review_accessory(fitted, unseen)


def elekta_rows(root, energy):
    measured = measurements(elekta(root, energy))
    model = with_monte_carlo(commission(measured), measured)
    for side_cm in (10, 5, 20):
        fitted, unseen, review = left_out(model, measured, side_cm)
        curves = [smooth_depth_dose(scan) for scan in unseen.depth_doses]
        yield [
            f"{energy}, {side_cm}x{side_cm}",
            worst(review.depth_doses, lambda a: a.worst_percent),
            worst(review.profiles, lambda a: a.inner_percent),
            worst(review.factors, lambda a: a.difference_percent),
            f"{max(a.worst_percent for a in compare_depth_doses(fitted, curves, SAMPLED)):.2f}",
            f"{compare_factors(fitted, unseen.factors, Algorithm.MC)[0].difference_percent:+.2f}",
        ]


def m2619_row():
    """Its 5x5 factor, from a fit that has only that of 10x10."""
    measured = measurements(list_beams(reference_path("third-party/wedges"), "pymedphys-m2619")[0])
    (wedge,) = measured.accessories
    model = with_accessories(
        commission(measured), replace(measured, accessories=(replace(wedge, output_factors=()),))
    )
    factors = [wedge.factors[0], replace(wedge.factors[0], field_cm=(5.0, 5.0), factor=M2619_5X5)]
    found = [compare_factors(model, factors, algorithm) for algorithm in FITTED_ALGORITHMS]
    return [" / ".join(f"{a.difference_percent:+.2f}" for a in pair) for pair in zip(*found, strict=True)]


def cost_rows(root):
    beam = tps.BeamChoice(root, energy="X06")
    tps.generate_beam_parameters(beam)

    def seconds(algorithm, wedge):
        start, calculation = time.process_time(), tps.Calculation(algorithm, cache=False)
        tps.compute_dose(tps.Phantom(), tps.Field((10, 10), wedge=wedge), beam=beam, calculation=calculation)
        return time.process_time() - start

    for algorithm in FITTED_ALGORITHMS:
        plain, *wedged = np.min(
            [[seconds(algorithm, name) for name in (None, "60", "EDW60IN")] for _ in range(7)], 0
        )
        yield [algorithm, *(f"{own / plain:.2f}" for own in wedged)]


def main():
    with tempfile.TemporaryDirectory() as name, collect_warnings():
        headings = ["left out", "depth dose (%)", "inner 80% (%)", "factor (%)", "MC depth dose", "MC factor"]
        print_table(headings, [row for energy in USUAL_FACTORS for row in elekta_rows(Path(name), energy)])
        print_table(["M2619 10x10, given (%)", "5x5, predicted (%)"], [m2619_row()])
        with use_threads(1):
            print_table(["time over open", "hard", "dynamic"], list(cost_rows(Path(name))))


if __name__ == "__main__":
    main()
