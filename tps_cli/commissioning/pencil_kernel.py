"""The pencil-beam kernel, from the measured depth doses.

Each field is replaced by the circle that gives the same dose. At every depth the Monte Carlo kernel is then
changed as little as needed to give the measured dose of those circles, so it is what carries the kernel on
to radius 0, to radius 60 cm and below the deepest measurement.
"""

from collections.abc import Sequence

import numpy as np

from tps_cli.commissioning.curves import SmoothDepthDose
from tps_cli.commissioning.tank import pencil_responses
from tps_cli.physics.attenuation import DEPTH_STEP_CM, TABLE_DEPTHS_CM
from tps_cli.physics.model import BeamModel
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM, within_radius

_EDGES_CM = np.append(0, np.geomspace(0.05, 60, 200))
_STIFFNESS = 0.035  # the error of a field's dose that is worth changing a wide term by as much
_NARROW = PENCIL_SIGMAS_CM < 0.6  # every field holds these whole, so the scans can only scale them together


def derive_pencil_kernel(curves: Sequence[SmoothDepthDose], model: BeamModel) -> np.ndarray:
    """[term, TABLE_DEPTHS_CM], given a model that still holds the Monte Carlo kernel."""
    monte_carlo = model.pencil_gy
    depth_cm = TABLE_DEPTHS_CM[max(curve.span_cm[1] for curve in curves) + 1e-9 >= TABLE_DEPTHS_CM]
    shallow = monte_carlo[:, : depth_cm.size]
    circles, ratios = [], []
    for curve in curves:
        scan, reference = curve.scan, round(curve.reference_cm / DEPTH_STEP_CM - 0.49)
        computed_gy = (pencil_responses(model, scan.field, scan.ssd_cm, depth_cm) * shallow).sum(axis=0)
        shares = _equivalent_circles(model, scan.ssd_cm, depth_cm, reference, computed_gy[reference])
        circles.append(shares / (shares * shallow).sum(axis=0))
        ratio = curve(depth_cm) / computed_gy
        # Where a scan has ended, it keeps its ratio to Monte Carlo: the others do not jump there.
        ratios.append(
            np.interp(depth_cm, depth_cm[curve.covers(depth_cm)], ratio[curve.covers(depth_cm)])
            / ratio[reference]
        )

    kernel, design, excess = monte_carlo.copy(), np.array(circles), np.array(ratios) - 1
    for row in range(depth_cm.size):
        changes = _ways_to_change(shallow[:, row])
        penalty = _STIFFNESS * np.diag([0.02, *np.ones(changes.shape[1] - 1)])
        target = np.append(excess[:, row], np.zeros(len(penalty)))
        kernel[:, row] += (
            changes @ np.linalg.lstsq(np.vstack([design[..., row] @ changes, penalty]), target)[0]
        )
    last = depth_cm.size - 1
    relative = (kernel[:, last] - monte_carlo[:, last]) / monte_carlo[:, last].sum()
    kernel[:, last:] = monte_carlo[:, last:] + np.outer(relative, monte_carlo[:, last:].sum(axis=0))
    return kernel


def _ways_to_change(weights: np.ndarray) -> np.ndarray:
    """[term, way]: all narrow terms together, or one wide term, each by the whole kernel's size."""
    narrow = np.maximum(weights, 0) * _NARROW
    return weights.sum() * np.column_stack([narrow / narrow.sum(), np.eye(weights.size)[:, ~_NARROW]])


def _equivalent_circles(
    model: BeamModel, ssd_cm: float, depth_cm: np.ndarray, reference: int, dose_gy: float
) -> np.ndarray:
    """[term, depth]: each Gaussian's share in the diverging circle that gives `dose_gy` at the reference row.

    The scans hold the horns' scatter. Counting each ring max(1, OCR) times divides that out of the kernel,
    so that it is not applied again with the fluence. An unflattened beam's fall is divided out likewise.
    """
    distance_cm = ssd_cm + depth_cm
    tangents = _EDGES_CM / distance_cm[reference]
    ratio = model.head.ratio_at(tangents[1:])
    ratio = ratio if model.energy.fff else np.maximum(1, ratio)
    shares = np.cumsum(
        ratio[:, None] * np.diff(within_radius(np.outer(distance_cm, tangents)), axis=1), axis=1
    )
    by_radius_gy = (
        shares[reference] @ model.pencil_gy[:, reference] * (model.sad_cm / distance_cm[reference]) ** 2
    )
    position = np.interp(dose_gy, np.maximum.accumulate(by_radius_gy), np.arange(by_radius_gy.size))
    return (np.maximum(1 - np.abs(position - np.arange(by_radius_gy.size)), 0) @ shares).T
