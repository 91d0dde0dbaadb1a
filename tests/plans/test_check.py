import json
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.dicom import makers as m
from tps_cli.checking.batch import check_plans
from tps_cli.checking.check_plan import check_plan
from tps_cli.dose.case import CaseChoice
from tps_cli.dose.choices import BeamChoice
from tps_cli.formats.dicom.rtdose import read_dose

TARGET = m.roi("PTV", m.prism(m.circle(15), np.arange(-14, 15, 4)), "PTV")


@pytest.fixture
def export(run):
    """Write a case whose planned dose is ours, altered."""
    fields = [m.field(n, (-20, 30), (-25, 20), gantry) for n, gantry in ((1, 0), (2, 90))]
    m.water_case("original", *fields, rois=[TARGET], fractions=10)
    run("compute-dose", "original", "--out", "ours.dcm", "--per-beam")

    def write(folder, alter=lambda values: values, source="ours.dcm", **header):
        dose = read_dose(Path(source)).volume
        offsets = 5.0 * np.arange(dose.grid.counts[2])
        planned = m.rtdose(alter(dose.values), 10 * np.array(dose.grid.origin_cm), (5, 5), offsets, **header)
        shutil.copytree("original", folder, dirs_exist_ok=True)
        return m.save(planned, Path(folder, f"planned-{source}")).parent

    return write


def test_a_plan_that_agrees_passes_whatever_the_air_holds(run, export):
    case = export("case", lambda values: np.where(values > 0, values, values.max() / 4))
    checked = run(
        "check-plan", case, "--out", "report.pdf", "--dvh", "dvh.csv", "--save-dose", "case/new.dcm"
    )
    result = checked.json
    assert (checked.code, result["passed"], result["pass_rate"]) == (0, True, 100)
    assert result["max_gamma"] < 0.01 and [roi["roi"] for roi in result["dvh"]] == ["BODY", "PTV"]
    assert result["point_doses"][0]["difference_percent"] == pytest.approx(0, abs=0.01)
    assert Path("report.pdf").read_bytes().startswith(b"%PDF") and Path("dvh.csv").exists()
    again = run("check-plan", case).json  # our own dose in the folder is not taken for the planned one
    assert (again["warnings"], again["points"]) == (result["warnings"], result["points"])
    assert run("check-plan", case, "--within", "PTV").json["points"] < result["points"] / 4


def test_a_wrong_output_fails_unless_rescaled(run, export):
    case = export("case", lambda values: 1.1 * values)
    failed = run("check-plan", case)
    assert (failed.code, failed.json["passed"], failed.json["scale_factor"]) == (1, False, 1)
    rescaled = run("check-plan", case, "--rescale").json
    assert rescaled["passed"] and rescaled["scale_factor"] == pytest.approx(1.1, abs=1e-3)


def test_a_shift_fails_even_when_rescaled(run, export):
    assert run("check-plan", export("case", lambda values: np.roll(values, 1, 2)), "--rescale").code == 1


def test_beams_are_compared_with_their_own_doses(run, export):
    assert "no dose covers just the chosen beams" in run("check-plan", export("whole"), "--beam", 2).err
    export("case", source="ours-beam2.dcm", beams=[2])
    assert run("check-plan", "case", "--beam", 2).json["max_gamma"] < 0.01
    assert run("check-plan", "case").code == 2
    export("case", source="ours-beam1.dcm", beams=[1])
    assert run("check-plan", "case").json["max_gamma"] < 0.01


def test_a_bad_case_does_not_stop_the_others(run, export, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda figure, renderer: None)  # painting is slow
    cases = [
        export("good"),
        export("empty", np.zeros_like),
        "absent",
        export("off", lambda values: 2 * values),
    ]
    checked = run("check-plan", *cases, "--out", "all.pdf")
    result = json.loads(checked.out)
    assert (checked.code, result["passed"]) == (2, False)
    assert [case["verdict"] for case in result["cases"]] == ["pass", "error", "error", "action"]
    assert "no dose above zero" in checked.err and "absent was not checked" in checked.err
    assert sorted(path.name for path in Path().glob("*.pdf")) == [
        "all-1-good.pdf",
        "all-4-off.pdf",
        "all.pdf",
    ]
    assert (run("check-plan", "good", "off").code, run("check-plan", "good", "good").code) == (1, 0)


def test_a_summary_fails_a_case_whose_dose_passes_but_whose_images_do_not(export):
    good = check_plan(CaseChoice(export("case")), beam=BeamChoice("models"))
    checks = {"good": good, "images": replace(good, imaged=(SimpleNamespace(passed=False),))}
    result = check_plans([Path("good"), Path("images")], lambda folder, _: checks[folder.name])
    assert [(case.passed, case.verdict, case.pass_rate) for case in result.cases] == [
        (True, "pass", 100),
        (False, "out_of_tolerance", 100),
    ]
    assert not result.passed and result.verdict_line == "FAIL: 1 of 2 cases pass"


def test_odd_options_give_a_cause_a_warning_or_a_finite_verdict(run, export):
    case = export("case")
    for options, cause in {
        ("--percent", "nan"): "dose criterion",
        ("--normalise", 1e6): "no point reaches",
        ("--within", ""): "no ROI",
        ("--density", "PTV=0.3", "--density", "2=2"): "two densities",
        ("--arc-step", "inf"): "angular step",
    }.items():
        refused = run("check-plan", case, *options)
        assert (refused.code, refused.out) == (2, "") and cause in refused.err
    for options, warning in {
        ("--pass-rate", 0.95): "0.95%, not 95%",
        ("--cutoff", 0.1): "0.1%, not 10%",
        ("--normalise", 60): "loosens the criteria",
    }.items():
        assert warning in run("check-plan", case, *options).err
    for options in (("--cutoff", 0, "--local"), ("--cutoff", 100), ("--percent", 0.01, "--dta-mm", 50)):
        found = run("check-plan", case, *options).json
        assert found["passed"] and found["mean_gamma"] < 1 and "per cent" not in str(found["warnings"])


def test_an_input_is_never_replaced(run, export):
    assert "replace an input" in run("check-plan", export("case"), "--save-dose", "case/planned-ours.dcm").err
