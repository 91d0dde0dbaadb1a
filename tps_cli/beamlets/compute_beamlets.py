"""Compute the dose of every beamlet into a file, and add such doses up."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tps_cli.beamlets.beam_doses import beam_doses, check_size
from tps_cli.beamlets.beams import BeamSet, Setup
from tps_cli.beamlets.files.reader import open_beamlets
from tps_cli.beamlets.files.tables import checked_weights, read_weights
from tps_cli.beamlets.files.writer import BeamletWriter
from tps_cli.beamlets.gpu_trial import with_beamlet_device
from tps_cli.beamlets.job import BeamDoses, BeamletBeam, BeamletOptions, Job
from tps_cli.beamlets.results import BeamletsResult, SumResult
from tps_cli.core.arguments import AnyPath, as_member, as_path
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.grid import Grid
from tps_cli.core.notices import collect_warnings, report_progress, warn
from tps_cli.core.settings import Device, Settings
from tps_cli.core.timing import Timing, timed, untimed
from tps_cli.core.workers import Workers
from tps_cli.dose.cache import digest
from tps_cli.dose.case import CaseChoice
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.phantoms import Phantom, VoxelPhantom
from tps_cli.engines.convolution.devices import resolve_device
from tps_cli.formats.dicom.rtdose import read_dose
from tps_cli.formats.dicom.writing import PATIENT_AND_STUDY
from tps_cli.formats.files import check_outputs
from tps_cli.physics.model import BeamModel

if TYPE_CHECKING:
    from tps_cli.core.cluster import Cluster

_RESUME = "The finished beams are kept: go on with `resume`."
_COMPUTING_BYTES, _SUMMING_BYTES = 8, 20  # for each voxel of the dose grid
_NO_SC = (
    "Beamlets leave out Sc, the spread of head scatter and leakage, which depend on the final aperture. "
    "Recompute the final plan with compute-dose."
)


def compute_beamlets(
    subject: Phantom | CaseChoice | VoxelPhantom,
    beams: BeamSet,
    *,
    out: AnyPath,
    beam: BeamChoice | BeamModel | None = None,
    calculation: Calculation | None = None,
    options: BeamletOptions | None = None,
    voxel_cm: float | None = None,
    grid_like: AnyPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
) -> BeamletsResult:
    """Compute the dose of each beamlet of `beams` in `subject`, and write them to the HDF5 file `out`.

    `beam` chooses the model, `calculation` how to compute, and `options` the beamlets' size and reach. The
    grid has cubes of `voxel_cm`, or is that of the RTDOSE `grid_like`. By default it is a phantom's own, or
    covers a patient at the matrix's spacing. The beams are spread over so many local `workers`, or over the
    Dask cluster at the address `scheduler`. With `resume`, those that a stopped run finished are kept.
    """
    out, grid_like = as_path(out), as_path(grid_like)
    with collect_warnings() as warnings:
        calculation = calculation or Calculation()
        workers, scheduler = (
            (calculation.workers if workers is None else workers),
            scheduler or calculation.scheduler,
        )
        settings = _settings(calculation, remote=scheduler is not None)
        options = (options or BeamletOptions()).for_aperture(is_target=beams.target is not None)
        with open_cluster(workers, scheduler, settings.device) as cluster, collect_warnings() as of_doses:
            setup = Setup(subject, beams, beam or BeamChoice())
            check_outputs([out], [grid_like, *setup.inputs])
            job = Job(
                setup.patient, _grid(setup, settings, voxel_cm, grid_like), setup.model, settings, options
            )
            job.grid.require_room(_COMPUTING_BYTES)
            if not job.body.any():
                raise InputError("the dose grid misses the body", "Choose another grid.", file=grid_like)
            if (
                not (setup.model.corrections(settings.algorithm).sc == 1).all()
                or setup.model.head.extra_focal_weights.any()
            ):
                warn(_NO_SC)
            with timed() as timing:
                found, left_out = setup.beamlet_beams(options.beamlet_cm, settings)
                check_size(job, max(found, key=len))
            fingerprint, resumed = _fingerprint(job, found, setup), len(found)
            if not (resume and _is_finished(out, fingerprint)):
                about = _about(setup, job, of_doses)
                writer = BeamletWriter(out, fingerprint, found, job.far_grid)
                resumed = _fill(writer, job, found, cluster, resume, timing)
                writer.finish({name: partial(mask, job.grid) for name, mask in setup.rois.items()}, about)
    return BeamletsResult(open_beamlets(out), settings, options, resumed, left_out, timing, tuple(warnings))


def sum_beamlets(
    path: AnyPath,
    *,
    weights: AnyPath | np.ndarray | None = None,
    out: AnyPath | None = None,
    far: bool = True,
) -> SumResult:
    """Add up the beamlets of the file `path`, and write their dose to the RTDOSE `out`.

    `weights` are in MU, as an array or a CSV file, and 1 by default. Without `far`, only the sparse matrix
    counts.
    """
    path, weights, out = as_path(path), as_path(weights), as_path(out)
    with collect_warnings() as warnings:
        check_outputs([out], inputs := tuple(one for one in (path, weights) if isinstance(one, Path)))
        file = open_beamlets(path)
        if isinstance(weights, Path):
            weights_mu = read_weights(weights, file.count)
        else:
            weights_mu = (
                np.ones(file.count) if weights is None else checked_weights(np.asarray(weights), file.count)
            )
        for warning in file.about.get("warnings", ()):
            warn(warning)
        file.grid.require_room(_SUMMING_BYTES, "Compute the beamlets on a coarser grid.")
        with timed() as timing:
            dose = file.dose(weights_mu, far=far)
        if not dose.values.any():
            warn("The dose is 0 on the whole grid.")
        result = SumResult(dose, weights_mu, timing, (), file, inputs)
        if out:
            result.write_dose(out)
    return replace(result, warnings=tuple(warnings))


def _settings(calculation: Calculation, *, remote: bool) -> Settings:
    """The workers of a cluster elsewhere find their own devices."""
    if calculation.converged:
        raise InputError("beamlets have no converged mode", "Use a finer spacing and a wider context.")
    calculation = calculation.by_convolution("Beamlets")
    if not remote:
        return with_beamlet_device(calculation.settings())
    settings = replace(calculation, device=Device.CPU).settings()
    device = as_member("the device", calculation.device or Device.AUTO, Device)
    return settings.overridden("option" if calculation.device else "default", device=device)


def open_cluster(
    workers: int | None, scheduler: str | None, device: Device
) -> "AbstractContextManager[Cluster | None]":
    return Workers(workers, scheduler).cluster(on_gpus=device == Device.CUDA)


def _grid(setup: Setup, settings: Settings, voxel_cm: float | None, grid_like: Path | None) -> Grid:
    if grid_like:
        if voxel_cm is not None:
            warn(f"The voxel size is not used: the grid is that of {grid_like}.")
        return setup.setup.grid_like(grid_like) if setup.setup else read_dose(grid_like).volume.grid
    if voxel_cm is not None:
        return Grid.covering(
            *setup.patient.body_bounds_cm, require_range("the voxel", voxel_cm, 0.05, 5, "cm")
        )
    return (
        setup.setup.own_grid(setup.patient, settings.spacing_across_cm) if setup.setup else setup.patient.grid
    )


def _fill(
    writer: BeamletWriter,
    job: Job,
    beams: list[BeamletBeam],
    cluster: "Cluster | None",
    resume: bool,
    timing: Timing,
) -> int:
    """Compute and write the beams that are missing, and say how many were not."""
    finished = writer.resume() if resume else writer.start()
    missing = {number: beam for number, beam in enumerate(beams) if number not in finished}
    with timed(timing):
        for done, (number, doses) in enumerate(computed(job, missing, cluster, _RESUME), len(finished) + 1):
            if not doses.near_gy.size:
                warn("A beam misses the body, or its beamlets pass between the voxels of the dose grid.")
            with nullcontext() if cluster else untimed():  # workers calculate on while a beam is written
                writer.add(number, doses)
            report_progress("Computing the beams", done, len(beams))
    return len(finished)


def computed(
    job: Job, beams: Mapping[int, BeamletBeam], cluster: "Cluster | None", advice: str = ""
) -> Iterator[tuple[int, BeamDoses]]:
    """The beams in order, each with its number. `advice` ends the message of a cluster that fails."""
    if not cluster:
        yield from ((number, beam_doses(job, beam)) for number, beam in beams.items())
        return
    with cluster.running(_OnWorker(replace(job)), advice) as run:  # without what the job has cached
        yield from zip(beams, run(beams.values()), strict=True)


@dataclass
class _OnWorker:
    job: Job

    def __call__(self, beam: BeamletBeam) -> BeamDoses:
        if (device := resolve_device(self.job.settings.device)) != self.job.settings.device:
            self.job = replace(self.job, settings=replace(self.job.settings, device=device))
        return beam_doses(self.job, beam)


def _is_finished(out: Path, fingerprint: str) -> bool:
    with suppress(InputError):
        return open_beamlets(out).fingerprint == fingerprint
    return False


def _fingerprint(job: Job, beams: list[BeamletBeam], setup: Setup) -> str:
    """The device and the batches' size do not change a dose, so a run may go on with others."""
    settings, options = replace(job.settings, device=Device.CPU), replace(job.options, batch_mb=1)
    return digest(job.patient, job.grid, job.model, settings, options, beams, list(setup.rois))


def _about(setup: Setup, job: Job, warnings: list[str]) -> dict[str, Any]:
    about = {
        "model": setup.model_name,
        "settings": {name: entry["value"] for name, entry in job.settings.describe().items()},
        "options": asdict(job.options),
        "warnings": list(warnings),
    }
    if case := setup.setup and setup.setup.case:
        return {
            **about,
            "frame_uid": case.frame_uid,
            "patient": {key: case.header.text(key) for key in PATIENT_AND_STUDY},
        }
    return about
