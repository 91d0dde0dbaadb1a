from tps_cli.core.grid import Volume
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.engines.convolution.summation import sum_dose
from tps_cli.engines.engine import NO_POINTS
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.direction import GivenDirection
from tps_cli.physics.phantom import phantom_geometry


def spaced(spacing_cm, algorithm="cc", **others):
    return Settings(Algorithm(algorithm), spacing_across_cm=spacing_cm, spacing_along_cm=spacing_cm, **others)


def field_dose(model, patient, jaws, settings, points_cm=NO_POINTS, ssd_cm=100, **angles):
    """The dose of 100 MU on the patient's grid, and at the points."""
    jaws = jaws if isinstance(jaws, Jaws) else Jaws.centred(jaws, jaws)
    direction = GivenDirection(
        phantom_geometry(ssd_cm, 100, **angles), open_field(jaws, 100, model, settings.algorithm)
    )
    dose = sum_dose(patient, [direction], model, settings, patient.grid, points_cm)
    return Volume(patient.grid, dose.values_gy), dose.points_gy
