"""Whole doses against Monte Carlo, worked-out geometry, and one another."""

import numpy as np
import pytest

from benchmarks.integrators import errors_percent
from benchmarks.monte_carlo import PACKAGED, Case
from tests.engines.setups import field_dose, spaced
from tps_cli.commissioning.folder.spectrum_file import read_spectrum
from tps_cli.core.energy import Energy
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Algorithm, Integrator, Settings
from tps_cli.core.threads import use_threads
from tps_cli.engines.convolution.summation import sum_dose
from tps_cli.evaluation.gamma import gamma_index
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.direction import GivenDirection
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import Slab, make_phantom, phantom_geometry, phantom_points

both_algorithms = pytest.mark.parametrize("algorithm", [Algorithm.CC, Algorithm.PB])


@pytest.mark.parametrize(
    ("name", "limit", "sigmas"),
    [
        ("varian6_water_10x10", 1.5, 0),
        ("varian6_lung_5x5", 2, 0),
        ("mohan6_water_10x10", 1.5, 0),
        ("mohan6_water_20x20", 2, 0),
        ("mohan6_lung_5x5", 2, 0),
        ("mohan6_airgap_3x3", 2, 0),
        ("mohan15_lung_5x5", 4, 2),
    ],
)
def test_absolute_dose_agrees_with_egsnrc(reference_data, name, limit, sigmas):
    case = Case(PACKAGED / name if "varian" in name else reference_data(f"monte-carlo/cases/{name}"))
    assert case.worst(case.compute(spaced(0.5)), case.from_dmax & ~case.awkward, sigmas) < limit


def test_pencil_beam_agrees_with_egsnrc_in_water_from_the_build_up_on():
    case = Case(PACKAGED / "varian6_water_10x10")
    assert case.worst(case.compute(spaced(0.25, "pb")), case.depth_cm > 0.5) < 1


@both_algorithms
def test_the_default_follows_egsnrc_at_the_skin_and_in_a_narrow_field(algorithm):
    surface, narrow = Case(PACKAGED / "varian6_surface_10x10"), Case(PACKAGED / "varian6_water_1x1")
    default = Settings(algorithm, refine_small_fields=True)
    assert surface.worst(surface.compute(default), surface.depth_cm >= 0.1) < 3
    assert narrow.worst(narrow.compute(default), narrow.from_dmax) < 1.5
    assert narrow.edge_mm(default) < 0.3


def test_profiles_agree_with_egsnrc(reference_data):
    """In water the tails and the shoulders; the simulated source falls by 1/r², ours is flat."""
    case = Case(reference_data("monte-carlo/cases/mohan6_water_10x10"))
    model = BeamModel.ideal(read_spectrum(reference_data("third-party/spectra/mohan6.csv")), Energy(6))
    depth_cm, low_cm, high_cm, expected, _ = np.loadtxt(
        case.folder / "profiles.csv", delimiter=",", skiprows=1
    ).T
    x_cm = low_cm + np.linspace(0, 1, 11)[1::2, None] * (high_cm - low_cm)
    points_cm = phantom_points(x_cm, 0.5, depth_cm)
    computed = (
        field_dose(model, make_phantom((30, 30, 30), 2), 10, Settings(spacing_across_cm=0.1), points_cm)[1]
        .reshape(5, -1)
        .mean(axis=0)
    )
    off_edge = np.abs((low_cm + high_cm) / 2 - 5 * (1 + depth_cm / 100)) > 0.3
    assert computed[off_edge] / case.full_gy == pytest.approx(
        (1e11 * expected / case.full_gy)[off_edge], abs=1.5
    )


