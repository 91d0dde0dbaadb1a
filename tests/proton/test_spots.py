import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import cauchy, multivariate_normal, norm

from benchmarks.protons import (
    PUBLISHED_STRIP_ERRORS,
    layer_error_percent,
    simulated_spot,
    strip_errors_percent,
)
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.proton.bortfeld import depth_dose
from tps_cli.proton.chamber import Chamber, Layer, StripReadings
from tps_cli.proton.files.outputs import EXAMPLES
from tps_cli.proton.files.wiring import read_wiring
from tps_cli.proton.profiles import fit_profile
from tps_cli.proton.samples import Curve, SpotDose
from tps_cli.proton.spots import fit_image, fit_volume
from tps_cli.proton.strips import reconstruct_image, reconstruct_volume

X, Y = np.linspace(-5, 5, 51), np.linspace(-4, 4, 33)
PLANES = Chamber(X, Y, [Layer("x", np.arange(len(X))), Layer("y", np.arange(len(Y)))])


def blob(centre, sigmas, angle=0.0, x=X, y=Y):
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return multivariate_normal(centre, axes.T @ np.diag(np.square(sigmas)) @ axes).pdf(
        np.dstack(np.meshgrid(x, y))
    )


def test_profile_with_a_lorentz_tail():
    x = np.linspace(-8, 8, 161)
    dose = 0.8 * norm.pdf(x, 0.2, 0.5) + 0.15 * norm.pdf(x, 0.2, 1.2) + 0.05 * cauchy.pdf(x, 0.2, 2)
    fit = fit_profile(Curve("", x, dose), components=2, lorentz=True)
    expected = np.array([[0.8, 0.2, 0.5], [0.15, 0.2, 1.2], [0.05, 0.2, 2]])
    assert fit.mixture.components == pytest.approx(expected, rel=1e-4)


def test_profile_of_two_spots_on_a_background():
    dose = 3 * norm.pdf(X, -2, 0.4) + 2 * norm.pdf(X, 2.5, 0.6) + 0.5
    fit = fit_profile(Curve("", X[::-1], dose[::-1]), components=2, background=True)
    assert fit.mixture.components == pytest.approx(np.array([[3, -2, 0.4], [2, 2.5, 0.6]]), rel=1e-5)
    assert (fit.mixture.background, fit.centre_cm, fit.fwhm_cm) == pytest.approx((0.5, -2, 0.94193), rel=1e-4)


@pytest.mark.parametrize(
    ("status", "dose"),
    [
        ("flat", 0 * X),
        ("non_finite", X * np.nan),
        ("no_peak", norm.pdf(X, 7, 2)),
        ("poor_fit", norm.pdf(X, -2, 0.4) + norm.pdf(X, 2, 0.4)),
    ],
)
def test_bad_profiles_are_marked(status, dose):
    assert fit_profile(Curve("", X, dose)).status == status


