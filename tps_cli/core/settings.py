"""How a dose is calculated, and where each choice came from."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from itertools import product
from typing import Any

from tps_cli.core.errors import require_range
from tps_cli.core.workers import Workers


class Algorithm(StrEnum):
    """The names of the engines that ship."""

    CC = "cc"
    PB = "pb"
    MC = "mc"


class DoseTo(StrEnum):
    WATER = "water"
    MEDIUM = "medium"


class Integrator(StrEnum):
    RECURSION = "recursion"
    DK = "dk"
    CK = "ck"
    CCK = "cck"


class Device(StrEnum):
    AUTO = "auto"
    CPU = "cpu"
    CUDA = "cuda"


class SpectrumForm(StrEnum):
    ALI_ROGERS = "ali-rogers"
    SPLIT_GAUSSIAN = "split-gaussian"


class PolarBins(StrEnum):
    FORWARD = "forward"
    EQUAL = "equal"


SPACINGS = ("spacing_across_cm", "spacing_along_cm")
LIMITS = {
    "azimuth_angles": (8, 36),
    "first_step_cm": (0.1, 0.5),
    "last_step_cm": (0.1, 2.0),
    "spacing_across_cm": (0.1, 2.0),
    "spacing_along_cm": (0.1, 2.0),
    "rotation_increment_deg": (1, 20),
    "uncertainty_percent": (0.01, 20),
    "seed": (0, 2**32 - 1),
}


@dataclass(frozen=True)
class Settings:
    algorithm: str = Algorithm.CC  # an engine's name
    integrator: Integrator = Integrator.RECURSION
    azimuth_angles: int = 18
    first_step_cm: float = 0.1  # the stepping integrators' radial step at radius 0
    last_step_cm: float = 1.0  # and at 60 cm
    spacing_across_cm: float = 0.5
    spacing_along_cm: float = 0.5
    rotation_increment_deg: int = 10
    device: Device = Device.AUTO
    refine_small_fields: bool = False  # the two spacings are only the coarsest that an engine may take
    converged: bool = False  # everything on the fine matrix: slow, for checking the default
    uncertainty_percent: float = 1.0  # Monte Carlo's mean 1 σ over the voxels above half the maximum
    seed: int = 1
    dose_to: DoseTo = DoseTo.WATER
    auto_device: bool = field(default=False, compare=False)  # `auto` chose it, so the CPU may take over
    workers: Workers = field(default=Workers(), compare=False, repr=False)  # for Monte Carlo's batches
    sources: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)
    unused: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)  # the engine's notes

    def __post_init__(self) -> None:
        for name, (low, high) in LIMITS.items():
            require_range(name, getattr(self, name), low, high)

    def overridden(self, source: str, **values: Any) -> "Settings":
        """These settings with the values that are not None, noted as coming from `source`."""
        given = {name: value for name, value in values.items() if value is not None}
        return replace(self, **given, sources={**self.sources, **dict.fromkeys(given, source)})

    def as_used(self, used: Iterable[Mapping[str, float]]) -> "Settings":
        """With the finest spacings that the engine chose for some beams, where they are finer than these."""
        settings = self
        for own, name in product(used, SPACINGS):
            if own.get(name, math.inf) < getattr(settings, name):
                limit = f"{getattr(self, name):g} cm of {self.sources.get(name, 'the default')}"
                source = f"chosen for the beam, within the {limit}"
                settings = settings.overridden(source, **{name: own[name]})
        return settings

    @property
    def label(self) -> str:
        """The algorithm, and for Monte Carlo what its dose is to."""
        return self.algorithm.upper() + f", dose to {self.dose_to}" * (self.algorithm == Algorithm.MC)

    def describe(self) -> dict[str, dict[str, Any]]:
        """Each setting's `value` and `source`, with a `note` where the calculation has no use for it."""
        names = [entry.name for entry in fields(self) if entry.compare]
        described = {n: {"value": getattr(self, n), "source": self.sources.get(n, "default")} for n in names}
        for name, note in self.unused.items():
            described[name]["note"] = note
        if self.algorithm != Algorithm.MC:
            for name in ("uncertainty_percent", "seed"):
                described[name]["note"] = "not used: only Monte Carlo has noise"
                if name not in self.sources:
                    del described[name]
        return described