@pytest.mark.parametrize("integrator", [Integrator.CK, Integrator.CCK])
def test_stepping_through_the_table_agrees_with_the_recursion(ideal_model, integrator):
    phantom = make_phantom((10, 10, 12), 1.0, [Slab(4, 7, 0.3)])
    points_cm = phantom_points(np.array([[0.0], [1.0], [3.5]]), 0, np.array([2.25, 5.25, 9.75]))
    stepped, recursed = (
        field_dose(ideal_model, phantom, 4, spaced(0.5, integrator=way), points_cm)[1]
        for way in (integrator, Integrator.RECURSION)
    )
    assert stepped == pytest.approx(recursed, abs=0.01 * recursed.max())
    assert not np.array_equal(stepped, recursed)


@both_algorithms
def test_a_centred_field_is_symmetric(demo_model, algorithm):
    dose = field_dose(demo_model, make_phantom((16, 16, 12), 0.5), 7, spaced(0.5, algorithm))[0].values
    for mirrored in (dose[::-1], dose[..., ::-1]):
        assert np.abs(dose - mirrored).max() < 1e-4 * dose.max()
    assert np.abs(dose - dose.transpose())[:, 1:].max() < 0.01 * dose.max()


@both_algorithms
@pytest.mark.parametrize("side_cm", [6.0, 6.13, 6.26, 6.39])
def test_an_edge_between_rays_lies_where_the_jaw_puts_it(ideal_model, algorithm, side_cm):
    x_cm = np.arange(0, 5, 0.01)
    dose = field_dose(
        ideal_model,
        make_phantom((20, 20, 20), 2),
        side_cm,
        spaced(0.5, algorithm),
        phantom_points(x_cm, 0, 5),
    )[1]
    assert np.interp(-0.5, -dose / dose[0], x_cm) == pytest.approx(1.05 * side_cm / 2, abs=0.06)


@pytest.mark.parametrize(
    ("angles", "expected_cm"),
    [
        ({}, (3, 10, 1)),
        ({"collimator_deg": 90}, (-1, 10, 3)),
        ({"couch_deg": 90}, (1, 10, -3)),
        ({"gantry_deg": 90}, (0, 13, 1)),
        ({"gantry_deg": 270, "couch_deg": 90}, (1, 7, 0)),
    ],
)
def test_an_offset_field_goes_where_iec_61217_says(ideal_model, angles, expected_cm):
    """Its centre, (3, 1) in the jaws' frame, is found in the plane through the isocentre."""
    phantom = make_phantom((20.5, 20.5, 20.5), 0.5)
    dose = field_dose(ideal_model, phantom, Jaws(2, 4, 0, 2), spaced(0.5, "pb"), ssd_cm=90, **angles)[0]
    z, y, x = np.meshgrid(*phantom.grid.axes_cm[::-1], indexing="ij")
    points_cm = np.stack([x, y, z], axis=-1)
    in_plane = np.abs(phantom_geometry(90, 100, **angles).to_beam(points_cm)[..., 2] - 100) < 0.3
    weights = np.maximum(dose.values[in_plane] - 0.3 * dose.values[in_plane].max(), 0)
    assert np.average(points_cm[in_plane], axis=0, weights=weights) == pytest.approx(expected_cm, abs=0.1)


@both_algorithms
def test_the_same_field_at_depth_follows_the_inverse_square(ideal_model, algorithm):
    phantom, point_cm = make_phantom((30, 30, 20), 2), phantom_points(0, 0, 8)
    near, far = (
        field_dose(ideal_model, phantom, 1000 / (ssd_cm + 8), spaced(0.5, algorithm), point_cm, ssd_cm)[1]
        * (ssd_cm + 8) ** 2
        for ssd_cm in (75, 140)
    )
    assert near == pytest.approx(far, rel=0.005)


def test_collapsed_cone_scales_with_density_as_o_connor_says(ideal_model):
    """Half the density and twice every length is the same problem, but for the inverse square."""
    water = field_dose(
        ideal_model, make_phantom((12, 12, 12), 1), 2, spaced(0.25), phantom_points(0, 0, 5), 95
    )[1]
    light = make_phantom((24, 24, 24), 2, [Slab(0, 24, 0.5)])
    assert 4 * field_dose(ideal_model, light, 2, spaced(0.5), phantom_points(0, 0, 10), 190)[
        1
    ] == pytest.approx(water, rel=0.007)


