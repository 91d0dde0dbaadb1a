"""The electron contamination's pencil kernel, from measured minus computed dose down to 10 cm."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import lsq_linear

from tps_cli.commissioning.curves import RELIABLE_DEPTH_CM, SmoothDepthDose
from tps_cli.commissioning.tank import tank_fluence
from tps_cli.core.plane import Plane
from tps_cli.core.settings import Algorithm
from tps_cli.engines.convolution.finishing import contamination_maps, contamination_source
from tps_cli.physics.model import CONTAMINATION_DEPTHS_CM, CONTAMINATION_SIGMAS_CM, BeamModel

_AXIS = Plane((0.0, 0.0), (0.5, 0.5), (1, 1))
_RIDGE = np.array([0.002, 0.03, 0.03, 0.03, 0.03])  # on each term's weight; a wide one must earn its place
# Of the dose at 10 cm. Only the photons' misfit is negative.
_LOWEST_SHARE = np.array([-np.inf, -0.015, -0.015, -0.015, -0.015])
# Where every scanned field holds more than this of the narrowest Gaussian, the scans cannot tell it from the
# sharp term. It then takes that term's place, which foretells measured 1x1 fields better.
_TOLD_APART_SHARE = 0.8


def fit_contamination(
    curves: Sequence[SmoothDepthDose], photons_gy: np.ndarray, model: BeamModel, algorithm: str = Algorithm.CC
) -> np.ndarray:
    """The kernel's weights [term, depth], from the photons' doses [field, CONTAMINATION_DEPTHS_CM].

    Each scan is tied to its computed curve at 10 cm. Above the shallowest reliable measurement the
    weights stay as they are there.
    """
    depth_cm, unit_gy = CONTAMINATION_DEPTHS_CM, photons_gy[:, -1].mean()
    responses, excess = [], []
    for curve, computed_gy in zip(curves, photons_gy, strict=True):
        fluence = tank_fluence(model, algorithm, curve.scan.field)
        responses.append(contamination_maps(fluence.on(_AXIS), contamination_source([fluence])).ravel())
        measured_gy = (
            curve(depth_cm) * np.interp(curve.reference_cm, depth_cm, computed_gy) / curve(curve.reference_cm)
        )
        excess.append(
            (measured_gy - computed_gy) / unit_gy * ((curve.scan.ssd_cm + depth_cm) / model.sad_cm) ** 2
        )

    covered = np.array([curve.covers(depth_cm) for curve in curves]) & (depth_cm >= RELIABLE_DEPTH_CM)
    rows = np.flatnonzero(covered.sum(axis=0) >= (len(curves) + 1) // 2)
    response, ridge, lowest = np.array(responses), _RIDGE, _LOWEST_SHARE
    if (response[:, 1] / response[:, 0]).min() > _TOLD_APART_SHARE:
        response, ridge, lowest = response[:, 1:], np.delete(ridge, 1), np.delete(lowest, 1)
    weights = np.zeros((CONTAMINATION_SIGMAS_CM.size, rows.size))
    for n, row in enumerate(rows):
        design = np.vstack([response[covered[:, row]], np.diag(ridge)])
        target = np.append(np.array(excess)[covered[:, row], row], np.zeros(ridge.size))
        weights[-ridge.size :, n] = lsq_linear(design, target, bounds=(lowest, np.inf), method="bvls").x
    if not rows.size:
        return np.zeros_like(model.contamination_gy)
    return unit_gy * np.array([np.interp(depth_cm, depth_cm[rows], term) for term in weights])
