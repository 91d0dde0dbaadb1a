import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from tests.comparison.doses import GRID, blob, dose
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.core.threads import use_threads
from tps_cli.evaluation.gamma import gamma_index, gamma_of_maps
from tps_cli.evaluation.gamma_criteria import GammaCriteria, Grade
from tps_cli.evaluation.gamma_search import build_pyramid

SMALL = Grid((-0.41, -0.33, -0.27), (0.31, 0.23, 0.29), (4, 4, 3))


def slow_gamma(point, wanted, units, evaluated):
    """The distance in `units` of x, y, z and dose to the nearest of many lines through every cell.

    The lines run along the axes, where the dose is linear, and lie the closer the nearer to the point.
    """
    axes = evaluated.grid.axes_cm
    interpolant = RegularGridInterpolator(axes, evaluated.values.T.astype(float))
    offsets = np.outer([-1, 1], np.geomspace(0.002, 1.2, 60)).ravel()
    fine = [np.union1d(a, (at + offsets).clip(a[0], a[-1])) for a, at in zip(axes, point, strict=True)]
    least = np.inf
    for axis in range(3):
        lattice = np.stack(np.meshgrid(*fine[:axis], axes[axis], *fine[axis + 1 :], indexing="ij"), axis=-1)
        nodes = np.concatenate([lattice - point, interpolant(lattice)[..., None] - wanted], axis=-1) / units
        nodes = np.moveaxis(nodes, axis, 0)
        start, along = nodes[:-1], np.diff(nodes, axis=0)
        share = (-(start * along).sum(axis=-1) / (along**2).sum(axis=-1)).clip(0, 1)
        least = min(least, np.linalg.norm(start + share[..., None] * along, axis=-1).min())
    return least


@pytest.mark.parametrize(
    ("noise", "local", "dta_mm"), [(0, False, 2), (0, True, 1), (0.03, False, 2), (0.1, True, 3)]
)
def test_gamma_agrees_with_a_slow_search(noise, local, dta_mm):
    random = np.random.default_rng(1)
    grid = Grid((-0.8, -0.7, -0.6), (0.3, 0.25, 0.4), (7, 7, 4))
    evaluated = dose(lambda x, y, z: blob(x - 0.1, y, z) * (1.08 + noise * random.normal(size=x.shape)), grid)
    reference = dose(blob, Grid((-0.83, -0.3, -0.2), (0.47, 0.6, 0.7), (4, 2, 2)))
    gamma = gamma_index(reference, evaluated, GammaCriteria(2, dta_mm, 0, local))
    for index, wanted in np.ndenumerate(reference.values):
        point = np.multiply(index[::-1], reference.grid.spacing_cm) + reference.grid.origin_cm
        tolerance = 0.02 * (wanted if local else reference.values.max())
        slow = slow_gamma(point, wanted, [dta_mm / 10] * 3 + [tolerance], evaluated)
        assert gamma.values[index] == pytest.approx(slow, abs=0.01)


@given(st.tuples(*[st.floats(-2, 2)] * 3), st.floats(-0.5, 0.5), st.booleans())
def test_gamma_in_a_linear_gradient_has_a_closed_form(slope, offset, local):
    def ramp(x, y, z):
        return 20 + slope[0] * x + slope[1] * y + slope[2] * z

    reference = dose(ramp, SMALL)
    gamma = gamma_index(reference, dose(lambda *p: ramp(*p) + offset), GammaCriteria(1, 3, local=local))
    tolerance = 0.01 * (reference.values if local else reference.values.max())
    expected = abs(offset) / np.hypot(tolerance, 0.3 * math.hypot(*slope))
    assert gamma.values == pytest.approx(np.broadcast_to(expected, SMALL.shape), abs=0.002)


@pytest.mark.parametrize(
    ("factor", "expected", "rate"), [(1, 0, 100), (1.03, 1, 100), (0.88, 4, 0), (2, 10, 0)]
)
def test_gamma_of_a_flat_dose_is_the_dose_difference_up_to_the_limit(factor, expected, rate):
    gamma = gamma_index(dose(lambda *_: 1.7), dose(lambda *_: 1.7 * factor), GammaCriteria())
    assert (gamma.mean, gamma.pass_rate) == (pytest.approx(expected, abs=1e-4), rate)


