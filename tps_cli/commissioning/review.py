"""Every measurement of a beam against its model, judged by the tolerances of AAPM MPPG 5.b."""

from collections.abc import Iterable
from dataclasses import dataclass

from tps_cli.commissioning.agreement import (
    DepthDoseAgreement,
    OutputAgreement,
    ProfileAgreement,
    compare_calibration,
    compare_depth_doses,
    compare_outputs,
    compare_profiles,
)
from tps_cli.commissioning.commission import FITTED_ALGORITHMS, fitted_depth_doses, fitted_profiles
from tps_cli.core.settings import Settings
from tps_cli.physics.measurements import Measurements
from tps_cli.physics.model import BeamModel

CALIBRATION_PERCENT, HIGH_DOSE_PERCENT, PENUMBRA_MM, TAIL_PERCENT = 0.5, 2.0, 2.0, 3.0
# The guideline has no limit of its own for the build-up: it takes the high dose's and the penumbra's.
BUILD_UP_CRITERIA = (HIGH_DOSE_PERCENT, PENUMBRA_MM / 10)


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
    calibrations: list[OutputAgreement]
    depth_doses: list[DepthDoseAgreement]
    profiles: list[ProfileAgreement]
    outputs: list[OutputAgreement]
    sweeping_gaps: list[OutputAgreement]

    @property
    def regions(self) -> list[Region]:
        """Those that were measured."""
        regions = []
        for algorithm in (agreement.algorithm for agreement in self.calibrations):
            calibrations, outputs, sweeps = (
                [a for a in b if a.algorithm == algorithm]
                for b in (self.calibrations, self.outputs, self.sweeping_gaps)
            )
            depth_doses = [a for a in self.depth_doses if a.algorithm == algorithm]
            profiles = [a for a in self.profiles if a.algorithm == algorithm]
            figures: list[tuple[str, str, float, Iterable[float | None]]] = [
                ("calibration", "%", CALIBRATION_PERCENT, (a.difference_percent for a in calibrations)),
                ("output factors", "%", HIGH_DOSE_PERCENT, (a.difference_percent for a in outputs)),
                ("sweeping gaps", "%", HIGH_DOSE_PERCENT, (a.difference_percent for a in sweeps)),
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
                    regions.append(Region(name, algorithm, unit, limit, found))
        return regions

    @property
    def passed(self) -> bool:
        return not any(region.failures for region in self.regions)


def review(model: BeamModel, measured: Measurements) -> Review:
    curves, profiles = fitted_depth_doses(measured), fitted_profiles(measured, model)
    result = Review([], [], [], [], [])
    for algorithm in FITTED_ALGORITHMS:
        result.calibrations.append(compare_calibration(model, measured.calibration, Settings(algorithm)))
        result.depth_doses.extend(compare_depth_doses(model, curves, Settings(algorithm)))
        result.profiles.extend(compare_profiles(model, profiles, algorithm))
        result.outputs.extend(compare_outputs(model, measured.output_factors, algorithm))
        result.sweeping_gaps.extend(compare_outputs(model, measured.sweeping_gaps, algorithm)[1:])
    return result
