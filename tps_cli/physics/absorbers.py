"""The materials of wedges and compensators."""

import re
from functools import cache, lru_cache

import numpy as np

import beamdata
from tps_cli.physics.hardening import HARDENING_RANGE, REFERENCE_DEPTH_CM, hardened
from tps_cli.physics.spectrum import Spectrum

# A fit may step below 0, where the tables go on in a straight line.
_PATHS_CM = np.append(-2, 40 * np.linspace(0, 1, 60) ** 2)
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


def behind(material: str, path_cm: np.ndarray, spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """The share of the fluence that passes each length of the material, and its hardening."""
    log_shares, hardenings = _steps(material, spectrum)
    return np.exp(np.interp(path_cm, _PATHS_CM, log_shares)), np.interp(path_cm, _PATHS_CM, hardenings)


@lru_cache(maxsize=8)
def _steps(material: str, spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """At `_PATHS_CM`. The hardening is that with which the primary dose falls alike from 5 to 25 cm."""
    depths_cm = np.array([5.0, REFERENCE_DEPTH_CM, 25.0])
    primary_gy = spectrum.released_gy(depths_cm)[0]
    per_cm = absorber_attenuation_per_cm(material, spectrum.energy_mev)
    shallow, middle, deep = primary_gy @ np.exp(-np.outer(per_cm, np.maximum(_PATHS_CM, 0)))
    tried = np.linspace(*HARDENING_RANGE, 7)
    tried_gy = np.array([hardened(spectrum, each).released_gy(depths_cm)[0].sum(axis=1) for each in tried])
    hardenings = np.interp(deep / shallow, tried_gy[:, 2] / tried_gy[:, 0], tried)
    tables = np.array([np.log(middle / middle[1]), hardenings - hardenings[1]])
    tables[:, 0] = tables[:, 2] * _PATHS_CM[0] / _PATHS_CM[2]
    return tables[0], tables[1]
