"""The materials of wedges and compensators."""

import re
from functools import cache

import numpy as np

import beamdata
from tps_cli.physics.spectrum import Spectrum

_OTHER_NAMES = {
    "aluminium": ("al", "alu", "aluminum"),
    "cerrobend": ("lipowitz", "woods"),
    "copper": ("cu",),
    "lead": ("pb",),
    "pmma": ("acrylic", "lucite", "perspex", "plexiglas"),
    "steel": ("fe", "iron"),
    "tin": ("sn",),
    "wax": ("paraffin",),
}


@cache
def _table() -> np.ndarray:
    return np.genfromtxt(beamdata.FOLDER / "modifiers" / "absorbers.csv", delimiter=",", names=True)


def absorbers() -> tuple[str, ...]:
    return (_table().dtype.names or ())[1:]


def find_absorber(label: str) -> str | None:
    """The one material that a label such as "Brass" or "AL 6061" names."""
    words = set(re.findall("[a-z]+", label.lower().replace("'", "")))
    found = [name for name in absorbers() if words & {name, *_OTHER_NAMES.get(name, ())}]
    return found[0] if len(found) == 1 else None


def absorber_attenuation_per_cm(material: str, energy_mev: np.ndarray) -> np.ndarray:
    table = _table()
    return np.exp(np.interp(np.log(energy_mev), np.log(table["energy_mev"]), np.log(table[material])))


def passed_share(material: str, thickness_cm: np.ndarray, spectrum: Spectrum, depth_cm: float) -> np.ndarray:
    """The primary dose at a depth in water behind each thickness, relative to that with none."""
    weights = spectrum.released_gy(np.array([depth_cm]))[0][0]
    passed = np.exp(-np.outer(thickness_cm, absorber_attenuation_per_cm(material, spectrum.energy_mev)))
    return passed @ weights / weights.sum()