def test_a_lone_match_far_away_is_found():
    evaluated = dose(lambda *_: 0.0)
    evaluated.values[17, 3, 20] = 1  # at 2.0, -1.5, 1.4
    point = Volume(Grid((0.0, 0.5, 0.4), (1.0, 1.0, 1.0), (1, 1, 1)), np.ones((1, 1, 1)))
    assert gamma_index(point, evaluated, GammaCriteria(0.1, 5)).mean == pytest.approx(3 / 0.5, abs=0.002)


@given(st.tuples(*[st.integers(2, 12)] * 3))
def test_each_box_of_the_pyramid_holds_the_range_of_its_cells(shape):
    values = np.random.default_rng(0).random(shape, np.float32)
    ranges, levels = build_pyramid(values)
    for level, (first, *counts) in list(enumerate(levels))[1:]:
        for box, index in enumerate(np.ndindex(*counts[::-1])):
            part = values[tuple(slice(i << level, ((i + 1) << level) + 1) for i in index)]
            assert ranges[first + box].tolist() == [part.min(), part.max()]


def test_the_cutoff_and_the_mask_alone_decide_the_count():
    reference = dose(blob)
    mask = dose(lambda x, y, z: y < 0.1).values > 0
    half = dose(lambda *p: 1.1 * blob(*p), Grid((0.5, -2.4, -2.0), GRID.spacing_cm, (11, 17, 21)))
    above = reference.values >= 0.1 * reference.values.max()
    for criteria in (GammaCriteria(2, 2), GammaCriteria(1, 1), GammaCriteria(0.1, 0.1, local=True)):
        with collect_warnings() as warnings:
            gamma = gamma_index(reference, half, criteria, mask=mask)
        assert np.array_equal(gamma.counted, above & mask)
        assert gamma.points_outside == (above & mask)[..., :14].sum() > 0
        assert (gamma.values[..., :13][gamma.counted[..., :13]] > 1).all()
        assert "outside the evaluated grid" in warnings[0]


def test_threads_do_not_change_the_result():
    grid = Grid.covering((-3, -3, -3), (3, 3, 3), 0.15)
    results = []
    for threads in (1, 3):
        with use_threads(threads):
            shifted = dose(lambda x, y, z: blob(x + 0.2, y, z), grid)
            results.append(gamma_index(dose(blob, grid), shifted, GammaCriteria(cutoff_percent=0)).values)
    assert np.array_equal(*results)


def test_gamma_of_fluence_maps_on_different_planes():
    def ramp(plane, shift_cm):
        return FluenceMap(plane, 100 + 20 * (plane.x_cm - shift_cm) + 15 * plane.y_cm[:, None])

    reference = ramp(Plane((-1.0, -0.5), (0.1, 0.2), (21, 6)), 0)
    evaluated = ramp(Plane((-2.0, -2.0), (0.25, 0.15), (17, 28)), 0.3)
    mask = reference.plane.x_cm + 0 * reference.plane.y_cm[:, None] < 0.05
    gamma = gamma_of_maps(reference, evaluated, GammaCriteria(normalisation=100), mask=mask)
    assert np.array_equal(gamma.counted, mask)
    assert gamma.samples == pytest.approx(20 * 0.3 / math.hypot(3, 25 * 0.2), abs=0.002)


def test_zero_dose_has_a_local_gamma():
    edge = dose(lambda x, y, z: np.maximum(x, 0))
    gamma = gamma_index(edge, edge, GammaCriteria(cutoff_percent=0, local=True))
    assert (gamma.points, gamma.pass_rate) == (edge.values.size, 100)


@pytest.mark.parametrize(
    ("reference", "evaluated", "message"),
    [
        (dose(lambda *_: 0.0), dose(blob), "holds no dose"),
        (dose(blob), dose(lambda *_: np.nan), "not finite"),
        (dose(blob), dose(blob, Grid((50.0, 0.0, 0.0), (1.0, 1.0, 1.0), (3, 3, 3))), "does not overlap"),
    ],
)
def test_doses_that_cannot_be_compared_are_refused(reference, evaluated, message):
    with pytest.raises(InputError, match=message):
        gamma_index(reference, evaluated, GammaCriteria())


def test_the_verdict_follows_the_limits_of_tg218():
    verdicts = [GammaCriteria().judge(rate) for rate in (95, 94.99, 90, 89.99)]
    assert verdicts == [Grade.PASS, Grade.OUT_OF_TOLERANCE, Grade.OUT_OF_TOLERANCE, Grade.ACTION]
    assert GammaCriteria().is_tg218 and not GammaCriteria(dta_mm=3).is_tg218
    assert GammaCriteria(pass_rate_percent=80).judge(85) is Grade.PASS
