"""NIST's cross sections and stopping powers for each material."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import beamdata
from tps_cli.core.materials import Material

# By mass. A voxel of a skeleton is mostly a blend of cortical bone with soft tissue.
_RECIPES = {
    Material.SOFT_BONE: {"cortical_bone": 1 / 3, "muscle": 2 / 3},
    Material.DENSE_BONE: {"cortical_bone": 2 / 3, "muscle": 1 / 3},
    Material.BONE: {"cortical_bone": 1.0},
}
# fmt: off
ELEMENTS = {  # atomic number and weight
    "H": (1, 1.008), "C": (6, 12.011), "N": (7, 14.007), "O": (8, 15.999), "Na": (11, 22.990),
    "Mg": (12, 24.305), "P": (15, 30.974), "S": (16, 32.06), "Cl": (17, 35.45), "Ar": (18, 39.948),
    "K": (19, 39.098), "Ca": (20, 40.078), "Ti": (22, 47.867), "Zn": (30, 65.38),
}
# fmt: on


@dataclass(frozen=True, eq=False)
class Medium:
    """A material's data. Coefficients are per cm at the electron density of water."""

    energy_mev: np.ndarray
    columns: dict[str, np.ndarray]  # photoelectric, compton and pair; collision and radiative, in MeV
    mass_fractions: np.ndarray  # of `ELEMENTS`
    grams_per_cm3: float  # at the electron density of water

    def at(self, column: str, energy_mev: np.ndarray) -> np.ndarray:
        values, log_energy = self.columns[column], np.log(energy_mev)
        if column == "pair":  # it starts from 0, so it has no logarithm
            return np.interp(log_energy, np.log(self.energy_mev), values)
        return np.exp(np.interp(log_energy, np.log(self.energy_mev), np.log(values)))


@cache
def medium_of(material: Material) -> Medium:
    def mixed(file: str, column: str) -> np.ndarray:
        table, recipe = _table(file), _RECIPES.get(material, {str(material): 1.0})
        return np.sum([share * table[column][table["material"] == n] for n, share in recipe.items()], axis=0)

    materials = _table("materials")
    water = materials["z_over_a"][materials["material"] == "water"]
    grams_per_cm3 = float(water[0] / mixed("materials", "z_over_a")[0])
    columns = {name: mixed("photons", name) for name in ("photoelectric", "compton", "pair")}
    columns |= {name: mixed("electrons", name) for name in ("collision", "radiative")}
    return Medium(
        mixed("photons", "energy_mev"),
        {name: grams_per_cm3 * values for name, values in columns.items()},
        np.concatenate([mixed("materials", element) for element in ELEMENTS]),
        grams_per_cm3,
    )


@cache
def _table(name: str) -> np.ndarray:
    path = beamdata.FOLDER / "materials" / f"{name}.csv"
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
