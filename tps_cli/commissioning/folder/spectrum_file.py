"""A photon spectrum as a table of bins."""

from pathlib import Path

import numpy as np

from tps_cli.formats.tables import read_table
from tps_cli.physics.spectrum import MAX_ENERGY_MEV, Spectrum

COLUMNS = ("energy_low_mev", "energy_high_mev", "photons")
MAX_BINS = 3000
_LOWEST_MEAN_MEV = 0.1  # that of the first kernel


def read_spectrum(path: Path) -> Spectrum:
    """`photons` is the number in each bin, on any scale."""
    table = read_table(path, COLUMNS)
    if len(table.rows) > MAX_BINS:
        raise table.error(MAX_BINS, f"there are more than {MAX_BINS} bins", "Merge some.")
    low_mev, high_mev = (table.numbers(column, 0, MAX_ENERGY_MEV) for column in COLUMNS[:2])
    photons, order = table.numbers("photons", 0), np.argsort(low_mev)
    for row in np.flatnonzero(high_mev <= low_mev).tolist():
        raise table.error(row, "energy_high_mev is not above energy_low_mev", "Correct the bin.")
    for row in order[1:][low_mev[order[1:]] < high_mev[order[:-1]] - 1e-9]:
        raise table.error(row, "this bin overlaps another", "List each energy once.")
    if not photons.any():
        raise table.error(0, "no bin has any photons", "Fill in the photons column.")
    used = order[photons[order] > 0]
    spectrum = Spectrum.from_bins(low_mev[used], high_mev[used], photons[used] / photons.max())
    if spectrum.mean_energy_mev < _LOWEST_MEAN_MEV:
        raise table.error(0, f"the mean energy is below {_LOWEST_MEAN_MEV} MeV", "Give the energies in MeV.")
    return spectrum
