"""The doses of all the beamlets of one beam."""

import math
from dataclasses import replace

import numpy as np

from tps_cli.beamlets import radius
from tps_cli.beamlets.coarse_rays import coarse_rays
from tps_cli.beamlets.contexts import Pack, boxes_about
from tps_cli.beamlets.fluence import BeamletFluences
from tps_cli.beamlets.job import BeamDoses, BeamletBeam, Job
from tps_cli.beamlets.passes import Convolutions, batch_size
from tps_cli.beamlets.sampling import FADE_CM, Context, Sampler
from tps_cli.beamlets.window import trace_beam
from tps_cli.core.errors import InputError
from tps_cli.core.notices import report_progress
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.core.threads import thread_map
from tps_cli.engines.convolution.cpu.nodes import finish
from tps_cli.engines.convolution.devices import on_device
from tps_cli.engines.convolution.finishing import Finishing
from tps_cli.engines.convolution.matrix import NodeDose

MAX_BEAM_BYTES = 4e9
_Column = tuple[np.ndarray, np.ndarray, np.ndarray]  # voxels, their doses, and the far part
_ROUGH_REACHES, _FARTHEST_CM = 3.0, 15.0  # the near kernel is followed, coarsely, to so many times its reach


def beam_doses(job: Job, beam: BeamletBeam) -> BeamDoses:
    def compute(settings: Settings) -> BeamDoses:
        return _beam_doses(job if settings is job.settings else replace(job, settings=settings), beam)

    return on_device(job.settings, compute)


def _beam_doses(job: Job, beam: BeamletBeam) -> BeamDoses:
    contexts = _BeamContexts(job, beam)
    batches, columns = contexts.batches(), dict[int, _Column]()
    for batch, computed in zip(batches, thread_map(contexts.compute, batches), strict=True):
        columns.update(zip(batch.tolist(), computed, strict=True))
        report_progress("Beamlets of this beam", len(columns), len(beam))
    voxels, near_gy, far_gy = zip(*(columns[n] for n in range(len(beam))), strict=True)
    starts = np.cumsum([0, *map(len, voxels)])
    return BeamDoses(
        starts, np.concatenate(voxels), np.concatenate(near_gy), np.stack(far_gy), contexts.radii_cm
    )


def check_size(job: Job, beam: BeamletBeam) -> None:
    """Refuse a beam whose doses may not fit in memory, judging by contexts that cross the whole body."""
    low_cm, high_cm = job.patient.body_bounds_cm
    side_cm = job.options.beamlet_cm + 2 * (job.options.context_radius_cm or radius.SMALLEST_CM)
    voxels = min(side_cm**2 * (high_cm - low_cm).mean() / job.grid.voxel_cm3, np.count_nonzero(job.body))
    if (size := len(beam) * (8 * voxels + 4 * job.far_grid.used.size)) > MAX_BEAM_BYTES:
        raise InputError(
            f"one beam's doses may take {size / 1e9:.0f} GB, over the limit of {MAX_BEAM_BYTES / 1e9:g} GB",
            "Use a larger `beamlet_cm` or `voxel_cm`, or a smaller `context_radius_cm`.",
        )


def _fill_troughs(dose: np.ndarray) -> None:
    """A sharpened edge leaves negative troughs near the skin. Each plane fills them and keeps its sum."""
    shallow = np.flatnonzero(dose.min(axis=(1, 2)) < 0)
    planes = np.maximum(dose[shallow], 0)
    kept = np.maximum(dose[shallow].sum(axis=(1, 2)), 0) / np.maximum(planes.sum(axis=(1, 2)), 1e-30)
    dose[shallow] = planes * kept[:, None, None]


