"""Photon attenuation in water."""

from functools import cache

import numpy as np

import beamdata

# Every table over radiological depth has these rows.
DEPTH_STEP_CM = 0.1
TABLE_DEPTHS_CM = DEPTH_STEP_CM * np.arange(1501)


@cache
def _log_table() -> np.ndarray:
    return np.log(np.loadtxt(beamdata.FOLDER / "water" / "attenuation.csv", delimiter=",", skiprows=1)).T


def attenuation_per_cm(energy_mev: np.ndarray) -> np.ndarray:
    return np.exp(np.interp(np.log(energy_mev), _log_table()[0], _log_table()[1]))


def absorption_per_cm(energy_mev: np.ndarray) -> np.ndarray:
    return np.exp(np.interp(np.log(energy_mev), _log_table()[0], _log_table()[2]))
