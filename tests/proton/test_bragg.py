import numpy as np
import pytest

from benchmarks.peers import scipy_bragg
from benchmarks.protons import mixtures, range_errors_mm, single_peaks
from tps_cli.core.threads import use_threads
from tps_cli.proton.bortfeld import depth_dose
from tps_cli.proton.bragg import fit_bragg_curves
from tps_cli.proton.files.curves import read_depth_doses
from tps_cli.proton.samples import Curve

DEPTH = np.arange(0.05, 20, 0.1)
PEAKS = np.array([[17, 0.3, 0.1, 40], [15.2, 0.25, 0.05, 25], [9, 0.2, 0.1, 30]])


def curve(peaks, noise=0.0, seed=0, depth=DEPTH):
    dose = depth_dose(peaks, depth)
    return Curve("", depth, dose + noise * dose.max() * np.random.default_rng(seed).normal(size=len(dose)))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_exact_data_give_their_parameters(count):
    for peaks in (count, "auto"):
        fits = fit_bragg_curves([curve(PEAKS[:count])], peaks)
        assert fits.peaks(0) == pytest.approx(PEAKS[:count], rel=1e-4)
        assert fits.status[0] == "ok"


def test_overlapping_peaks_are_separated():
    peaks = np.array([[15.3, 0.25, 0.1, 1], [15, 0.25, 0.1, 2]])
    assert fit_bragg_curves([curve(peaks)], 2).peaks(0)[:, 0] == pytest.approx([15.3, 15], abs=1e-3)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_noise_adds_no_peaks_on_a_fine_scan(count):
    fits = fit_bragg_curves([curve(PEAKS[:count], 0.02, depth=np.arange(0, 20, 0.02))], "auto")
    assert fits.peaks(0)[:, 0] == pytest.approx(PEAKS[:count, 0], abs=0.05)


def test_standard_errors_match_the_scatter_and_threads_change_nothing():
    curves = [curve(PEAKS[0], 0.01, seed) for seed in range(300)]
    with use_threads(1):
        fits = fit_bragg_curves(curves)
    assert fits.errors.mean(axis=0) == pytest.approx(fits.parameters.std(axis=0), rel=0.15)
    with use_threads(3):
        assert np.array_equal(fit_bragg_curves(curves).parameters, fits.parameters)


def test_bad_curves_are_marked_and_the_rest_are_fitted():
    good = curve(PEAKS[0])
    cases = [
        ("empty", Curve("", DEPTH[:0], DEPTH[:0])),
        ("flat", Curve("", DEPTH, 0 * DEPTH)),
        ("flat", Curve("", DEPTH, 0 * DEPTH + 7)),
        ("ok", Curve("", DEPTH[::-1], good.dose[::-1] * 1e-12)),
        ("non_finite", Curve("", DEPTH, np.where(DEPTH > 19, np.inf, good.dose))),
        ("non_finite", Curve("", DEPTH, np.where(DEPTH < 1, np.nan, good.dose))),
        ("too_short", Curve("", DEPTH[:4], good.dose[:4])),
        ("negative", Curve("", DEPTH, -good.dose)),
        ("no_falloff", curve(PEAKS[0], depth=DEPTH[:160])),
        ("poor_fit", Curve("", DEPTH, np.exp(-0.04 * DEPTH) - np.exp(-3 * DEPTH))),  # photons
        ("poor_fit", curve(PEAKS)),
        ("ok", good),
        ("empty", Curve("", DEPTH[:0], DEPTH[:0])),
    ]
    fits = fit_bragg_curves([case for _, case in cases])
    assert list(fits.status) == [status for status, _ in cases]
    assert fits.r80_cm[fits.status == "ok"] == pytest.approx([17, 17], abs=0.005)
    assert np.isnan(fits.r80_cm[(fits.status != "ok") & (fits.status != "poor_fit")]).all()


def test_noise_alone_is_never_ok():
    random = np.random.default_rng(1)
    curves = [Curve("", DEPTH, random.normal(offset, 1, len(DEPTH))) for offset in [0, 1, 3, 30, 300] * 6]
    assert "ok" not in list(fit_bragg_curves(curves).status)


def test_a_spare_peak_does_not_move_the_range():
    fits = fit_bragg_curves([curve(PEAKS[2], 0.005, seed) for seed in range(20)], 2)
    assert fits.r80_cm == pytest.approx(9, abs=0.1)


def test_mixtures_against_the_truth_and_scipy(reference_data):
    curves, truth_mm = mixtures(reference_data("third-party/proton/derived_64"))
    fits = fit_bragg_curves(curves, 2)
    assert np.mean(range_errors_mm(fits, truth_mm) <= 1) >= 0.98
    theirs = [scipy_bragg.fit(one.position_cm, one.dose, 2)[1] for one in curves]
    assert np.median(fits.rms_percent) <= 1.05 * np.median(theirs)
    assert set(fits.status) == {"ok"}
    automatic = fit_bragg_curves(curves, "auto")
    assert np.mean([len(automatic.peaks(c)) == 2 for c in range(len(curves))]) >= 0.98


@pytest.mark.parametrize("name", ["water_idds", "matrad"])
def test_ranges_of_simulated_beams(reference_data, name):
    curves, truth_mm = single_peaks(reference_data(f"third-party/proton/{name}"))
    fits = fit_bragg_curves(curves)
    assert range_errors_mm(fits, truth_mm).max() <= 0.35
    assert set(fits.status) == {"ok"}


def test_measured_curves_all_show_the_unabsorbed_beam(reference_data):
    fits = fit_bragg_curves(
        read_depth_doses(sorted(reference_data("third-party/proton/zebra").glob("*.csv"))), "auto"
    )
    assert len(fits.peaks(6)) == 1
    assert fits.landmarks[:, 0, 3] == pytest.approx(fits.r80_cm[6], abs=0.1)
