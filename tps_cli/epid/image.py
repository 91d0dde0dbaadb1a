"""A portal image, where its pixels lie, and bringing pixels into the beam frame."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.epid.resampling import resampled

_BINNED_CM = 0.105  # at the isocentre: finer pixels are merged up to this size


@dataclass(frozen=True)
class Acquisition:
    """What an image says of its beam. None and "" stand for what it does not say."""

    path: Path
    gantry_deg: float | None = None
    collimator_deg: float | None = None
    couch_deg: float | None = None
    jaws: Jaws | None = None
    mu: float | None = None
    energy_mv: float | None = None
    plan_uid: str = ""
    beam_number: int | None = None
    patient_id: str = ""
    frames: tuple[int, ...] = ()  # those of a multi-frame file that it is the sum of; by default all


@dataclass(frozen=True, eq=False)
class Pixels:
    """Values [row, column] on a grid that may be turned or mirrored in its plane."""

    values: np.ndarray
    first_cm: np.ndarray  # x, y of the first pixel's centre
    steps_cm: np.ndarray  # [to the next row or to the next column, (x, y)]

    @classmethod
    def of(cls, fluence: FluenceMap) -> "Pixels":
        (dx, dy), first_cm = fluence.plane.pixel_cm, np.array(fluence.plane.origin_cm)
        return cls(fluence.values, first_cm, np.array([[0, dy], [dx, 0]]))

    @property
    def pitch_cm(self) -> np.ndarray:
        """Between rows, and between columns."""
        return np.linalg.norm(self.steps_cm, axis=1)

    @property
    def corners_cm(self) -> np.ndarray:
        """[corner, (x, y)]: the centres of the four outermost pixels."""
        last = np.subtract(self.values.shape, 1)
        return self.first_cm + np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * last @ self.steps_cm

    def centres_cm(self) -> np.ndarray:
        """[x or y, row, column]."""
        rows, columns = np.arange(self.values.shape[0])[:, None], np.arange(self.values.shape[1])
        axes = zip(self.first_cm, *self.steps_cm, strict=True)
        return np.array([first + down * rows + on * columns for first, down, on in axes])

    def holding(self, values: np.ndarray) -> "Pixels":
        return replace(self, values=values)

    def moved(
        self, turn_deg: float = 0, shift_cm: tuple[float, float] = (0, 0), scale: float = 1
    ) -> "Pixels":
        """Turned anticlockwise about the origin as the source sees it, then shifted, then scaled."""
        cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
        turn = np.array([[cos, sin], [-sin, cos]])
        return Pixels(self.values, (self.first_cm @ turn + shift_cm) * scale, self.steps_cm @ turn * scale)

    def binned(self, largest_cm: float) -> "Pixels":
        """Means over blocks up to this size. The odd rows and columns at the far edges are dropped."""
        down, on = factors = np.clip((largest_cm / self.pitch_cm).astype(int), 1, self.values.shape)
        rows, columns = self.values.shape // factors * factors
        strips = np.add.reduce([self.values[first:rows:down] for first in range(down)])
        blocks = np.add.reduce([strips[:, first:columns:on] for first in range(on)])
        first_cm = self.first_cm + (factors - 1) / 2 @ self.steps_cm
        return Pixels(blocks / np.float32(down * on), first_cm, self.steps_cm * factors[:, None])

    def upright(self) -> FluenceMap:
        """On a plane along x and y. A turn by quarters moves no value; beyond the pixels there is 0."""
        pitch_cm = float(self.pitch_cm.min())
        corners = (self.corners_cm - self.first_cm) / pitch_cm
        low, high = np.rint(corners.min(axis=0)), np.rint(corners.max(axis=0))
        (x_cm, y_cm), (columns, rows) = self.first_cm + low * pitch_cm, (high - low + 1).astype(int)
        plane = Plane((float(x_cm), float(y_cm)), (pitch_cm, pitch_cm), (int(columns), int(rows)))
        to_index = np.linalg.inv(self.steps_cm) * pitch_cm  # [x or y, (row, column)]
        return FluenceMap(plane, resampled(self.values, low @ to_index, to_index[::-1], plane.shape))


@dataclass(frozen=True, eq=False)
class PortalImage:
    acquisition: Acquisition
    pixels: Pixels  # the signal, rising with dose, in the panel's own frame (IEC X-ray image receptor)
    sid_cm: float
    sad_cm: float
    panel_deg: float = 0.0  # the panel's turn about the axis, in the gantry's frame
    offset_cm: tuple[float, float] = (0.0, 0.0)  # of the panel's origin from the axis, in that frame
    unit: str = ""
    rescale: tuple[float, float] = (1.0, 0.0)  # the slope and intercept that made the signal

    @property
    def path(self) -> Path:
        return self.acquisition.path

    @property
    def collimator_deg(self) -> float:
        """Where the image states none, the jaws are taken to lie along the panel."""
        return self.panel_deg if self.acquisition.collimator_deg is None else self.acquisition.collimator_deg

    @property
    def pixel_at_isocentre_cm(self) -> float:
        return float(self.pixels.pitch_cm.max()) * self.sad_cm / self.sid_cm

    def binned(self, values: np.ndarray) -> Pixels:
        """Values on this image's pixels, merged as far as leaves a penumbra sharp."""
        return self.pixels.holding(values).binned(_BINNED_CM * self.sid_cm / self.sad_cm)

    def in_beam_frame(self, on_panel: Pixels, collimator_deg: float) -> Pixels:
        """Projected to the isocentre plane, with x along the X jaws of a collimator at this angle."""
        in_gantry = on_panel.moved(self.panel_deg, self.offset_cm, self.sad_cm / self.sid_cm)
        return in_gantry.moved(-collimator_deg)


def degrees_apart(first_deg: np.ndarray | float, second_deg: np.ndarray | float) -> np.ndarray:
    return np.abs((np.subtract(first_deg, second_deg) + 180) % 360 - 180)
