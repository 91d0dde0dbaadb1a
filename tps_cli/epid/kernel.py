"""The panel's response: signal = gain x (SAD / SID)² x (fluence * kernel), over any flood field."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from tps_cli.core.energy import Energy
from tps_cli.epid.image import Pixels

LEAST_TRANSFER = 0.1  # so deconvolution raises no frequency's noise more than tenfold
_WAVENUMBERS_PER_CM = np.geomspace(1e-3, 1e4, 300)
_MARGIN_CM, _LEAST_PERIOD_CM = 12.0, 64.0  # of the padded panel: keeps the kernel from wrapping round


@dataclass(frozen=True)
class Spread:
    """A point plus exponentials e^(-r / range) on the panel. Weights are shares of the whole."""

    ranges_cm: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()

    @property
    def point_weight(self) -> float:
        return 1 - sum(self.weights)

    @property
    def is_invertible(self) -> bool:
        return bool(self.transfer(_WAVENUMBERS_PER_CM**2).min() >= LEAST_TRANSFER)

    def transfer(self, wavenumber_squared: np.ndarray) -> np.ndarray:
        """The 2D Fourier transform, at wavenumbers in radians per cm."""
        total = np.full_like(wavenumber_squared, self.point_weight)
        for range_cm, weight in zip(self.ranges_cm, self.weights, strict=True):
            base = 1 + range_cm**2 * wavenumber_squared
            total += weight / (base * np.sqrt(base))
        return total

    def remove(self, signal: Pixels) -> np.ndarray:
        """Deconvolve. The scatter that left the panel is stood in for by a ramp from its edge to 0."""
        margins, padded_shape, wavenumber_squared = _padding(signal)
        spectrum = scipy.fft.rfft2(np.pad(signal.values, margins, mode="linear_ramp"))
        spectrum /= _mirrored(self.transfer(wavenumber_squared), padded_shape[0])
        return _cropped(scipy.fft.irfft2(spectrum, padded_shape), margins)


def spread_by(spreads: Iterable[Spread], fluence: Pixels) -> Iterator[np.ndarray]:
    """The fluence convolved with each. What misses the panel adds nothing."""
    margins, padded_shape, wavenumber_squared = _padding(fluence)
    spectrum = scipy.fft.rfft2(np.pad(fluence.values, margins))
    for spread in spreads:
        transfer = _mirrored(spread.transfer(wavenumber_squared), padded_shape[0])
        yield _cropped(scipy.fft.irfft2(spectrum * transfer, padded_shape), margins)


def _padding(pixels: Pixels) -> tuple[list[tuple[int, int]], list[int], np.ndarray]:
    """Each axis's margins, the padded shape, and one quadrant of its squared wavenumbers."""
    margins, shape, squares = [], [], []
    for count, pitch_cm in zip(pixels.values.shape, pixels.pitch_cm, strict=True):
        period_cm = max(count * pitch_cm + 2 * _MARGIN_CM, _LEAST_PERIOD_CM)
        size = scipy.fft.next_fast_len(int(period_cm / pitch_cm) + 2, real=True)
        margins.append(((size - count) // 2, (size - count + 1) // 2))
        shape.append(size)
        squares.append(np.square(2 * np.pi * scipy.fft.rfftfreq(size, pitch_cm), dtype=np.float32))
    return margins, shape, squares[0][:, None] + squares[1]


def _mirrored(quadrant: np.ndarray, rows: int) -> np.ndarray:
    return np.vstack([quadrant, quadrant[rows - len(quadrant) : 0 : -1]])


def _cropped(values: np.ndarray, margins: list[tuple[int, int]]) -> np.ndarray:
    return values[tuple(slice(before, -after) for before, after in margins)].copy()


@dataclass(frozen=True)
class Flood:
    """The fluence of the flood field that the images were divided by, from the panel's centre outwards."""

    radii_cm: tuple[float, ...]
    ratios: tuple[float, ...]

    def signal(self, panel: Pixels, spread: Spread) -> np.ndarray:
        """What the flood field's image held at each pixel, the panel's own scatter included."""
        fluence = np.interp(np.hypot(*panel.centres_cm()), self.radii_cm, self.ratios).astype(np.float32)
        return next(spread_by([spread], panel.holding(fluence)))


@dataclass(frozen=True)
class FittedField:
    """How one open field's image came out. Errors are in per cent of the computed fluence at its centre."""

    image: str
    field_x_cm: float
    field_y_cm: float
    sid_cm: float
    mu: float
    sc: float
    centre_percent: float
    inside_rms_percent: float
    edges_rms_percent: float
    tails_rms_percent: float
    edge_offset_cm: float  # the furthest that an edge lay from where its jaw should cast it


@dataclass(frozen=True)
class PanelKernel:
    algorithm: str
    machine: str
    energy: Energy
    gain: float  # signal per relative MU, with the panel at the isocentre
    spread: Spread
    flood: Flood | None = None
    unit: str = ""  # of the signal
    pixel_cm: float = 0.0  # of the panel
    fields: tuple[FittedField, ...] = ()
    caveats: tuple[str, ...] = ()  # warnings that belong in every result