class _BeamContexts:
    """What one beam's contexts share. One too narrow for the near kernel is computed wider than stored."""

    def __init__(self, job: Job, beam: BeamletBeam) -> None:
        self._job, options, model = job, job.options, job.model
        widest_cm = max(options.context_radius_cm or radius.LARGEST_CM, radius.SMALLEST_CM)
        window, outer = trace_beam(job, beam, widest_cm + options.beamlet_cm)
        self._window, rays = window, window.fan.rays
        self._centres_cm = beam.edges_cm.reshape(-1, 2, 2).mean(axis=2)
        self._centres = ((self._centres_cm - rays.origin_cm) / rays.pixel_cm)[:, ::-1]

        reach_cm = np.full(len(beam), radius.PENCIL_REACH_CM)
        if job.settings.algorithm == Algorithm.CC:
            reach_cm = radius.reach_by_ray_cm(window, model.near)[*np.rint(self._centres).astype(int).T]
        fixed_cm = options.context_radius_cm
        self.radii_cm = (
            radius.automatic_radii_cm(reach_cm) if fixed_cm is None else np.full(len(beam), fixed_cm)
        )
        self._halves_cm = np.maximum(self.radii_cm, radius.SMALLEST_CM) + options.beamlet_cm / 2

        fluences = BeamletFluences.of(beam.edges_cm, model, rays if options.aligned else None)
        self._fluences, coarse = fluences.on(rays), fluences.on(outer.fan.rays)
        broad = None if options.aligned else (self._fluences.total, coarse.total)
        self._convolutions = Convolutions.of(window, outer, model, job.settings, broad)
        self._sharpened = self._fluences.sharpened(rays, self._convolutions.near_blur)
        self._refining = window.fan.weights_from(outer.fan, self._convolutions.far_blur)
        shallow = self._convolutions.shallow
        self._finishing = Finishing.of(window.fan, model.corrections(job.settings.algorithm), shallow)
        self._spreads = (
            fluences.y.spread(rays.y_cm, shallow.sigmas_cm[1:]),
            fluences.x.spread(rays.x_cm, shallow.sigmas_cm[1:]),
        )
        self._sampler = Sampler(beam.geometry, window.fan, job.far_grid)
        penumbra_cm = options.beamlet_cm / 2 + 4 * model.head.source_sigma_cm.max() + 0.2
        self._coarse = coarse_rays(
            job,
            beam.geometry,
            outer,
            self._convolutions,
            coarse,
            held_cm=self._halves_cm - FADE_CM / 2,
            kept_cm=self._halves_cm.max()
            + 0.75 * rays.pixel_cm[0]
            + penumbra_cm
            + 1.5 * outer.fan.rays.pixel_cm[0],
            near_reach_cm=np.minimum(_ROUGH_REACHES * reach_cm, _FARTHEST_CM),
        )

    def batches(self) -> list[np.ndarray]:
        """The beamlets of each pass, whose contexts are of one size."""
        job, batches = self._job, list[np.ndarray]()
        for half_cm in np.unique(self._halves_cm):
            members, side = np.flatnonzero(self._halves_cm == half_cm), self._side(half_cm)
            shape = self._window.fan.planes, side, side
            size = batch_size(shape, self._convolutions.near.gap, job.settings.device, job.options.batch_mb)
            batches += np.split(members, range(size, members.size, size))
        return batches

    def compute(self, batch: np.ndarray) -> list[_Column]:
        rays, options, half_cm = self._window.fan.rays, self._job.options, self._halves_cm[batch[0]]
        boxes = boxes_about(self._centres[batch], self._side(half_cm), rays.shape)
        fluences = [self._fluences.within(n, *box) for n, box in zip(batch, boxes, strict=True)]
        sharpened = [self._sharpened.within(n, *box) for n, box in zip(batch, boxes, strict=True)]
        doses, shares = self._convolutions.near(boxes, sharpened), [self._coarse.shares(n) for n in batch]
        down, to_rows, to_columns = self._refining
        (along, across), maps = self._spreads, []
        for n, (rows, columns), fluence, dose, share in zip(
            batch, boxes, fluences, doses, shares, strict=True
        ):
            dose += self._coarse.scatter_on(*share, down, to_rows[rows], to_columns[columns])
            _fill_troughs(dose)
            maps.append(
                np.concatenate([fluence[None], along[n, :, rows, None] * across[n, :, None, columns]])
            )

        pack = Pack.of(boxes, 1)  # the skin's slope on a ray comes from its neighbours
        finishing = self._finishing._replace(off_axis_rows=pack.cut(self._finishing.off_axis_rows))
        fan, nodes, inside, layer = finish(
            pack.fill(doses), pack.matrix(self._window), finishing, pack.fill(maps)
        )
        return [
            self._sampler.split(
                Context(
                    self._centres_cm[n, 0],
                    self._centres_cm[n, 1],
                    half_cm,
                    self.radii_cm[n] + options.beamlet_cm / 2,
                ),
                (rows.start, columns.start),
                NodeDose(fan, nodes[:, *place].copy(), inside[:, *place].copy(), layer[place].copy()),
                weights @ self._coarse.wide_gy[numbers],
                weights @ self._coarse.tails_gy[numbers],
                options.threshold,
            )
            for n, (rows, columns), place, (numbers, weights) in zip(
                batch, boxes, pack.places, shares, strict=True
            )
        ]

    def _side(self, half_cm: float) -> int:
        """In nodes: odd, so that an aligned beamlet lies in the middle."""
        return 2 * math.ceil(half_cm / self._window.fan.rays.pixel_cm[0] - 0.75) + 1
