"""Every measurement of a beam against its model, judged by the tolerances of AAPM MPPG 5.b."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from tps_cli.commissioning.agreement import (
    UNFITTED_SEED,
    DepthDoseAgreement,
    OutputAgreement,
    ProfileAgreement,
    compare_calibration,
    compare_depth_doses,
    compare_factors,
    compare_outputs,
    compare_profiles,
)
from tps_cli.commissioning.commission import (
    FITTED_ALGORITHMS,
    fitted_depth_doses,
    fitted_profiles,
    with_detector,
)
from tps_cli.commissioning.cones.fit import all_depth_doses
from tps_cli.commissioning.curves import centre_profile, smooth_depth_dose
from tps_cli.commissioning.outputs import CALIBRATION_NOISE_PERCENT, some_factors
from tps_cli.commissioning.wedges.readings import centred
from tps_cli.core.accessories import Cone
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.physics.measurements import AccessoryMeasurements, Measurements
from tps_cli.physics.model import BeamModel

CALIBRATION_PERCENT, HIGH_DOSE_PERCENT, PENUMBRA_MM, TAIL_PERCENT = 0.5, 2.0, 2.0, 3.0
# The guideline has no limit of its own for the build-up: it takes the high dose's and the penumbra's.
BUILD_UP_CRITERIA = (HIGH_DOSE_PERCENT, PENUMBRA_MM / 10)
_MOST_SAMPLED_FACTORS = 8  # of each setup, since Monte Carlo takes seconds for one


@dataclass(frozen=True)
class Region:
    name: str
    algorithm: str
    unit: str
    limit: float
    values: tuple[float, ...]  # one for each curve or factor that reaches the region

    @property
    def worst(self) -> float:
        return max(self.values)

    @property
    def failures(self) -> int:
        return sum(value > self.limit for value in self.values)


@dataclass(frozen=True, eq=False)
class Review:
    """Of the open beam, or of one of its `accessories`."""

    calibrations: list[OutputAgreement] = field(default_factory=list)
    depth_doses: list[DepthDoseAgreement] = field(default_factory=list)
    profiles: list[ProfileAgreement] = field(default_factory=list)
    outputs: list[OutputAgreement] = field(default_factory=list)
    sweeping_gaps: list[OutputAgreement] = field(default_factory=list)
    factors: list[OutputAgreement] = field(default_factory=list)  # of a wedge or a cone, over the open beam
    accessories: dict[str, "Review"] = field(default_factory=dict)

    @property
    def regions(self) -> list[Region]:
        """Those that were measured."""
        algorithms = dict.fromkeys(agreement.algorithm for agreement in self.calibrations + self.factors)
        regions = [region for algorithm in algorithms for region in self._regions_of(algorithm)]
        for name, own in self.accessories.items():
            regions += [replace(region, name=f"{name}: {region.name}") for region in own.regions]
        return regions

    def _regions_of(self, algorithm: str) -> Iterator[Region]:
        def differences(agreements: list[OutputAgreement]) -> list[float]:
            return [a.difference_percent for a in agreements if a.algorithm == algorithm]

        depth_doses = [a for a in self.depth_doses if a.algorithm == algorithm]
        profiles = [a for a in self.profiles if a.algorithm == algorithm]
        figures: list[tuple[str, str, float, Iterable[float | None]]] = [
            ("calibration", "%", CALIBRATION_PERCENT, differences(self.calibrations)),
            ("factor", "%", HIGH_DOSE_PERCENT, differences(self.factors)),
            ("output factors", "%", HIGH_DOSE_PERCENT, differences(self.outputs)),
            ("sweeping gaps", "%", HIGH_DOSE_PERCENT, differences(self.sweeping_gaps)),
            ("depth dose from dmax on", "%", HIGH_DOSE_PERCENT, (a.worst_percent for a in depth_doses)),
            (
                "build-up, 2% or 2 mm",
                "gamma",
                1.0,
                (a.build_up_gamma(*BUILD_UP_CRITERIA) for a in depth_doses),
            ),
            ("profile, inner 80%", "%", HIGH_DOSE_PERCENT, (a.inner_percent for a in profiles)),
            ("profile, penumbra", "mm", PENUMBRA_MM, (a.edge_mm for a in profiles)),
            ("profile, tail", "%", TAIL_PERCENT, (a.tail_percent for a in profiles)),
        ]
        for name, unit, limit, values in figures:
            if found := tuple(abs(value) for value in values if value is not None):
                yield Region(name, algorithm, unit, limit, found)

    @property
    def passed(self) -> bool:
        return not any(region.failures for region in self.regions)


def review(model: BeamModel, measured: Measurements) -> Review:
    """Monte Carlo, where it is commissioned, answers for the open beam's central axis."""
    curves, profiles = fitted_depth_doses(measured), fitted_profiles(measured, model)
    result = Review(
        accessories={str(own.accessory): review_accessory(model, own) for own in measured.accessories}
    )
    for algorithm in model.by_algorithm:
        settings, factors = Settings(algorithm, refine_small_fields=True), measured.output_factors
        exact = replace(settings, uncertainty_percent=CALIBRATION_NOISE_PERCENT, seed=UNFITTED_SEED)
        result.calibrations.append(compare_calibration(model, measured.calibration, exact))
        result.depth_doses.extend(compare_depth_doses(model, curves, replace(settings, seed=UNFITTED_SEED)))
        if algorithm == Algorithm.MC:
            factors = tuple(some_factors(factors, _MOST_SAMPLED_FACTORS))
        else:
            result.profiles.extend(compare_profiles(model, profiles, algorithm))
            result.sweeping_gaps.extend(compare_outputs(model, measured.sweeping_gaps, algorithm)[1:])
        result.outputs.extend(compare_outputs(model, factors, algorithm))
    return result


def review_accessory(model: BeamModel, measured: AccessoryMeasurements) -> Review:
    curves = [smooth_depth_dose(scan) for scan in all_depth_doses(model, measured)]
    centre = centre_profile if isinstance(measured.accessory, Cone) else centred
    scans = sorted(measured.profiles, key=lambda p: (p.field_cm, p.ssd_cm, p.axis, p.depth_cm))
    profiles, result = [centre(with_detector(scan, model), model.sad_cm) for scan in scans], Review()
    for algorithm in FITTED_ALGORITHMS:
        result.factors.extend(compare_factors(model, measured.factors, algorithm))
        result.depth_doses.extend(
            compare_depth_doses(model, curves, Settings(algorithm, refine_small_fields=True))
        )
        result.profiles.extend(compare_profiles(model, profiles, algorithm))
        result.outputs.extend(compare_outputs(model, measured.output_factors, algorithm))
    return result
