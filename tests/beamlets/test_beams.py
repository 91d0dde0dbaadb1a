"""Directions, and the beamlets that see a target."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tps_cli.beamlets.apertures import Target, field_beamlets, target_beamlets
from tps_cli.beamlets.directions import cut_ends, enters_through, four_pi_angles
from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.plane import Jaws

GRID = Grid.covering((-6, -6, -6), (6, 6, 6), 0.1)
Z, Y, X = np.meshgrid(*GRID.axes_cm[::-1], indexing="ij", sparse=True)
CENTRE = np.array([1.0, -0.5, 2.0])
BALL = (X - CENTRE[0]) ** 2 + (Y - CENTRE[1]) ** 2 + (Z - CENTRE[2]) ** 2 < 1.5**2
TARGETS = {margin_cm: Target.of(GRID, BALL, margin_cm) for margin_cm in (0, 0.7)}
ANGLE = st.floats(0, 360)


def geometries(count):
    return [BeamGeometry((0, 0, 0), gantry, turn, couch) for gantry, couch, turn in four_pi_angles(count)]


def test_four_pi_is_even_and_keeps_the_couch_within_its_travel():
    sources = np.array([geometry.source_cm / 100 for geometry in geometries(300)])
    nearest_rad = np.arccos(np.sort(sources @ sources.T)[:, -2])
    assert (nearest_rad / np.sqrt(4 * np.pi / 300)).min() > 0.8
    assert np.abs(sources.mean(axis=0)).max() < 0.01
    assert np.cos(np.radians(four_pi_angles(300)[:, 1])).min() >= -1e-9


@given(ANGLE, ANGLE, ANGLE, st.sampled_from(list(TARGETS)))
def test_a_beamlet_is_active_if_one_of_nine_rays_meets_the_ball(gantry, collimator, couch, margin_cm):
    geometry = BeamGeometry((0, 0, 0), gantry, collimator, couch)
    active = {(x1, y1) for x1, _, y1, _ in target_beamlets(geometry, TARGETS[margin_cm], 1.0).edges_cm}
    centre = geometry.to_beam(CENTRE)
    corners = np.array(list(np.ndindex(14, 14))) - 7
    rays = np.append(
        corners[:, None] + np.array(list(np.ndindex(3, 3))) / 2, np.full((196, 9, 1), 100), axis=2
    )
    miss_cm = np.linalg.norm(np.cross(rays, centre), axis=2) / np.linalg.norm(rays, axis=2)
    for corner, beyond_cm in zip(corners, miss_cm.min(axis=1) - 1.5 - margin_cm, strict=True):
        assert abs(beyond_cm) < 0.12 or (tuple(corner) in active) == (beyond_cm < 0)


def test_a_target_between_the_rays_is_refused():
    speck = (np.abs(X - 0.25) < 0.01) & (np.abs(Y - 0.25) < 0.01) & (np.abs(Z - 0.25) < 0.01)
    with pytest.raises(InputError, match="`margin_cm`"):
        target_beamlets(BeamGeometry((0, 0, 0)), Target.of(GRID, speck), 1.0)


@given(st.floats(-9, 9), st.floats(0.1, 15), st.floats(0.2, 3))
def test_a_field_is_tiled_exactly(x1_cm, side_cm, beamlet_cm):
    edges = field_beamlets(BeamGeometry((0, 0, 0)), Jaws(x1_cm, x1_cm + side_cm, -1, 2), beamlet_cm).edges_cm
    widths, heights = edges[:, 1] - edges[:, 0], edges[:, 3] - edges[:, 2]
    assert widths @ heights == pytest.approx(3 * side_cm, rel=1e-5)
    assert (
        widths.min() > 0
        and widths.max() < beamlet_cm + 1e-9
        and edges[0, 0] == pytest.approx(x1_cm, abs=1e-5)
    )


def test_beams_through_the_neck_are_known_and_those_through_the_crown_are_not():
    head = X**2 + Y**2 + np.maximum(Z, 0) ** 2 < 5**2
    patient = Patient(GRID, head.astype(np.float32), head)
    ends = cut_ends(patient, None)
    assert [(end.z_cm, end.outward) for end in ends] == [(pytest.approx(-6), -1)]
    assert len(cut_ends(patient, np.array([-5.95, 4.95]))) == 2
    for geometry in geometries(100):
        from_feet_deg = np.degrees(np.arccos(-geometry.source_cm[2] / 100))
        if abs(from_feet_deg - np.degrees(np.arctan(5 / 6))) > 2:
            beam = field_beamlets(geometry, Jaws.centred(0.2, 0.2), 0.5)
            assert enters_through(beam, ends, patient) == (from_feet_deg < 40)
