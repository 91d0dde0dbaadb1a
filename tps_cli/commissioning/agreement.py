"""A model against its measurements, computed by the engine that `compute-dose` uses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from tps_cli.commissioning.curves import (
    SmoothDepthDose,
    crossings_cm,
    edge_level,
    nominal_edge_cm,
    profile_points_cm,
    smoothed,
    trend,
)
from tps_cli.commissioning.outputs import accessory_factor, reference_factor
from tps_cli.commissioning.tank import TankDose, axis_dose_gy, tank_dose
from tps_cli.core.accessories import Wedge
from tps_cli.core.notices import track
from tps_cli.core.settings import Settings
from tps_cli.core.threads import thread_map
from tps_cli.physics.measurements import Calibration, OutputFactor, Profile, TankField
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import phantom_points

BUILD_UP_FROM_CM = 0.5
INNER_SHARE, TAIL_FROM_CM = 0.8, 1.5
_PENUMBRA_CM = 0.3  # at the isocentre: the inner 80% of a field under 3 cm would reach into it
_WEDGED_LEVEL = 1.3  # times half the shoulder, which the tail beside a thick edge nearly reaches
UNFITTED_SEED = 2  # so that Monte Carlo is not judged with the noise that it was fitted with
_LEAST_TIED = 7  # readings, so that a sparse scan is not judged by the noise of one


@dataclass(frozen=True, eq=False)
class DepthDoseAgreement:
    """Doses are in per cent of the measured maximum, and tied at 10 cm."""

    curve: SmoothDepthDose
    algorithm: str
    depth_cm: np.ndarray  # finely spaced
    computed: np.ndarray

    @property
    def difference(self) -> np.ndarray:
        """Computed minus the smoothed scan, at the scan's own depths."""
        depth_cm = self.curve.scan.depth_cm
        return np.interp(depth_cm, self.depth_cm, self.computed) - self.curve(depth_cm)

    @property
    def p95_percent(self) -> float:
        return float(np.percentile(self._errors_from_dmax, 95))

    @property
    def worst_percent(self) -> float:
        return float(self._errors_from_dmax.max())

    def build_up_gamma(self, percent: float = 2.0, distance_cm: float = 0.1) -> float | None:
        """The worst from 0.5 cm to dmax; None where that was not measured."""
        depth_cm = self.curve.scan.depth_cm
        depth_cm = depth_cm[(depth_cm >= BUILD_UP_FROM_CM) & (depth_cm < self.curve.dmax_cm), None]
        gammas = np.hypot(
            (self.computed - self.curve(depth_cm)) / percent, (self.depth_cm - depth_cm) / distance_cm
        )
        return float(gammas.min(axis=1).max()) if depth_cm.size else None

    @property
    def _errors_from_dmax(self) -> np.ndarray:
        return np.abs(self.difference[self.curve.scan.depth_cm >= self.curve.dmax_cm - 1e-9])


@dataclass(frozen=True, eq=False)
class ProfileAgreement:
    """Doses are in per cent of the axis dose. A figure is None where the scan does not reach its region.

    Under a wedge's thin side an error is in per cent of the dose there, and in a tail of the highest dose.
    """

    profile: Profile
    algorithm: str
    computed: np.ndarray  # blurred as the detector would
    inner_percent: float | None  # the worst over the inner 80%
    edge_mm: float | None  # the worse of the two 50% edges
    tail_percent: float | None  # the worst from 1.5 cm beyond the edge


@dataclass(frozen=True)
class OutputAgreement:
    field: TankField
    algorithm: str
    measured: float
    computed: float

    @property
    def difference_percent(self) -> float:
        return 100 * (self.computed / self.measured - 1)


def compare_depth_doses(
    model: BeamModel, curves: Sequence[SmoothDepthDose], settings: Settings
) -> list[DepthDoseAgreement]:
    def compare(curve: SmoothDepthDose) -> DepthDoseAgreement:
        depth_cm = np.arange(0.01, curve.span_cm[1] + 0.01, 0.01)
        dose_gy = axis_dose_gy(model, settings, curve.scan.field, curve.scan.ssd_cm, depth_cm)
        scale = curve(curve.reference_cm) / np.interp(curve.reference_cm, depth_cm, dose_gy)
        return DepthDoseAgreement(curve, settings.algorithm, depth_cm, scale * dose_gy)

    results = thread_map(compare, curves)
    return [next(results) for _ in track(curves, f"Depth doses by {settings.algorithm.upper()}")]


