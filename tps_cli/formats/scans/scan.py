"""One curve of a scan file, with what the file says about it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.physics.measurements import FieldSize, field_name

ScanAxis = Literal["depth", "x", "y", "diagonal", "other"]
MAX_MAGNITUDE = 1e30  # no reading is larger, and arithmetic on larger ones would overflow


class Track(NamedTuple):
    """The detector's way through the tank."""

    axis: ScanAxis  # x is crossline and y inline; "other" is neither a depth dose nor a profile
    position_cm: np.ndarray  # the depth, or the signed distance from the beam axis
    depth_cm: float | None = None  # of a profile
    off_axis_cm: float = 0.0  # by how much the scan's line misses the beam axis


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A curve of some `kind`: the `dose` at each `position_cm`, for a `field_cm` at an `ssd_cm`.

    The points are as stored: in any order, perhaps repeated. None means that the file does not say.
    """

    file: Path
    line: int | None  # where the curve starts in a text file
    format: str
    axis: ScanAxis = "other"
    position_cm: np.ndarray = field(default_factory=lambda: np.empty(0))
    depth_cm: float | None = None
    off_axis_cm: float = 0.0
    dose: np.ndarray = field(default_factory=lambda: np.empty(0))
    field_cm: FieldSize | None = None
    field_as_labelled_cm: FieldSize | None = None  # where the profiles show that its sides are swapped
    field_offset_cm: float = 0.0  # from the beam axis to the field's centre
    ssd_cm: float | None = None
    sad_cm: float | None = None
    radiation: str | None = None  # "photon", "electron", "proton" or the file's own word
    energy: float | None = None  # nominal: MV for photons, else MeV
    fff: bool | None = None
    wedge: str | None = None  # its name, which is mostly its angle; empty for one that the file does not name
    wedge_toe: str | None = None  # where its label puts the thin end: "+x", "-x", "+y" or "-y"
    shaped: bool = False  # round, irregular or blocked, so that `field_cm` does not describe it
    medium: str = "water"
    gantry_deg: float | None = None
    collimator_deg: float | None = None
    machine: str = ""
    title: str = ""  # free text that may name the beam
    beam_told: str = ""  # how its energy or flattening is known, where no tag states it
    calculated: bool = False  # by a planning system
    detector: str = ""
    detector_mm: float | None = None  # its sensitive width
    shaped_by: str | None = None  # "jaws" or "leaves"
    jaws_cm: FieldSize | None = None  # behind a field that the leaves shape
    damage: InputError | None = None  # why its points cannot be trusted

    def __repr__(self) -> str:
        size = field_name(self.field_cm) if self.field_cm else "no stated field"
        depth = "" if self.depth_cm is None else f" at {self.depth_cm:g} cm"
        return f"<Scan {self.kind} of {size}{depth}, {self.dose.size} points>"

    @property
    def wedged(self) -> bool:
        return self.wedge is not None

    @property
    def kind(self) -> str:
        """`pdd`, `profile`, `diagonal` or `other`."""
        return {"depth": "pdd", "x": "profile", "y": "profile"}.get(self.axis, self.axis)


def track_of(x_cm: np.ndarray, y_cm: np.ndarray, depth_cm: np.ndarray) -> Track:
    """Tell a scan's direction from the coordinates that move, since its label may be wrong."""
    across, along, down = np.ptp(x_cm), np.ptp(y_cm), np.ptp(depth_cm)
    sideways = max(across, along)
    if down > sideways:
        return Track("depth", depth_cm, None, float(np.median(np.hypot(x_cm, y_cm))))
    if sideways == 0 or down > max(0.3, 0.02 * sideways):
        return Track("other", depth_cm)
    depth = round(float(np.median(depth_cm)), 2)
    if min(across, along) < 0.1 * sideways:
        if across > along:
            return Track("x", x_cm, depth, abs(float(np.median(y_cm))))
        return Track("y", y_cm, depth, abs(float(np.median(x_cm))))
    first, last = x_cm.argmin(), x_cm.argmax()
    angle = np.arctan2(y_cm[last] - y_cm[first], across)
    beside = np.median(y_cm * np.cos(angle) - x_cm * np.sin(angle))
    return Track("diagonal", x_cm * np.cos(angle) + y_cm * np.sin(angle), depth, abs(float(beside)))


def radiation_named(text: str) -> str | None:
    """Our word for a vendor's: PHO, X and Photon are all `photon`."""
    word = text.strip().casefold()
    word = {"p": "proton", "e": "electron"}.get(word, word)
    starts = {"pho": "photon", "x": "photon", "el": "electron", "pro": "proton", "und": None}
    return next((name for start, name in starts.items() if word.startswith(start)), word or None)
