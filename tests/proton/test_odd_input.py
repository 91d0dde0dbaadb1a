"""Odd options and tables give a result that can be trusted, or a cause."""

from pathlib import Path

import numpy as np
import pytest
from openpyxl import Workbook

from tests.proton.test_commands import DEPTH_MM, DOSES, ranges, write
from tps_cli.proton.files.outputs import EXAMPLES


def refusal(run):
    assert (run.code, run.out) == (2, "")
    return run.err


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("fit-bragg --example --peaks 0", "peaks is 0"),
        ("fit-bragg rows.npy --spacing-mm nan", "spacing is nan"),
        ("fit-bragg rows.npy --spacing-mm 2 --first-depth-mm inf", "first depth is inf"),
        ("fit-spot rows.npy --spacing-mm 1x0", "spacing is 0"),
        ("fit-spot --example image --components 9", "components is 9"),
        ("reconstruct-spot --example strips --centre 1e9,0", "centre's x"),
        ("reconstruct-spot --example layers --peaks 21", "peaks is 21"),
    ],
)
def test_extreme_options_are_refused(tps, line, said):
    np.save("rows.npy", DOSES)
    assert said in refusal(tps(*line.split(), "--json"))


@pytest.mark.parametrize(
    "line",
    [
        "fit-bragg own.npz --spacing-mm 5",
        "fit-bragg columns.npy --first-depth-mm 5",
        "fit-spot --example image --first-depth-mm 5",
        "fit-spot --example volume --first-depth-mm 5",
    ],
)
def test_an_option_without_effect_is_named(tps, line):
    np.savez("own.npz", dose=DOSES, depth_mm=DEPTH_MM)
    np.save("columns.npy", np.c_[DEPTH_MM, DOSES.T])
    assert "not used" in str(tps(*line.split(), "--json").json["warnings"])


def test_a_second_column_of_depths_is_no_curve(tps):
    plain = ranges(tps("fit-bragg", write("a.csv", "depth_mm,a,b", DEPTH_MM, *DOSES), "--json"))
    same = write("b.csv", "depth_mm,a,Depth (cm),b", DEPTH_MM, DOSES[0], DEPTH_MM / 10, DOSES[1])
    assert ranges(tps("fit-bragg", same, "--json")) == plain
    other = write("c.csv", "depth_mm,a,depth_mm.1,b", DEPTH_MM, DOSES[0], DEPTH_MM + 5, DOSES[1])
    assert "other positions" in refusal(tps("fit-bragg", other))


def test_names_with_spaces_between_spaces_are_refused(tps):
    file = write("a.txt", "depth_mm,120 MeV,95 MeV", DEPTH_MM, *DOSES, delimiter=" ")
    assert "3 values stand under 5 headings" in refusal(tps("fit-bragg", file))


def test_a_curve_named_like_a_comment_is_still_checked(tps):
    tps("fit-bragg", write("a.csv", "depth_mm,#1,b", DEPTH_MM, *DOSES), "--out", "expected.csv")
    drifted = write("b.csv", "depth_mm,#1,b", DEPTH_MM, DOSES[1], DOSES[1])
    assert tps("fit-bragg", drifted, "--expected", "expected.csv").code == 1


@pytest.mark.parametrize("heading", ["tolerance", "Tolerance (cm)", "r80_tol_mm"])
def test_a_tolerance_under_another_name_is_not_passed_over(tps, heading):
    Path("expected.csv").write_text(f"curve,r80_mm,{heading}\n100 MeV,77,0.01\n")
    assert "tolerance_mm" in refusal(tps("fit-bragg", "--example", "--expected", "expected.csv"))


def test_volumes_and_workbooks_are_no_depth_doses(tps):
    assert "fit-spot" in refusal(tps("fit-bragg", EXAMPLES / "volume.npz"))
    Workbook().save("curves.xlsx")
    assert "workbook" in refusal(tps("fit-bragg", "curves.xlsx"))
