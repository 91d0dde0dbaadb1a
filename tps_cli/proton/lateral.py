"""Lateral models of a spot. Each returns its values and their derivatives, [parameter, sample]."""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
AREA, X, Y, SIGMA1, SIGMA2, ANGLE = range(6)  # the parameters of a 2D Gaussian

Evaluation = tuple[np.ndarray, np.ndarray]


def gaussian(parameters: np.ndarray, x: np.ndarray) -> Evaluation:
    """A 1D Gaussian (area, centre, σ)."""
    area, centre, sigma = parameters
    u = (x - centre) / sigma
    unit = np.exp(-u * u / 2) / (np.sqrt(2 * np.pi) * sigma)
    value = area * unit
    return value, np.stack([unit, value * u / sigma, value * (u * u - 1) / sigma])


def lorentzian(parameters: np.ndarray, x: np.ndarray) -> Evaluation:
    """A Cauchy-Lorentz profile (area, centre, half width at half maximum)."""
    area, centre, width = parameters
    d = x - centre
    q = d * d + width * width
    unit = width / (np.pi * q)
    value = area * unit
    return value, np.stack([unit, 2 * value * d / q, area * (d * d - width * width) / (np.pi * q * q)])


def rotated_gaussian(parameters: np.ndarray, x: np.ndarray, y: np.ndarray) -> Evaluation:
    """A 2D Gaussian (integral, x, y, σ1, σ2, β). The σ1 axis is x, turned clockwise by β with y up."""
    area, centre_x, centre_y, sigma1, sigma2, angle = parameters
    cos, sin, dx, dy = np.cos(angle), np.sin(angle), x - centre_x, y - centre_y
    u, v = dx * (cos / sigma1) - dy * (sin / sigma1), dx * (sin / sigma2) + dy * (cos / sigma2)
    unit = np.exp(-(u * u + v * v) / 2) / (2 * np.pi * sigma1 * sigma2)
    value = area * unit
    by_u, by_v = value * u / sigma1, value * v / sigma2
    return value, np.stack(
        [
            unit,
            by_u * cos + by_v * sin,
            by_v * cos - by_u * sin,
            by_u * u - value / sigma1,
            by_v * v - value / sigma2,
            by_u * v * sigma2 - by_v * u * sigma1,
        ]
    )


def image_of(components: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The sum of 2D Gaussians on the grid of these axes, [y, x]."""
    return np.sum([rotated_gaussian(row, x[None, :], y[:, None])[0] for row in components], axis=0)


def centre_and_sigma(x: np.ndarray, dose: np.ndarray) -> tuple[float, float]:
    """A first estimate for the highest peak of a profile, from the samples above half its height."""
    smooth = uniform_filter1d(median_filter(dose, 3), max(1, len(x) // 40))  # against spikes and noise
    top = int(smooth.argmax())
    below = np.flatnonzero(smooth < smooth[top] / 2)
    left, right = below[below < top].max(initial=-1) + 1, below[below > top].min(initial=len(x)) - 1
    width = x[right] - x[left] + pitch_of(x)
    return float(x[left] + x[right]) / 2, float(width / FWHM_PER_SIGMA)


def pitch_of(axis: np.ndarray) -> float:
    """The finest typical step of an ascending axis."""
    return float(np.percentile(np.diff(np.unique(axis)), 10))


def width_ladder(count: int) -> np.ndarray:
    """Starting widths of a core and its halos, relative to the whole's. Equal ones would never separate."""
    return np.array([1.0]) if count == 1 else 0.8 * 2.0 ** np.arange(count)
