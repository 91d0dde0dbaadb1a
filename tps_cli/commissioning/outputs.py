"""For one algorithm: the phantom scatter Sp, the collimator scatter Sc, and the calibration constant."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from statistics import fmean

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize_scalar

from tps_cli.commissioning.closed_form import Points
from tps_cli.commissioning.monte_carlo.sampling import FITTING_NOISE_PERCENT, across_fields
from tps_cli.commissioning.tank import axis_dose_gy, fitting_settings
from tps_cli.core.accessories import Cone
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.core.threads import thread_map
from tps_cli.physics.head import Head
from tps_cli.physics.measurements import Calibration, FieldSize, OutputFactor
from tps_cli.physics.model import BeamModel, Corrections

REFERENCE_FIELD_CM = (10.0, 10.0)
CALIBRATION_NOISE_PERCENT = 0.5  # of Monte Carlo, since every dose inherits it
_MAX_ENGINE_FIELDS = 14  # per setup; an engine differs smoothly from the closed form, which gives the rest
_TABLE_SIDES_CM = np.geomspace(0.25, 60, 41)


def with_collimator_scatter(
    model: BeamModel,
    algorithm: str,
    factors: Sequence[OutputFactor],
    other_fields_cm: Sequence[FieldSize],
) -> BeamModel:
    """Sc = measured output / Sp, each at the SSD and depth where it was measured. The model's Sc must be 1.

    With no factors Sc stays 1, and Sp is listed for `other_fields_cm` at SAD and 10 cm depth.
    """
    listed = factors or [
        OutputFactor(field_cm, model.sad_cm - 10, 10.0, np.nan) for field_cm in other_fields_cm
    ]
    fields_cm, sp = np.array([factor.field_cm for factor in listed]), np.empty(len(listed))
    setups = np.array([(factor.ssd_cm, factor.depth_cm) for factor in listed])
    for setup in np.unique(setups, axis=0):
        here = (setups == setup).all(axis=1)
        sp[here] = _phantom_scatter(model, algorithm, fields_cm[here], *setup)
        if algorithm == Algorithm.MC:
            at_cm = np.vstack([REFERENCE_FIELD_CM, fields_cm[here]])
            ratios = across_fields(fields_cm[here], sp[here] / model.cc.sp[here], at_cm)
            sp[here] = model.cc.sp[here] * ratios[1:] / ratios[0]
    model = model.corrected(algorithm, output_fields_cm=fields_cm, sp=sp)
    if not factors:
        return model
    sides_cm, sc = _sc_table(fields_cm, np.array([factor.factor for factor in factors]) / sp, model.head)
    at_reference = Corrections(sc_sides_cm=sides_cm, sc=sc).collimator_scatter(REFERENCE_FIELD_CM)
    return model.corrected(algorithm, sc_sides_cm=sides_cm, sc=sc / at_reference)


def with_leaf_outputs(model: BeamModel, algorithm: str, factors: Sequence[OutputFactor]) -> BeamModel:
    """What the squares that leaves shape still need, once Sc and the leaves are known."""

    def shortfall(factor: OutputFactor) -> float:
        alike = [f for f in factors if (f.ssd_cm, f.depth_cm) == (factor.ssd_cm, factor.depth_cm)]
        reference = reference_factor(alike)
        return factor.factor / dose_gy(factor) * dose_gy(reference) / reference.factor

    @cache
    def dose_gy(factor: OutputFactor) -> float:
        settings = fitting_settings(algorithm, factor.field_cm, factor.depth_cm)
        return float(axis_dose_gy(model, settings, factor.field, factor.ssd_cm, factor.depth_cm)[0])

    squares = [(f, f.leaves) for f in factors if f.leaves and f.field_cm[0] == f.field_cm[1]]
    if not squares:
        return model
    sides_cm, outputs = [max(max(leaves.jaws_cm) for _, leaves in squares)], [1.0]
    for side_cm in sorted({factor.field_cm[0] for factor, _ in squares}, reverse=True):
        alike = [(factor, max(leaves.jaws_cm)) for factor, leaves in squares if factor.field_cm[0] == side_cm]
        outputs.insert(0, fmean(shortfall(f) * np.interp(jaws, sides_cm, outputs) for f, jaws in alike))
        sides_cm.insert(0, side_cm)
    return model.corrected(algorithm, leaf_sides_cm=np.array(sides_cm), leaf_outputs=np.array(outputs))


def reference_factor(alike: Sequence[OutputFactor]) -> OutputFactor:
    """Of one setup's factors, that of the field nearest 10x10, and of the jaws if it can be."""
    return min(
        alike, key=lambda f: (np.abs(np.subtract(f.field_cm, REFERENCE_FIELD_CM)).sum(), bool(f.leaves))
    )


def some_factors(factors: Sequence[OutputFactor], count: int) -> Iterator[OutputFactor]:
    """Up to `count` of each setup: its reference, and fields that lie far apart."""
    for setup in sorted({(factor.ssd_cm, factor.depth_cm) for factor in factors}):
        alike = [factor for factor in factors if (factor.ssd_cm, factor.depth_cm) == setup]
        alike.sort(key=reference_factor(alike).__ne__)
        yield from (alike[n] for n in spread_out(np.log([factor.field_cm for factor in alike]), count))


