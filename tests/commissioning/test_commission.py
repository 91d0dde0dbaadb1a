"""Commissioning against known truths and measured beams."""

from dataclasses import replace

import numpy as np
import pytest

import beamdata
from tests.commissioning import synthetic_linac
from tps_cli.commissioning import agreement
from tps_cli.commissioning.commission import (
    FITTED_ALGORITHMS,
    commission,
    fitted_depth_doses,
    fitted_profiles,
)
from tps_cli.commissioning.curves import centre_profile, smooth_depth_dose
from tps_cli.commissioning.folder.reading import read_measurements
from tps_cli.commissioning.outputs import with_collimator_scatter
from tps_cli.commissioning.spectrum_fit import SpectrumFitter
from tps_cli.commissioning.tank import axis_dose_gy
from tps_cli.core.energy import Energy
from tps_cli.core.notices import collect_warnings
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Algorithm, Settings, SpectrumForm
from tps_cli.fluence.apertures import open_field
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.physics.head import TABLE_TANGENTS
from tps_cli.physics.measurements import DepthDose, InAirRatio

DEMO = read_measurements(BeamFolder(beamdata.FOLDER / "demo-machine" / "X06", Energy(6)))
P95_LIMITS = {Algorithm.CC: 1.0, Algorithm.PB: 0.5}


def assert_profiles_agree(model, profiles, algorithm, inner_percent=1):
    for found in agreement.compare_profiles(model, profiles, algorithm):
        assert found.inner_percent < inner_percent
        assert found.profile.axis == "diagonal" or found.edge_mm < 1
        assert found.tail_percent < 1.5


def test_the_demo_machine_is_found_to_be_what_was_simulated(demo_model):
    head = demo_model.head
    assert demo_model.spectrum.mean_energy_mev == pytest.approx(1.60, abs=0.06)
    assert head.source_sigma_cm.max() < 0.05
    assert head.jaw_transmission + head.extra_focal_weights.sum() < 0.005
    assert np.abs(head.edge_offsets_cm).max() < 0.01
    assert head.off_centre_ratio[:25] == pytest.approx(1 / (1 + TABLE_TANGENTS[:25] ** 2), abs=0.01)
    for table in (head.off_centre_ratio, demo_model.cc.off_axis, demo_model.pb.off_axis):
        assert np.abs(np.diff(table, 2, axis=0)).max() < 5e-4  # the scans' noise is ten times that
    assert head.primary_collimator is None
    # It has no electrons, but the fit also takes up the 1.9% by which its 30x30 scan tops CC at 2 cm.
    assert np.abs(demo_model.contamination_gy.sum(axis=0)[15:]).max() < 0.02 * demo_model.near.terma_gy[0]
    for own in (demo_model.cc, demo_model.pb):
        assert [own.collimator_scatter((side, side)) for side in (3, 5, 20, 30)] == pytest.approx(
            [1] * 4, abs=0.01
        )


@pytest.mark.parametrize("algorithm", FITTED_ALGORITHMS)
@pytest.mark.parametrize("spacing_cm", [0.25, 0.5])
def test_the_calibration_and_output_factors_come_back(demo_model, algorithm, spacing_cm):
    settings = Settings(algorithm, spacing_across_cm=spacing_cm, spacing_along_cm=spacing_cm)
    doses_gy = np.array(
        [axis_dose_gy(demo_model, settings, (side, side), 100, 10)[0] for side in (10, 3, 5, 20)]
    )
    assert doses_gy[0] == pytest.approx(0.00657, rel=0.003)
    assert doses_gy[1:] / doses_gy[0] == pytest.approx([0.8735, 0.9228, 1.0697], rel=0.005)


@pytest.mark.parametrize("form", SpectrumForm)
def test_either_form_of_spectrum_fits_the_demo_machine(demo_model, form):
    fit = SpectrumFitter(fitted_depth_doses(DEMO), demo_model, form).fit()
    assert fit.rms_percent < 0.25
    assert fit.contamination_depth_cm < 10
    assert fit.describe()["form"] == form


def test_smoothing_finds_the_curve_under_the_noise():
    depth_cm = np.sort(np.random.default_rng(0).uniform(0, 30, 700))
    truth = (1 - 0.6 * np.exp(-depth_cm / 0.4)) * np.exp(-0.045 * depth_cm)
    noisy = 7 * truth * np.random.default_rng(1).normal(1, 0.004, truth.size)
    curve = smooth_depth_dose(DepthDose((10, 10), 100, depth_cm, noisy))
    assert curve(depth_cm) == pytest.approx(100 * truth / truth.max(), abs=0.4)
    assert curve.dmax_cm == pytest.approx(0.4 * np.log(0.6 * (1 + 1 / 0.4 / 0.045)), abs=0.1)


