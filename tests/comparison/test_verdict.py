"""The verdict on made-up doses, whose true differences are known. Lengths are in cm."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.comparison.doses import dose, prism, rectangle
from tps_cli.checking.analysis import Analysis
from tps_cli.checking.compare_dose import compare_dose
from tps_cli.checking.region import DosePair
from tps_cli.checking.verdict import identity_check, judge
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings
from tps_cli.core.structures import StructureSet
from tps_cli.evaluation.checks import Check

GRID = Grid.covering((-9, -6, -4), (9, 6, 4), 0.25)


def box(name, x, y=0.0, half=0.5, kind="PTV", number=0):
    outline = rectangle(x - half, x + half, y - half, y + half)
    return prism([outline], np.arange(0.125 - half, half, 0.25), name, kind=kind, number=number)


BODY = prism([rectangle(-8, 8, -5, 5)], np.arange(-3.875, 4, 0.25), "BODY", kind="EXTERNAL")
LARGE, SMALL = box("Large", -4, half=1.5), box("Small", 4)


def lesions(large=1.0, small=1.0, bath=1.0):
    """A large lesion at 20 Gy and a small one at 10 Gy, each flat beyond its ROI, in a bath of 3 Gy."""

    def gy(x, y, z):
        def top(centre, half):
            return np.clip(
                half + 1.25 - np.maximum(np.abs(x - centre), np.maximum(np.abs(y), np.abs(z))), 0, 1
            )

        return np.maximum(3 * bath, np.maximum(20 * large * top(-4, 1.5), 10 * small * top(4, 0.5)))

    return dose(gy, GRID)


def verdict_on(planned, ours, *rois, body=BODY, targets=(), referenced=(), noise=None, **anatomy):
    analysis = Analysis.of(
        StructureSet(rois), None, 3, 5, False, [], None, targets, [], referenced=referenced
    )
    with collect_warnings():
        comparison = analysis.compare(planned, ours, None, None, body.mask(planned.grid))
    return judge(
        comparison, DosePair(planned, ours, body.mask, **anatomy), analysis, uncertainty_percent=noise
    )


def failed(verdict):
    return {check.name: pytest.approx(check.value, abs=0.01) for check in verdict.failures}


def changed(volume, factor, where):
    return Volume(volume.grid, np.where(dose(where, volume.grid).values, factor, 1) * volume.values)


@pytest.mark.parametrize("sign", [1, -1])
def test_each_limit_holds_on_one_side_and_fails_on_the_other_while_gamma_passes(sign):
    for large, small, failures in [
        (2.9, 4.9, {}),
        (3.1, 0, {"high dose": sign * 3.1}),
        (0, 5.1, {"target: Small": sign * 5.1}),
    ]:
        verdict = verdict_on(lesions(), lesions(1 + sign * large / 100, 1 + sign * small / 100), LARGE, SMALL)
        assert failed(verdict) == failures and verdict.passed == (not failures)
        assert verdict.checks[0].name == "gamma" and verdict.checks[0].passed


def test_the_line_says_which_check_failed_where_and_by_how_much():
    verdict = verdict_on(lesions(), lesions(0.94, 0.91), LARGE, SMALL)
    assert verdict.line.startswith(
        "FAIL, out of tolerance: target Small is 9.00% low (limit ±5%), at (39, -1, -1) mm"
    )
    assert "and Large fails too; the high dose's mean is 6.00% low (limit ±3%)" in verdict.line
    assert verdict.worst_place_cm == pytest.approx((4, 0, 0), abs=0.13)


def test_targets_come_from_types_dose_references_and_names():
    organ = box("Lesion", 4, kind="ORGAN", number=7)
    doses = lesions(), lesions(small=1.06)
    assert verdict_on(*doses, LARGE, organ).passed
    for how in ({"referenced": [7]}, {"referenced": ["LESION", "a site"]}, {"targets": ["lesion"]}):
        assert failed(verdict_on(*doses, LARGE, organ, **how)) == {"target: Lesion": 6}


@pytest.mark.parametrize("rois", [[], [box("Another site", 0, 3.5)]])
def test_without_a_treated_target_each_separate_peak_is_one(rois):
    verdict = verdict_on(lesions(), lesions(small=0.94), *rois)
    assert failed(verdict) == {"target: peak 2": -6}
    peaks = [target.place_cm for target in verdict.targets if target.judged]
    assert np.array(peaks) == pytest.approx(np.array([(-4, 0, 0), (4, 0, 0)]), abs=0.13)


def test_noise_makes_no_peaks_and_too_much_of_it_fails():
    noisy = Volume(GRID, lesions().values * np.random.default_rng(0).normal(1, 0.01, GRID.shape).astype("f"))
    verdict = verdict_on(lesions(), noisy, noise=1.0)
    assert verdict.passed and len(verdict.targets) == 2
    assert failed(verdict_on(lesions(), lesions(), noise=2.0)) == {"noise": 2}


def test_a_target_in_the_bath_or_on_a_flank_is_shown_but_not_judged():
    ours = changed(
        lesions(), 1.15, lambda x, y, z: (x > -1.6) & (x < 2) & (np.abs(y) < 0.6) & (np.abs(z) < 0.6)
    )
    verdict = verdict_on(lesions(), ours, box("Bath", 1), box("Flank", -1.1), LARGE)
    assert verdict.passed and [(t.name, t.judged, round(t.difference_percent)) for t in verdict.targets] == [
        ("Large", True, 0),
        ("Bath", False, 15),
        ("Flank", False, 15),
    ]


def test_a_target_in_a_high_bath_is_not_judged_and_one_that_stands_out_of_it_is():
    planned = lesions(small=0.8, bath=2)  # 8 Gy in 6 Gy, beside 20 Gy
    ours = changed(planned, 1.07, lambda x, y, z: x > 0)
    assert "target: Bath" not in failed(
        verdict := verdict_on(planned, ours, LARGE, SMALL, box("Bath", 5, 3.5))
    )
    assert failed(verdict) == {"target: Small": 7}


def test_a_wide_target_with_a_boost_of_over_twice_its_dose_is_judged():
    def gy(x, y, z):
        reach = np.maximum(np.abs(x), np.maximum(np.abs(y), np.abs(z)))
        return np.select([reach < 0.75, reach < 3.25], [50, 20], 8)

    planned = dose(gy, GRID)
    ours = changed(planned, 1.06, lambda *place: gy(*place) == 20)
    verdict = verdict_on(planned, ours, box("Boost", 0), box("Brain", 0, half=3))
    assert list(failed(verdict)) == ["target: Brain"]


def test_a_target_that_only_one_dose_treats_fails():
    for doses in ((lesions(small=0), lesions()), (lesions(), lesions(small=0))):
        assert "target: Small" in failed(verdict_on(*doses, LARGE, SMALL))


def test_the_skin_and_the_air_are_no_part_of_a_target():
    breast, flat = box("Breast", 0, -4.5, half=1.5), dose(lambda *_: 2.0, GRID)
    planned = changed(flat, 0, lambda x, y, z: (np.abs(y) > 5) | (np.abs(x) > 8))
    in_skin = changed(flat, 0.7, lambda x, y, z: (y < -4.5) & (np.abs(x) < 2))
    verdict = verdict_on(planned, in_skin, breast, box("Scar", 0, -5, half=0.25))
    breast_found, scar = verdict.targets
    assert verdict.passed and breast_found.difference_percent == 0 and breast_found.volume_cm3 == 3 * 1.5 * 3
    assert (scar.judged, scar.note) == (False, "in the first 5 mm of skin")
    deeper = changed(flat, 0.7, lambda x, y, z: (y < -4) & (np.abs(x) < 2))
    assert failed(verdict_on(planned, deeper, breast)) == {"target: Breast": -10}


def test_a_target_smaller_than_a_voxel_is_judged():
    speck = prism([rectangle(4.01, 4.06, 0.01, 0.06)], [0.01, 0.03], "Speck", kind="GTV")
    assert failed(verdict_on(lesions(), lesions(small=1.06), speck)) == {"target: Speck": 6}


def test_high_dose_that_was_not_compared_fails_by_its_cause():
    whole = lesions()
    half_grid = Volume(Grid(GRID.origin_cm, GRID.spacing_cm, (*GRID.counts[:2], 16)), whole.values[:16])
    half_body = prism([rectangle(-8, 8, 0, 5)], np.arange(-3.875, 4, 0.25))
    for cause, planned, ours, more in [
        ("outside the body", whole, whole, {"body": half_body}),
        ("outside the CT", whole, whole, {"scanned_cm": (np.array([-9, -6, 0]), np.array([9, 6, 4]))}),
        ("beyond the planned dose's grid", half_grid, half_grid, {"surroundings": whole}),
        ("beyond the evaluated dose's grid", whole, half_grid, {}),
        ("where the planned dose has none", changed(whole, 0, lambda x, y, z: z > 0), whole, {}),
    ]:
        (coverage,) = (c for c in verdict_on(planned, ours, **more).failures if c.name == "coverage")
        assert cause in coverage.finding and coverage.value == pytest.approx(50, abs=4)


def test_a_small_target_that_was_not_compared_is_not_outvoted():
    whole, left = lesions(), prism([rectangle(-8, 2, -5, 5)], np.arange(-3.875, 4, 0.25))
    part = Volume(Grid(GRID.origin_cm, GRID.spacing_cm, (44, *GRID.counts[1:])), whole.values[..., :44])
    assert failed(verdict_on(part, part, LARGE, SMALL, surroundings=whole)) == {"coverage": 0}
    assert failed(verdict_on(whole, whole, LARGE, SMALL, body=left)) == {"coverage": 0}


def test_identity_counts_other_patients_and_plans_but_not_blanks_or_letter_case():
    assert identity_check([("CT", "ab1"), ("RTPLAN", "AB1 "), ("RTDOSE", "")]).passed
    check = identity_check([("CT", "A"), ("RTPLAN", "A"), ("RTDOSE", "B")], ["the dose is of another plan"])
    assert (check.passed, check.value) == (False, 2) and "A (CT, RTPLAN) and B (RTDOSE)" in check.finding


def test_an_added_check_decides_too_and_nan_never_passes():
    verdict = verdict_on(lesions(), lesions(), LARGE)
    for make in (Check.within, Check.at_least, Check.at_most):
        added = verdict.adding(make("delivered MU: beam 2", math.nan, 1, "beam 2 has no MU"))
        assert verdict.passed and added.grade == "out_of_tolerance" and "beam 2 has no MU" in added.line


def test_compare_dose_keeps_to_gamma_but_warns_unless_asked():
    doses = lesions(), lesions(small=1.06)
    alone = compare_dose(*doses)
    assert alone.passed and [check.name for check in alone.verdict.checks] == ["gamma"]
    assert "Gamma passes, but target peak 2 is 6.00% high" in alone.warnings[0]
    assert (
        not compare_dose(*doses, all_checks=True).passed and not compare_dose(*doses, target_percent=4).passed
    )
    assert (
        compare_dose(*doses, target_percent=7).passed and not compare_dose(lesions(), lesions(1.01)).warnings
    )


def test_a_plane_through_a_target_is_judged_but_does_not_cover_it():
    plane = Grid((*GRID.origin_cm[:2], 0.125), GRID.spacing_cm, (*GRID.counts[:2], 1))
    doses = (Volume(plane, whole.values[16:17]) for whole in (lesions(), lesions(small=1.06)))
    assert failed(verdict_on(*doses, SMALL)) == {"coverage": 25, "target: Small": 6}


@given(
    counts=st.tuples(*[st.integers(1, 9)] * 3),
    spacing_cm=st.tuples(*[st.floats(0.05, 2)] * 3),
    scale=st.floats(0.5, 2),
    seed=st.integers(0, 99),
)
def test_any_dose_gets_a_verdict_that_reads_its_scale(counts, spacing_cm, scale, seed):
    grid = Grid((0, 0, 0), spacing_cm, counts)
    values = np.random.default_rng(seed).uniform(0.01, 1, grid.shape).astype(np.float32) ** 3
    verdict = compare_dose(Volume(grid, values), Volume(grid, values * scale), all_checks=True).verdict
    means = [check.value for check in verdict.checks if check.kind in ("high dose", "target")]
    assert means[1:] and means == pytest.approx([100 * (scale - 1)] * len(means), abs=1e-3)
