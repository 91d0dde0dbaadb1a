"""Where a beam's two matrices go: a fine window round the aperture, and a coarse one over the patient."""

import math
from dataclasses import replace

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.core.settings import Settings
from tps_cli.engines.cpu.tracing import trace
from tps_cli.engines.matrix import MIN_SOURCE_DISTANCE_CM, Lattice, seen_from_source

COARSE_CM = 1.0
_MARGIN_CM = 1.75  # of the window round the fluence's edges
_REACH_CM = 45.0  # beyond the window, the dose is taken as 0
_PROBE_STEP_CM = 0.01
_OPEN_SHARE, _EDGE_SHARE = 0.06, 0.008  # of the highest fluence: a level, and a step within 0.5 cm


def lay_out(
    patient: Patient, geometry: BeamGeometry, fluence: FluenceMap, settings: Settings
) -> tuple[Lattice | None, Lattice]:
    """The window and the outer lattice, on the same planes. An outer one that is fine needs no window."""
    extent = seen_from_source(patient.matter_bounds_cm, geometry)
    structure = _structure_cm(fluence)
    entry_cm, exit_cm = _crossing_cm(patient, geometry, structure.mean(axis=1), extent[2])
    to_isocentre = geometry.sad_cm / ((entry_cm + exit_cm) / 2)
    fine_cm, step_cm = settings.spacing_across_cm, settings.spacing_along_cm
    coarse_cm = fine_cm if settings.converged else max(COARSE_CM, fine_cm)

    # The skin falls between two cells, also where collapsed cone merges planes into coarse ones.
    merged_cm = step_cm * merged_planes(step_cm)
    before, after = (
        math.ceil(span / merged_cm + 0.5) for span in (entry_cm - extent[2, 0], extent[2, 1] - entry_cm)
    )
    first_cm, planes = entry_cm - before * merged_cm + step_cm / 2, (before + after) * merged_planes(step_cm)

    def rays(reach_cm: float, spacing_cm: float) -> Plane:
        pitch_cm = spacing_cm * to_isocentre
        limits = extent[:2] + [-pitch_cm, pitch_cm]
        x1, x2, y1, y2 = np.clip(structure + [-reach_cm, reach_cm], limits[:, :1], limits[:, 1:]).ravel()
        return Plane.covering(x1, max(x2, x1 + 2 * pitch_cm), y1, max(y2, y1 + 2 * pitch_cm), pitch_cm)

    outer = Lattice(rays(_REACH_CM, coarse_cm), geometry.sad_cm, first_cm, step_cm, planes)
    return None if coarse_cm == fine_cm else replace(outer, rays=rays(_MARGIN_CM, fine_cm)), outer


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
    x_cm, y_cm = plane.x_cm[structured.any(axis=0)], plane.y_cm[structured.any(axis=1)]
    return np.array([x_cm[[0, -1]], y_cm[[0, -1]]]) + [-0.25, 0.25]


def _crossing_cm(
    patient: Patient, geometry: BeamGeometry, through_cm: np.ndarray, span_cm: np.ndarray
) -> tuple[float, float]:
    """Where one ray enters and leaves the body. If it misses, the ends of `span_cm`."""
    count = int((span_cm[1] - span_cm[0]) / _PROBE_STEP_CM) + 2
    ray = Plane((through_cm[0], through_cm[1]), (1.0, 1.0), (1, 1))
    probe = Lattice(ray, geometry.sad_cm, span_cm[0] - _PROBE_STEP_CM / 2, _PROBE_STEP_CM, count)
    inside_cm = probe.distances_cm[trace(patient, geometry, probe).inside.ravel()]
    if not inside_cm.size:
        return span_cm[0], span_cm[1]
    if inside_cm[0] < MIN_SOURCE_DISTANCE_CM:
        raise InputError(
            f"the body lies within {MIN_SOURCE_DISTANCE_CM:g} cm of the source",
            "Check the isocentre or the SSD.",
        )
    return inside_cm[0] - _PROBE_STEP_CM / 2, inside_cm[-1] + _PROBE_STEP_CM / 2
