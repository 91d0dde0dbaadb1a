"""Fields down to 0.5 cm, each scan's detector, and the primary collimator in air."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf

from tests.commissioning.test_commission import DEMO
from tps_cli.commissioning import agreement
from tps_cli.commissioning.commission import commission, fitted_depth_doses, fitted_profiles
from tps_cli.commissioning.detectors import at_a_point, with_found_detectors
from tps_cli.commissioning.folder.reading import read_measurements, read_output_factors
from tps_cli.commissioning.head_fit import Edge
from tps_cli.commissioning.primary_collimator import with_in_air_scan
from tps_cli.core.energy import Energy
from tps_cli.core.notices import collect_warnings
from tps_cli.core.settings import Settings
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.physics.head import Head
from tps_cli.physics.measurements import DepthDose, InAirRatio
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM


def test_measured_small_fields_come_back_although_their_diode_was_not_stated(reference_data):
    folder = reference_data("third-party/small-fields")
    measured = read_measurements(BeamFolder(folder / "mppg-linac/X06", Energy(6)))
    kept = {
        name: tuple(scan for scan in getattr(measured, name) if scan.field_cm[0] in (1, 2, 6, 12, 25))
        for name in ("depth_doses", "profiles")
    }
    # Another linac's, from 0.57 cm up.
    factors = read_output_factors(folder / "siemens-artiste/X06/output_factors.csv")
    factors = (*factors[:2], *factors[6::2])
    measured = replace(measured, **kept, output_factors=factors)
    with collect_warnings() as warnings:
        model = commission(measured)
    assert "rule out their stated detector of 6 mm. The fit takes 1.0 mm for 1x1" in warnings[0]

    small = [p for p in fitted_profiles(measured, model) if p.field_cm[0] < 3]
    for algorithm in model.by_algorithm:
        settings = Settings(algorithm, refine_small_fields=True)
        for found in agreement.compare_depth_doses(model, fitted_depth_doses(measured)[:2], settings):
            assert found.p95_percent < 1
        assert max(found.edge_mm for found in agreement.compare_profiles(model, small, algorithm)) < 0.5
        for found in agreement.compare_outputs(model, [*factors[:3], factors[5]], algorithm):
            assert abs(found.difference_percent) < 1


@pytest.mark.parametrize(
    ("stated_mm", "true_mm", "found_mm", "wrong"),
    [
        ((6, 6), (6, 6), (6, 6), False),
        ((1, 6), (1, 6), (1, 6), False),
        ((1, 4), (1, 5.5), (1, 5.5), False),  # a chamber blurs beyond its cavity
        ((6, 6), (1, 6), (1, 6), True),
        ((1, 1), (1, 6), (1, 6), True),
        ((1, 1), (8, 8), (7.7, 7.7), True),
    ],
)
def test_a_detector_that_the_edges_rule_out_is_replaced_and_named(stated_mm, true_mm, found_mm, wrong):
    profiles = [
        replace(DEMO.profiles[n], detector_cm=mm / 10) for n, mm in zip((0, -1), stated_mm, strict=True)
    ]
    blurs_cm2 = {Edge.of(p): 0.1**2 + (mm / 10) ** 2 / 12 for p, mm in zip(profiles, true_mm, strict=True)}
    with collect_warnings() as warnings:
        found = with_found_detectors(profiles, blurs_cm2)
    assert [10 * profile.detector_cm for profile in found] == pytest.approx(found_mm, abs=0.1)
    assert bool(warnings) == wrong


def test_a_chamber_is_taken_out_of_a_small_fields_depth_dose(ideal_model):
    depth_cm, across_cm = np.array([1.5, 5, 10, 20.0]), np.linspace(-0.2, 0.2, 41)
    x_cm, y_cm = np.meshgrid(across_cm, across_cm)
    in_disc = np.hypot(x_cm, y_cm) <= 0.2

    def dose(depth, x_cm, y_cm):
        half_cm, width_cm = 0.5 * (100 + depth) / 100, np.sqrt(2) * PENCIL_SIGMAS_CM[:, None]
        x, y = (erf((half_cm - at) / width_cm) + erf((half_cm + at) / width_cm) for at in (x_cm, y_cm))
        return (ideal_model.pencil_gy[:, round(10 * depth)] @ (x * y)).mean()

    read, true = (
        np.array([dose(depth, *at) for depth in depth_cm]) for at in ((x_cm[in_disc], y_cm[in_disc]), (0, 0))
    )
    assert (read / true).max() < 0.995
    found = at_a_point(DepthDose((1, 1), 100, depth_cm, read, 0.4), ideal_model)
    assert found.dose == pytest.approx(true, rel=0.001)


@pytest.mark.parametrize(("rim", "is_collimator"), [(0.25, True), (0.2, False)])
def test_an_in_air_scan_ends_at_the_primary_collimator_or_at_the_jaws(rim, is_collimator):
    tangent = np.linspace(0, 0.3, 121)
    ratio = (1 + 0.2 * tangent) * (0.03 + 0.97 / (1 + np.exp((tangent - rim) / 0.003)))
    head = with_in_air_scan(Head(), InAirRatio(tangent, ratio))
    assert head.off_centre_ratio.min() > 0.999 and np.abs(np.diff(head.off_centre_ratio)).max() < 0.003
    if is_collimator:
        assert head.ratio_at(tangent) == pytest.approx(ratio, abs=0.025)
    else:
        assert head.primary_collimator is None
