"""The models against published values, SciPy and finite differences, and the solver against SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from benchmarks.protons import gradient_errors, special_function_error
from tps_cli.proton import bortfeld, lateral
from tps_cli.proton.solver import minimise

PEAK = np.array([15, 0.3, 0.1, 1])


def test_special_functions_match_scipy():
    assert special_function_error() < 1e-7


def test_every_gradient_matches_finite_differences():
    assert {name: error for name, error in gradient_errors().items() if not error < 1e-5} == {}


def test_bortfeld_values():
    dose, jacobian = np.empty(3), np.empty((4, 3))
    bortfeld.evaluate(PEAK, np.array([0, 14.5, 15.5]), dose, jacobian)
    assert dose == pytest.approx([7.233395, 22.684154, 2.718886], abs=1e-5)
    assert jacobian[:, 1] == pytest.approx([-15.718965, -5.907901, 1.148076, 22.684154], abs=1e-5)
    assert bortfeld.energy_mev(15) == pytest.approx(146.53, abs=0.01)


@given(st.floats(1, 35), st.floats(0.005, 0.1), st.floats(-0.2, 0.5))
def test_landmarks_match_a_fine_grid(range_cm, spread, epsilon):
    peak, marks = np.array([range_cm, spread * range_cm, epsilon, 2]), np.empty(bortfeld.LANDMARKS)
    bortfeld.landmarks(peak, marks)
    depth = np.linspace(0, 1.5 * range_cm, 60_001)
    dose = bortfeld.depth_dose(peak, depth)
    top = dose.argmax()
    distal = np.interp([-0.9, -0.8, -0.2, -0.5], -dose[top:] / dose[top], depth[top:])
    below = [depth[:top][dose[:top] < level * dose[top]] for level in (0.8, 0.5)]
    widths = distal[[1, 3]] - [found[-1] if len(found) else np.nan for found in below]
    assert marks[bortfeld.HEIGHT] == pytest.approx(dose[top], rel=1e-5)
    assert marks[1:] == pytest.approx([depth[top], *distal[:3], *widths], abs=2 * depth[1], nan_ok=True)


def test_lateral_values():
    one = np.ones(1)
    value, gradient = lateral.rotated_gaussian(np.array([2, 0.5, -1, 1.5, 3, 0.4]), one, one)
    assert value == pytest.approx(0.05492400)
    expected = [0.02746200, -0.00231620, 0.01447469, -0.03496716, -0.00986866, -0.01186973]
    assert gradient[:, 0] == pytest.approx(expected, abs=1e-8)
    gaussians = sum(lateral.gaussian(np.array(row), one)[0] for row in ([0.8, 0.2, 0.5], [0.15, 0.2, 1.2]))
    assert gaussians + lateral.lorentzian(np.array([0.05, 0.2, 2]), one)[0] == pytest.approx(0.22426446)


@given(st.integers(0, 10_000), st.integers(1, 7))
def test_solver_finds_the_bounded_minimum(seed, count):
    random = np.random.default_rng(seed)
    matrix, data, limit = random.normal(size=(count, 20)), random.normal(size=20), np.full(count, 0.2)
    found = minimise(lambda p: (p @ matrix, matrix), data, np.zeros(count), -limit, limit)
    assert found.converged
    assert found.parameters == pytest.approx(lsq_linear(matrix.T, data, (-0.2, 0.2), "bvls").x, abs=2e-3)


def test_solver_errors_are_those_of_linear_regression():
    x = np.linspace(0, 1, 30)
    data, matrix = x + np.random.default_rng(0).normal(0, 0.1, 30), np.array([x, np.ones(30)])
    found = minimise(lambda p: (p @ matrix, matrix), data, np.zeros(2), np.full(2, -9), np.full(2, 9))
    assert found.errors == pytest.approx(np.sqrt(np.diag(np.polyfit(x, data, 1, cov=True)[1])), rel=1e-4)
