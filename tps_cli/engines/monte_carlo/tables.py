"""The tables that the transport looks up. Coefficients are per cm at the electron density of water."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from tps_cli.core.materials import Material
from tps_cli.physics.media import ELEMENTS, Medium, medium_of
from tps_cli.physics.spectrum import MAX_ENERGY_MEV, Spectrum

ELECTRON_MEV = 0.51099895
_ELECTRON_RADIUS_CM, _AVOGADRO, _FINE_STRUCTURE = 2.8179403e-13, 6.02214076e23, 1 / 137.036
_CLASSICAL_PER_CM = 2 * np.pi * _ELECTRON_RADIUS_CM**2 * 3.3428e23  # the last is water's electrons a cm³
_FREE_MEV = 0.8  # above it, an electron's binding changes the Compton cross section by under 0.1%

# A photon's row goes by the logarithm of its energy.
LOWEST_MEV, PHOTON_ROWS, PHOTON_ROWS_PER_LOG = 0.01, 1024, 128
ATTENUATION, LOCAL_KERMA, COMPTON_KERMA, PAIR_KERMA, COMPTON, PAIR, PAIR_CHANCE = range(7)

# An electron's row goes by the square root of the energy at which its step starts.
ELECTRON_ROWS, ELECTRON_ROWS_PER_ROOT = 704, 128
STOPPING, SPREAD, COLLISION_CHANCE, RADIATIVE_SHARE = range(4)
SOFTEST_KNOCK_ON, SOFTEST_RADIATED = 0.01, 0.05  # of the electron's energy
_STRAIGHT_SHARE = 0.5  # how far a slow electron gets, over the length of its winding path


class Ladder(NamedTuple):
    """An electron turns each time the square root of its energy has fallen by `rung`, down to `foot`.

    That makes steps of 1.5 mm of water at 1 MeV and 3 mm at 4 MeV where the voxels are 2.5 mm.
    """

    rung: float
    foot: float

    @classmethod
    def for_voxels(cls, voxel_cm: float, *, has_gas: bool) -> "Ladder":
        """Gas stretches the steps and the slowest tracks to centimetres, so it takes the finest ladder."""
        rows = 12 if has_gas else int(np.clip(40 * np.sqrt(voxel_cm), 12, 20))
        return cls(rows / ELECTRON_ROWS_PER_ROOT, (3 * rows - 10) / ELECTRON_ROWS_PER_ROOT)


@cache
def photon_table(ladder: Ladder) -> np.ndarray:
    """[row, material, column]. Rayleigh scattering takes no energy and hardly turns, so it is left out.

    The kermas are shares of the photon's energy: `LOCAL_KERMA` for electrons too slow to follow.
    """
    energy_mev = LOWEST_MEV * np.exp((np.arange(PHOTON_ROWS) + 0.5) / PHOTON_ROWS_PER_LOG)
    slow, fast = _compton_shares(energy_mev, ladder.foot**2)
    table = np.zeros((PHOTON_ROWS, len(Material), 8))
    for material in Material:
        medium, own = medium_of(material), table[:, material].T
        absorbed, own[COMPTON], own[PAIR] = (
            medium.at(name, energy_mev) for name in ("photoelectric", "compton", "pair")
        )
        own[COMPTON] = np.where(energy_mev < _FREE_MEV, own[COMPTON], _klein_nishina_per_cm(energy_mev))
        own[PAIR] *= energy_mev > 2 * ELECTRON_MEV
        own[ATTENUATION] = absorbed + own[COMPTON] + own[PAIR]
        own[LOCAL_KERMA] = absorbed + slow * own[COMPTON]
        own[COMPTON_KERMA] = fast * own[COMPTON]
        own[PAIR_KERMA] = own[PAIR] * np.maximum(1 - 2 * ELECTRON_MEV / energy_mev, 0)
    water = table[:, Material.WATER].T
    table[..., PAIR_CHANCE] = (water[PAIR_KERMA] / (water[PAIR_KERMA] + water[COMPTON_KERMA] + 1e-30))[
        :, None
    ]
    return table.astype(np.float32)


def _klein_nishina_per_cm(energy_mev: np.ndarray) -> np.ndarray:
    k = energy_mev / ELECTRON_MEV
    log = np.log1p(2 * k)
    first = (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k)
    return _CLASSICAL_PER_CM * (first + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2)


def _compton_spectrum(energy_mev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[energy, sample]: the electron's share of the photon's energy, and its Klein–Nishina probability."""
    k = energy_mev[:, None] / ELECTRON_MEV
    kept = (1 + 2 * k) ** -((np.arange(400) + 0.5) / 400)
    versine = (1 / kept - 1) / k
    chance = 1 + kept**2 - kept * versine * (2 - versine)
    return 1 - kept, chance / chance.sum(axis=1, keepdims=True)


