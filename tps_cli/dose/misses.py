"""Whether a beam meets the body at all. One that misses still leaks and scatters, so its dose is not 0."""

import threading
from dataclasses import dataclass

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.engines.convolution.matrix import seen_from_source
from tps_cli.fluence.direction import Direction
from tps_cli.fluence.filtration import arriving
from tps_cli.fluence.maps import Fluence

MISSES = "misses the body, which gets only leakage and scatter from it. Check its isocentre, angles and jaws."
_OPEN_SHARE = 0.15  # of the highest fluence: above what leaks through the leaves of a modulated beam
_RAYS = 32  # along each side
_ALONG = np.array(sorted((np.arange(64) + 0.5) / 64, key=lambda share: abs(share - 0.5)))  # the middle first


def meets_body(patient: Patient, geometry: BeamGeometry, fluence: FluenceMap) -> bool:
    """Whether a ray through the open part of the fluence passes through the body."""
    plane, is_open = fluence.plane, fluence.values >= _OPEN_SHARE * fluence.values.max()
    extent = seen_from_source(patient.body_bounds_cm, geometry)
    box_cm = plane.box_cm(is_open)
    low = np.maximum(box_cm[:, 0] - np.divide(plane.pixel_cm, 2), extent[:2, 0])
    high = np.minimum(box_cm[:, 1] + np.divide(plane.pixel_cm, 2), extent[:2, 1])
    if (low >= high).any():
        return False
    dx, dy = (high - low) / _RAYS
    rays = Plane((low[0] + dx / 2, low[1] + dy / 2), (dx, dy), (_RAYS, _RAYS))
    rows, columns = np.nonzero(FluenceMap(plane, is_open).on(rays).values)
    ways = np.column_stack([rays.x_cm[columns], rays.y_cm[rows], np.full(rows.size, geometry.sad_cm)])
    distances_cm = extent[2, 0] + _ALONG * np.ptp(extent[2])
    return any(patient.holds(geometry.to_patient(ways * cm / geometry.sad_cm)).any() for cm in distances_cm)


@dataclass(eq=False)
class WatchedDirection:
    """Gives the engine a fluence as it arrives at the patient, and looks at it so that none is made twice."""

    direction: Direction
    patient: Patient
    met: threading.Event  # set by the first of a beam's directions that meets the body

    @property
    def geometry(self) -> BeamGeometry:
        return self.direction.geometry

    def fluence(self) -> Fluence:
        fluence = self.direction.fluence()
        if not self.met.is_set() and meets_body(self.patient, self.geometry, fluence.sharp):
            self.met.set()
        return arriving(fluence, self.patient, self.geometry)
