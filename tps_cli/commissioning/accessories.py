"""A beam's hard wedges and cones: read from its folder, and fitted to its finished open model."""

from dataclasses import replace

from tps_cli.commissioning.cones.fit import fit_cone
from tps_cli.commissioning.cones.reading import read_cones
from tps_cli.commissioning.wedges.fit import fit_wedge
from tps_cli.commissioning.wedges.reading import read_wedges
from tps_cli.core.accessories import Cone
from tps_cli.core.notices import track
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.physics.measurements import AccessoryMeasurements, Measurements
from tps_cli.physics.model import BeamModel


def read_accessories(folder: BeamFolder, sad_cm: float) -> tuple[AccessoryMeasurements, ...]:
    return *read_wedges(folder, sad_cm), *read_cones(folder, sad_cm)


def with_accessories(model: BeamModel, measured: Measurements) -> BeamModel:
    wedges, cones = {}, {}
    for own in track(measured.accessories, "Wedges and cones") if measured.accessories else ():
        if isinstance(own.accessory, Cone):
            cones[own.accessory.name] = fit_cone(model, own)
        else:
            wedges[own.accessory.name] = fit_wedge(model, own)
    return replace(model, wedges=wedges, cones=cones)
