"""A beam whose fluence came from images, ready for the engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.plane import FluenceMap
from tps_cli.engines.beam_dose import Exposure
from tps_cli.fluence.maps import Fluence
from tps_cli.reports.epid_text import ImagedBeam
from tps_cli.workflows.plans.deliveries import Irradiation
from tps_cli.workflows.plans.units import Unit

Shot = tuple[BeamGeometry, FluenceMap]


@dataclass(frozen=True, eq=False)
class ImageIrradiation(Irradiation):
    files: tuple[Path, ...] = ()  # the inputs that no output may replace
    imaged: ImagedBeam | None = None


def image_irradiation(
    unit: Unit,
    shots: Sequence[Shot],
    factor: float,
    mu: float,
    files: tuple[Path, ...],
    imaged: ImagedBeam | None = None,
) -> Irradiation:
    """Each fluence times `factor` goes to the engine as it is: it has been through the head already."""

    def expose(geometry: BeamGeometry, fluence: FluenceMap) -> Exposure:
        return Exposure(geometry, Fluence(FluenceMap(fluence.plane, fluence.values * np.float32(factor))))

    exposures: list[Callable[[], Exposure]] = [partial(expose, *shot) for shot in shots]
    beam = imaged.beam if imaged else None
    return ImageIrradiation(unit, exposures, mu, shots[0][0], (shots, factor), beam, files, imaged)


def image_files(parts: Sequence[Irradiation]) -> list[Path]:
    return [path for part in parts if isinstance(part, ImageIrradiation) for path in part.files]


def imaged_beams(parts: Sequence[Irradiation]) -> tuple[ImagedBeam, ...]:
    return tuple(part.imaged for part in parts if isinstance(part, ImageIrradiation) and part.imaged)
