"""Goals as physicists write them, judged on a dose whose histogram is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings
from tps_cli.core.structures import ContourSlab, Roi, StructureSet
from tps_cli.evaluation.goals import Goal, judge_goals
from tps_cli.formats.goals_file import read_goals

# A box of 40 cm³, in which the dose rises evenly from 20 to 60 Gy.
BOX = Roi("Box", (ContourSlab(0, -1, 1, (np.array([(2, 0), (6, 0), (6, 5), (2, 5)], float),)),))
GRID = Grid((0, -1, -2), (1, 1, 1), (9, 8, 5))
RAMP = Volume(GRID, np.broadcast_to(10 * GRID.axes_cm[0], GRID.shape).astype(np.float32))


@pytest.mark.parametrize(
    ("text", "value", "met"),
    [
        ("D95% >= 21 Gy", 22, True),
        ("d95 ≥ 2300cGy", 22, False),
        ("D 95 % => 21,5 gy", 22, True),
        ("D4cc <= 55 Gy", 56, False),
        ("D0.4cm³ < 60 Gy", 59.6, True),
        ("V50Gy <= 30%", 25, True),
        ("V50 <= 9 cc", 10, False),
        ("V3000cGy > 29 ml", 30, True),
        ("V10Gy >= 100%", 100, True),
        ("V70Gy <= 0 cc", 0, True),
        ("mean <= 39.9 Gy", 40, False),
        ("Mean dose ≤ 41 Gy", 40, True),
        ("D_max <= 59 Gy", 60, False),
        ("min >= 19 Gy", 20, True),
        ("median >= 41 Gy", 40, False),
    ],
)
def test_a_goal_is_read_and_judged(text, value, met):
    (result,) = judge_goals(RAMP, [Goal.parse(BOX, text)])
    assert (result.value, result.met, result.check.passed) == (pytest.approx(value, abs=0.05), met, met)


@pytest.mark.parametrize(
    "text",
    [
        *("", "D95%", "D95% >= 50", "D95% >= 95%", "V95% >= 98%", "V20Gy <= 30", "V20Gy <= 130%"),
        *("D101% > 1 Gy", "mean <= -1 Gy", "D95 >= 5000 Gy", "D95 >= 5,000 cGy", "D95 >= 50 Gy <= 60 Gy"),
    ],
)
def test_what_would_need_a_guess_is_refused(text):
    with pytest.raises(InputError, match="is no goal"):
        Goal.parse(BOX, text)


@given(st.lists(st.sampled_from(["D", "V", "mean", "9", "٣", ".", ",", "%", "Gy", "cc", "<=", ">", " "])))
def test_any_text_is_a_goal_or_is_refused(parts):
    try:
        goal = Goal.parse(BOX, "".join(parts))
    except InputError:
        return
    assert 0 <= goal.dose_gy <= 1000


def test_a_spreadsheet_with_semicolons_gives_the_same_goals(tmp_path):
    (tmp_path / "g.csv").write_text(
        "Priority;ROI;Goal;Note\r\n2;box;D0,5cc ≤ 45,5 Gy;QUANTEC\r\n", "utf-8-sig"
    )
    (goal,) = read_goals(tmp_path / "g.csv", StructureSet((BOX,)))
    assert (goal.roi, goal.metric.level, goal.limit, goal.priority) == (BOX, 0.5, 45.5, 2)


def test_an_roi_that_the_dose_misses_meets_no_goal():
    elsewhere = Volume(Grid((50, 0, 0), GRID.spacing_cm, GRID.counts), RAMP.values)
    with collect_warnings() as warnings:
        (result,) = judge_goals(elsewhere, [Goal.parse(BOX, "max <= 1 Gy")])
    assert not result.met and "not met" in warnings[0]
