"""From the convolved energy to Gy: contamination, inverse square, off-axis softening and calibration."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import float32

from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.engines.convolution.build_up import ShallowDose, split_build_up
from tps_cli.engines.convolution.formulas import HALF, ONE, ROWS_PER_CM, TINY, ZERO, formula, locate, mix
from tps_cli.engines.convolution.matrix import FanGrid
from tps_cli.engines.convolution.skin import (
    CURVE,
    KNOTS,
    OFFSET,
    OWN,
    SLOPE,
    WEIGHT,
    knot_at,
    own_share,
    smooth_surface,
)
from tps_cli.fluence.maps import Fluence, blur, tangents
from tps_cli.fluence.widths import summed
from tps_cli.physics.attenuation import TABLE_DEPTHS_CM
from tps_cli.physics.head import TANGENT_STEP
from tps_cli.physics.model import (
    CONTAMINATION_SIGMAS_CM,
    OFF_AXIS_DEPTH_STEP_CM,
    OFF_AXIS_DEPTHS_CM,
    BeamModel,
    Corrections,
)

OFF_AXIS_ROWS_PER_CM = float32(1 / OFF_AXIS_DEPTH_STEP_CM)
_UNFILTERED = np.zeros((0, 0)), np.zeros((2, 2))
_SOURCE_PIXEL_CM = 1.0  # enough for the contamination's wide Gaussians
_FIRST_CM, _STEP_CM, _PITCH_PER_CM, _THICKNESS_CM, _FAINT = range(5)
_split_build_up = lru_cache(maxsize=16)(split_build_up)


class Finishing(NamedTuple):
    """What a backend's `finish` gives every dose on one fan grid, a broad beam's or a beamlet's."""

    sizes: np.ndarray  # indexed by the names above
    scale: np.ndarray  # [plane]
    off_axis_rows: np.ndarray  # [y, x]: each ray's fractional row of the next
    off_axis: np.ndarray  # [tangent, depth]
    hardening: np.ndarray  # [y, x], or empty where nothing filters the beam
    gains: np.ndarray  # [a or b, depth as in `off_axis`]: of `HardeningResponse`
    added_gy: np.ndarray  # as in `BuildUp`, like the next
    layer_gy: np.ndarray

    @classmethod
    def of(
        cls, fan: FanGrid, corrections: Corrections, shallow: ShallowDose, faint: float = 0
    ) -> "Finishing":
        """A ray gets no build-up layer if that would be less than the layer of a fluence of `faint`."""
        thickness_cm, added_gy, layer_gy = _split_build_up(shallow, fan.step_cm)
        pitch_per_cm, faint_gy = fan.rays.pixel_cm[0] / fan.sad_cm, faint * abs(layer_gy[0, 0, 0])
        tables = (
            [fan.first_cm, fan.step_cm, pitch_per_cm, thickness_cm, faint_gy],
            corrections.calibration_constant * (fan.sad_cm / fan.distances_cm) ** 2,
            tangents(fan.rays, fan.sad_cm) / TANGENT_STEP,
            corrections.off_axis,
            *_UNFILTERED,
        )
        return cls(*(np.ascontiguousarray(table, float32) for table in tables), added_gy, layer_gy)  # type: ignore[call-arg]

    def hardened(self, hardening: np.ndarray, model: BeamModel) -> "Finishing":
        return self._replace(hardening=np.ascontiguousarray(hardening, float32), gains=_gains(model))


def _gains(model: BeamModel) -> np.ndarray:
    gains = model.hardening_response.relative_terms(OFF_AXIS_DEPTHS_CM)
    gains[:, 0] = 2 * gains[:, 1] - gains[:, 2]  # the build-up bends too sharply for these depths
    return gains.astype(float32)


@lru_cache(maxsize=8)
def with_hardened_build_up(shallow: ShallowDose, model: BeamModel) -> ShallowDose:
    """Harder photons build up more slowly. A new second term, for fluence times hardening, says so."""
    depth_cm = TABLE_DEPTHS_CM[: shallow.added_gy.shape[1]]
    rest = model.hardening_response.relative_terms(depth_cm)[0]
    rest -= np.interp(depth_cm, OFF_AXIS_DEPTHS_CM, _gains(model)[0])
    term_gy = rest * (shallow.convolved(depth_cm)[0] + shallow.added_gy[0])
    return replace(shallow, added_gy=np.insert(shallow.added_gy, 1, term_gy, axis=0))


def contamination_source(fluences: Sequence[Fluence]) -> FluenceMap:
    """The sum of the fluences round their apertures, coarsely."""
    coarse = [one.on(Plane.covering(*one.sharp.plane.bounds_cm, _SOURCE_PIXEL_CM)) for one in fluences]
    return summed(coarse, _SOURCE_PIXEL_CM) if len(coarse) > 1 else coarse[0]


