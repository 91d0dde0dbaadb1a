"""A delivery log of any make, in a plan's units and signs: IEC 61217 degrees, and cm at the isocentre."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from enum import Enum, auto
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError

COPY_AGAIN = "Copy it from the linac again."
MAX_MU = 1e6
MAX_POSITION_CM = 100.0
IMAGING_MU = 0.05  # a field with less is a kV image; the meter of a TrueBeam wanders by up to 0.02 MU


class Meter(Enum):
    """What a log counts as the beam goes on."""

    MU = auto()
    SHARE = auto()  # of the beam's MU, which the log does not state
    GANTRY = auto()  # degrees turned, so that only the plan says how the MU were spread


@dataclass(frozen=True, eq=False)
class Axes:
    """The machine's positions at each snapshot. An axis that is not logged is NaN."""

    angles_deg: np.ndarray  # [snapshot, (gantry, collimator, couch)]
    jaws_cm: np.ndarray  # [snapshot, (X1, X2, Y1, Y2)]
    leaves_cm: np.ndarray  # [snapshot, (low bank, high bank), pair], with one layer after the other

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.angles_deg, self.jaws_cm, self.leaves_cm

    def __getitem__(self, snapshots: slice | np.ndarray) -> "Axes":
        return Axes(self.angles_deg[snapshots], self.jaws_cm[snapshots], self.leaves_cm[snapshots])

    def require_possible(self, path: Path) -> "Axes":
        limits = [(self.angles_deg, 1e4), (self.jaws_cm, MAX_POSITION_CM), (self.leaves_cm, MAX_POSITION_CM)]
        if any((np.abs(values) > limit).any() for values, limit in limits):
            raise InputError("it is damaged: it holds positions that no linac reaches", COPY_AGAIN, file=path)
        return self


@dataclass(frozen=True, eq=False)
class LoggedField:
    """One beam, or the part of one between an interruption and the next."""

    name: str
    meter: Meter
    reading: np.ndarray  # [snapshot], never falling
    actual: Axes
    expected: Axes | None  # where the controller meant to be; a treatment record does not say
    beam_on: np.ndarray  # [snapshot]
    beam_number: int | None = None
    energy_mv: float | None = None
    fraction: int | None = None
    wedged_mu: float | None = None  # given with a motorised wedge in
    imaging: bool = False

    @property
    def amount(self) -> float:
        """What the meter counted."""
        return float(self.reading[-1] - self.reading[0])

    @property
    def mu(self) -> float | None:
        return self.amount if self.meter is Meter.MU else None

    @property
    def treats(self) -> bool:
        return not self.imaging and self.amount > (IMAGING_MU if self.meter is Meter.MU else 0)


@dataclass(frozen=True, eq=False)
class LogFormat:
    """A kind of log, and what is normal for the machines that write it."""

    name: str
    position_limit_mm: float  # how far a leaf or a jaw may stand from its planned place
    angle_limit_deg: float = 1.0  # TG-142's limit for the gantry and the collimator
    lag_snapshots: int = 1  # by which the positions may trail the meter
    leaf_label: Callable[[int, int], str] | None = None  # the maker's, from the bank (0 or 1) and the pair


def varian_leaf_label(bank: int, pair: int) -> str:
    return f"{'BA'[bank]}{pair}"


@dataclass(frozen=True, eq=False)
class Log:
    files: tuple[Path, ...]
    format: LogFormat
    version: str
    snapshots: int
    fields: tuple[LoggedField, ...]
    plan_uid: str = ""
    patient_id: str = ""
    machine: str = ""
    started: datetime | None = None  # by the linac's own clock

    @property
    def path(self) -> Path:
        return self.files[0]

    @property
    def mu(self) -> float | None:
        return None if any(f.mu is None for f in self.fields) else sum(f.amount for f in self.fields)

    def leaf_rms_mm(self) -> np.ndarray | None:
        """[bank, pair]: each leaf's RMS distance from its expected place while the beam was on."""
        errors_cm = [
            (f.actual.leaves_cm - f.expected.leaves_cm)[f.beam_on] for f in self.fields if f.expected
        ]
        if not any(errors.size for errors in errors_cm):
            return None
        return 10 * np.sqrt(np.mean(np.nan_to_num(np.concatenate(errors_cm)) ** 2, axis=0))


def from_varian_scale(angles_deg: np.ndarray) -> np.ndarray:
    return (180 - angles_deg) % 360


def time_in_name(path: Path) -> datetime | None:
    """Varian's logs hold no date, but their names do, as 20140712095201."""
    for digits in reversed(re.findall(r"(?<!\d)(?:19|20)\d{12}(?!\d)", path.stem)):
        if time := parse_time(digits, "%Y%m%d%H%M%S"):
            return time
    return None


def parse_time(text: str, layout: str) -> datetime | None:
    try:
        return datetime.strptime(text, layout)
    except ValueError:
        return None
