"""What the head makes of an aperture: source blur, off-centre ratio, leakage, head scatter and Sc."""

from functools import lru_cache

import numpy as np

from tps_cli.core.numerics import correlate
from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.fluence.maps import Fluence, blur, gaussian_weights, tangents
from tps_cli.physics.head import EXTRA_FOCAL_SIGMAS_CM, Head
from tps_cli.physics.measurements import FieldSize
from tps_cli.physics.model import BeamModel

PIXEL_CM = 0.1
_PENUMBRA_CM = 1.2  # room for the edge offset and the source's blur
SMOOTH_PLANE = Plane.covering(-45, 45, -45, 45, 1.0)
_PRIMARY_COLLIMATOR_TANGENTS = (0.27, 0.30)  # leakage through the jaws fades out between these


def aperture_plane(jaws: Jaws) -> Plane:
    """The plane on which `head_fluence` wants what passes these jaws."""
    x1, x2, y1, y2 = jaws.x1_cm, jaws.x2_cm, jaws.y1_cm, jaws.y2_cm
    return Plane.covering(
        x1 - _PENUMBRA_CM, x2 + _PENUMBRA_CM, y1 - _PENUMBRA_CM, y2 + _PENUMBRA_CM, PIXEL_CM
    )


def head_output(field_cm: FieldSize, model: BeamModel, algorithm: str) -> float:
    """The part of Sc that head scatter does not explain, so that an open field's centre reads MU x Sc.

    Below the smallest listed field it stays, and only the head scatter that the aperture cuts off is lost.
    """
    own = model.corrections(algorithm)
    x_cm, y_cm = np.maximum(field_cm, own.sc_sides_cm[0] if own.sc_sides_cm.size > 1 else 0).tolist()
    return float(own.collimator_scatter((x_cm, y_cm)) / model.head.in_air_output(x_cm, y_cm))


def head_fluence(opening: FluenceMap, jawless: np.ndarray, model: BeamModel) -> Fluence:
    """The fluence of an aperture. Head scatter follows its shape.

    Both inputs are MU x `head_output` x the transmission of leaves and modifiers: `opening` within opaque
    jaws, and `jawless` on `SMOOTH_PLANE` as if there were none, which is what can leak through them.
    """
    head, plane = model.head, opening.plane
    values = ((1 - head.jaw_transmission) * opening.values).astype(np.float32)

    direct = _blur_by_source(values, plane, head)
    direct *= head.ratio_at(tangents(plane, model.sad_cm))
    if not head.jaw_transmission and not head.extra_focal_weights.any():
        return Fluence(FluenceMap(plane, direct))

    coarse = FluenceMap(plane, values).on(Plane.covering(*plane.bounds_cm, 0.5))
    smooth = jawless * _leakage(head, model.sad_cm)
    for weight, sigma_cm, spreads in zip(
        head.extra_focal_weights, EXTRA_FOCAL_SIGMAS_CM, head.spreads.T, strict=True
    ):
        origin_cm, pixel_cm = (tuple(cm / spreads) for cm in (SMOOTH_PLANE.origin_cm, SMOOTH_PLANE.pixel_cm))
        smooth += weight * blur(coarse, sigma_cm, Plane(origin_cm, pixel_cm, SMOOTH_PLANE.counts))
    return Fluence(FluenceMap(plane, direct), FluenceMap(SMOOTH_PLANE, smooth.astype(np.float32)))


def _blur_by_source(values: np.ndarray, plane: Plane, head: Head) -> np.ndarray:
    for axis, sigma_cm, pixel_cm in zip((1, 0), head.source_sigma_cm, plane.pixel_cm, strict=True):
        reach = int(4 * sigma_cm / pixel_cm) + 1
        taps = gaussian_weights(np.zeros(1), pixel_cm * np.arange(-reach, reach + 1), pixel_cm, sigma_cm)[0]
        values = correlate(values, taps / taps.sum(), axis)
    return values


@lru_cache(maxsize=8)
def _leakage(head: Head, sad_cm: float) -> np.ndarray:
    tangent = tangents(SMOOTH_PLANE, sad_cm)
    unshielded = np.interp(tangent, _PRIMARY_COLLIMATOR_TANGENTS, (1, 0))
    return head.jaw_transmission * unshielded * head.ratio_at(tangent)