def test_an_unflattened_beam_with_a_known_head():
    linac, random = synthetic_linac.SyntheticLinac(rim_cm=23.5), np.random.default_rng(2)
    measured = linac.measurements(rectangles=((4.0, 36.0), (36.0, 4.0)))
    with collect_warnings() as warnings:
        model = commission(measured)
    assert not warnings and not model.caveats

    x_cm = np.array([0, 5, 10, 15.0])
    fluence = open_field(Jaws.centred(36, 36), 1, model, Algorithm.CC).at(x_cm, 0 * x_cm)
    truth = np.interp(
        x_cm, synthetic_linac.GRID_CM, linac.fluence(36.0, 36.0)[synthetic_linac.GRID_CM.size // 2]
    )
    assert fluence == pytest.approx(truth, abs=0.012)
    # With the chamber's blur they would be 0.23 and 0.26.
    assert model.head.source_sigma_cm == pytest.approx(synthetic_linac.SOURCE_SIGMA_CM, abs=0.025)
    assert model.head.edge_offset_cm((10, 10)) == pytest.approx(
        (synthetic_linac.EDGE_OFFSET_CM,) * 2, abs=0.02
    )

    assert 100 * model.head.primary_collimator.tangent == pytest.approx(23.5, abs=0.3)
    assert np.abs(np.diff(model.cc.off_axis, 2, axis=0)).max() < 1e-3
    clipped = [profile for profile in fitted_profiles(measured, model) if profile.axis == "diagonal"]
    for found in agreement.compare_profiles(model, clipped, Algorithm.CC):
        flat = np.abs(found.profile.position_cm) < 22 * (90 + found.profile.depth_cm) / 100
        assert np.abs(found.computed - found.profile.dose)[flat].max() < 1
        assert np.abs(found.computed - found.profile.dose).max() < 2

    unseen = [centre_profile(linac.profile(14.0, axis, 10.0, random), 100) for axis in ("x", "diagonal")]
    factors = [
        linac.output_factor(*field)
        for field in ((10.0, 10.0), (4.0, 36.0), (36.0, 4.0), (6.0, 25.0), (25.0, 6.0))
    ]
    for algorithm in FITTED_ALGORITHMS:
        curves = [*fitted_depth_doses(measured), smooth_depth_dose(linac.depth_dose(14.0, random))]
        for found in agreement.compare_depth_doses(model, curves, Settings(algorithm)):
            assert found.p95_percent < P95_LIMITS[algorithm]
        assert_profiles_agree(model, unseen, algorithm)
        errors = [
            abs(found.difference_percent) for found in agreement.compare_outputs(model, factors, algorithm)
        ]
        assert max(errors[:3]) < 0.5  # given
        assert max(errors[3:]) < 1  # predicted; from squares alone the aim is 2%


def test_a_large_table_of_output_factors_is_kept_entry_by_entry(ideal_model):
    linac, sides_cm = synthetic_linac.SyntheticLinac(), (4.0, 5.0, 6.0, 8.0, 10.0, 13.0, 17.0, 25.0)
    factors = [linac.output_factor(x, y) for x in sides_cm for y in sides_cm]
    model = with_collimator_scatter(ideal_model, Algorithm.PB, factors, [])
    some = [factors[36], *factors[1::9]]
    assert (
        max(abs(found.difference_percent) for found in agreement.compare_outputs(model, some, Algorithm.PB))
        < 0.5
    )


def test_a_measured_in_air_ratio_is_used_and_what_is_missing_is_said():
    shallow_cut = [replace(s, depth_cm=s.depth_cm[5:], dose=s.dose[5:]) for s in DEMO.depth_doses[1:3]]
    in_air = InAirRatio(np.array([0, 0.1, 0.2]), np.array([1, 1.03, 1.04]))
    model = commission(
        replace(DEMO, depth_doses=tuple(shallow_cut), profiles=(), output_factors=(), in_air=in_air)
    )
    assert model.head.off_centre_ratio[[0, 10, 20, 70]] == pytest.approx([1, 1.015, 1.03, 1.04])
    assert model.cc.collimator_scatter((4, 30)) == 1
    assert [
        any(word in caveat for caveat in model.caveats) for word in ("Sc = 1", "profiles.csv", "build-up")
    ] == [True] * 3


@pytest.mark.parametrize("beam", ["clinac21ex/X18", "elekta-sl25/X06"])
def test_a_measured_beam_and_a_field_left_out_of_it(reference_data, beam):
    measured = read_measurements(
        BeamFolder(reference_data(f"third-party/beams/{beam}"), Energy.parse(beam[-3:]))
    )
    kept = {
        name: tuple(scan for scan in getattr(measured, name) if scan.field_cm[0] != 20)
        for name in ("depth_doses", "profiles", "output_factors")
    }
    with collect_warnings():
        model, curves = commission(replace(measured, **kept)), fitted_depth_doses(measured)
    unseen = [
        scan
        for scan in fitted_profiles(measured, model)
        if scan.field_cm[0] == 20 and 5 <= scan.depth_cm <= 20
    ]
    for algorithm in FITTED_ALGORITHMS:
        for found in agreement.compare_depth_doses(
            model, curves, Settings(algorithm, refine_small_fields=True)
        ):
            assert found.p95_percent < P95_LIMITS[algorithm]
            assert min(found.curve.scan.field_cm) < 3 or found.build_up_gamma() <= 1
        # 1% is for fitted fields. Without its 20x20, the Elekta has no profile between 10x10 and 40x40.
        assert_profiles_agree(model, unseen, algorithm, inner_percent=1.5)
