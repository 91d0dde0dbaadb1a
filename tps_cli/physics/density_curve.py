"""From CT numbers to electron density relative to water."""

from dataclasses import dataclass

import numpy as np

MAX_DENSITY = 20.0


@dataclass(frozen=True)
class DensityCurve:
    """Linear between its points, and level beyond its ends."""

    ct_numbers: tuple[float, ...]  # ascending
    densities: tuple[float, ...]

    def __call__(self, ct_numbers: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.interp(ct_numbers, self.ct_numbers, self.densities))

    def __str__(self) -> str:
        return ", ".join(f"{ct:g}: {d:g}" for ct, d in zip(self.ct_numbers, self.densities, strict=True))


DEFAULT_CURVE = DensityCurve((-1000, 100, 1000, 6000), (0, 1.1, 1.532, 3.92))


def electron_density_of(mass_density: float) -> float:
    """An estimate: like water up to 1 g/cm³; bone and metal have fewer electrons a gram."""
    return mass_density if mass_density <= 1 else 1 + 0.85 * (mass_density - 1)
