"""The hardening with which computed depth doses fall as measured ones do."""

from collections.abc import Iterable, Sequence

import numpy as np

from tps_cli.commissioning.curves import SmoothDepthDose
from tps_cli.physics.hardening import HARDENING_RANGE
from tps_cli.physics.model import BeamModel

HARDENING_DEPTHS_CM = np.array([2, 3, 4, 5, 7, 10, 13, 16, 20, 25, 30.0])


def fit_hardening(
    model: BeamModel, curves: Sequence[SmoothDepthDose], doses_gy: Iterable[np.ndarray], beyond_dmax_cm: float
) -> float:
    """`doses_gy` are each curve's at `HARDENING_DEPTHS_CM`. Each curve has a scale of its own."""
    products = squares = 1e-12
    for curve, dose_gy in zip(curves, doses_gy, strict=True):
        used = curve.covers(HARDENING_DEPTHS_CM) & (curve.dmax_cm + beyond_dmax_cm < HARDENING_DEPTHS_CM)
        if used.sum() > 1:
            response = model.hardening_response.relative_terms(HARDENING_DEPTHS_CM[used])[0]
            response -= response.mean()
            products += response @ np.log(curve(HARDENING_DEPTHS_CM[used]) / dose_gy[used])
            squares += response @ response
    return float(np.clip(products / (squares + 1e-9), *HARDENING_RANGE))
