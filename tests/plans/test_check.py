import json
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest

from tests.dicom import makers as m
from tps_cli.checking.check_plan import check_plan
from tps_cli.dose.choices import BeamChoice
from tps_cli.formats.dicom.rtdose import read_dose
from tps_cli.formats.dicom.rtstruct import read_structures

TARGET = m.roi("PTV", m.prism(m.circle(15), np.arange(-14, 15, 4)), "PTV")


@pytest.fixture
def export(run):
    """Write a case whose planned dose is ours, altered."""
    fields = [m.field(n, (-20, 30), (-25, 20), gantry) for n, gantry in ((1, 0), (2, 90))]
    m.water_case("original", *fields, rois=[TARGET], fractions=10)
    run("compute-dose", "original", "--out", "ours.dcm", "--per-beam")

    def write(folder, alter=lambda values: values, source="ours.dcm", **header):
        dose = read_dose(Path(source)).volume
        values, (dx, dy, dz) = alter(dose.values), 10 * np.array(dose.grid.spacing_cm)
        offsets = dz * np.arange(len(values))
        planned = m.rtdose(values, 10 * np.array(dose.grid.origin_cm), (dy, dx), offsets, **header)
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


def test_every_view_shows_a_target_that_fails_while_gamma_passes(run, export, tps):
    def colder_in_the_target(values):
        values[read_structures(Path("original/structures.dcm")).find("PTV").mask(grid)] /= 1.06
        return values

    grid = read_dose(Path("ours.dcm")).volume.grid
    case, loose = export("case", colder_in_the_target), ("--percent", 7)
    checked = run("check-plan", case, *loose)
    checks = {check["name"]: check for check in checked.json["checks"]}
    assert list(checks) == ["gamma", "high dose", "target: PTV", "coverage", "identity"]
    assert (checked.code, checked.json["passed"], checked.json["pass_rate"]) == (1, False, 100)
    assert [name for name, check in checks.items() if not check["passed"]] == ["target: PTV"]
    assert (checks["target: PTV"]["value"], checks["target: PTV"]["limit"]) == (pytest.approx(6, abs=0.01), 5)
    last = tps("check-plan", case, *loose, "--beam-data", "models").out.splitlines()[-1]
    assert last == checked.json["summary"] and "target PTV is 6.00% high (limit ±5%), at (" in last
    several = run("check-plan", case, export("good"), *loose)
    assert several.code == 1 and [c["verdict"] for c in several.json["cases"]] == ["out_of_tolerance", "pass"]
    assert several.json["cases"][0]["summary"] == last
    assert run("check-plan", case, *loose, "--target-percent", 6.5).code == 0
    assert run("check-plan", case, *loose, "--target-percent", 6.5, "--high-dose-percent", 0.1).code == 1
    assert run("check-plan", case, *loose, "--target", "BODY").code == 0


def test_the_result_fits_one_screen_and_verbose_adds_the_rest_before_it(run, export, tps):
    short, long = (
        tps("check-plan", export("case"), "--beam-data", "models", *more).out for more in ([], ["--verbose"])
    )
    assert len(short.splitlines()) <= 24 and "azimuth_angles" not in short and "azimuth_angles" in long
    assert short.splitlines()[-1] == long.splitlines()[-1] and short.splitlines()[-1].startswith("PASS")


def test_a_dose_reference_makes_an_organ_a_target(run, export):
    case = export("case")
    body = m.roi("BODY", m.prism(m.circle(1) * (64, 51.2), np.arange(-38, 39, 4)), "EXTERNAL")
    m.save(m.rtstruct(body, m.roi("Lesion", TARGET[1]), m.roi("Cord", TARGET[1])), case / "structures.dcm")
    plan = pydicom.dcmread(case / "plan.dcm")
    plan.DoseReferenceSequence = [
        m.item(DoseReferenceStructureType="VOLUME", DoseReferenceType=kind, ReferencedROINumber=number)
        for kind, number in (("TARGET", 2), ("ORGAN_AT_RISK", 3))
    ]
    m.save(plan, case / "plan.dcm")
    targets = run("check-plan", case).json["targets"]
    assert [(t["name"], t["source"], t["judged"]) for t in targets] == [("Lesion", "dose reference", True)]


def failures(checked):
    assert checked.code == 1
    return {check["name"]: check for check in checked.json["checks"] if not check["passed"]}


def test_half_a_planned_grid_or_half_a_ct_fails_though_every_point_agrees(run, export):
    cut = run("check-plan", export("cut", lambda values: values[: len(values) // 2]))
    assert cut.json["pass_rate"] == 100 and list(failures(cut)) == ["coverage"]
    assert failures(cut)["coverage"]["value"] == pytest.approx(50, abs=8)
    case = export("case")
    for path in sorted((case / "ct").iterdir())[10:]:
        path.unlink()
    assert "outside the CT" in failures(run("check-plan", case))["coverage"]["finding"]


def test_a_dose_of_another_patient_or_plan_fails_and_a_sum_is_refused(run, export, tps):
    other = export("patient", PatientID="S2")
    assert (
        "S1 (RTPLAN, RTSTRUCT, CT) and S2 (RTDOSE)"
        in failures(run("check-plan", other))["identity"]["finding"]
    )
    compared = tps("compare-dose", "ours.dcm", other / "planned-ours.dcm", "--json")
    assert compared.code == 0 and "S1 (reference) and S2 (evaluated)" in compared.err
    assert tps("compare-dose", "ours.dcm", other / "planned-ours.dcm", "--all-checks").code == 1
    chosen = run("check-plan", export("plan", plan="2.25.9"), "--dose", "planned-ours.dcm")
    assert "another plan, 2.25.9" in failures(chosen)["identity"]["finding"]

    both = [m.item(ReferencedSOPInstanceUID=uid) for uid in (m.PLAN_UID, "2.25.9")]
    case = export("sum", ReferencedRTPlanSequence=both)
    m.save(m.rtplan(m.field(), SOPInstanceUID="2.25.9", RTPlanLabel="Boost"), case / "boost.dcm")
    refused = run("check-plan", case, "--plan", "plan.dcm")
    assert refused.code == 2 and "plan.dcm (Plan) and" in refused.err and "boost.dcm (Boost)" in refused.err
    shutil.copy(export("own") / "planned-ours.dcm", case / "own.dcm")
    assert run("check-plan", case, "--plan", "plan.dcm").code == 0


def test_a_script_names_a_folder_and_gets_a_result_that_saves_itself(export):
    result = check_plan(str(export("case")), beam=BeamChoice("models"))
    assert repr(result).startswith("<PlanCheck PASS: 100.0% of points pass") and result.to_dict()["passed"]
    result.save("report.html")
    assert "PASS" in Path("report.html").read_text("utf-8") and len(result.plot().axes) == 7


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
