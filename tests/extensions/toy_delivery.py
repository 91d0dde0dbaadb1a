"""A delivery that a text file records: each line has a gantry angle and the MU of a 6x6 field."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tps_cli.dose.deliveries import DeliveredBeam, Delivery
from tps_cli.dose.fields import Field
from tps_cli.dose.units import load_unit


@dataclass(frozen=True)
class Listed(Delivery):
    path: Path

    def deliver(self, setup, choice, settings):
        unit, delivered = load_unit(choice.folder()), []
        for gantry_deg, mu in np.loadtxt(self.path, ndmin=2):
            directions = Field((6, 6), mu, 95, gantry_deg).directions(unit.model, settings)
            delivered.append(DeliveredBeam(unit, directions, mu, directions[0].geometry, files=(self.path,)))
        return delivered
