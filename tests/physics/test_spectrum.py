import numpy as np
import pytest

from tps_cli.physics.attenuation import absorption_per_cm, attenuation_per_cm
from tps_cli.physics.spectrum import PUBLISHED_SPECTRA, Spectrum, SplitGaussian


def test_ali_rogers_gives_the_published_values():
    shape = PUBLISHED_SPECTRA[6]._replace(c4=0)
    fluence = shape.energy_fluence_per_mev(np.array([0.5, 1, 2, 4]))
    assert fluence == pytest.approx([0.28077, 0.42616, 0.42884, 0.25284], abs=1e-5)
    assert shape.spectrum().mean_energy_mev == pytest.approx(1.600, abs=0.002)


def test_the_annihilation_line_softens_the_spectrum():
    shape = PUBLISHED_SPECTRA[18]
    assert shape.spectrum().mean_energy_mev < shape._replace(c4=0).spectrum().mean_energy_mev - 0.02


def test_a_split_gaussian_has_each_side_its_own_spread():
    spectrum = SplitGaussian(20, 5, 1, 3).spectrum()
    below = spectrum.energy_fluence[spectrum.energy_mev < 5].sum() / spectrum.energy_fluence.sum()
    assert below == pytest.approx(1 / 4, abs=0.03)


def test_water_is_interpolated_log_log():
    assert attenuation_per_cm(np.array([1.0, np.sqrt(6)])) == pytest.approx(
        [0.07072, np.sqrt(0.04942 * 0.03969)]
    )
    assert absorption_per_cm(np.array([10.0])) == pytest.approx([0.01566])


def test_terma_of_one_line_is_the_closed_form():
    primary, scatter = Spectrum(np.array([2.0]), np.array([1.0])).released_gy(np.array([10.0]))
    fluence = 1e9 * 2 * 1.602176634e-10 * np.exp(-0.4942)
    assert (primary[0, 0], scatter[0, 0]) == pytest.approx((fluence * 0.02608, fluence * (0.04942 - 0.02608)))