@given(st.floats(-2, 2), st.floats(-2, 2), st.floats(0.3, 0.8), st.floats(1.1, 3), st.floats(-1.5, 1.5))
def test_rotated_gaussian_is_recovered(x, y, sigma, ratio, angle):
    image = SpotDose(7 * blob((x, y), (sigma, ratio * sigma), angle), X, Y)
    expected = [7, x, y, sigma, ratio * sigma, angle]
    assert fit_image(image).slices[0].components[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("second", [(0, 0), (2.5, -2)])
@pytest.mark.parametrize("rotated", [False, True])
def test_a_halo_or_a_second_spot(second, rotated):
    image = SpotDose(blob((0, 0), (0.5, 0.5)) + 0.4 * blob(second, (1.1, 1.1)) + 0.02, X, Y)
    fit = fit_image(image, components=2, rotated=rotated, background=True).slices[0]
    assert fit.components[:, :5] == pytest.approx(
        np.array([[1, 0, 0, 0.5, 0.5], [0.4, *second, 1.1, 1.1]]), abs=1e-4
    )


def test_a_hot_pixel_is_not_taken_for_the_spot():
    dose = blob((1, 0), (0.7, 0.7))
    dose[3, 4] = 3 * dose.max()
    with collect_warnings():
        found = fit_image(SpotDose(dose, X, Y), rotated=False).slices[0].components[0]
    assert found[1:4] == pytest.approx([1, 0, 0.7], abs=0.01)


def test_a_model_that_misses_the_image_warns():
    with collect_warnings() as warnings:
        fit_image(SpotDose(blob((-2, 0), (0.3, 0.3)) + blob((2, 2), (0.3, 0.3)), X, Y))
    assert "does not describe" in warnings[0]


def test_a_spare_gaussian_comes_last_with_a_warning():
    dose = blob((0, 0), (0.7, 0.7)) * np.random.default_rng(0).normal(1, 0.01, (len(Y), len(X)))
    with collect_warnings() as warnings:
        fit = fit_image(SpotDose(dose, X, Y), components=2, rotated=False)
    assert fit.slices[0].components[0, 3] == pytest.approx(0.7, abs=0.02)
    assert "fewer components" in warnings[0]


def test_volume_with_a_clipped_halo():
    depth = np.arange(0.1, 6, 0.2)
    shapes = [0.8 * blob((0.3, 0), [0.5 + z / 20] * 2) + 0.2 * blob((0.3, 0), (2.5, 2.5)) for z in depth]
    fit = fit_volume(SpotDose(depth_dose([5, 0.2, 0.1, 1], depth)[:, None, None] * shapes, X, Y, depth))
    assert np.abs(fit.residual_percent).max() < 0.01
    assert fit.slices[10].components[:, [0, 3]] == pytest.approx(
        np.array([[0.8, 0.605], [0.2, 2.5]]), abs=1e-4
    )
    assert fit.slices[-1] is None


@pytest.mark.parametrize("sigmas", [(0.6, 0.6), (0.5, 0.9)])
def test_projections_give_the_image_back(sigmas):
    image = blob((1, -2.5), sigmas) + 0.3 * blob((1, -2.5), 2.5 * np.array(sigmas))  # clipped by the edge
    result = reconstruct_image(StripReadings(PLANES, [image.sum(axis=0), image.sum(axis=1)]))
    assert result.spot.dose == pytest.approx(image, abs=1e-6)
    assert result.elliptical == (sigmas[0] != sigmas[1])
    assert "rotation" in result.undetermined[0]


def test_unequal_planes_a_wrong_centre_and_a_dead_plane_are_reported():
    along_x, along_y = PLANES.read(blob((0, 0), (0.6, 0.6)))
    with collect_warnings() as warnings:
        reconstruct_image(StripReadings(PLANES, [along_x, 2 * along_y]), centre_cm=(2, 0))
    assert all(word in " ".join(warnings) for word in ("gains", "its unit", "does not describe"))
    with pytest.raises(InputError, match="y plane"):
        reconstruct_image(StripReadings(PLANES, [along_x, 0 * along_y]))


@pytest.mark.parametrize(("level", "published"), PUBLISHED_STRIP_ERRORS.items())
def test_noisy_strips_beat_the_published_errors(level, published):
    assert np.median(strip_errors_percent(level, 60)) < published


def test_layers_are_wired_as_described_and_give_the_volume_back():
    chamber = read_wiring(EXAMPLES / "wiring.toml")
    axis, depth, pixel = chamber.x_cm, 0.075 + 0.15 * np.arange(66), np.arange(128)
    sigmas = [np.sqrt(np.square([0.6, 0.8]) + 0.003 * max(z - 0.3, 0) ** 2) for z in depth]
    dose = depth_dose([8, 0.3, 0.1, 1], depth)[:, None, None] * [
        blob((5, -7), s, 0, axis, axis) for s in sigmas
    ]
    readings = [dose[0].sum(axis=0), dose[1].sum(axis=1)]
    for k in range(2, 66, 2):
        readings.append(np.bincount(pixel // 4 % 8, dose[k].sum(axis=0)))
        readings.append(np.bincount((pixel + 2) // 4 % 8, dose[k + 1].sum(axis=1)))
    assert sum(map(len, readings)) == 768
    result = reconstruct_volume(StripReadings(chamber, readings), components=1)
    assert np.abs(result.spot.dose - dose).max() < 1e-4 * dose.max()


def test_layers_say_when_the_spot_is_too_wide_for_them():
    chamber = read_wiring(EXAMPLES / "wiring.toml")
    integrals = depth_dose([8, 0.3, 0.1, 1], [layer.depth_cm for layer in chamber.layers])
    dose = integrals[:, None, None] * blob((0, 0), (3.5, 3.5), 0, chamber.x_cm, chamber.y_cm)
    with collect_warnings() as warnings:
        reconstruct_volume(StripReadings(chamber, chamber.read(dose)), components=1)
    assert "cannot resolve" in warnings[0]


def test_monte_carlo_spot_within_four_per_cent(reference_data):
    spot = simulated_spot(reference_data("third-party/proton/topas_spot3d"))
    assert np.abs(fit_volume(spot).residual_percent).max() < 4
    assert layer_error_percent(spot, 2) < 4