def accessory_factor(model: BeamModel, algorithm: str, factor: OutputFactor) -> float:
    """As users compute it: a wedge's dose over that of its open field, and a cone's over that of 10x10."""
    settings = Settings(algorithm, refine_small_fields=True)
    behind_gy, open_gy = (
        axis_dose_gy(model, settings, field, factor.ssd_cm, factor.depth_cm)[0]
        for field in (
            factor.field,
            REFERENCE_FIELD_CM if isinstance(factor.accessory, Cone) else factor.field_cm,
        )
    )
    return float(behind_gy / open_gy)


def calibrated(model: BeamModel, algorithm: str, calibration: Calibration) -> BeamModel:
    field_cm = (calibration.field_side_cm,) * 2
    settings = fitting_settings(algorithm, field_cm, calibration.depth_cm)
    settings = replace(settings, uncertainty_percent=CALIBRATION_NOISE_PERCENT)
    computed_gy = axis_dose_gy(model, settings, field_cm, calibration.ssd_cm, calibration.depth_cm)[0]
    constant = model.corrections(algorithm).calibration_constant * calibration.cgy_per_mu / 100 / computed_gy
    return model.corrected(algorithm, calibration_constant=float(constant))


def _phantom_scatter(
    model: BeamModel, algorithm: str, fields_cm: np.ndarray, ssd_cm: float, depth_cm: float
) -> np.ndarray:
    def dose_gy(field_cm: FieldSize) -> float:
        settings = replace(
            fitting_settings(algorithm, field_cm, depth_cm), uncertainty_percent=FITTING_NOISE_PERCENT
        )
        return axis_dose_gy(model, settings, field_cm, ssd_cm, depth_cm)[0]

    wanted = np.vstack([REFERENCE_FIELD_CM, fields_cm])  # 18 azimuths treat X and Y a little differently
    distinct = np.unique(wanted, axis=0)
    computed = distinct[spread_out(np.log(distinct), _MAX_ENGINE_FIELDS)]
    doses_gy = dict(zip(map(tuple, computed), thread_map(dose_gy, map(tuple, computed)), strict=True))
    if len(computed) < len(distinct):
        closed = {tuple(field_cm): _closed_form(model, field_cm, ssd_cm, depth_cm) for field_cm in distinct}
        ratios = [dose / closed[field_cm] for field_cm, dose in doses_gy.items()]
        surface = RBFInterpolator(np.log(list(doses_gy)), ratios, kernel="linear")(np.log(distinct))
        doses_gy = dict(zip(closed, surface * list(closed.values()), strict=True))
    return np.array([doses_gy[tuple(field_cm)] for field_cm in wanted[1:]]) / doses_gy[REFERENCE_FIELD_CM]


def _closed_form(model: BeamModel, field_cm: np.ndarray, ssd_cm: float, depth_cm: float) -> float:
    """In proportion to the dose on the axis where Sc is 1."""
    field = x_cm, y_cm = tuple(field_cm.tolist())
    points = Points.along(model, OutputFactor(field, ssd_cm, depth_cm, 1.0), np.zeros(1))
    dose = points.dose(model.head, np.array(model.head.edge_offset_cm(field)))
    return float(dose[0] / model.head.in_air_output(x_cm, y_cm))


def spread_out(points: np.ndarray, count: int) -> list[int]:
    """Up to `count` of the points, each as far as can be from those before it."""
    chosen, distance = [], np.full(len(points), np.inf)
    for _ in range(min(count, len(points))):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen


def _sc_table(fields_cm: np.ndarray, measured: np.ndarray, head: Head) -> tuple[np.ndarray, np.ndarray]:
    """Sc [X side, Y side]: the squares' curve at an equivalent side, made exact at each measured field."""
    fields_cm, which = np.unique(fields_cm, axis=0, return_inverse=True)
    measured = np.bincount(which.ravel(), measured) / np.bincount(which.ravel())
    is_square = fields_cm[:, 0] == fields_cm[:, 1]
    anchors = is_square if is_square.sum() >= 3 else np.ones_like(is_square)

    def predict(x_cm: np.ndarray, y_cm: np.ndarray, exchange: float) -> np.ndarray:
        """The upper jaws hide more of the head, so one side weighs `exchange` times the other."""

        def side_cm(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return (1 + exchange) * x * y / (exchange * x + y)

        known, wanted = np.sort(side_cm(*fields_cm[anchors].T)), side_cm(x_cm, y_cm)
        values = measured[anchors][np.argsort(side_cm(*fields_cm[anchors].T))]
        # Between and beyond the measured sides it follows the extra-focal source.
        rest = np.interp(np.log(wanted), np.log(known), values / head.in_air_output(known, known))
        return rest * head.in_air_output(wanted, wanted)

    def misfit(log_exchange: float) -> float:
        errors = predict(fields_cm[:, 0], fields_cm[:, 1], np.exp(log_exchange)) - measured
        return float(np.sum(errors**2) + (1e-3 * log_exchange) ** 2)

    exchange = np.exp(minimize_scalar(misfit, bounds=(-1.5, 1.5), method="bounded").x)
    sides_cm = np.unique(np.concatenate([_TABLE_SIDES_CM, fields_cm.ravel(), REFERENCE_FIELD_CM]))
    x_cm, y_cm = np.meshgrid(sides_cm, sides_cm, indexing="ij")

    def nearness(points_cm: np.ndarray) -> np.ndarray:
        return np.exp(-np.linalg.norm(np.log(points_cm[..., None, :] / fields_cm), axis=-1))

    left_over = np.linalg.solve(
        nearness(fields_cm), measured - predict(fields_cm[:, 0], fields_cm[:, 1], exchange)
    )
    return sides_cm, predict(x_cm, y_cm, exchange) + nearness(np.stack([x_cm, y_cm], axis=-1)) @ left_over
