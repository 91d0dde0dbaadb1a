"""A hard wedge's thickness, hardening and scatter, fitted to all its scans and factors at once.

What the measurements leave open stays near its usual value. The steps are taken with the pencil kernel's
plain sum, which the real engines correct once the fit is near its end.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from tps_cli.commissioning.pencil_sums import PencilSum
from tps_cli.commissioning.tank import tank_fluence
from tps_cli.commissioning.wedges import slopes
from tps_cli.commissioning.wedges.readings import PIXEL_CM, Readings, engine_dose_gy, readings_of
from tps_cli.core.accessories import Wedge
from tps_cli.core.plane import Plane
from tps_cli.core.settings import Algorithm
from tps_cli.core.threads import thread_map
from tps_cli.fluence.filtration import FilteredFluence
from tps_cli.fluence.modifiers.hard_wedge import along_and_across
from tps_cli.physics.absorbers import behind
from tps_cli.physics.accessory_models import WEDGE_MATERIAL, Scatter, WedgeModel
from tps_cli.physics.measurements import AccessoryField, AccessoryMeasurements, FieldSize, Profile
from tps_cli.physics.model import BeamModel

_KNOT_CM = 1.0
_BEND_CM = 0.012  # the change of the thickness's slope, from knot to knot, that counts as an error of 1
_OUTLIER = 3.0  # errors beyond this many count less and less
_STEPS = 4
# A wedge that passes less than this stands above the jaws, as Elekta's does.
_INTERNAL_FACTOR = 0.31
_INTERNAL, _EXTERNAL = Scatter(0.08, 7.0, 1.2, 0.2, 20.0), Scatter(0.12, 9.0, 1.0, 0.2, 55.0)


class _Unknowns:
    """The wedge as a vector: the values below, and then the thickness at each knot."""

    def __init__(self, model: BeamModel, measured: AccessoryMeasurements) -> None:
        wedge, factor = measured.accessory, fmean(factor.factor for factor in measured.factors)
        assert isinstance(wedge, Wedge) and wedge.orientation_deg is not None
        usual, self.scanned_deg = _INTERNAL if factor < _INTERNAL_FACTOR else _EXTERNAL, wedge.orientation_deg
        self.usual, self.doubt, self.low, self.high = np.transpose(
            [
                (0.0 if model.energy.fff else 0.1, 0.1, -0.2, 0.5),  # softening
                (0.0, 0.1, -0.4, 0.4),  # extra hardening
                (usual.weight, 0.01, 0.0, 0.3),
                (usual.sigma_cm, 0.7, 3.0, 20.0),
                (usual.spread, 0.1, 1.0, 2.5),
                (usual.softer, 0.05, 0.0, 0.6),
                (usual.source_cm, 2.0, 12.0, 75.0),
            ]
        )
        sloping = [scan for scan in measured.profiles if slopes.toe_of(scan, model.energy, model.sad_cm)]
        others = *measured.depth_doses, *measured.profiles, *measured.factors, *measured.output_factors
        self.profiled_cm, self.reach_cm = (
            max(along_and_across(scan.field_cm, self.scanned_deg)[0] for scan in scans) / 2
            for scans in (sloping, others)
        )
        knots = math.ceil(self.reach_cm / _KNOT_CM) + 1
        self.position_cm = _KNOT_CM * np.arange(-knots, knots + 1.0)
        self.start = np.append(self.usual, self._first_thickness_cm(model, sloping, factor))

    def _first_thickness_cm(self, model: BeamModel, sloping: Sequence[Profile], factor: float) -> np.ndarray:
        """A straight wedge with the widest profile's angle."""
        widest = max(sloping, key=lambda scan: along_and_across(scan.field_cm, self.scanned_deg)[0])
        angle_deg = abs(slopes.angle_deg(widest, model.energy, model.sad_cm) or 0)
        per_cm = -math.log(behind(WEDGE_MATERIAL, np.array(2.0), model.spectrum)[0]) / 2
        rise_per_cm = 1.1 * math.tan(math.radians(angle_deg)) * slopes.fall_per_cm(model.energy)
        return np.maximum(-math.log(factor) - rise_per_cm * self.position_cm, 0.02) / per_cm

    def wedge(self, vector: np.ndarray) -> WedgeModel:
        softening, extra_hardening, *scatter = vector[: self.usual.size].tolist()
        shape = self.scanned_deg, self.position_cm, vector[self.usual.size :], self.reach_cm, self.profiled_cm
        return WedgeModel(*shape, softening, extra_hardening, Scatter(*scatter))

    def penalties(self, vector: np.ndarray) -> np.ndarray:
        values, thickness_cm = np.split(vector, [self.usual.size])
        return np.append((values - self.usual) / self.doubt, np.diff(thickness_cm, 2) / _BEND_CM)

    def step(self, vector: np.ndarray, design: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """One of Gauss and Newton, within the bounds."""
        from scipy.optimize import lsq_linear

        held = np.transpose([self.penalties(vector + unit) for unit in np.eye(vector.size)])
        matrix = np.vstack([design, held - self.penalties(vector)[:, None]])
        low, high = (
            np.append(ends, np.full(self.position_cm.size, cm))
            for ends, cm in ((self.low, -0.5), (self.high, 15))
        )
        target = -np.append(errors, self.penalties(vector))
        return vector + lsq_linear(matrix, target, (low - vector, high - vector), method="bvls").x


class _Tank:
    """The readings, with those of each field and SSD in a row."""

    def __init__(self, model: BeamModel, readings: Sequence[Readings]) -> None:
        self.model, self.setups = model, defaultdict[tuple[AccessoryField, float], list[Readings]](list)
        for each in readings:
            self.setups[each.field, each.ssd_cm].append(each)
        self.readings = [each for alike in self.setups.values() for each in alike]
        self.log_dose = np.log(np.concatenate([each.dose for each in self.readings]))
        self.error = np.concatenate([each.error for each in self.readings])
        series = list(dict.fromkeys([None, *(each.series for each in self.readings)]))
        self.series = np.concatenate([np.full(r.dose.size, series.index(r.series)) for r in self.readings])
        self._sums = [self._pencil_sum(alike) for alike in self.setups.values()]

    def _pencil_sum(self, alike: Sequence[Readings]) -> PencilSum:
        rays_cm, depth_cm = np.vstack([r.rays_cm for r in alike]), np.concatenate([r.depth_cm for r in alike])
        x_cm, y_cm = np.maximum(np.abs(rays_cm).max(axis=0), np.divide(alike[0].field.size_cm, 2)) + 3
        plane = Plane.covering(-x_cm, x_cm, -y_cm, y_cm, PIXEL_CM)
        return PencilSum(self.model, plane, rays_cm, depth_cm, alike[0].ssd_cm + depth_cm)

    def _with(self, wedge: WedgeModel) -> BeamModel:
        return replace(self.model, wedges={self.readings[0].field.accessory.name: wedge})

    def by_sums(self, wedge: WedgeModel) -> np.ndarray:
        """The logarithm of each reading's dose."""
        model, doses = self._with(wedge), []
        for (field, ssd_cm), pencil_sum in zip(self.setups, self._sums, strict=True):
            fluence = tank_fluence(model, Algorithm.PB, field)
            doses.append(
                pencil_sum(fluence.at_skin(ssd_cm) if isinstance(fluence, FilteredFluence) else fluence)
            )
        return np.log(np.maximum(np.concatenate(doses), 1e-12))

    def by_engines(self, wedge: WedgeModel) -> np.ndarray:
        model = self._with(wedge)

        def dose_gy(alike: Sequence[Readings]) -> np.ndarray:
            points_cm = np.vstack([each.points_cm(model.sad_cm) for each in alike])
            return engine_dose_gy(model, alike[0].field, alike[0].ssd_cm, points_cm)

        doses_gy = np.concatenate(list(thread_map(dose_gy, self.setups.values())))
        return np.log(np.maximum(doses_gy, 1e-12))

    def unscaled(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Values [reading, ...] less their weighted mean in each series that has an unknown scale."""
        shares = (self.series == np.arange(self.series.max() + 1)[:, None]) * weights**2
        means = shares @ values / np.maximum(shares.sum(axis=1), 1e-30).reshape(-1, *[1] * (values.ndim - 1))
        means[0] = 0
        return values - means[self.series]


def fit_wedge(model: BeamModel, measured: AccessoryMeasurements) -> WedgeModel:
    unknowns, tank = _Unknowns(model, measured), _Tank(model, readings_of(measured, model))
    vector, weights = unknowns.start, 1 / tank.error
    correction = np.log(model.corrections(Algorithm.PB).calibration_constant)
    for is_last in (False, True):
        computed = tank.by_sums(unknowns.wedge(vector))
        if is_last:
            correction = tank.by_engines(unknowns.wedge(vector)) - computed
        nudges = np.diag(np.append(0.1 * unknowns.doubt, np.full(unknowns.position_cm.size, 0.02)))
        if not is_last:
            nudged = thread_map(lambda nudge: tank.by_sums(unknowns.wedge(unknowns.start + nudge)), nudges)
            slopes_by_unknown = (np.transpose(list(nudged)) - computed[:, None]) / nudges.diagonal()
        for _ in range(_STEPS):
            errors = tank.unscaled(computed + correction - tank.log_dose, weights)
            if is_last:
                weights = np.hypot(1, errors / tank.error / _OUTLIER) ** -0.5 / tank.error
            design = weights[:, None] * tank.unscaled(slopes_by_unknown, weights)
            vector = unknowns.step(vector, design, weights * errors)
            computed = tank.by_sums(unknowns.wedge(vector))
    return _with_outputs(unknowns.wedge(vector), tank, tank.log_dose - computed - correction)


def _with_outputs(wedge: WedgeModel, tank: _Tank, shortfalls: np.ndarray) -> WedgeModel:
    """What each measured field still lacks. Wedge factors say so, and output factors pass it on."""
    by_series = defaultdict[object, dict[FieldSize, list[float]]](lambda: defaultdict(list))
    firsts = np.cumsum([0] + [each.dose.size for each in tank.readings])
    for each, first in zip(tank.readings, firsts, strict=False):
        if each.series is None or isinstance(each.series, tuple):
            by_series[each.series][along_and_across(each.field.size_cm, wedge.scanned_deg)].append(
                shortfalls[first]
            )
    known: dict[FieldSize, float] = {}
    for series in sorted(by_series, key=bool):
        own = {field_cm: fmean(values) for field_cm, values in by_series[series].items()}
        if known:
            anchors = own.keys() & known.keys() or {(10.0, 10.0)}
            offset = fmean(math.log(wedge.output(field_cm)) - own[field_cm] for field_cm in anchors)
            own = {field_cm: shortfall + offset for field_cm, shortfall in own.items()}
        known = own | known
        wedge = replace(wedge, fields_cm=np.array(list(known)), outputs=np.exp(list(known.values())))
    return wedge
