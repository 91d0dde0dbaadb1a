"""Small Monte Carlo runs, whole or batch by batch."""

import numpy as np

from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Algorithm, DoseTo, Settings
from tps_cli.engines.monte_carlo import cpu
from tps_cli.engines.monte_carlo.engine import MONTE_CARLO
from tps_cli.engines.monte_carlo.problem import Problem
from tps_cli.engines.monte_carlo.voxels import Voxels
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.direction import GivenDirection
from tps_cli.physics.phantom import phantom_geometry


def field(model, side_cm, ssd_cm=100, mu=1, **angles_deg):
    fluence = open_field(Jaws.centred(side_cm, side_cm), mu, model, Algorithm.MC)
    return [GivenDirection(phantom_geometry(ssd_cm, model.sad_cm, **angles_deg), fluence)]


def settings(uncertainty_percent, **others):
    return Settings(
        Algorithm.MC, uncertainty_percent=uncertainty_percent, **{"dose_to": DoseTo.MEDIUM, **others}
    )


def dose(phantom, directions, model, uncertainty_percent, **others):
    return MONTE_CARLO.dose(phantom, directions, model, settings(uncertainty_percent, **others), phantom.grid)


def problem_of(phantom, directions, model):
    voxels = Voxels.of(phantom, phantom.grid)
    return voxels, Problem.of(voxels, directions, model)


def energy(voxels, problem, histories, key=1):
    """What the mean history leaves in each voxel."""
    return voxels.without_rim(cpu.run_batch(problem, histories, key)).astype(np.float64) / histories
