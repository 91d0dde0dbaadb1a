"""The build-up layer along each ray, for the CPU and the GPU alike.

The dose bends too sharply below the skin for straight lines between nodes. That part of it is taken out of
the nodes and kept as a curve over depth for each ray, which interpolation reads at a point's own depth.
"""

import math

import numpy as np
from numpy import float32

from tps_cli.engines.convolution.formulas import HALF, ONE, ZERO, formula, locate, mix

KNOTS = 12  # even in the square root of the depth, in which the build-up is nearly straight
# A ray's entries: its depth in thicknesses of the layer is OFFSET + SLOPE x plane, and its curve follows.
# It is read at the depth between the rays, and by the share OWN at the ray's own.
OFFSET, SLOPE, WEIGHT, OWN, CURVE = range(5)
# Between these pitches OWN falls from 1 to 0. Closer rays follow the steps of a skin of voxels one by one.
_CLOSE_CM, _APART_CM = float32(0.1), float32(0.2)
_LEAST_DENSITY = float32(0.05)  # keeps the layer finite where the body starts with air
# On a slanting skin electrons also come from the side, and the build-up along the ray is less deep. This
# squared tangent leaves 86% of it at an incidence of 45 degrees, 65% at 60 and 8% at 80.
_SLANT_SQUARED = float32(12.5)
_EVENING = float32(1 / 5)  # the mean of a ray and its four neighbours


@formula
def find_skin(
    density: np.ndarray,
    depth_cm: np.ndarray,
    inside: np.ndarray,
    j: int,
    i: int,
    top_cm: float32,
    step_cm: float32,
) -> tuple[float32, float32]:
    """Below its entry into the body, a ray's depth is `density x (distance from the source - surface)`.

    Gives the surface and the density, or zeros if the ray misses. Behind a couch the surface lies in the air.
    """
    planes = inside.shape[0]
    for k in range(planes):
        if inside[k, j, i]:
            # The skin may fill only a part of its cell. The next then tells its density, unless it is bone.
            own, deeper = density[k, j, i], density[min(k + 1, planes - 1), j, i]
            tissue = max(max(own, min(deeper, ONE)), _LEAST_DENSITY)
            return top_cm + float32(k + 1) * step_cm - (
                depth_cm[k, j, i] + HALF * own * step_cm
            ) / tissue, tissue
    return ZERO, ZERO


@formula
def _rises(skin: np.ndarray, j: int, i: int, dj: int, di: int) -> tuple[float32, float32]:
    """The surface's rise from the ray before, and to the next. If one misses, the other stands for both."""
    before = j >= dj and i >= di and skin[1, j - dj, i - di] > ZERO
    after = j + dj < skin.shape[1] and i + di < skin.shape[2] and skin[1, j + dj, i + di] > ZERO
    first = skin[0, j, i] - skin[0, j - dj, i - di] if before else ZERO
    second = skin[0, j + dj, i + di] - skin[0, j, i] if after else first
    return first if before else second, second


@formula
def smooth_surface(skin: np.ndarray, j: int, i: int, pitch_per_cm: float32) -> tuple[float32, float32]:
    """A ray's surface with the voxels' steps evened out, and the share of the build-up that follows the ray.

    That is 1 where the ray meets the skin squarely, and 0 where it grazes.
    """
    (a, b), (c, d) = _rises(skin, j, i, 1, 0), _rises(skin, j, i, 0, 1)
    pitch_cm = pitch_per_cm * skin[0, j, i]
    share = ONE / (ONE + HALF * (a * a + b * b + c * c + d * d) / (_SLANT_SQUARED * pitch_cm * pitch_cm))
    return skin[0, j, i] + _EVENING * share * (b - a + d - c), share * share


@formula
def own_share(pitch_cm: float32) -> float32:
    return min(max((_APART_CM - pitch_cm) / (_APART_CM - _CLOSE_CM), ZERO), ONE)


@formula
def knot_at(depth: float32) -> tuple[int, float32]:
    """`formulas.locate` for a depth in thicknesses of the layer."""
    return locate(float32(math.sqrt(max(depth, ZERO))) * float32(KNOTS - 1), KNOTS)


@formula
def layer_dose(
    layer: np.ndarray, plane: float32, j: int, i: int, along: float32, across: float32
) -> tuple[float32, float32]:
    """What the layer adds between the rays [j, i] and [j + 1, i + 1], and the weight of those in the body."""
    depth = weights = met = total = ZERO
    for corner in range(4):
        y, x = j + (corner >> 1), i + (corner & 1)
        share = (along if corner >> 1 else ONE - along) * (across if corner & 1 else ONE - across)
        weight = share * layer[y, x, WEIGHT]
        depth += weight * (layer[y, x, OFFSET] + layer[y, x, SLOPE] * plane)
        weights += weight
        met += share if layer[y, x, SLOPE] > ZERO else ZERO
    if weights <= ZERO or (depth >= weights and layer[j, i, OWN] <= ZERO):
        return ZERO, ONE
    for corner in range(4):
        y, x = j + (corner >> 1), i + (corner & 1)
        share = (along if corner >> 1 else ONE - along) * (across if corner & 1 else ONE - across)
        own = layer[y, x, OFFSET] + layer[y, x, SLOPE] * plane
        knot, on = knot_at(mix(depth / weights, own, layer[y, x, OWN]))
        total += share * mix(layer[y, x, CURVE + knot], layer[y, x, CURVE + knot + 1], on)
    return total, met
