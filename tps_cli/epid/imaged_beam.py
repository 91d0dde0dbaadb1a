"""A beam whose fluence came from images, ready for the engine."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.plane import FluenceMap
from tps_cli.dose.deliveries import DeliveredBeam
from tps_cli.dose.units import Unit
from tps_cli.epid.text import ImagedBeam
from tps_cli.fluence.direction import GivenDirection
from tps_cli.fluence.maps import Fluence

Shot = tuple[BeamGeometry, FluenceMap]


def beam_from_images(
    unit: Unit,
    shots: Sequence[Shot],
    factor: float,
    mu: float,
    files: tuple[Path, ...],
    imaged: ImagedBeam | None = None,
) -> DeliveredBeam:
    """Each fluence times `factor` goes to the engine as it is: it has been through the head already."""

    @cache  # an arc's directions share one map
    def scaled(fluence: FluenceMap) -> Fluence:
        return Fluence(FluenceMap(fluence.plane, fluence.values * np.float32(factor)))

    directions = [GivenDirection(geometry, scaled(fluence)) for geometry, fluence in shots]
    beam = imaged.beam if imaged else None
    return DeliveredBeam(unit, directions, mu, shots[0][0], beam, files, imaged)