def contamination_maps(
    on_rays: FluenceMap, source: FluenceMap, sigmas_cm: np.ndarray = CONTAMINATION_SIGMAS_CM
) -> np.ndarray:
    """[term, y, x]: the fluence convolved with the contamination's Gaussians, the first of no width."""
    if sigmas_cm.size == 1:
        return on_rays.values[None]
    return np.concatenate([on_rays.values[None], blur(source, sigmas_cm[1:], on_rays.plane)])


@formula
def _on_ray(maps: np.ndarray, tables: np.ndarray, j: int, i: int, row: int, share: float32) -> float32:
    total = ZERO
    for term in range(maps.shape[0]):
        total += maps[term, j, i] * mix(tables[term, row], tables[term, row + 1], share)
    return total


@formula
def hardening_gain(hardening: float32, a: float32, b: float32) -> float32:
    """exp(a h + b h²) by its series, within 0.1% for the exponents of up to 0.4 that wedges give."""
    x = hardening * (a + b * hardening)
    return ONE + x * (ONE + x * (HALF + x * float32(1 / 6)))


@formula
def finished(
    dose: float32,
    depth_cm: float32,
    j: int,
    i: int,
    maps: np.ndarray,
    off_axis_rows: np.ndarray,
    off_axis: np.ndarray,
    hardening: np.ndarray,
    gains: np.ndarray,
    added_gy: np.ndarray,
) -> float32:
    """A node's dose with the contamination, hardening and off-axis factor, but not its plane's scale."""
    if depth_cm * ROWS_PER_CM < float32(added_gy.shape[1] - 1):
        row, share = locate(depth_cm * ROWS_PER_CM, added_gy.shape[1])
        dose += _on_ray(maps, added_gy, j, i, row, share)
    row, aside = locate(off_axis_rows[j, i], off_axis.shape[0])
    column, down = locate(depth_cm * OFF_AXIS_ROWS_PER_CM, off_axis.shape[1])
    if hardening.size:
        a, b = (
            mix(gains[0, column], gains[0, column + 1], down),
            mix(gains[1, column], gains[1, column + 1], down),
        )
        dose *= hardening_gain(hardening[j, i], a, b)
    inner = mix(off_axis[row, column], off_axis[row, column + 1], down)
    return dose * mix(inner, mix(off_axis[row + 1, column], off_axis[row + 1, column + 1], down), aside)


@formula
def lift_layer(
    nodes: np.ndarray,
    skin: np.ndarray,
    j: int,
    i: int,
    maps: np.ndarray,
    sizes: np.ndarray,
    scale: np.ndarray,
    layer_gy: np.ndarray,
    layer: np.ndarray,
) -> None:
    """Move the build-up out of a ray's finished nodes and into its `layer`, and mark those nodes."""
    slope = skin[1, j, i] * sizes[_STEP_CM] / sizes[_THICKNESS_CM]
    counts = slope > ZERO and abs(_on_ray(maps, layer_gy[0], j, i, 0, ZERO)) > sizes[_FAINT]
    surface_cm, weight = smooth_surface(skin, j, i, sizes[_PITCH_PER_CM]) if slope > ZERO else (ZERO, ZERO)
    surface = (surface_cm - sizes[_FIRST_CM]) / sizes[_STEP_CM]
    layer[j, i, OFFSET], layer[j, i, SLOPE], layer[j, i, WEIGHT] = -slope * surface, slope, weight
    layer[j, i, OWN] = own_share(sizes[_PITCH_PER_CM] * surface_cm) if weight > ZERO else ZERO
    amount = weight * scale[locate(surface, scale.size)[0]]
    for knot in range(KNOTS - 1):
        layer[j, i, CURVE + knot] = amount * _on_ray(maps, layer_gy[0], j, i, knot, ZERO) if counts else ZERO
    layer[j, i, CURVE + KNOTS - 1] = ZERO
    in_air = amount * _on_ray(maps, layer_gy[1], j, i, 0, ZERO)
    for k in range(nodes.shape[0] if counts else 0):
        depth = slope * (float32(k) - surface)
        if depth >= ONE:
            break
        lifted, middle = in_air, max(depth, HALF * (depth + HALF * slope))  # of the cell's filled part
        if middle > ZERO:
            knot, share = knot_at(middle)
            lifted = amount * _on_ray(maps, layer_gy[1], j, i, knot, share)
        nodes[k, j, i] = -max(abs(nodes[k, j, i]) - lifted, TINY)
