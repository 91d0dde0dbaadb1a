"""Each compiled kernel against a slow, obvious twin or a closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from tests.engines.setups import field_dose, spaced
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.patient import Patient
from tps_cli.core.plane import Jaws, Plane
from tps_cli.engines.convolution.cone_lines import ALONG, Cones, Sweep, plan_sweeps
from tps_cli.engines.convolution.cpu.recursion import recurse
from tps_cli.engines.convolution.cpu.sampling import add_to_grid, sample_points
from tps_cli.engines.convolution.cpu.tracing import trace
from tps_cli.engines.convolution.matrix import FanGrid, MatrixDose, NodeDose
from tps_cli.engines.convolution.radial_steps import radial_edges_cm
from tps_cli.engines.convolution.skin import CURVE, KNOTS
from tps_cli.physics.attenuation import TABLE_DEPTHS_CM
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM, within_radius
from tps_cli.physics.phantom import Slab, make_phantom, phantom_geometry

ANGLES = st.one_of(st.sampled_from([0.0, 90.0, 180.0, 270.0]), st.floats(0, 360))


@given(ANGLES, ANGLES, ANGLES, st.integers(0, 99))
def test_ray_tracing_agrees_with_tiny_steps(gantry, collimator, couch, seed):
    grid = Grid((-2.0, -1.0, -3.0), (0.7, 0.5, 1.1), (7, 9, 6))
    density = np.random.default_rng(seed).uniform(0, 2, grid.shape).astype(np.float32)
    geometry = BeamGeometry((0.13, 0.87, -0.21), gantry, collimator, couch)
    fan = FanGrid(Plane((-3.3, -1.9), (1.9, 1.9), (4, 3)), 100.0, 93.0, 0.7, 21)
    matrix = trace(Patient(grid, density, density > 0), geometry, fan)

    distance_cm = 92.65 + 0.002 * (np.arange(21 * 350) + 0.5)
    for (j, i), _ in np.ndenumerate(matrix.density[0]):
        direction = np.array([fan.rays.x_cm[i] / 100, fan.rays.y_cm[j] / 100, 1])
        index = grid.indices(geometry.to_patient(np.outer(distance_cm, direction)))
        cells = map_coordinates(density, index.T, order=0, mode="grid-constant").reshape(21, -1).mean(axis=1)
        depth_cm = (np.cumsum(cells) - cells / 2) * 0.7 * np.linalg.norm(direction)
        assert matrix.density[:, j, i] == pytest.approx(cells, abs=0.015)
        assert matrix.depth_cm[:, j, i] == pytest.approx(depth_cm, abs=0.015)


def test_the_recursion_gives_the_cumulative_cumulative_sum():
    """k(r) = 2 exp(-4r) + 0.05 exp(-r/4) on unequal cells; the expected values come from quadrature."""
    density = np.array([0.5, 0.5, 0.125, 0.125, 0.9, 0.5], np.float32).reshape(6, 1, 1)
    terma = np.array([1, 0.9, 0.8, 0, 0, 0.5], np.float32).reshape(6, 1, 1)
    terms = np.array([[0.5, 0.2]], np.float32), np.array([[4, 0.25]], np.float32)
    straight = Sweep(ALONG, False, np.zeros((1, 6, 2), np.int64), np.array([0, 1]), *terms)
    dose = recurse(terma, density, FanGrid(Plane((0, 0), (1, 1), (1, 1)), 100, 100, 1.0, 6), [straight])
    assert dose.ravel() == pytest.approx(
        [0.2958289, 0.4752484, 0.4811815, 0.3823190, 0.1097945, 0.1841071], abs=2e-4
    )


@pytest.mark.parametrize("azimuths", [8, 11, 18, 36])
@pytest.mark.parametrize(("pitch_cm", "step_cm"), [(0.5, 0.5), (0.2, 1.0), (1.0, 0.25)])
def test_uniform_terma_gives_equilibrium_at_any_density(ideal_model, azimuths, pitch_cm, step_cm):
    fan = FanGrid(Plane((-2.0, -2.0), (pitch_cm, pitch_cm), (9, 8)), 100, 100, step_cm, round(24 / step_cm))
    density = np.random.default_rng(0).uniform(0.3, 2, fan.shape).astype(np.float32)
    sweeps = plan_sweeps(ideal_model.near, fan, Cones(azimuths), 100)
    dose = recurse(np.ones_like(density), density, fan, sweeps)[fan.planes // 2]
    assert dose[1:-1] == pytest.approx(1, abs=0.001)
    # A steep line can jump over the guard into an outermost row, where a window holds nothing but leakage.
    assert dose == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("lines", [1, 3])
def test_a_point_spreads_as_the_cones_say(ideal_model, lines):
    """All of its energy is absorbed, and on average as far ahead as the tabulated kernel has it."""
    cones, fan = (
        ideal_model.near,
        FanGrid(Plane((-4.0, -4.0), (0.1, 0.1), (81, 81)), 1e5, 1e5, 0.1, 90, 1e5),
    )
    terma = np.zeros(fan.shape, np.float32)
    terma[20, 40, 40] = 1
    dose = recurse(terma, np.ones_like(terma), fan, plan_sweeps(cones, fan, Cones(18, lines), 1e5))
    mean_radius_cm = np.diff(cones.cumulative) @ (cones.radius_cm[1:] + cones.radius_cm[:-1]) / 2
    ahead_cm = dose.sum(axis=(1, 2)) @ (0.1 * (np.arange(90) - 20))
    assert dose.sum() == pytest.approx(1, abs=0.002)
    assert ahead_cm == pytest.approx(mean_radius_cm @ np.cos(cones.polar_rad), rel=0.03)


def test_radial_steps_are_ramped_at_2_5_cm_and_then_every_5():
    edges_cm = radial_edges_cm(0.1, 1.3)
    steps_cm = np.diff(edges_cm)[np.searchsorted(edges_cm, [0, 2.3, 2.6, 7.0, 8.0, 59.0])]
    assert steps_cm == pytest.approx([0.1, 0.1, 0.2, 0.2, 0.3, 1.3])


def test_fast_pencil_beam_agrees_with_the_direct_polar_sum(ideal_model):
    """At an oblique entry through lung, where each interaction point has a depth of its own."""
    phantom, jaws = make_phantom((40, 40, 25), 0.5, [Slab(3, 7, 0.25)]), Jaws(-2, 6, -4, 3)
    geometry = phantom_geometry(92, 100, gantry_deg=35)
    beam_points_cm = np.array([[2, 0, 96], [0, 1, 100], [5, -3, 104], [-3.5, 0, 103], [9, 0, 108]], float)
    points_cm = geometry.to_patient(beam_points_cm)
    computed = field_dose(ideal_model, phantom, jaws, spaced(0.2, "pb"), points_cm, 92, gantry_deg=35)[1]

    edges_cm, angle = (
        np.append(0, np.geomspace(0.02, 25, 500)),
        np.linspace(0, 2 * np.pi, 360, endpoint=False),
    )
    radius_cm = (edges_cm[1:, None] + edges_cm[:-1, None]) / 2
    rings, expected = np.diff(within_radius(edges_cm, PENCIL_SIGMAS_CM), axis=0), []
    for x_cm, y_cm, w_cm in beam_points_cm:
        x, y = x_cm + radius_cm * np.cos(angle), y_cm + radius_cm * np.sin(angle)
        u, v = 100 * x / w_cm, 100 * y / w_cm
        is_open = (u > jaws.x1_cm) & (u < jaws.x2_cm) & (v > jaws.y1_cm) & (v < jaws.y2_cm)
        ray_cm = geometry.to_patient(np.stack([x, y, np.full_like(x, w_cm)], axis=-1))
        below_cm, direction = ray_cm[..., 1], ray_cm - geometry.source_cm
        depth_cm = (
            np.interp(below_cm, [0, 3, 7, 40], [0, 3, 4, 37])
            * np.linalg.norm(direction, axis=-1)
            / direction[..., 1]
        )
        weights = np.stack(
            [np.interp(depth_cm, TABLE_DEPTHS_CM, term) for term in ideal_model.pencil_gy], axis=-1
        )
        expected.append(
            100 * (100 / w_cm) ** 2 * (is_open[..., None] * weights * rings[:, None]).sum() / angle.size
        )
    assert computed == pytest.approx(expected, abs=0.003 * max(expected))


def without_layer(fan, nodes):
    """The body is where the nodes are positive."""
    return NodeDose(fan, nodes, nodes > 0, np.zeros((*fan.rays.shape, CURVE + KNOTS), np.float32))


def test_corners_outside_the_body_count_only_when_those_inside_weigh_too_little():
    fan = FanGrid(Plane((-1.0, -1.0), (2.0, 2.0), (2, 2)), 100, 100, 1.0, 3)
    nodes = np.array([-1, 3, 5], np.float32)[:, None, None] * np.ones((3, 2, 2), np.float32)
    dose = MatrixDose(phantom_geometry(100, 100), (without_layer(fan, nodes),))
    points_cm = np.array([[0, depth_cm, 0] for depth_cm in (1.25, 0.25, 0.01, 2.5)])
    assert sample_points(dose, points_cm) == pytest.approx([3.5, 3, 1.02, 0], abs=1e-3)


def slowly_sampled(dose, points_cm):
    x_cm, y_cm, w_cm = dose.geometry.to_beam(points_cm).T
    expected = np.zeros(len(points_cm))
    for fan, nodes, *_ in reversed(dose.matrices):
        place = ((np.stack([x_cm / w_cm, y_cm / w_cm, w_cm], axis=1) - fan.frame[:, 0]) / fan.frame[:, 1])[
            :, ::-1
        ]
        held = ((place >= 0) & (place < np.subtract(fan.shape, 1))).all(axis=1)
        inside, weight, every = (
            map_coordinates(values.astype(float), place[held].T, order=1)
            for values in (np.maximum(nodes, 0), nodes > 0, np.abs(nodes))
        )
        expected[held] = np.where(weight > 0.02, inside / np.maximum(weight, 0.02), every)
    return expected


@given(ANGLES, ANGLES, ANGLES, st.sampled_from([1, 15, 17, 300]), st.integers(0, 99))
def test_sampling_agrees_with_a_library_for_any_body_and_row_length(gantry, collimator, couch, columns, seed):
    random = np.random.default_rng(seed)
    window = FanGrid(Plane((-1.03, -1.51), (0.5, 0.5), (6, 7)), 100, 96.07, 0.5, 16)
    outer = FanGrid(Plane((-4.02, -3.04), (1.0, 1.0), (9, 8)), 100, 95.57, 1.0, 10)
    nodes = tuple(
        np.float32(random.uniform(1, 2, each.shape) * random.choice([-1, 1], each.shape, p=[0.1, 0.9]))
        for each in (window, outer)
    )
    dose = MatrixDose(
        BeamGeometry((0, 0, 0), gantry, collimator, couch), tuple(map(without_layer, (window, outer), nodes))
    )
    grid = Grid((-5 + 5 / columns, -2.2, -1.3), (10 / columns, 1.1, 0.9), (columns, 5, 4))
    body, total = random.random(grid.shape) < 0.7, np.ones(grid.shape, np.float32)
    body[1, 2] = False
    points_cm = np.stack(np.meshgrid(*grid.axes_cm[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    expected = slowly_sampled(dose, points_cm)

    add_to_grid(dose, grid, body, total, slice(0, 4))
    # Rounding may put a rare point on the other side of a matrix's edge, or of the least weight.
    for wrong in (sample_points(dose, points_cm) - expected, total.ravel() - 1 - expected * body.ravel()):
        assert np.mean(np.abs(wrong) < 1e-3) > 0.998


def test_points_at_and_behind_the_source_get_no_dose():
    fan = FanGrid(Plane((-1.0, -1.0), (2.0, 2.0), (2, 2)), 100, 100, 1.0, 3)
    dose = MatrixDose(phantom_geometry(100, 100), (without_layer(fan, -np.ones(fan.shape, np.float32)),))
    assert sample_points(dose, np.array([[0, -100.0, 0], [3, -100, 0], [0, -201, 0]])).tolist() == [0, 0, 0]
