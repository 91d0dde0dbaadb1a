"""A beam's fluence, and moving maps between planes."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import ndtr

from tps_cli.core.plane import FluenceMap, Plane


@dataclass(frozen=True, eq=False)
class Fluence:
    """The sum of a fine map round the aperture and, optionally, a coarse one of leakage and head scatter."""

    sharp: FluenceMap
    smooth: FluenceMap | None = None

    def on(self, plane: Plane) -> FluenceMap:
        values = self.sharp.on(plane).values
        if self.smooth is not None:
            values += interpolate(self.smooth.values, self.smooth.plane, plane)
        return FluenceMap(plane, values)

    def at(self, x_cm: np.ndarray, y_cm: np.ndarray) -> np.ndarray:
        total = np.zeros(x_cm.shape)
        for part in filter(None, (self.sharp, self.smooth)):
            (x0, y0), (dx, dy) = part.plane.origin_cm, part.plane.pixel_cm
            total += map_coordinates(part.values, [(y_cm - y0) / dy, (x_cm - x0) / dx], order=1)
        return total


def linear_weights(positions: np.ndarray, first: float, step: float, count: int) -> np.ndarray:
    """[position, node]: linear interpolation between regular nodes, constant beyond the last ones."""
    index = np.clip((positions - first) / step, 0, count - 1)
    return np.maximum(1 - np.abs(index[:, None] - np.arange(count)), 0).astype(np.float32)


def interpolation_weights(
    source: Plane, target: Plane, sharpen: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """[target, source] along y and along x. `sharpen` takes out a blur of that variance, in source pixels."""
    both = []
    for axis, positions_cm in ((1, target.y_cm), (0, target.x_cm)):
        weights = linear_weights(
            positions_cm, source.origin_cm[axis], source.pixel_cm[axis], source.counts[axis]
        )
        padded = np.pad(weights, ((0, 0), (1, 1)), "edge")
        both.append(weights - np.float32(sharpen / 2) * np.diff(padded, 2) if sharpen else weights)
    return both[0], both[1]


def interpolate(values: np.ndarray, source: Plane, target: Plane, sharpen: float = 0.0) -> np.ndarray:
    """Maps [..., y, x] on one plane, at the pixel centres of another."""
    along, across = interpolation_weights(source, target, sharpen)
    return along @ values @ across.T


def gaussian_weights(
    positions_cm: np.ndarray, centres_cm: np.ndarray, pixel_cm: float, sigma_cm: np.ndarray | float
) -> np.ndarray:
    """[..., position, pixel]: the share of a Gaussian about each position that falls in each pixel.

    Pixels hold means, which have blurred the map already, so the Gaussian is narrowed by as much.
    """
    narrowed_cm = np.sqrt(np.maximum(np.square(sigma_cm) - pixel_cm**2 / 6, 1e-12))
    edges_cm = np.append(centres_cm - pixel_cm / 2, centres_cm[-1] + pixel_cm / 2)
    return np.diff(ndtr((edges_cm - positions_cm[:, None]) / narrowed_cm[..., None, None])).astype(np.float32)


def blur(fluence: FluenceMap, sigma_cm: np.ndarray, target: Plane) -> np.ndarray:
    """[sigma, y, x]: the map convolved with each Gaussian, at the pixel centres of `target`."""
    plane = fluence.plane
    across = gaussian_weights(target.x_cm, plane.x_cm, plane.pixel_cm[0], sigma_cm)
    along = gaussian_weights(target.y_cm, plane.y_cm, plane.pixel_cm[1], sigma_cm)
    return along @ fluence.values @ across.swapaxes(-1, -2)


def tangents(plane: Plane, sad_cm: float) -> np.ndarray:
    """[y, x]: the tangent of each ray's angle from the central axis."""
    return np.sqrt(plane.x_cm**2 + plane.y_cm[:, None] ** 2) / sad_cm
