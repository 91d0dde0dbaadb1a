import numpy as np
import pytest

from tps_cli.core.settings import PolarBins
from tps_cli.physics.attenuation import absorption_per_cm, attenuation_per_cm
from tps_cli.physics.cones import POLAR_EDGES_DEG, collapse, fit_exponentials
from tps_cli.physics.pencil import monte_carlo_pencil, within_radius
from tps_cli.physics.point_kernels import point_kernels
from tps_cli.physics.spectrum import PUBLISHED_SPECTRA, Spectrum

TWO_MEV = Spectrum(np.array([2.0]), np.array([1.0]))


def test_the_packaged_primary_kernels_sum_to_nist():
    kernels = point_kernels()
    expected = absorption_per_cm(kernels.energy_mev) / attenuation_per_cm(kernels.energy_mev)
    assert kernels.primary.sum(axis=(1, 2)) == pytest.approx(expected, rel=0.004)


def test_two_exponentials_are_recovered():
    radius_cm = np.geomspace(0.05, 60, 40)
    cumulative = 0.5 * -np.expm1(-4 * radius_cm) + 0.2 * -np.expm1(-0.25 * radius_cm)
    amplitudes, rates, worst = fit_exponentials(radius_cm, cumulative, 2)
    assert amplitudes[rates.argsort()] == pytest.approx([0.2, 0.5], abs=1e-4)
    assert np.sort(rates) == pytest.approx([0.25, 4], rel=1e-3)
    assert worst < 1e-4


@pytest.mark.parametrize("bins", PolarBins)
def test_collapsing_keeps_the_energy_that_stays_in_the_sphere(bins):
    kernels = collapse(TWO_MEV, POLAR_EDGES_DEG[bins])
    absorbed = sum(k.terma_gy[0] * np.sum(k.amplitudes * -np.expm1(-60 * k.rates_per_cm)) for k in kernels)
    terma = TWO_MEV.energy_fluence[0] * 0.04942
    assert absorbed / terma == pytest.approx(0.5264 + 0.4304, abs=0.002)


@pytest.mark.parametrize("mv", [4, 18])
def test_the_exponentials_follow_every_cone(mv):
    for cones in collapse(PUBLISHED_SPECTRA[mv].spectrum()):
        beyond = cones.radius_cm >= 0.05
        shapes = -np.expm1(-cones.rates_per_cm[..., None] * cones.radius_cm[beyond])
        fitted = (cones.amplitudes[..., None] * shapes).sum(axis=1)
        assert np.abs(fitted - cones.cumulative[:, beyond]).max() < 0.002


@pytest.mark.parametrize(("radius_cm", "depth_cm"), [(0.5, 5), (2, 1), (2, 10), (6, 10), (20, 25)])
def test_the_pencil_is_the_point_kernel_summed_along_its_ray(radius_cm, depth_cm):
    """Sample interactions' deposits from the raw table, and count those in a circle at that depth."""
    kernels, random, mu = point_kernels(), np.random.default_rng(0), 0.04942
    cells = (kernels.primary + kernels.scatter)[list(kernels.energy_mev).index(2.0)]
    cone, shell = np.unravel_index(
        random.choice(cells.size, 400_000, p=cells.ravel() / cells.sum()), cells.shape
    )
    polar = np.radians(random.uniform(kernels.polar_edges_deg[cone], kernels.polar_edges_deg[cone + 1]))
    distance_cm = random.uniform(kernels.radial_edges_cm[shell], kernels.radial_edges_cm[shell + 1])
    origin_cm = depth_cm - distance_cm * np.cos(polar)
    counted = (origin_cm > 0) & (distance_cm * np.sin(polar) < radius_cm)
    expected = TWO_MEV.energy_fluence[0] * cells.sum() * np.mean(counted * mu * np.exp(-mu * origin_cm))
    computed = within_radius(np.array(radius_cm)) @ monte_carlo_pencil(TWO_MEV)[:, 10 * depth_cm]
    assert computed == pytest.approx(expected, rel=0.01)