@both_algorithms
def test_the_dose_hardly_depends_on_the_spacing(demo_model, algorithm):
    points_cm = phantom_points(0, 0, np.array([0.875, 1.125, 1.5, 3, 10, 15, 0.525, 0.625, 0.725]))
    coarse, fine = (
        field_dose(demo_model, make_phantom((20, 20, 20), 2), 8, spaced(h, algorithm), points_cm)[1]
        for h in (0.5, 0.2)
    )
    assert coarse[:2] == pytest.approx(fine[:2], rel=0.015)
    assert coarse[2:6] == pytest.approx(fine[2:6], rel=0.005)
    assert fine[6] < coarse[7] < fine[8]  # within 1 mm where it is steep


def test_a_narrow_beam_has_no_ripple(ideal_model):
    depth_cm = np.arange(3.125, 14, 0.25)
    dose = field_dose(
        ideal_model, make_phantom((10, 10, 20), 2), 1, spaced(0.25), phantom_points(0, 0, depth_cm)
    )[1]
    assert np.std(np.log(dose) - np.polyval(np.polyfit(depth_cm, np.log(dose), 3), depth_cm)) < 0.003


@both_algorithms
@pytest.mark.parametrize(
    ("side_cm", "gantry_deg"),
    [(5, 20), (11.5, 0), (20, 0), (6, 90)],
    ids=["oblique", "steep-at-the-side-walls", "over-the-side-walls", "along-the-slab"],
)
def test_the_default_is_within_half_a_per_cent_of_a_converged_dose(
    demo_model, algorithm, side_cm, gantry_deg
):
    phantom = make_phantom((16, 16, 14), 0.25, [Slab(3, 8, 0.26)])
    settings = (spaced(0.25, algorithm, converged=every) for every in (False, True))
    default, converged = (
        field_dose(demo_model, phantom, side_cm, chosen, ssd_cm=94, gantry_deg=gantry_deg)[0]
        for chosen in settings
    )
    assert gamma_index(converged, default, GammaCriteria(0.5, 0.5, cutoff_percent=0.01)).pass_rate == 100


@both_algorithms
@pytest.mark.parametrize("angles", [1, 2, 5])
def test_threads_change_nothing_but_rounding(ideal_model, algorithm, angles):
    phantom, fluence = (
        make_phantom((12, 12, 12), 0.5),
        open_field(Jaws(-1, 3, -2, 2), 10, ideal_model, algorithm),
    )
    directions = [GivenDirection(phantom_geometry(94, 100, 50 * n), fluence) for n in range(angles)]
    doses = []
    for threads in (1, 4):
        with use_threads(threads):
            doses.append(
                sum_dose(phantom, directions, ideal_model, spaced(0.5, algorithm), phantom.grid).values_gy
            )
    assert np.abs(doses[0] - doses[1]).max() < 1e-5 * doses[0].max()


@both_algorithms
def test_every_voxel_of_an_oblique_cube_gets_dose(ideal_model, algorithm):
    """Its edges and corners too, where few of a cell's nodes lie in the body. The skin's is about 10%."""
    dose = field_dose(
        ideal_model, make_phantom((6, 6, 6), 0.25), 20, spaced(1.0, algorithm), gantry_deg=37, couch_deg=21
    )[0]
    assert dose.values.min() > 0.05 * dose.values.max()


def test_the_differential_kernel_loses_more_dose_the_larger_the_voxel():
    (fine_dk, *fine), (coarse_dk, *coarse) = (errors_percent(cm)[:3] for cm in (0.25, 1.0))
    assert coarse_dk < fine_dk < -2 and np.abs([*fine, *coarse]).max() < 1.5
