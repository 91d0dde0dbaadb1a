"""The single-precision walk that both processors share, against dense sampling in double precision."""

import numpy as np
import pytest

from tps_cli.core.plane import Plane
from tps_cli.engines.convolution import cpu
from tps_cli.engines.convolution.matrix import FanGrid
from tps_cli.physics.phantom import make_phantom, phantom_geometry

SAMPLE_CM = 2e-4


@pytest.mark.parametrize("angles_deg", [(0, 0, 0), (40, 0, 0), (90, 90, 0), (200, 30, 20)])
def test_rays_along_and_across_the_voxels_faces(angles_deg):
    """The middle row and column of rays graze faces, where rounding must not give negative path lengths."""
    patient = make_phantom((12, 12, 12), 0.25)
    patient.density[:] = np.random.default_rng(0).random(patient.grid.shape)
    geometry = phantom_geometry(94, 100, *angles_deg)
    fan = FanGrid(Plane.covering(-7, 7, -7, 7, 0.25), 100, 88.13, 0.25, 96)
    depth_cm = cpu.trace(patient, geometry, fan).depth_cm

    distances_cm = np.arange(88, fan.distances_cm[-1], SAMPLE_CM)
    for row, column in [(28, 28), (28, 10), (40, 28), (13, 35), (50, 7), (0, 0)]:
        way = np.array([fan.rays.x_cm[column] / 100, fan.rays.y_cm[row] / 100, 1])
        index = np.floor(patient.grid.indices(geometry.to_patient(np.outer(distances_cm, way))) + 0.5 + 1e-9)
        within = index[((index >= 0) & (index < 48)).all(axis=1)].astype(int)
        expected_cm = patient.density[tuple(within.T)].sum(dtype=float) * SAMPLE_CM * np.linalg.norm(way)
        assert depth_cm[-1, row, column] == pytest.approx(expected_cm, abs=2e-3), (row, column)


def test_a_node_on_a_face_belongs_to_the_voxel_before():
    fan = FanGrid(Plane.covering(-1, 1, -1, 1, 0.3), 100, 99.3, 0.7, 12)  # nodes at 100 and 104.9 cm
    inside = cpu.trace(make_phantom((7, 7, 4.9), 0.7), phantom_geometry(100, 100), fan).inside
    assert (inside == np.isin(np.arange(12), range(2, 9))[:, None, None]).all()
