"""Portal images as what was delivered."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tps_cli.core.arguments import AnyPaths, as_paths
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.notices import report_progress, warn
from tps_cli.core.plan import Beam
from tps_cli.core.plane import FluenceMap
from tps_cli.core.settings import Settings
from tps_cli.core.threads import thread_count, thread_map
from tps_cli.core.timing import untimed
from tps_cli.dose.choices import BeamChoice
from tps_cli.dose.deliveries import DeliveredBeam, Delivery, Planned
from tps_cli.dose.patient_setup import PatientSetup
from tps_cli.dose.units import Unit, load_unit, plan_units
from tps_cli.epid.aim import Aim
from tps_cli.epid.conversion import Converted, check_beam, check_kernel, to_fluence
from tps_cli.epid.files.kernel_file import read_kernel
from tps_cli.epid.files.rtimage import MissingTags, find_images, read_image
from tps_cli.epid.image import Acquisition, degrees_apart
from tps_cli.epid.imaged_beam import beam_from_images
from tps_cli.epid.kernel import PanelKernel
from tps_cli.epid.matching import Match, match_images, path_deg, rotates
from tps_cli.epid.planned import planned_map
from tps_cli.epid.text import ImagedBeam, failure_line
from tps_cli.evaluation.fluence import compare_fluence
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.formats.beam_folder import list_beams


@dataclass(frozen=True)
class PortalImages(Delivery):
    """`images` taken in air, each of one fraction. With a plan they take the place of its beams' fluence.

    They are files or folders, and `kernels` has one file for each energy. `beams` are the numbers of those
    to compute, by default all. `by_hand` gives a beam's number by an image's name, and `missing` the tags
    that the images lack. Their fluence is judged against the plan's by `criteria`. On a phantom with no
    plan, `aim` places them.
    """

    images: AnyPaths
    kernels: AnyPaths
    beams: Collection[int] = ()
    by_hand: Mapping[str | Path, int] = field(default_factory=dict)
    missing: MissingTags | None = None
    criteria: GammaCriteria = field(default_factory=GammaCriteria)
    aim: Aim = field(default_factory=Aim)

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
                "portal images need a kernel",
                "Make one with fit-epid-kernel; give it with `PortalImages.kernels`.",
            )
        if len(by_energy) < len(kernels) or len({kernel.algorithm for _, kernel in kernels}) > 1:
            raise InputError(
                "the EPID kernels do not go together", "Give one for each energy, all of one algorithm."
            )
        return by_energy

    @property
    def algorithm(self) -> str:
        return next(kernel.algorithm for _, kernel in self._by_energy.values())

    def deliver(self, setup: PatientSetup, choice: BeamChoice, settings: Settings) -> list[DeliveredBeam]:
        with untimed():
            labels = find_images(self._image_paths)
        files = (*self._kernel_paths, *(label.path for label in labels))
        if setup.case is None and setup.plan is None:
            return [self._unplanned(labels, files, setup, choice, settings)]
        beams = setup.beams(self.beams)
        assert setup.plan
        matches = match_images(labels, setup.plan, [beam for beam in beams if beam.mu], self.by_hand)
        units = plan_units(beams, choice)
        delivered = [
            self._of_beam(beam, matches[beam.number], files, units[beam.number], settings)
            if beam.mu
            else Planned().deliver_beam(beam, units[beam.number], settings)
            for beam in beams
        ]
        if failure := failure_line(
            [part.record for part in delivered if isinstance(part.record, ImagedBeam)]
        ):
            warn(f"Check the delivery: {failure}.")
        return delivered

    def _of_beam(
        self, beam: Beam, matches: Sequence[Match], files: tuple[Path, ...], unit: Unit, settings: Settings
    ) -> DeliveredBeam:
        planned, path = planned_map(beam, unit.machine, unit.model, settings.algorithm), path_deg(beam)
        if not planned.values.any():
            raise InputError(f"{beam} lets no fluence through", "Leave it out with `beams`.", file=beam.path)
        # The panel does not turn with the collimator, so any one frame serves a whole beam.
        collimator_deg = float(path[0, 1] % 360)
        imaged = self._convert([match.image for match in matches], collimator_deg, unit, settings)
        assert beam.isocentre_cm and beam.mu
        shots = []
        for image in imaged.images:
            gantry_deg = (image.acquisition.gantry_deg or 0.0) if rotates(beam) else float(path[0, 0])
            couch_deg = float(path[degrees_apart(path[:, 0], gantry_deg).argmin(), 2])
            angles = gantry_deg % 360, collimator_deg, couch_deg % 360
            shots.append((beam.geometry(*angles, unit.model.sad_cm), image.fluence))
        measured = np.zeros(planned.plane.shape, np.float32)
        for image in imaged.images:
            measured += image.fluence.on(planned.plane).values
        comparison = compare_fluence(planned, FluenceMap(planned.plane, measured), self.criteria)
        imaged = replace(imaged, beam=beam, matched_by=tuple(m.basis for m in matches), comparison=comparison)
        return beam_from_images(unit, shots, beam.total_mu / beam.mu, beam.total_mu, files, imaged)

    def _unplanned(
        self,
        labels: Sequence[Acquisition],
        files: tuple[Path, ...],
        setup: PatientSetup,
        choice: BeamChoice,
        settings: Settings,
    ) -> DeliveredBeam:
        """Every image is a beam. The kernel names the model, unless that is chosen."""
        if self.beams or self.by_hand:
            raise InputError(
                "`beams` and `PortalImages.by_hand` need a plan", "Give `plan`, or leave them out."
            )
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
                (way, image.fluence) for way in aim.geometries(image.acquisition, setup, unit, settings)
            ]
        mu = sum(label.mu or 0.0 for label in labels)
        return beam_from_images(unit, shots, len(labels) / len(shots), mu, files, imaged)

    def _convert(
        self, labels: Sequence[Acquisition], collimator_deg: float | None, unit: Unit, settings: Settings
    ) -> ImagedBeam:
        if unit.model.energy not in self._by_energy:
            fitted = " and ".join(map(str, self._by_energy))
            raise InputError(
                f"the EPID kernel is for {fitted}, but a beam has {unit.model.energy}",
                "Fit a kernel for each energy, and repeat `PortalImages.kernels`.",
                file=self._kernel_paths[0],
            )
        path, kernel = self._by_energy[unit.model.energy]
        check_kernel(kernel, unit.folder.machine, unit.model, settings.algorithm)
        converted: list[Converted] = []
        for done in range(0, len(labels), thread_count()):
            with untimed():
                images = [
                    read_image(label.path, self.missing, label.frames)
                    for label in labels[done : done + thread_count()]
                ]
            for image in images:
                check_beam(image, unit.model)
            converted += thread_map(lambda image: to_fluence(image, kernel, collimator_deg), images)
            report_progress("Converting the images", len(converted), len(labels))
        return ImagedBeam(tuple(converted), path)
