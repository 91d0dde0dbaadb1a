"""Where a beam's two matrices go: a fine window round the aperture, and a coarse one over the patient."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.core.settings import Algorithm, Integrator, Settings
from tps_cli.engines.convolution.cpu.tracing import trace
from tps_cli.engines.convolution.matrix import MIN_SOURCE_DISTANCE_CM, FanGrid, seen_from_source

COARSE_CM = 1.0
_MARGIN_CM = 1.25  # the least that the window reaches beyond the fluence's edges
_REACH_CM = 45.0  # beyond them, the dose is taken as 0
_PROBE_STEP_CM = 0.01
_OPEN_SHARE, _EDGE_SHARE = 0.06, 0.008  # of the highest fluence: a level, and a step within 0.5 cm
_SMALL_CM = (2.7, 15.0)  # the longest that the sides of a small aperture are
_STEEP_SHARE = 0.01  # of the highest dose: a step between coarse nodes that calls for fine ones
_GRAZING_SHARE, _GRAZING_SLOPE = 0.2, 3.0  # of the highest fluence; cm of water passed, per cm sideways
_MOST_FINE_NODES, _MOST_STEPPED_NODES = 6_000_000, 200_000


@dataclass(frozen=True, eq=False)
class Layout:
    outer: FanGrid
    fine_pitch_cm: float  # at the isocentre plane, like the boxes, which are [x or y, low or high]
    aperture_cm: np.ndarray
    patient_cm: np.ndarray

    @property
    def has_window(self) -> bool:
        return self.fine_pitch_cm < self.outer.rays.pixel_cm[0]

    def can_all_be_fine(self, settings: Settings) -> bool:
        """Whether a fine matrix as wide as the outer one is affordable."""
        nodes = math.prod(self.outer.shape) * (self.outer.rays.pixel_cm[0] / self.fine_pitch_cm) ** 2
        stepping = settings.algorithm == Algorithm.CC and settings.integrator != Integrator.RECURSION
        return nodes <= (_MOST_STEPPED_NODES if stepping else _MOST_FINE_NODES)

    def window(self, steps: np.ndarray) -> FanGrid:
        """The fine matrix on the same planes: round the aperture, and wherever the coarse dose is steep.

        So it widens by itself in lung and at high energy. `steps` comes from `nodes.steepest_steps`.
        """
        box_cm = self.aperture_cm + [-_MARGIN_CM, _MARGIN_CM]
        if (steep := steps > _STEEP_SHARE).any():
            steep_cm = self.outer.rays.box_cm(steep)
            box_cm = np.stack(
                [np.minimum(box_cm, steep_cm)[:, 0], np.maximum(box_cm, steep_cm)[:, 1]], axis=1
            )
        return replace(self.outer, rays=_rays(box_cm, self.patient_cm, self.fine_pitch_cm))


def lay_out(patient: Patient, geometry: BeamGeometry, fluence: FluenceMap, settings: Settings) -> Layout:
    extent = seen_from_source(patient.matter_bounds_cm, geometry)
    aperture_cm = _structure_cm(fluence)
    entry_cm, exit_cm = _crossing_cm(patient, geometry, aperture_cm.mean(axis=1), extent[2])
    to_isocentre = geometry.sad_cm / ((entry_cm + exit_cm) / 2)
    fine_cm, step_cm = settings.spacing_across_cm, settings.spacing_along_cm
    if settings.refine_small_fields and _is_small(fluence):
        fine_cm /= 2
    coarse_cm = fine_cm if settings.converged else max(COARSE_CM, fine_cm)

    # The skin falls between two cells, also where collapsed cone merges planes into coarse ones.
    merged_cm = step_cm * merged_planes(step_cm)
    before, after = (
        math.ceil(span / merged_cm + 0.5) for span in (entry_cm - extent[2, 0], extent[2, 1] - entry_cm)
    )
    first_cm, planes = entry_cm - before * merged_cm + step_cm / 2, (before + after) * merged_planes(step_cm)

    rays = _rays(aperture_cm + [-_REACH_CM, _REACH_CM], extent[:2], coarse_cm * to_isocentre)
    outer = FanGrid(rays, geometry.sad_cm, first_cm, step_cm, planes, entry_cm)
    return Layout(outer, fine_cm * to_isocentre, aperture_cm, extent[:2])


def grazes(paths_cm: np.ndarray, fluence: np.ndarray, pitch_cm: float) -> bool:
    """Whether the beam runs along the skin or another wall, whose place coarse rays would miss by up to 5 mm.

    `paths_cm` is each ray's whole radiological path.
    """
    lit = fluence >= _GRAZING_SHARE * fluence.max()
    return any(
        ((np.abs(np.diff(paths, axis=0)) > _GRAZING_SLOPE * pitch_cm) & (open_[1:] | open_[:-1])).any()
        for paths, open_ in ((paths_cm, lit), (paths_cm.T, lit.T))
    )


def _rays(box_cm: np.ndarray, patient_cm: np.ndarray, pitch_cm: float) -> Plane:
    """Over the part of a box that is within one ray of the patient."""
    limits_cm = patient_cm + [-pitch_cm, pitch_cm]
    x1, x2, y1, y2 = np.clip(box_cm, limits_cm[:, :1], limits_cm[:, 1:]).ravel()
    return Plane.covering(x1, max(x2, x1 + 2 * pitch_cm), y1, max(y2, y1 + 2 * pitch_cm), pitch_cm)


def merged_planes(step_cm: float) -> int:
    """How many planes make one of about `COARSE_CM`."""
    return max(1, int(COARSE_CM / step_cm + 0.25))


def _structure_cm(fluence: FluenceMap) -> np.ndarray:
    """[x or y, low or high]: the box round what is open or steep."""
    plane = Plane.covering(*fluence.plane.bounds_cm, 0.5)
    values = fluence.on(plane).values
    structured = values >= _OPEN_SHARE * values.max()
    inner = values[1:-1, 1:-1]
    for neighbour in (values[2:, 1:-1], values[:-2, 1:-1], values[1:-1, 2:], values[1:-1, :-2]):
        structured[1:-1, 1:-1] |= inner - neighbour > _EDGE_SHARE * values.max()
    return plane.box_cm(structured) + [-0.25, 0.25]


def _is_small(fluence: FluenceMap) -> bool:
    """Whether what is open is narrow enough to need finer rays, and short enough to afford them."""
    sides_cm = np.ptp(fluence.plane.box_cm(fluence.values >= 0.4 * fluence.values.max()), axis=1)
    return bool(sides_cm.min() < _SMALL_CM[0] and sides_cm.max() < _SMALL_CM[1])


def _crossing_cm(
    patient: Patient, geometry: BeamGeometry, through_cm: np.ndarray, span_cm: np.ndarray
) -> tuple[float, float]:
    """Where one ray enters and leaves the body. If it misses, the ends of `span_cm`."""
    count = int((span_cm[1] - span_cm[0]) / _PROBE_STEP_CM) + 2
    ray = Plane((through_cm[0], through_cm[1]), (1.0, 1.0), (1, 1))
    probe = FanGrid(ray, geometry.sad_cm, span_cm[0] - _PROBE_STEP_CM / 2, _PROBE_STEP_CM, count)
    inside_cm = probe.distances_cm[trace(patient, geometry, probe).inside.ravel()]
    if not inside_cm.size:
        return span_cm[0], span_cm[1]
    if inside_cm[0] < MIN_SOURCE_DISTANCE_CM:
        raise InputError(
            f"the body lies within {MIN_SOURCE_DISTANCE_CM:g} cm of the source",
            "Check the isocentre or the SSD.",
        )
    return inside_cm[0] - _PROBE_STEP_CM / 2, inside_cm[-1] + _PROBE_STEP_CM / 2
