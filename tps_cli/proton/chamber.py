"""Strip chambers as linear maps from dose to channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.proton.lateral import AREA, SIGMA1, SIGMA2, Evaluation, X, Y, gaussian

Axis = Literal["x", "y"]


@dataclass(frozen=True)
class Layer:
    """One plane of strips. Each channel reads the sum of the pixels that its strips cover."""

    axis: Axis  # the coordinate that it resolves
    channel_of_pixel: np.ndarray  # along that axis; -1 where nothing is read
    depth_cm: float = 0.0

    @property
    def channels(self) -> int:
        return int(self.channel_of_pixel.max()) + 1

    @property
    def locates(self) -> bool:
        """Whether each channel reads one place, so that the layer tells where the spot is."""
        wired = self.channel_of_pixel[self.channel_of_pixel >= 0]
        return np.count_nonzero(np.diff(wired)) + 1 == self.channels

    def collect(self, profile: np.ndarray) -> np.ndarray:
        """What the channels read of the sums along the strips."""
        return np.bincount(self.channel_of_pixel + 1, profile, self.channels + 1)[1:]


@dataclass(frozen=True)
class Chamber:
    """Layers over one even grid of pixels."""

    x_cm: np.ndarray
    y_cm: np.ndarray
    layers: Sequence[Layer]

    @property
    def pixel_area_cm2(self) -> float:
        return float((self.x_cm[1] - self.x_cm[0]) * (self.y_cm[1] - self.y_cm[0]))

    def first_locating(self, axis: str) -> int:
        """The shallowest layer that tells where the spot is along this axis."""
        for index, layer in enumerate(self.layers):
            if layer.axis == axis and layer.locates:
                return index
        raise InputError(
            f"no layer tells where the spot is in {axis}",
            f"The wiring needs a layer of axis {axis} with a channel for each strip.",
        )

    def positions_cm(self, layer: Layer) -> np.ndarray:
        """The mean position of each channel's pixels."""
        axis = self.x_cm if layer.axis == "x" else self.y_cm
        return layer.collect(axis) / layer.collect(np.ones(len(axis)))

    def read(self, dose: np.ndarray) -> list[np.ndarray]:
        """Each layer's readings of a volume [layer, y, x], or of one image [y, x] that all layers see."""
        slices = np.broadcast_to(dose, (len(self.layers), len(self.y_cm), len(self.x_cm)))
        return [
            layer.collect(image.sum(axis=0 if layer.axis == "x" else 1))
            for layer, image in zip(self.layers, slices, strict=True)
        ]

    def read_gaussian(self, parameters: np.ndarray, layers: Sequence[Layer]) -> Evaluation:
        """The readings of an unrotated 2D Gaussian, joined end to end. It separates, so no image is made."""
        along_x = gaussian(np.array([parameters[AREA], parameters[X], parameters[SIGMA1]]), self.x_cm)
        along_y = gaussian(np.array([1.0, parameters[Y], parameters[SIGMA2]]), self.y_cm)
        parts = []
        for layer in layers:
            rows = np.zeros((7, len(layer.channel_of_pixel)))  # the six derivatives, then the value
            of_x, of_y = (np.vstack([derivatives, values]) for values, derivatives in (along_x, along_y))
            if layer.axis == "x":
                of_y = of_y.sum(axis=1, keepdims=True)
            else:
                of_x = of_x.sum(axis=1, keepdims=True)
            rows[[AREA, X, SIGMA1, -1]], rows[[Y, SIGMA2]] = of_x * of_y[-1], of_y[1:3] * of_x[-1]
            parts.append([layer.collect(row) for row in rows])
        joined = np.hstack(parts)
        return joined[-1], joined[:-1]


@dataclass(frozen=True)
class StripReadings:
    chamber: Chamber
    readings: Sequence[np.ndarray]  # of each layer, by channel
