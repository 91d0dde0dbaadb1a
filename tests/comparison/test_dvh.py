import math

import numpy as np
import pytest

from benchmarks.dvh_shapes import errors_percent, solids
from tests.comparison.doses import GRID, blob, dose, prism, rectangle
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid
from tps_cli.core.notices import collect_warnings
from tps_cli.core.structures import Roi
from tps_cli.evaluation.comparison import compare
from tps_cli.evaluation.dvh import Metric, dose_volume_histogram
from tps_cli.evaluation.gamma_criteria import GammaCriteria


@pytest.mark.parametrize(("radius_cm", "slice_cm"), [(2.0, 0.2), (0.4, 0.05)])
@pytest.mark.parametrize("which", range(6))
def test_solids_in_a_linear_gradient_meet_their_closed_forms(which, radius_cm, slice_cm):
    assert max(errors_percent(solids(radius_cm)[which], slice_cm).values()) < 1


def test_contours_between_the_dose_planes_take_the_dose_at_their_own_z():
    roi = prism([rectangle(0, 1, 0, 1)], [0.03, 0.08, 0.13])  # the dose planes are at 0 and 0.2
    dvh = dose_volume_histogram(dose(lambda x, y, z: 30 + 10 * z), roi)
    figures = dvh.minimum_gy, dvh.mean_gy, dvh.dose_to(50), dvh.maximum_gy
    assert figures == pytest.approx((30.05, 30.8, 30.8, 31.55), abs=0.005)


def test_an_roi_between_the_voxel_centres_has_a_smooth_falling_dx():
    roi = prism([rectangle(0.05, 0.2, 0.05, 0.25)], [0.06, 0.12])
    assert not roi.mask(GRID).any()
    dvh = dose_volume_histogram(dose(lambda x, y, z: 40 + 10 * x), roi)
    doses = [dvh.dose_to(percent) for percent in range(101)]
    assert dvh.volume_cm3 == pytest.approx(0.15 * 0.2 * 0.12)
    assert doses == pytest.approx(np.linspace(42, 40.5, 101), abs=0.005)
    assert (np.diff(doses) <= 0).all()


@pytest.mark.parametrize(
    ("outline", "planes_cm", "outside"),
    [
        (rectangle(2.125, 6.125, 0, 1), [0, 0.5], 75),
        (rectangle(0, 4, -3.05, -2.05), [0, 0.5], 100 - 50 * 3.125 / 4),
        (rectangle(-2, 2, 0, 1), [1.85, 2.35], 50),
        (rectangle(-2, 2, 0, 1), [9, 9.5], 100),
    ],
)
def test_an_roi_beyond_the_grid_keeps_its_volume(outline, planes_cm, outside):
    dvh = dose_volume_histogram(dose(lambda *_: 2.0), prism([outline], planes_cm))
    assert (dvh.volume_cm3, dvh.minimum_gy) == (pytest.approx(4), 0)
    assert dvh.outside_percent == pytest.approx(outside, abs=0.2)
    assert dvh.percent_receiving(2.0) == pytest.approx(100 - outside, abs=0.2)
    assert dvh.mean_gy == pytest.approx(2 * (1 - outside / 100), abs=0.004)


def test_both_dvhs_cover_the_same_part_of_an_roi_and_empty_rois_are_named():
    wider = Grid((-4.0, -3.0, -3.0), (0.5, 0.5, 0.5), (25, 13, 13))
    flat = prism([rectangle(0, 0, 0, 1)], [0, 0.5], "Line")
    rois = [prism([rectangle(2.125, 6.125, 0, 1)], [0, 0.5], "Arm"), Roi("Nothing", ()), flat]
    with collect_warnings() as warnings:
        (arm,) = compare(dose(lambda *_: 2.0), dose(lambda *_: 2.0, wider), GammaCriteria(), rois=rois).rois
    assert arm.reference.mean_gy == arm.evaluated.mean_gy == pytest.approx(0.5)
    assert "Nothing, Line" in warnings[0] and "Arm (75.0%)" in warnings[1]


def test_the_maximum_is_the_hottest_voxel_inside():
    peaked = dose(blob)
    peaked.values[10, 8, 12] = 9
    assert dose_volume_histogram(peaked, prism([rectangle(-2, 2, -2, 2)], [-1, 0, 1])).maximum_gy == 9


def test_a_wall_thinner_than_the_sampling_keeps_its_volume():
    wall = prism([rectangle(-2, 2, -2, 2), rectangle(-1.97, 1.97, -1.97, 1.97)], np.arange(-5, 5) * 0.3)
    assert dose_volume_histogram(dose(blob), wall).volume_cm3 == pytest.approx(3 * (16 - 3.94**2), rel=0.01)


def test_metrics():
    dvh = dose_volume_histogram(dose(lambda x, y, z: 30 + 10 * x), prism([rectangle(-2, 2, 0, 2)], [0, 0.5]))
    expected = {"D95": 12, "d2%": 49.2, "D2cc": 40, "V20Gy": 75, "V20": 75, "V20Gycc": 6, "V0": 100, "V51": 0}
    assert {name: Metric.parse(name).of(dvh) for name in expected} == pytest.approx(expected, abs=0.05)
    assert math.isnan(Metric.parse("D9cc").of(dvh))
    for bad in ("D101", "V95%", "mean", "D", "D-1"):
        with pytest.raises(InputError, match="no DVH metric"):
            Metric.parse(bad)
