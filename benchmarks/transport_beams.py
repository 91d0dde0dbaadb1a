"""Monte Carlo's speed, and its agreement with measured beams: python -m benchmarks.transport_beams [PART]"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.measured_beams import print_table
from benchmarks.reference_data import reference_path
from benchmarks.resolution import lung_arc
from benchmarks.transport import isotropic_model
from tps_cli import Field, Phantom, use_threads
from tps_cli.commissioning import agreement
from tps_cli.commissioning.commission import commission, fitted_depth_doses, fitted_profiles
from tps_cli.commissioning.folder.reading import read_measurements
from tps_cli.commissioning.monte_carlo.fit import with_monte_carlo
from tps_cli.commissioning.monte_carlo.sampling import sampled_gy, water
from tps_cli.commissioning.outputs import some_factors
from tps_cli.commissioning.tank import tank_fluence
from tps_cli.core.grid import Grid
from tps_cli.core.notices import collect_warnings
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.core.timing import timed
from tps_cli.engines.monte_carlo.engine import MONTE_CARLO
from tps_cli.formats.beam_folder import list_beams
from tps_cli.physics.phantom import phantom_geometry

SAMPLED = Settings(Algorithm.MC, refine_small_fields=True, seed=agreement.UNFITTED_SEED)


def speed():
    model, cube, rows = isotropic_model("varian6"), Phantom().patient(), []
    for threads in (1, 2):
        with use_threads(threads), timed() as timing:
            directions = Field((10, 10), ssd_cm=90).directions(model, SAMPLED)
            MONTE_CARLO.dose(cube, directions, model, SAMPLED, cube.grid)
        rows.append([f"10x10 to 1%, {threads} thread(s)", f"{timing.calculation_seconds:.1f}"])
    for settings in (replace(SAMPLED, uncertainty_percent=2), replace(SAMPLED, algorithm=Algorithm.CC)):
        plan = lung_arc(model, settings.algorithm)
        with use_threads(1), timed() as timing:
            plan.dose(settings, Grid.covering(*plan.patient.body_bounds_cm, 0.25))
        rows.append([f"lung arc, {settings.algorithm}", f"{timing.calculation_seconds:.1f}"])
    print_table(["workload", "s"], rows)


def profile_percent(model, scans):
    """The worst of one field's profiles along x, in the inner 80%. Both are means over the same bins."""
    side_cm, ssd_cm = scans[0].field_cm[0], scans[0].ssd_cm
    tank = water((50, 30, 50), (side_cm / 10, 2.0, side_cm / 10))
    fluence, geometry = tank_fluence(model, Algorithm.MC, scans[0].field), phantom_geometry(ssd_cm, 100)
    dose_gy = sampled_gy(model, replace(SAMPLED, uncertainty_percent=0.5), fluence, geometry, tank)
    x_cm, depths_cm, y_cm = tank.grid.axes_cm
    strip, worst = dose_gy[np.abs(y_cm) < side_cm / 10].mean(axis=0), 0.0
    for scan in scans:
        inner = np.abs(x_cm) + side_cm / 20 < 0.4 * side_cm * (ssd_cm + scan.depth_cm) / 100
        ours = np.array([np.interp(scan.depth_cm, depths_cm, column) for column in strip.T])[inner]
        within_cm = x_cm[inner, None] + np.linspace(-1, 1, 11) * side_cm / 22
        theirs = np.interp(within_cm, scan.position_cm, scan.dose).mean(axis=1)
        worst = max(worst, 100 * np.abs(ours / ours.mean() - theirs / theirs.mean()).max())
    return worst


def beams():
    rows = []
    for folder in list_beams(reference_path("third-party/beams")):
        measured = read_measurements(folder)
        model = commission(measured)
        with timed() as timing:
            model = with_monte_carlo(model, measured)
        curves = [curve for curve in fitted_depth_doses(measured) if curve.scan.field_cm[0] >= 3]
        scans = [s for s in fitted_profiles(measured, model) if s.axis == "x" and 5 <= s.depth_cm <= 20]
        fields = {(scan.field_cm, scan.ssd_cm) for scan in scans if scan.field_cm[0] in (10, 20, 30)}
        factors = tuple(some_factors(measured.output_factors, 8))
        figures = (
            [a.p95_percent for a in agreement.compare_depth_doses(model, curves, SAMPLED)],
            [profile_percent(model, [s for s in scans if (s.field_cm, s.ssd_cm) == one]) for one in fields],
            [abs(a.difference_percent) for a in agreement.compare_outputs(model, factors, Algorithm.MC)],
        )
        cells = [f"{max(values):.2f}" if values else "-" for values in figures]
        rows.append([folder.name, f"{timing.calculation_cpu_seconds:.0f}", *cells])
    print_table(["beam", "CPU s", "95% within (%)", "inner (%)", "output (%)"], rows)


if __name__ == "__main__":
    with collect_warnings():
        for part in (speed, beams):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
