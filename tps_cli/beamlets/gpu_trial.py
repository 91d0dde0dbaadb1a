"""The trial by which `auto` chooses the device for beamlets."""

from itertools import product

import numpy as np

from tps_cli.beamlets.beam_doses import beam_doses
from tps_cli.beamlets.job import BeamletBeam, BeamletOptions, Job
from tps_cli.core.settings import Settings
from tps_cli.dose.gpu_trial import ideal_model, trial_phantom, with_device
from tps_cli.physics.phantom import phantom_geometry


def with_beamlet_device(settings: Settings) -> Settings:
    return with_device(settings, _square_of_beamlets)


def _square_of_beamlets(settings: Settings) -> np.ndarray:
    """The sum of their near parts, followed by that of their far parts."""
    patient, model = trial_phantom(settings.spacing_across_cm), ideal_model()
    options = BeamletOptions(threshold=0).for_aperture(is_target=True)
    corners_cm = product(options.beamlet_cm * np.arange(-3, 3), repeat=2)
    edges_cm = np.array([(x, x + options.beamlet_cm, y, y + options.beamlet_cm) for y, x in corners_cm])
    beam = BeamletBeam(phantom_geometry(90, model.sad_cm, 20), edges_cm)
    doses = beam_doses(Job(patient, patient.grid, model, settings, options), beam)
    return np.append(np.bincount(doses.voxels, doses.near_gy, patient.body.size), doses.far_gy.sum(axis=0))
