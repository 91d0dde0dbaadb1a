"""What voxels are made of. Only Monte Carlo tells materials apart; the others take all as water."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tps_cli.core.errors import InputError


class Material(IntEnum):
    WATER = 0
    AIR = 1
    LUNG = 2
    ADIPOSE = 3
    MUSCLE = 4
    SOFT_BONE = 5
    DENSE_BONE = 6
    BONE = 7
    TITANIUM = 8

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")

    @classmethod
    def named(cls, name: "str | Material") -> "Material":
        known = {str(material): material for material in cls}
        spelt = "-".join(str(name).lower().replace("_", " ").split())
        if (material := (known | {"cortical-bone": cls.BONE}).get(spelt)) is None:
            raise InputError(f"there is no material called {name!r}", f"Choose from {', '.join(known)}.")
        return material


BONES = (Material.SOFT_BONE, Material.DENSE_BONE, Material.BONE)
UNNAMED = 255  # in an array of materials: the density decides
AIR_DENSITY = 0.00108  # relative electron density at sea level


@dataclass(frozen=True)
class MaterialTable:
    """Each material holds from its relative electron density up to the next one's."""

    from_densities: tuple[float, ...]  # ascending from 0
    materials: tuple[Material, ...]

    def __call__(self, density: np.ndarray | float) -> np.ndarray:
        rows = np.searchsorted(np.array(self.from_densities[1:], np.float32), np.float32(density), "right")
        return np.array(self.materials, np.uint8)[rows]

    def __str__(self) -> str:
        return ", ".join(f"{d:g}: {m}" for d, m in zip(self.from_densities, self.materials, strict=True))


# Adipose is 0.95, muscle 1.04, the blends 1.2 and 1.42, cortical bone 1.74 and titanium 3.76. Each step lies
# about half way between two of them. Water has a band of its own for the sake of plastic phantoms.
DEFAULT_MATERIALS = MaterialTable(
    (0.0, 0.04, 0.85, 0.98, 1.02, 1.12, 1.31, 1.58, 2.6),
    (
        Material.AIR,
        Material.LUNG,
        Material.ADIPOSE,
        Material.WATER,
        Material.MUSCLE,
        *BONES,
        Material.TITANIUM,
    ),
)
ALL_WATER = MaterialTable((0.0,), (Material.WATER,))
DENSEST_METAL = 4.2  # titanium, with room for a CT's error
DENSEST_TISSUE = 2.4  # a tooth; a CT that ends at 3071 HU shows every metal as a little more
