"""A fluence image as a field."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import warn
from tps_cli.core.plane import FluenceMap
from tps_cli.core.settings import Settings
from tps_cli.core.timing import untimed
from tps_cli.dose.choices import BeamChoice
from tps_cli.dose.deliveries import DeliveredBeam, Delivery
from tps_cli.dose.fields import MAX_MU
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.units import load_unit
from tps_cli.epid.aim import Aim
from tps_cli.epid.conversion import check_beam, without_negatives
from tps_cli.epid.files.rtimage import MissingTags, read_image
from tps_cli.epid.files.rtimage_writing import FLUENCE_UNIT
from tps_cli.epid.image import PortalImage
from tps_cli.epid.imaged_beam import beam_from_images


@dataclass(frozen=True)
class FluenceImage(Delivery):
    """An RTIMAGE in relative MU as a field. `mu` scales it from the MU that it states."""

    path: Path
    aim: Aim = field(default_factory=Aim)
    mu: float | None = None
    missing: MissingTags | None = None

    def deliver(self, setup: PatientSetup, choice: BeamChoice, settings: Settings) -> list[DeliveredBeam]:
        with untimed():
            unit, image = load_unit(choice.folder()), read_image(self.path, self.missing)
        check_beam(image, unit.model)
        label, fluence = image.acquisition, _fluence_of(image)
        if label.mu is None and self.mu is not None:
            raise InputError("it states no MU that `mu` could replace", "Leave `mu` out.", file=self.path)
        if label.mu is None:
            warn(f"{self.path.name} states no MU, so its highest value is reported as its MU.")
        own_mu = label.mu or float(fluence.values.max())
        mu = own_mu if self.mu is None else require_range("the MU", self.mu, 1e-6, MAX_MU)
        geometries = self.aim.geometries(
            replace(label, collimator_deg=image.collimator_deg), setup, unit, settings
        )
        shots = [(geometry, fluence) for geometry in geometries]
        return [beam_from_images(unit, shots, mu / own_mu / len(shots), mu, (self.path,))]


def _fluence_of(image: PortalImage) -> FluenceMap:
    values = image.pixels.values
    if image.unit == "CU":
        cause = "it is a portal image in CU, and no fluence in relative MU"
        raise InputError(
            cause, "Give it with `PortalImages.images` and `PortalImages.kernels`.", file=image.path
        )
    if not 0 < values.max() <= MAX_MU or values.min() < -0.05 * values.max():
        cause = f"its values run from {values.min():.4g} to {values.max():.4g}, as no fluence in MU does"
        raise InputError(cause, "Check its RescaleSlope and RescaleIntercept.", file=image.path)
    if image.unit != FLUENCE_UNIT:
        warn(
            f"{image.path.name} does not state {FLUENCE_UNIT} as its RescaleType; it is taken as relative MU."
        )
    return without_negatives(image.in_beam_frame(image.binned(values), image.collimator_deg).upright())
