"""A clinic's table from relative electron density to material."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.materials import Material, MaterialTable
from tps_cli.formats.tables import read_table
from tps_cli.physics.density_curve import MAX_DENSITY

COLUMNS = ("from_relative_electron_density", "material")


def read_material_table(path: Path) -> MaterialTable:
    """The rows may come in any order."""
    table = read_table(path, COLUMNS)
    densities, materials = table.numbers(COLUMNS[0], 0, MAX_DENSITY), []
    for row, name in enumerate(table.text(COLUMNS[1])):
        try:
            materials.append(Material.named(name))
        except InputError as error:
            raise table.error(row, error.cause, error.remedy) from None
    order = np.argsort(densities, kind="stable").tolist()
    for before, row in pairwise(order):
        if densities[row] == densities[before]:
            raise table.error(row, f"the density {densities[row]:g} comes twice", "Keep one row.")
    if lowest := densities[order[0]]:
        raise table.error(order[0], f"no material holds below {lowest:g}", "Let the first one start from 0.")
    return MaterialTable(tuple(densities[order].tolist()), tuple(materials[row] for row in order))
