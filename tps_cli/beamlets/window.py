"""The two matrices that all of a beam's contexts are cut from. Each is traced once."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from tps_cli.beamlets.contexts import cut_out
from tps_cli.beamlets.job import BeamletBeam, Job
from tps_cli.core.plane import Jaws, Plane
from tps_cli.engines.convolution.backend import backend_of
from tps_cli.engines.convolution.cpu.tracing import round_matter
from tps_cli.engines.convolution.layout import lay_out
from tps_cli.engines.convolution.matrix import FanGrid, Matrix
from tps_cli.engines.convolution.resolution import resolved
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.widths import summed


def trace_beam(job: Job, beam: BeamletBeam, margin_cm: float) -> tuple[Matrix, Matrix]:
    """The window, which reaches `margin_cm` beyond the beamlets, and the outer matrix.

    Both are those of a broad beam round the beamlets, unless the window's rays are to be aligned with them.
    """
    options, edges_cm = job.options, beam.edges_cm
    x1, x2, y1, y2 = beam.bounds_cm
    broad = open_field(Jaws(x1, x2, y1, y2), 1, job.model, job.settings.algorithm)
    fluence = summed([broad.sharp])
    layout = lay_out(job.patient, [beam.geometry], fluence, resolved(fluence, job.settings))
    pitch_cm, shift_cm = layout.fine.rays.pixel_cm[0], np.zeros(2)
    if options.aligned:
        pitch_cm = options.beamlet_cm / math.ceil(options.beamlet_cm / job.settings.spacing_across_cm - 1e-6)
        shift_cm = edges_cm[0, [1, 3]] + pitch_cm / 2  # the jaws may cut a first beamlet's other edges
    (dx, dy), room_cm = shift_cm.tolist(), margin_cm + 2 * pitch_cm
    rays = Plane.covering(
        x1 - dx - room_cm, x2 - dx + room_cm, y1 - dy - room_cm, y2 - dy + room_cm, pitch_cm
    )
    window = replace(
        layout.fine, rays=replace(rays, origin_cm=(rays.origin_cm[0] + dx, rays.origin_cm[1] + dy))
    )
    matrix = round_matter(_traced(job, beam, window))
    if (count := options.supersample or 1) > 1:
        rim = int(margin_cm / pitch_cm)  # no terma is released out there
        lit = slice(rim, rays.shape[0] - rim), slice(rim, rays.shape[1] - rim)
        matrix.density[:, *lit], matrix.depth_cm[:, *lit] = _supersampled(
            job, beam, cut_out(matrix, lit), count
        )
    return matrix, _traced(job, beam, layout.outer)


def _traced(job: Job, beam: BeamletBeam, fan: FanGrid) -> Matrix:
    """In the computer's own memory, where the contexts are packed."""
    backend = backend_of(job.settings.device)
    matrix = backend.trace(job.patient, beam.geometry, fan)
    return Matrix(fan, *map(backend.to_host, (matrix.density, matrix.depth_cm, matrix.inside, matrix.skin)))


def _supersampled(job: Job, beam: BeamletBeam, matrix: Matrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells' mean density and depth from `count` x `count` rays. Along each, tracing is exact already.

    The depth, which sets the terma and its hardening, is weighted by mass: air releases nothing.
    """
    rays, (mass, moment) = matrix.fan.rays, np.zeros((2, *matrix.density.shape), np.float32)
    offsets_cm = rays.pixel_cm[0] * ((np.arange(count) + 0.5) / count - 0.5)
    for origin_cm in product(rays.origin_cm[0] + offsets_cm, rays.origin_cm[1] + offsets_cm):
        part = _traced(job, beam, replace(matrix.fan, rays=replace(rays, origin_cm=origin_cm)))
        mass += part.density
        moment += part.density * part.depth_cm
    return mass / count**2, np.divide(moment, mass, out=matrix.depth_cm, where=mass > 1e-4)
