"""A beam's fluence, and moving maps between planes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tps_cli.core.jit import kernel
from tps_cli.core.plane import FluenceMap, Plane


@dataclass(frozen=True, eq=False)
class Fluence:
    """The sum of a fine map round the aperture and, optionally, a coarse one of leakage and head scatter."""

    sharp: FluenceMap
    smooth: FluenceMap | None = None
    hardening: FluenceMap | None = None  # as in physics/hardening.py; beyond the map, its rim holds

    def hardening_on(self, plane: Plane) -> np.ndarray:
        if self.hardening is None:
            return np.zeros(plane.shape, np.float32)
        return interpolate(self.hardening.values, self.hardening.plane, plane)

    def on(self, plane: Plane) -> FluenceMap:
        values = self.sharp.on(plane).values
        if self.smooth is not None:
            values += interpolate(self.smooth.values, self.smooth.plane, plane)
        return FluenceMap(plane, values)

    def at(self, x_cm: np.ndarray, y_cm: np.ndarray) -> np.ndarray:
        total = np.zeros(x_cm.shape)
        for part in filter(None, (self.sharp, self.smooth)):
            (x0, y0), (dx, dy) = part.plane.origin_cm, part.plane.pixel_cm
            total += scipy.ndimage.map_coordinates(part.values, [(y_cm - y0) / dy, (x_cm - x0) / dx], order=1)
        return total


def mean_hardening(fluences: Sequence[Fluence], plane: Plane) -> np.ndarray:
    """[y, x]: that of their sum."""
    weights = [np.abs(fluence.on(plane).values) + 1e-20 for fluence in fluences]
    return np.average([fluence.hardening_on(plane) for fluence in fluences], axis=0, weights=weights)


def linear_weights(
    positions: np.ndarray, first: float, step: float, count: int, sharpen: float = 0.0
) -> np.ndarray:
    """[position, node]: linear interpolation between regular nodes, constant beyond the last ones.

    `sharpen` takes out a blur of that variance, in steps.
    """
    weights = np.zeros((positions.size, count), np.float32)
    _fill_linear((positions.astype(float) - first) / step, float(sharpen), weights)
    return weights


def interpolation_weights(
    source: Plane, target: Plane, sharpen: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """`linear_weights` [target, source] along y and along x."""
    across, along = (
        linear_weights(places_cm, source.origin_cm[axis], source.pixel_cm[axis], source.counts[axis], sharpen)
        for axis, places_cm in enumerate((target.x_cm, target.y_cm))
    )
    return along, across


def band(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights [target, source] as each target's first source, and the few [source after it, target]."""
    used, sources = weights != 0, weights.shape[1]
    first = used.argmax(axis=1)
    width = (sources - used[:, ::-1].argmax(axis=1) - first).max()
    first = np.minimum(first, sources - width)
    return first, weights[np.arange(len(weights)), first + np.arange(width)[:, None]]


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
    weights = np.empty((*np.shape(sigma_cm), positions_cm.size, centres_cm.size), np.float32)
    pixels = (centres_cm[0] - positions_cm.astype(float)) / pixel_cm
    _fill_gaussian(pixels, np.ravel(sigma_cm) / pixel_cm, weights.reshape(-1, *weights.shape[-2:]))
    return weights


def blur(fluence: FluenceMap, sigma_cm: np.ndarray, target: Plane) -> np.ndarray:
    """[sigma, y, x]: the map convolved with each Gaussian, at the pixel centres of `target`."""
    plane = fluence.plane
    across = gaussian_weights(target.x_cm, plane.x_cm, plane.pixel_cm[0], sigma_cm)
    along = gaussian_weights(target.y_cm, plane.y_cm, plane.pixel_cm[1], sigma_cm)
    return along @ fluence.values @ across.swapaxes(-1, -2)


def tangents(plane: Plane, sad_cm: float) -> np.ndarray:
    """[y, x]: the tangent of each ray's angle from the central axis."""
    return np.sqrt(plane.x_cm**2 + plane.y_cm[:, None] ** 2) / sad_cm


@kernel
def _fill_linear(indices: np.ndarray, sharpen: float, weights: np.ndarray) -> None:
    last = weights.shape[1] - 1
    for n in range(indices.size):
        index = min(max(indices[n], 0.0), last)
        for node in range(int(index), min(int(index) + 1, last) + 1):
            share = 1 - abs(index - node)
            weights[n, node] += share * (1 + sharpen)
            weights[n, max(node - 1, 0)] -= share * sharpen / 2
            weights[n, min(node + 1, last)] -= share * sharpen / 2


@kernel
def _fill_gaussian(firsts: np.ndarray, sigmas: np.ndarray, weights: np.ndarray) -> None:
    """In pixels. `firsts` lead from each position to the first pixel's centre."""
    for term in range(sigmas.size):
        per_pixel = 1 / math.sqrt(2 * max(sigmas[term] ** 2 - 1 / 6, 1e-12))
        for n in range(firsts.size):
            below = math.erf((firsts[n] - 0.5) * per_pixel)
            for pixel in range(weights.shape[2]):
                above = math.erf((firsts[n] + pixel + 0.5) * per_pixel)
                weights[term, n, pixel], below = (above - below) / 2, above