def _compton_shares(energy_mev: np.ndarray, slow_mev: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean share of a photon's energy that goes to electrons below and above `slow_mev`."""
    given, chance = _compton_spectrum(energy_mev)
    slow = given * energy_mev[:, None] < slow_mev
    return (given * chance * slow).sum(axis=1), (given * chance * ~slow).sum(axis=1)


@cache
def electron_table(ladder: Ladder) -> np.ndarray:
    """[material and row, column]: the stopping power along a step, and what happens at its end."""
    return np.concatenate([_electron_rows(medium_of(m), ladder) for m in Material]).astype(np.float32)


def _electron_rows(medium: Medium, ladder: Ladder) -> np.ndarray:
    start = (np.arange(ELECTRON_ROWS) + 0.5) / ELECTRON_ROWS_PER_ROOT
    end = np.maximum(start - ladder.rung, ladder.foot)
    energy_mev, is_last = end**2, start - ladder.rung < ladder.foot

    path_cm = cumulative_trapezoid(2 * start / _soft_stopping(medium, start**2, ladder), start, initial=0)
    path_cm += start[0] ** 2 / _soft_stopping(medium, start[:1] ** 2, ladder)
    left_cm = np.interp(end, start, path_cm)
    last_cm = path_cm - (1 - _STRAIGHT_SHARE) * np.minimum(path_cm, left_cm)
    rows = np.zeros((4, ELECTRON_ROWS))
    rows[STOPPING] = np.where(is_last, start**2, start**2 - energy_mev) / np.where(
        is_last, last_cm, path_cm - left_cm
    )

    # The first turn lies at random within a rung, so each turn stands for the path round it.
    between_cm = 2 * end * ladder.rung / _soft_stopping(medium, energy_mev, ladder)
    rows[SPREAD] = _spread(between_cm * _transport_per_cm(medium, energy_mev))
    radiating = _photons_per_cm(medium, energy_mev)
    colliding = radiating + _knock_ons(energy_mev, ladder)[0]
    rows[COLLISION_CHANCE], rows[RADIATIVE_SHARE] = between_cm * colliding * ~is_last, radiating / colliding
    return rows.T


def _knock_ons(energy_mev: np.ndarray, ladder: Ladder) -> tuple[np.ndarray, np.ndarray]:
    """Møller's collisions that reach the ladder: their number and their energy, per cm."""
    gamma, low = 1 + energy_mev / ELECTRON_MEV, np.clip(ladder.foot**2 / energy_mev, SOFTEST_KNOCK_ON, 0.5)
    c1, c2 = (1 - 1 / gamma) ** 2, (2 * gamma - 1) / gamma**2
    number = c1 * (0.5 - low) + 1 / low - 1 / (1 - low) - c2 * np.log((1 - low) / low)
    energy = -np.log(4 * low * (1 - low)) + 2 - 1 / (1 - low) + c1 * (0.25 - low**2) / 2
    energy -= c2 * np.log(2 * (1 - low))
    scale = _CLASSICAL_PER_CM * ELECTRON_MEV / (1 - gamma**-2)
    return scale * number / energy_mev, scale * energy


def _soft_stopping(medium: Medium, energy_mev: np.ndarray, ladder: Ladder) -> np.ndarray:
    return medium.at("collision", energy_mev) - _knock_ons(energy_mev, ladder)[1]


def _photons_per_cm(medium: Medium, energy_mev: np.ndarray) -> np.ndarray:
    """As many as carry the radiative stopping power, where a share s of the energy goes as (1 - s) / s."""
    low = SOFTEST_RADIATED
    mean_share = (1 - low) ** 2 / 2 / (-np.log(low) - 1 + low)
    return medium.at("radiative", energy_mev) / (mean_share * energy_mev)


def _transport_per_cm(medium: Medium, energy_mev: np.ndarray) -> np.ndarray:
    """The rate at which the mean cosine decays: Rutherford's cross section with Molière's screening."""
    z, weight = np.array(list(ELEMENTS.values())).T[..., None]
    momentum2 = (1 + energy_mev / ELECTRON_MEV) ** 2 - 1
    beta2 = momentum2 / (1 + momentum2)
    screening = (_FINE_STRUCTURE * z ** (1 / 3) / 0.885) ** 2 / (4 * momentum2)
    screening *= 1.13 + 3.76 * (_FINE_STRUCTURE * z) ** 2 / beta2
    per_atom = z * (z + 1) * (np.log1p(1 / screening) - 1 / (1 + screening)) / (momentum2 * beta2)
    per_gram = 2 * np.pi * _ELECTRON_RADIUS_CM**2 * _AVOGADRO * medium.mass_fractions @ (per_atom / weight)
    return medium.grams_per_cm3 * per_gram


def _spread(transport_paths: np.ndarray) -> np.ndarray:
    """The scale of `electrons.turned` for turns so many transport paths apart.

    With a mean cosine of (2 - x) / (2 + x), straight steps advance and diffuse as the true path does.
    """
    spreads = np.geomspace(1e-5, 10, 200)
    tangent2 = spreads[:, None] * (((np.arange(4096) + 0.5) / 4096) ** -0.5 - 1)
    versine = (2 * tangent2 / (1 + tangent2)).mean(axis=1)
    wanted = np.minimum(2 * transport_paths / (2 + transport_paths), 1)
    return np.exp(np.interp(np.log(wanted), np.log(versine), np.log(spreads)))


def water_over_medium(spectrum: Spectrum) -> np.ndarray:
    """[material]: dose to water over dose to medium, by Bragg and Gray.

    It is the ratio of stopping powers over the spectrum of the beam's Compton electrons as they slow down.
    """
    water, energy_mev = medium_of(Material.WATER), np.geomspace(LOWEST_MEV, MAX_ENERGY_MEV, 200)
    given, chance = _compton_spectrum(spectrum.energy_mev)
    chance *= (spectrum.photons * water.at("compton", spectrum.energy_mev))[:, None]
    born = np.histogram(given * spectrum.energy_mev[:, None], energy_mev, weights=chance)[0]
    lost_mev, middle_mev = born[::-1].cumsum()[::-1] * np.diff(energy_mev), energy_mev[:-1]
    ratios = [
        water.at("collision", middle_mev) / medium.at("collision", middle_mev) * medium.grams_per_cm3
        for medium in map(medium_of, Material)
    ]
    return np.array(ratios) @ lost_mev / lost_mev.sum()
