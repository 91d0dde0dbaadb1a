"""The default dose against that at 0.1 cm: python -m benchmarks.resolution [PLAN...]"""

import sys
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt

from benchmarks.reference_data import copied, reference_path
from tps_cli import BeamChoice, Calculation, generate_beam_parameters, use_threads
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.notices import collect_warnings
from tps_cli.core.patient import Patient
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Settings
from tps_cli.core.timing import timed
from tps_cli.dose.case import CaseChoice
from tps_cli.dose.deliveries import Planned
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.engines.registry import find_engine
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.direction import GivenDirection
from tps_cli.physics.model import BeamModel

HIGH_SHARE, SKIN_SHARE, SKIN_CM = 0.7, 0.1, 0.3  # shares of the maximum


@dataclass
class Plan:
    patient: Patient
    model: BeamModel
    beams: list  # each a list of directions

    def dose(self, settings, grid):
        engine = find_engine(settings.algorithm)
        return sum(
            engine.dose(self.patient, beam, self.model, settings, grid).values_gy for beam in self.beams
        )


def thorax(voxel_cm=(0.15, 0.15, 0.25), tumour_cm=0.0):
    """A chest with a lung and a breast, and a ball of that diameter in the lung at the origin."""
    low_cm, high_cm = np.array([-22, -16, -13]), np.array([10, 11, 13])
    grid = Grid(low_cm, voxel_cm, (high_cm - low_cm) / voxel_cm)
    z, y, x = np.meshgrid(*grid.axes_cm[::-1], indexing="ij", sparse=True)
    chest = ((x + 6) / 15.5) ** 2 + (y / 10.5) ** 2 + 0 * z
    body = (chest < 1) | ((x - 2.1) ** 2 + (y + 8.2) ** 2 + (z / 1.2) ** 2 < 6.5**2)
    lung = (chest < 0.68) & (x > -4) & (x**2 + y**2 + z**2 > (tumour_cm / 2) ** 2)
    return Patient(grid, np.where(lung, 0.26, body).astype(np.float32), body)


def tangents(model, algorithm, voxel_cm=(0.15, 0.15, 0.25)):
    fields = ((303, Jaws(-2.5, 7, -9, 9)), (126, Jaws(-7, 2.5, -9, 9)))
    beams = [
        [GivenDirection(BeamGeometry((3.0, -9.6, 0), gantry_deg), open_field(jaws, 100, model, algorithm))]
        for gantry_deg, jaws in fields
    ]
    return Plan(thorax(voxel_cm), model, beams)


def lung_arc(model, algorithm):
    fluence = open_field(Jaws.centred(2.6, 2.6), 10, model, algorithm)
    directions = [GivenDirection(BeamGeometry((0, 0, 0), deg, 30), fluence) for deg in range(0, 180, 2)]
    return Plan(thorax(tumour_cm=2), model, [directions])


def brain(name, beam, algorithm, arc_step_deg=None):
    setup = PatientSetup(
        CaseChoice(reference_path("third-party/dicom/raystation-brain"), f"rtplan_{name}.dcm")
    )
    delivered = Planned(arc_step_deg=arc_step_deg).deliver(setup, beam, Settings(algorithm))
    return Plan(setup.anatomy().patient, delivered[0].unit.model, [part.directions for part in delivered])


def skin_of(patient, grid):
    outside_cm = distance_transform_edt(body := patient.body_on(grid), grid.spacing_cm[::-1])
    return body & (outside_cm - min(grid.spacing_cm) / 2 <= SKIN_CM)


def differences_percent(dose, fine, skin):
    """Of the high dose's mean, of the maximum, and of the skin's mean, each against the fine dose's own."""
    high, skin = fine > HIGH_SHARE * fine.max(), skin & (fine > SKIN_SHARE * fine.max())
    ratios = (
        dose[high].mean() / fine[high].mean(),
        dose.max() / fine.max(),
        dose[skin].sum() / fine[skin].sum(),
    )
    return 100 * (np.array(ratios) - 1)


def main():
    with tempfile.TemporaryDirectory() as folder, collect_warnings(), use_threads(1):
        beam = BeamChoice(folder, copied("third-party/beams/elekta-sl25", Path(folder)).name, 6)
        model = generate_beam_parameters(beam).model
        plans = {
            "tangents": lambda algorithm: tangents(model, algorithm),
            "lung-arc": lambda algorithm: lung_arc(model, algorithm),
            "brain-imrt": lambda algorithm: brain("imrt", beam, algorithm),
            "brain-vmat": lambda algorithm: brain("vmat", beam, algorithm, 6),
        }
        print("| plan | | high-dose mean (%) | maximum (%) | outer 3 mm (%) | CPU s | at 0.1 cm (CPU s) |")
        print("|---" * 7 + "|")
        for name, algorithm in product(sys.argv[1:] or plans, ("cc", "pb")):
            plan, doses, seconds = plans[name](algorithm), [], []
            grid = Grid.covering(*plan.patient.body_bounds_cm, 0.2)
            for spacing_cm in (None, 0.1):
                with timed() as timing:
                    doses.append(plan.dose(Calculation(algorithm, spacing_cm=spacing_cm).settings(), grid))
                seconds.append(f"{timing.calculation_cpu_seconds:.2f}")
            figures = [f"{p:+z.2f}" for p in differences_percent(*doses, skin_of(plan.patient, grid))]
            print(f"| {' | '.join([name, algorithm.upper(), *figures, *seconds])} |", flush=True)


if __name__ == "__main__":
    main()
