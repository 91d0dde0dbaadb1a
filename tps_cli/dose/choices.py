"""Choosing a beam and a calculation: from options and preference files to a model and settings."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from tps_cli.core.arguments import AnyPath, as_member, as_path
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import warn
from tps_cli.core.settings import LIMITS, Algorithm, Device, DoseTo, Integrator, Settings
from tps_cli.core.workers import Workers
from tps_cli.dose.gpu_trial import with_device
from tps_cli.engines.registry import find_engine
from tps_cli.formats.beam_folder import BeamFolder, Chooser, choose_beam
from tps_cli.formats.model_file import read_current_model
from tps_cli.formats.preferences import find_beam_data, read_preferences
from tps_cli.physics.model import BeamModel


@dataclass(frozen=True)
class BeamChoice:
    """The beam of that `machine` and `energy` in the folder `beam_data`.

    What is left out is found: the folder through `resources`, and the only beam that fits. Where several do,
    `chooser` is asked.
    """

    beam_data: AnyPath | None = None
    machine: str | None = None
    energy: str | int | None = None
    resources: AnyPath | None = None
    chooser: Chooser | None = field(default=None, compare=False, repr=False)

    @property
    def root(self) -> Path:
        return find_beam_data(as_path(self.beam_data), as_path(self.resources))

    @property
    def parsed_energy(self) -> Energy | None:
        return None if self.energy is None else Energy.parse(str(self.energy))

    def folder(self) -> BeamFolder:
        return choose_beam(self.root, self.machine, self.parsed_energy, self.chooser)


@dataclass(frozen=True)
class Calculation:
    """How to compute. What is left out comes from the preference files in `resources`, or is the default.

    `algorithm` is cc, pb or mc, and `device` is auto, cpu or cuda. `cache` keeps each beam's dose for the
    next run. Collapsed cone has an `integrator`. It and pencil beam take an exact `spacing_cm`, and with
    `converged` put everything on one fine matrix. Monte Carlo runs from its `seed` until it reaches
    `uncertainty_percent`, and its `dose_to` is water or medium. Its batches, or several cases, go to so many
    Dask `workers` on this computer, or to the cluster of that `scheduler`.
    """

    algorithm: Algorithm | str | None = None
    integrator: Integrator | str | None = None
    spacing_cm: float | None = None
    device: Device | str | None = None
    resources: AnyPath | None = None
    cache: bool = True
    converged: bool = False
    uncertainty_percent: float | None = None  # Monte Carlo's: the mean 1 σ above half the maximum
    seed: int | None = None
    dose_to: DoseTo | str | None = None
    workers: int | None = None
    scheduler: str | None = None

    def settings(self, kernel_algorithm: str | None = None) -> Settings:
        """The algorithm is the chosen one, or else an EPID kernel's, or else that of the preference file."""
        if self.spacing_cm is not None:
            require_range("the spacing", self.spacing_cm, *LIMITS["spacing_across_cm"], "cm")
        if self.uncertainty_percent is not None:
            require_range(
                "the uncertainty", self.uncertainty_percent, *LIMITS["uncertainty_percent"], "per cent"
            )
        if self.seed is not None and require_range("the seed", self.seed, *LIMITS["seed"]) % 1:
            raise InputError(f"the seed is {self.seed:g}", "Give a whole number.")
        settings = read_preferences(as_path(self.resources))
        settings = settings.overridden("EPID kernel", algorithm=kernel_algorithm)
        settings = settings.overridden(
            "option",
            algorithm=find_engine(self.algorithm).name if self.algorithm else None,
            integrator=as_member("the integrator", self.integrator, Integrator) if self.integrator else None,
            spacing_across_cm=self.spacing_cm,
            spacing_along_cm=self.spacing_cm,
            device=as_member("the device", self.device, Device) if self.device else None,
            converged=self.converged or None,
            uncertainty_percent=self.uncertainty_percent,
            seed=None if self.seed is None else int(self.seed),
            dose_to=as_member("the kind of dose", self.dose_to, DoseTo) if self.dose_to else None,
        )
        if settings.dose_to == DoseTo.MEDIUM and settings.algorithm in (Algorithm.CC, Algorithm.PB):
            raise InputError(
                f"{settings.algorithm} takes every tissue as water, so it has no dose to medium",
                "Use `algorithm=mc`, or leave `dose_to` out.",
            )
        if settings.integrator == Integrator.DK and settings.algorithm == Algorithm.CC:
            warn("The integrator dk misses the kernel's peak, so its dose is too low. It is for study only.")
        refine = self.spacing_cm is None
        unused = find_engine(settings.algorithm).unused(settings)
        workers = Workers(self.workers, self.scheduler)
        settings = replace(settings, refine_small_fields=refine, workers=workers, unused=unused)
        is_remote = self.scheduler is not None and settings.algorithm == Algorithm.MC
        return settings if is_remote else with_device(settings)  # remote workers find their own

    def by_convolution(self, subject: str) -> "Calculation":
        """For what Monte Carlo cannot compute: it is refused if chosen, and passed over if only preferred."""
        if replace(self, device=Device.CPU).settings().algorithm != Algorithm.MC:
            return self
        if self.algorithm:
            raise InputError(
                f"{subject.lower()} are not computed by Monte Carlo", "Use `algorithm=cc` or pb."
            )
        warn(f"{subject} are not computed by Monte Carlo, which the preference file names, but by cc.")
        return replace(self, algorithm=Algorithm.CC)


def load_model(folder: BeamFolder) -> BeamModel:
    """The beam's current model. What it lacks is warned of in every result."""
    model = read_current_model(folder)
    for caveat in model.caveats:
        warn(f"{folder.name}: {caveat}")
    return model


def beam_files(folder: BeamFolder) -> list[Path]:
    """The files that no output may replace."""
    return [*folder.input_files, folder.golden_table_file, folder.model_file]
