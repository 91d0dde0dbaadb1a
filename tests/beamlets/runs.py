"""Small runs that the tests share."""

import numpy as np

from tps_cli import BeamletOptions, BeamSet, compute_beamlets
from tps_cli.core.plane import Jaws
from tps_cli.dose.choices import Calculation
from tps_cli.dose.phantoms import Phantom

SMALL = Phantom((8, 8, 6), 0.5)
SIX_BEAMS = BeamSet(Jaws.centred(2, 1), angles=[(gantry, 10, 0) for gantry in range(0, 360, 60)], ssd_cm=97)


def small_run(model, out, *, options=None, **choices):
    options = options or BeamletOptions(beamlet_cm=1)
    calculation = Calculation(spacing_cm=1, device="cpu")
    return compute_beamlets(
        SMALL, SIX_BEAMS, beam=model, out=out, calculation=calculation, options=options, **choices
    )


def dense(file):
    """[voxel, beamlet], the far part included."""
    return file.matrix().operator @ np.eye(file.count)


def assert_same(file, other, share=1e-5):
    expected = dense(other)
    np.testing.assert_allclose(dense(file), expected, rtol=0, atol=share * expected.max())
