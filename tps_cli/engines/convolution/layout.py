"""Where the two matrices go: a fine window round the aperture, and a coarse one over the patient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.core.settings import Settings
from tps_cli.engines.convolution.cpu.tracing import trace
from tps_cli.engines.convolution.matrix import MIN_SOURCE_DISTANCE_CM, FanGrid, seen_from_source
from tps_cli.fluence.widths import summed

COARSE_CM = 1.0  # scattered photons travel several centimetres, so their dose is smooth over this
_MARGIN_CM = 1.25  # the least that the window reaches beyond the fluence's edges
_REACH_CM = 45.0  # beyond them, the dose is taken as 0
_PROBE_STEP_CM = 0.01
_OPEN_SHARE, _EDGE_SHARE = 0.06, 0.008  # of the highest fluence: a level, and a step within 0.5 cm
_STEEP_SHARE = 0.01  # of the highest dose: a step between coarse nodes that calls for fine ones


@dataclass(frozen=True, eq=False)
class Layout:
    outer: FanGrid
    fine: FanGrid  # the window's planes, and its rays round the aperture; `outer` if there is no window
    patient_cm: np.ndarray  # [x or y, low or high] at the isocentre plane

    def window(self, dose: np.ndarray, inside: np.ndarray) -> FanGrid:
        """Widened to wherever the outer matrix's dose is steep in the body, as in lung and at high energy."""
        tissue, rise = dose * inside, np.zeros(dose.shape[1:], np.float32)
        along, across = (
            np.maximum(tissue[:, 2:], tissue[:, :-2]),
            np.maximum(tissue[..., 2:], tissue[..., :-2]),
        )
        rise[1:-1, 1:-1] = (np.maximum(along[..., 1:-1], across[:, 1:-1]) - dose[:, 1:-1, 1:-1]).max(axis=0)
        if not (steep := rise > _STEEP_SHARE * dose.max()).any():
            return self.fine
        rays = self.fine.rays
        boxes_cm = self.outer.rays.box_cm(steep), np.array([rays.x_cm[[0, -1]], rays.y_cm[[0, -1]]])
        return replace(self.fine, rays=_rays(_round(boxes_cm), self.patient_cm, rays.pixel_cm[0]))


def has_window(settings: Settings) -> bool:
    finer = min(settings.spacing_across_cm, settings.spacing_along_cm) < COARSE_CM
    return (finer or settings.refine_small_fields) and not settings.converged


def lay_out(
    patient: Patient,
    geometries: Sequence[BeamGeometry],
    fluence: FluenceMap,
    settings: Settings,
    outer_cm: float = COARSE_CM,
) -> Layout:
    """For the summed fluence of neighbouring directions, the first of which places the planes."""
    extent = _round([seen_from_source(patient.matter_bounds_cm, geometry) for geometry in geometries])
    aperture_cm, sad_cm = _structure_cm(fluence), geometries[0].sad_cm
    entry_cm, exit_cm = _crossing_cm(patient, geometries[0], aperture_cm.mean(axis=1), extent[2])

    def fan_grid(across_cm: float, along_cm: float, margin_cm: float) -> FanGrid:
        """The spacing across holds half way through the patient, and the skin falls between two cells."""
        before, after = (
            math.ceil(cm / along_cm + 0.5) for cm in (entry_cm - extent[2, 0], extent[2, 1] - entry_cm)
        )
        pitch_cm = across_cm * sad_cm / ((entry_cm + exit_cm) / 2)
        rays = _rays(aperture_cm + [-margin_cm, margin_cm], extent[:2], pitch_cm)
        return FanGrid(rays, sad_cm, entry_cm - (before - 0.5) * along_cm, along_cm, before + after, entry_cm)

    across_cm, along_cm = settings.spacing_across_cm, settings.spacing_along_cm
    if not has_window(settings):
        whole = fan_grid(across_cm, along_cm, _REACH_CM)
        return Layout(whole, whole, extent[:2])
    outer = fan_grid(max(across_cm, outer_cm), max(along_cm, outer_cm), _REACH_CM)
    return Layout(outer, fan_grid(across_cm, along_cm, _MARGIN_CM), extent[:2])


def _round(boxes: Sequence[np.ndarray]) -> np.ndarray:
    """The box [axis, low or high] round others."""
    return np.column_stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]])


def _rays(box_cm: np.ndarray, patient_cm: np.ndarray, pitch_cm: float) -> Plane:
    """Over the part of a box that is within one ray of the patient."""
    limits_cm = patient_cm + [-pitch_cm, pitch_cm]
    x1, x2, y1, y2 = np.clip(box_cm, limits_cm[:, :1], limits_cm[:, 1:]).ravel()
    return Plane.covering(x1, max(x2, x1 + 2 * pitch_cm), y1, max(y2, y1 + 2 * pitch_cm), pitch_cm)


def _structure_cm(fluence: FluenceMap) -> np.ndarray:
    """[x or y, low or high]: the box round what is open or steep."""
    total = summed([fluence], 0.5)
    values = total.values
    structured = values >= _OPEN_SHARE * values.max()
    inner = values[1:-1, 1:-1]
    for neighbour in (values[2:, 1:-1], values[:-2, 1:-1], values[1:-1, 2:], values[1:-1, :-2]):
        structured[1:-1, 1:-1] |= inner - neighbour > _EDGE_SHARE * values.max()
    return total.plane.box_cm(structured) + [-0.25, 0.25]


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