def compare_profiles(model: BeamModel, profiles: Sequence[Profile], algorithm: str) -> list[ProfileAgreement]:
    """The matrix is made fine enough for each field's penumbra."""

    def compare_field(scans: list[Profile]) -> list[ProfileAgreement]:
        field_cm = scans[0].field_cm
        settings = Settings(algorithm, spacing_across_cm=float(np.clip(max(field_cm) / 60, 0.1, 0.3)))
        if min(scan.depth_cm for scan in scans) < 1:
            settings = replace(settings, spacing_along_cm=0.25)
        dose = tank_dose(
            model, settings, scans[0].field, scans[0].ssd_cm, max(scan.depth_cm for scan in scans)
        )
        return [_compare_profile(scan, dose, algorithm, model.sad_cm) for scan in scans]

    fields = [list(scans) for _, scans in groupby(profiles, lambda scan: (scan.field, scan.ssd_cm))]
    results = thread_map(compare_field, fields)
    return [result for _ in track(fields, f"Profiles by {algorithm.upper()}") for result in next(results)]


def _compare_profile(profile: Profile, dose: TankDose, algorithm: str, sad_cm: float) -> ProfileAgreement:
    position_cm = profile.position_cm
    across_detector_cm = position_cm[:, None] + (profile.detector_cm or 0) * np.linspace(-1, 1, 25)[1::2] / 2
    points_cm = phantom_points(*profile_points_cm(profile, across_detector_cm), profile.depth_cm)
    computed = dose(points_cm).reshape(across_detector_cm.shape).mean(axis=1)

    edge_cm, slope = nominal_edge_cm(profile, sad_cm), trend(profile, sad_cm)
    level = edge_level(replace(profile, dose=profile.dose / slope), sad_cm)
    level *= _WEDGED_LEVEL if isinstance(profile.accessory, Wedge) else 1
    penumbra_cm = _PENUMBRA_CM * (profile.ssd_cm + profile.depth_cm) / sad_cm
    inner_cm, off_axis_cm = min(INNER_SHARE * edge_cm, edge_cm - penumbra_cm), np.abs(position_cm)
    tied_cm = max(min(0.4 * edge_cm, 1.5), np.sort(off_axis_cm)[:_LEAST_TIED].max())
    tied = off_axis_cm <= max(min(tied_cm, 0.75 * inner_cm), off_axis_cm.min()) + 1e-6
    computed *= profile.dose[tied].sum() / computed[tied].sum()

    errors = np.abs(smoothed(position_cm, computed - profile.dose, position_cm, min(0.2 * edge_cm, 1.0)))
    found_cm, measured_cm = (
        crossings_cm(position_cm, curve / slope, level) for curve in (computed, profile.dose)
    )
    # Where only the scan has an edge, ours lies at least as far out as the scan's end.
    edges_mm = 10 * np.abs(np.where(np.isnan(found_cm), position_cm[[0, -1]], found_cm) - measured_cm)

    def worst(values: np.ndarray) -> float | None:
        return float(values.max()) if values.size else None

    return ProfileAgreement(
        profile,
        algorithm,
        computed,
        worst((errors / np.maximum(slope, 1))[off_axis_cm <= inner_cm + 1e-9]),
        None if profile.axis == "diagonal" else worst(edges_mm[np.isfinite(edges_mm)]),
        worst(errors[off_axis_cm >= edge_cm + TAIL_FROM_CM] / slope.max()),
    )


def compare_outputs(
    model: BeamModel, factors: Sequence[OutputFactor], algorithm: str
) -> list[OutputAgreement]:
    """Both are relative to the measured field nearest 10x10 in the same setup, at its measured value."""

    def dose_gy(factor: OutputFactor) -> float:
        spacing_cm = float(np.clip(min(factor.field_cm) / 10, 0.1, 0.5))
        settings = Settings(algorithm, spacing_across_cm=spacing_cm, seed=UNFITTED_SEED)
        return float(axis_dose_gy(model, settings, factor.field, factor.ssd_cm, factor.depth_cm)[0])

    results = thread_map(dose_gy, factors)
    doses_gy = {factor: next(results) for factor in track(factors, f"Output factors by {algorithm.upper()}")}
    agreements = []
    for factor in factors:
        alike = [
            other for other in factors if (other.ssd_cm, other.depth_cm) == (factor.ssd_cm, factor.depth_cm)
        ]
        reference = reference_factor(alike)
        computed = reference.factor * doses_gy[factor] / doses_gy[reference]
        agreements.append(OutputAgreement(factor.field, algorithm, factor.factor, computed))
    return agreements


def compare_factors(
    model: BeamModel, factors: Sequence[OutputFactor], algorithm: str
) -> list[OutputAgreement]:
    """Of wedges and cones."""
    return [
        OutputAgreement(f.field, algorithm, f.factor, accessory_factor(model, algorithm, f)) for f in factors
    ]


def compare_calibration(model: BeamModel, calibration: Calibration, settings: Settings) -> OutputAgreement:
    field_cm = (calibration.field_side_cm,) * 2
    dose_gy = axis_dose_gy(model, settings, field_cm, calibration.ssd_cm, calibration.depth_cm)[0]
    return OutputAgreement(field_cm, settings.algorithm, calibration.cgy_per_mu, float(100 * dose_gy))
