"""A field's or a beam's computed fluence as one map, such as a panel would see."""

import numpy as np

from tps_cli.core.machine import Machine
from tps_cli.core.plan import Beam
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.core.settings import Settings
from tps_cli.epid.image import Pixels
from tps_cli.epid.matching import path_deg
from tps_cli.fluence.head import PIXEL_CM
from tps_cli.fluence.maps import Fluence
from tps_cli.fluence.plan_beams import beam_directions, beam_fluence
from tps_cli.physics.model import BeamModel

_HALF_WIDTH_CM, _MARGIN_CM = 20.0, 4.0


def whole_map(fluence: Fluence) -> FluenceMap:
    """Centred on the axis, 40 cm wide or else with a margin round the aperture."""
    half_cm = max(_HALF_WIDTH_CM, np.abs(fluence.sharp.plane.bounds_cm).max() + _MARGIN_CM)
    return fluence.on(Plane.covering(-half_cm, half_cm, -half_cm, half_cm, PIXEL_CM))


def planned_map(beam: Beam, machine: Machine, model: BeamModel, algorithm: str) -> FluenceMap:
    """Of one fraction, in the frame that the collimator has when the beam comes on."""
    collimator_deg = path_deg(beam)[:, 1]
    if np.ptp(collimator_deg) < 0.1:
        return whole_map(beam_fluence(beam, machine, model, algorithm, beam.mu))
    half_cm = 1.5 * _HALF_WIDTH_CM
    plane = Plane.covering(-half_cm, half_cm, -half_cm, half_cm, PIXEL_CM)
    total = np.zeros(plane.shape, np.float32)
    for direction in beam_directions(beam, machine, model, Settings(algorithm), mu=beam.mu):
        turn_deg = direction.geometry.collimator_deg - collimator_deg[0]
        total += Pixels.of(whole_map(direction.fluence())).moved(turn_deg).upright().on(plane).values
    return FluenceMap(plane, np.maximum(total, 0))
