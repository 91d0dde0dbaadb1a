"""Wedges, cones and compensators, as a plan or a user names them. Lengths are at the isocentre plane."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.plane import Plane

# Varian's names for where a wedge's thin edge points, and their IEC 61217 angles: Y2, X1, Y1 and X2.
ORIENTATIONS_DEG = {"IN": 0, "LEFT": 90, "OUT": 180, "RIGHT": 270}
USUAL_ANGLES_DEG = (15, 30, 45, 60)
WedgeKind = Literal["hard", "enhanced dynamic", "virtual"]

_DYNAMIC = re.compile(r"(EDW|VW) ?(\d+(?:\.\d+)?) ?(IN|OUT|LEFT|RIGHT)?", re.IGNORECASE)


@dataclass(frozen=True)
class Wedge:
    kind: WedgeKind  # a motorised wedge is a hard one that is in the beam only for a time
    name: str
    angle_deg: float | None = None
    orientation_deg: int | None = None  # of ORIENTATIONS_DEG; None leaves a hard wedge as it was scanned
    inserted: tuple[bool, ...] | None = None  # from each control point to the next; None is all the time
    motorised: bool = False  # its angle may then be that of its mixture with the open field

    @classmethod
    def parse(cls, text: str) -> "Wedge":
        """NAME or NAME:IN for a hard wedge, and EDW60IN or VW30LEFT for a dynamic one."""
        name, colon, turned = (part.strip() for part in text.partition(":"))
        dynamic = _DYNAMIC.fullmatch(name)
        ways = {way.upper() for way in (turned, dynamic[3] if dynamic else "") if way}
        if (
            not name
            or len(ways) > 1
            or not ways <= set(ORIENTATIONS_DEG)
            or (not ways and (colon or dynamic))
        ):
            remedy = "Write it like 45, 45:LEFT, EDW60IN or VW30OUT; the ways are IN, OUT, LEFT and RIGHT."
            raise InputError(f"the wedge is {text!r}", remedy)
        orientation_deg = ORIENTATIONS_DEG[ways.pop()] if ways else None
        if not dynamic:
            return cls("hard", name, None, orientation_deg)
        kind: WedgeKind = "virtual" if dynamic[1].upper() == "VW" else "enhanced dynamic"
        return cls(kind, name, float(dynamic[2]), orientation_deg)

    def __str__(self) -> str:
        return f"{self.kind} wedge {self.name}".strip()


def nominal_deg(name: str) -> float | None:
    """The angle in a name such as `45`, `W45U` or `W45IN20`. A small number only counts the wedges."""
    angles = {float(number) for number in re.findall(r"\d+(?:\.\d+)?", name) if 10 <= float(number) <= 70}
    angles = angles.intersection(USUAL_ANGLES_DEG) or angles
    return angles.pop() if len(angles) == 1 else None


def towards_thin_edge_cm(x_cm: np.ndarray, y_cm: np.ndarray, orientation_deg: int) -> np.ndarray:
    """How far points lie from the axis towards a wedge's thin edge, where the dose is highest."""
    turn = np.radians(orientation_deg)
    return round(np.cos(turn)) * y_cm - round(np.sin(turn)) * x_cm


@dataclass(frozen=True)
class Cone:
    diameter_mm: float
    name: str = ""

    def __str__(self) -> str:
        return f"{self.diameter_mm:g} mm cone" + (f" ({self.name})" if self.name else "")


@dataclass(frozen=True, eq=False)
class Compensator:
    """It has a transmission, or else a thickness of a material. Both are maps [y, x] on `plane`."""

    name: str
    plane: Plane
    transmission: np.ndarray | None = None
    thickness_cm: np.ndarray | None = None
    material: str = ""
    divergent: bool = False  # whether a thickness is along the ray, rather than along the central axis


@dataclass(frozen=True)
class Accessories:
    wedges: tuple[Wedge, ...] = ()
    cone: Cone | None = None
    compensators: tuple[Compensator, ...] = ()
    tray_factor: float | None = None  # of the compensators' tray

    @classmethod
    def named(cls, wedge: str | None, cone_mm: float | None) -> "Accessories":
        wedges = () if wedge is None else (Wedge.parse(str(wedge)),)
        cone = None if cone_mm is None else Cone(require_range("the cone's diameter", cone_mm, 1, 100, "mm"))
        return cls(wedges, cone)

    def in_place(self, interval: int) -> "Accessories":
        """Those that stand in the beam from this control point to the next."""
        if all(wedge.inserted is None for wedge in self.wedges):
            return self
        wedges = (
            replace(w, inserted=None) for w in self.wedges if w.inserted is None or w.inserted[interval]
        )
        return replace(self, wedges=tuple(wedges))

    def __str__(self) -> str:
        compensators = (f"compensator {compensator.name}".strip() for compensator in self.compensators)
        return ", ".join([*map(str, filter(None, (*self.wedges, self.cone))), *compensators])


@dataclass(frozen=True)
class GoldenTable:
    """The MU that a 60° dynamic wedge has given when its moving jaw reaches each position, in any unit."""

    position_cm: tuple[float, ...]  # ascending towards the fixed jaw
    relative_mu: tuple[float, ...]
