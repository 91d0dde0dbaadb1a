"""The direction of an image that no plan places."""

from dataclasses import dataclass, replace
from typing import Any

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Triple
from tps_cli.core.notices import warn
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Settings
from tps_cli.dose.deliveries import OpenField
from tps_cli.dose.fields import Field
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.units import Unit
from tps_cli.epid.image import Acquisition, degrees_apart
from tps_cli.epid.matching import SAME_DEG


@dataclass(frozen=True)
class Aim:
    """Where an image with no plan is sent, as for `OpenField`. An angle left out is the image's own."""

    ssd_cm: float | None = None
    isocentre_cm: Triple | None = None
    gantry_deg: float | None = None
    collimator_deg: float | None = None
    couch_deg: float | None = None
    arc_deg: tuple[float, float] | None = None

    def geometries(
        self, image: Acquisition, setup: PatientSetup, unit: Unit, settings: Settings
    ) -> list[BeamGeometry]:
        angles: dict[str, Any] = {}
        for name in ("gantry", "collimator", "couch"):
            given_deg, stated_deg = getattr(self, f"{name}_deg"), getattr(image, f"{name}_deg")
            angles[f"{name}_deg"] = (stated_deg or 0.0) % 360 if given_deg is None else given_deg
            if name == "collimator" or given_deg is not None or (name == "gantry" and self.arc_deg):
                continue
            if stated_deg is None and name == "gantry":
                warn("An image with no GantryAngle is computed at gantry 0. Otherwise give `gantry_deg`.")
            elif degrees_apart(stated_deg or 0, 0) > SAME_DEG:
                warn(f"An image is computed at its own {name} angle, not at 0. `{name}_deg` sets another.")
        ssd_cm = Field.ssd_cm if self.ssd_cm is None else self.ssd_cm
        aimed = Field(Jaws.centred(10, 10), ssd_cm=ssd_cm, arc_deg=self.arc_deg, **angles)  # any jaws do
        fixed = replace(aimed, arc_deg=None).geometries(unit.model.sad_cm, 0)[0]
        axis = OpenField(aimed, self.isocentre_cm, self.ssd_cm).placed(fixed, setup)
        turned = aimed.geometries(unit.model.sad_cm, settings.rotation_increment_deg)
        return [replace(axis, gantry_deg=geometry.gantry_deg) for geometry in turned]
