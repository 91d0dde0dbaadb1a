"""Deliveries that come from images: a fluence image as a field, and portal images as what was delivered."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from tps_cli.core.arguments import AnyPaths, as_paths
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.geometry import BeamGeometry, PatientPosition
from tps_cli.core.grid import Triple
from tps_cli.core.notices import report_progress, warn
from tps_cli.core.plan import Beam
from tps_cli.core.plane import FluenceMap, Jaws
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.core.threads import thread_count, thread_map
from tps_cli.core.timing import untimed
from tps_cli.engines.beam_dose import Exposure
from tps_cli.epid.conversion import Converted, check_beam, check_kernel, to_fluence, without_negatives
from tps_cli.epid.image import Acquisition, PortalImage, degrees_apart
from tps_cli.epid.kernel import PanelKernel
from tps_cli.epid.matching import SAME_DEG, Match, match_images, path_deg, rotates
from tps_cli.epid.planned import planned_map
from tps_cli.evaluation.fluence import compare_fluence
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.fluence.maps import Fluence
from tps_cli.formats.beam_folder import list_beams
from tps_cli.formats.dicom.rtimage import MissingTags, find_images, read_image
from tps_cli.formats.dicom.rtimage_writing import FLUENCE_UNIT
from tps_cli.formats.epid_kernel import read_kernel
from tps_cli.reports.epid_text import ImagedBeam
from tps_cli.workflows.choices import BeamChoice
from tps_cli.workflows.fields import MAX_MU, Field
from tps_cli.workflows.plans.deliveries import Delivery, Irradiation, OpenField, Planned
from tps_cli.workflows.plans.scene import Scene
from tps_cli.workflows.plans.units import Unit, load_unit, plan_units

_Shot = tuple[BeamGeometry, FluenceMap]


@dataclass(frozen=True, eq=False)
class ImageIrradiation(Irradiation):
    files: tuple[Path, ...] = ()  # the inputs that no output may replace
    imaged: ImagedBeam | None = None


def kernel_algorithm(delivery: Delivery | None) -> Algorithm | None:
    return delivery.algorithm if isinstance(delivery, PortalImages) else None


def image_files(parts: Sequence[Irradiation]) -> list[Path]:
    return [path for part in parts if isinstance(part, ImageIrradiation) for path in part.files]


def imaged_beams(parts: Sequence[Irradiation]) -> tuple[ImagedBeam, ...]:
    return tuple(part.imaged for part in parts if isinstance(part, ImageIrradiation) and part.imaged)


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
        self, image: Acquisition, scene: Scene, unit: Unit, settings: Settings
    ) -> list[BeamGeometry]:
        angles = {}
        for name in ("gantry", "collimator", "couch"):
            given_deg, stated_deg = getattr(self, f"{name}_deg"), getattr(image, f"{name}_deg")
            angles[f"{name}_deg"] = (stated_deg or 0.0) % 360 if given_deg is None else given_deg
            if name == "collimator" or given_deg is not None or (name == "gantry" and self.arc_deg):
                continue
            if stated_deg is None and name == "gantry":
                warn("An image with no GantryAngle is computed at gantry 0. Otherwise give --gantry.")
            elif degrees_apart(stated_deg or 0, 0) > SAME_DEG:
                warn(f"An image is computed at its own {name} angle, not at 0. --{name} sets another.")
        ssd_cm = Field.ssd_cm if self.ssd_cm is None else self.ssd_cm
        aimed = Field(Jaws.centred(10, 10), ssd_cm=ssd_cm, arc_deg=self.arc_deg, **angles)  # any jaws do
        fixed = replace(aimed, arc_deg=None).geometries(unit.model.sad_cm, 0)[0]
        axis = OpenField(aimed, self.isocentre_cm, self.ssd_cm).placed(fixed, scene)
        turned = aimed.geometries(unit.model.sad_cm, settings.rotation_increment_deg)
        return [replace(axis, gantry_deg=geometry.gantry_deg) for geometry in turned]


@dataclass(frozen=True)
class FluenceImage:
    """An RTIMAGE in relative MU as a field. `mu` scales it from the MU that it states."""

    path: Path
    aim: Aim = Aim()
    mu: float | None = None
    missing: MissingTags | None = None

    def irradiations(self, scene: Scene, choice: BeamChoice, settings: Settings) -> list[Irradiation]:
        with untimed():
            unit, image = load_unit(choice.folder()), read_image(self.path, self.missing)
        check_beam(image, unit.model)
        label, fluence = image.acquisition, _fluence_of(image)
        if label.mu is None and self.mu is not None:
            raise InputError("it states no MU that --mu could replace", "Leave --mu out.", file=self.path)
        if label.mu is None:
            warn(f"{self.path.name} states no MU, so its highest value is reported as its MU.")
        own_mu = label.mu or float(fluence.values.max())
        mu = own_mu if self.mu is None else require_range("the MU", self.mu, 1e-6, MAX_MU)
        geometries = self.aim.geometries(
            replace(label, collimator_deg=image.collimator_deg), scene, unit, settings
        )
        shots = [(geometry, fluence) for geometry in geometries]
        return [_irradiation(unit, shots, mu / own_mu / len(shots), mu, (self.path,))]


def _fluence_of(image: PortalImage) -> FluenceMap:
    values = image.pixels.values
    if image.unit == "CU":
        cause = "it is a portal image in CU, and no fluence in relative MU"
        raise InputError(cause, "Give it with --epid and --epid-kernel.", file=image.path)
    if not 0 < values.max() <= MAX_MU or values.min() < -0.05 * values.max():
        cause = f"its values run from {values.min():.4g} to {values.max():.4g}, as no fluence in MU does"
        raise InputError(cause, "Check its RescaleSlope and RescaleIntercept.", file=image.path)
    if image.unit != FLUENCE_UNIT:
        warn(
            f"{image.path.name} does not state {FLUENCE_UNIT} as its RescaleType; it is taken as relative MU."
        )
    return without_negatives(image.in_beam_frame(image.binned(values), image.collimator_deg).upright())


@dataclass(frozen=True)
class PortalImages:
    """Images taken in air, each of one fraction. With a plan they take the place of its beams' fluence."""

    images: AnyPaths  # files or folders
    kernels: AnyPaths  # one for each energy
    beams: Collection[int] = ()  # their numbers; by default every treatment beam
    by_hand: Mapping[str | Path, int] = field(default_factory=dict)  # an image's name, and its beam's number
    missing: MissingTags | None = None
    criteria: GammaCriteria = field(default_factory=GammaCriteria)  # for the fluence
    aim: Aim = Aim()  # on a phantom with no plan

    @cached_property
    def _image_paths(self) -> list[Path]:
        return as_paths(self.images)

    @cached_property
    def _kernel_paths(self) -> list[Path]:
        return as_paths(self.kernels)

    @cached_property
    def _by_energy(self) -> dict[Energy, tuple[Path, PanelKernel]]:
        kernels = [(path, read_kernel(path)) for path in self._kernel_paths]
        by_energy = {kernel.energy: (path, kernel) for path, kernel in kernels}
        if not kernels:
            raise InputError(
                "portal images need a kernel", "Make one with fit-epid-kernel; give it with --epid-kernel."
            )
        if len(by_energy) < len(kernels) or len({kernel.algorithm for _, kernel in kernels}) > 1:
            raise InputError(
                "the EPID kernels do not go together", "Give one for each energy, all of one algorithm."
            )
        return by_energy

    @property
    def algorithm(self) -> Algorithm:
        return next(kernel.algorithm for _, kernel in self._by_energy.values())

    def irradiations(self, scene: Scene, choice: BeamChoice, settings: Settings) -> list[Irradiation]:
        with untimed():
            labels = find_images(self._image_paths)
        files = (*self._kernel_paths, *(label.path for label in labels))
        if scene.case is None and scene.plan is None:
            return [self._unplanned(labels, files, scene, choice, settings)]
        beams = scene.beams(self.beams)
        assert scene.plan
        matches = match_images(labels, scene.plan, [beam for beam in beams if beam.mu], self.by_hand)
        units = plan_units(beams, choice)
        return [
            self._of_beam(beam, matches[beam.number], files, units[beam.number], settings)
            if beam.mu
            else Planned().irradiation(beam, units[beam.number], settings)
            for beam in beams
        ]

    def _of_beam(
        self, beam: Beam, matches: Sequence[Match], files: tuple[Path, ...], unit: Unit, settings: Settings
    ) -> Irradiation:
        planned, path = planned_map(beam, unit.machine, unit.model, settings.algorithm), path_deg(beam)
        if not planned.values.any():
            raise InputError(f"{beam} lets no fluence through", "Leave it out with --beam.", file=beam.path)
        # The panel does not turn with the collimator, so any one frame serves a whole beam.
        collimator_deg = float(path[0, 1] % 360)
        imaged = self._convert([match.image for match in matches], collimator_deg, unit, settings)
        assert beam.isocentre_cm and beam.mu
        shots = []
        for image in imaged.images:
            gantry_deg = (image.acquisition.gantry_deg or 0.0) if rotates(beam) else float(path[0, 0])
            couch_deg = float(path[degrees_apart(path[:, 0], gantry_deg).argmin(), 2])
            angles = gantry_deg % 360, collimator_deg, couch_deg % 360
            position = beam.position or PatientPosition.HFS
            shots.append(
                (BeamGeometry(beam.isocentre_cm, *angles, unit.model.sad_cm, position), image.fluence)
            )
        measured = np.zeros(planned.plane.shape, np.float32)
        for image in imaged.images:
            measured += image.fluence.on(planned.plane).values
        comparison = compare_fluence(planned, FluenceMap(planned.plane, measured), self.criteria)
        imaged = replace(imaged, beam=beam, matched_by=tuple(m.basis for m in matches), comparison=comparison)
        return _irradiation(unit, shots, beam.total_mu / beam.mu, beam.total_mu, files, imaged)

    def _unplanned(
        self,
        labels: Sequence[Acquisition],
        files: tuple[Path, ...],
        scene: Scene,
        choice: BeamChoice,
        settings: Settings,
    ) -> Irradiation:
        """Every image is a beam. The kernel names the model, unless that is chosen."""
        if self.beams or self.by_hand:
            raise InputError("--beam and --epid-beam need a plan", "Give --plan, or leave them out.")
        if len(self._kernel_paths) == 1:
            ((_, kernel),) = self._by_energy.values()
            machine = choice.machine or (kernel.machine if list_beams(choice.root, kernel.machine) else None)
            choice = replace(choice, machine=machine, energy=choice.energy or kernel.energy.folder_name)
        with untimed():
            unit = load_unit(choice.folder())
        if len(labels) > 1:
            warn(f"With no plan, each of the {len(labels)} images is a beam, and their doses are added up.")
        imaged, shots = self._convert(labels, None, unit, settings), []
        for image in imaged.images:
            aim = replace(self.aim, collimator_deg=image.collimator_deg)
            shots += [
                (way, image.fluence) for way in aim.geometries(image.acquisition, scene, unit, settings)
            ]
        mu = sum(label.mu or 0.0 for label in labels)
        return _irradiation(unit, shots, len(labels) / len(shots), mu, files, imaged)

    def _convert(
        self, labels: Sequence[Acquisition], collimator_deg: float | None, unit: Unit, settings: Settings
    ) -> ImagedBeam:
        if unit.model.energy not in self._by_energy:
            fitted = " and ".join(map(str, self._by_energy))
            raise InputError(
                f"the EPID kernel is for {fitted}, but a beam has {unit.model.energy}",
                "Fit a kernel for each energy, and repeat --epid-kernel.",
                file=self._kernel_paths[0],
            )
        path, kernel = self._by_energy[unit.model.energy]
        check_kernel(kernel, unit.folder.machine, unit.model, settings.algorithm)
        converted: list[Converted] = []
        for done in range(0, len(labels), thread_count()):
            with untimed():
                images = [
                    read_image(label.path, self.missing) for label in labels[done : done + thread_count()]
                ]
            for image in images:
                check_beam(image, unit.model)
            converted += thread_map(lambda image: to_fluence(image, kernel, collimator_deg), images)
            report_progress("Converting the images", len(converted), len(labels))
        return ImagedBeam(tuple(converted), path)


def _irradiation(
    unit: Unit,
    shots: Sequence[_Shot],
    factor: float,
    mu: float,
    files: tuple[Path, ...],
    imaged: ImagedBeam | None = None,
) -> Irradiation:
    """Each fluence times `factor` goes to the engine as it is: it has been through the head already."""

    def expose(geometry: BeamGeometry, fluence: FluenceMap) -> Exposure:
        return Exposure(geometry, Fluence(FluenceMap(fluence.plane, fluence.values * np.float32(factor))))

    exposures: list[Callable[[], Exposure]] = [partial(expose, *shot) for shot in shots]
    beam = imaged.beam if imaged else None
    return ImageIrradiation(unit, exposures, mu, shots[0][0], (shots, factor), beam, files, imaged)
