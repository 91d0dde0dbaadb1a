import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest

from tests.dicom import makers as m
from tps_cli.core.energy import Energy
from tps_cli.core.notices import collect_warnings, listen_to_progress
from tps_cli.core.settings import Algorithm
from tps_cli.dose.case import CaseChoice
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.compute_dose import compute_dose
from tps_cli.dose.deliveries import Planned
from tps_cli.formats.dicom.rtdose import read_dose

PHANTOM = ("--phantom", "16x16x16", "--voxel", 0.5)


def dose(name):
    return read_dose(Path(name)).volume.values


def said(result, text):
    return any(text in warning for warning in result["warnings"])


def test_a_plan_on_a_phantom_is_the_same_field_times_its_fractions(run):
    field = m.field(1, (-10, 30), (-35, 5), 30, 20, 10, isocentre=(55, -120, 300))
    m.save(m.rtplan(field, mu=80, fractions=5, position="FFP"), "plan.dcm")
    result = run("compute-dose", *PHANTOM, "--plan", "plan.dcm", "--out", "plan-dose.dcm").json
    same = ("--jaws", "-1:3:-3.5:0.5", "--ssd", 92, "--gantry", 30, "--collimator", 20, "--couch", 10)
    run("compute-dose", *PHANTOM, *same, "--mu", 400, "--out", "field.dcm")
    np.testing.assert_allclose(dose("plan-dose.dcm"), dose("field.dcm"), atol=1e-3 * dose("field.dcm").max())
    assert (result["mu"], result["beams"][0]["mu"]) == (400, 80)
    assert not said(result, "stands in")


def test_a_patient_of_water_gets_a_phantoms_dose(run):
    planes = np.arange(-77.5, 80, 5)
    box = m.roi("Box", m.prism(m.rectangle(120, 280, -380, -220), planes + 50))
    m.save(m.rtstruct(box), "case/structures")
    m.save(m.rtplan(m.field(1, gantry=90, isocentre=(200, -300, 50))), "case/plan")
    Path("mm.csv").write_text("x_mm,y_mm,z_mm\n200,-300,50\n250,-280,60\n")
    Path("cm.csv").write_text("x_cm,y_cm,depth_cm\n0,0,8\n5,1,10\n")
    assert "--body" in run("compute-dose", "case").err
    patient = run("compute-dose", "case", "--body", "Box", "--points", "mm.csv").json["points"]
    phantom = run("compute-dose", *PHANTOM, "--plan", "case/plan", "--points", "cm.csv").json["points"]
    assert [p["dose_gy"] for p in patient] == pytest.approx([p["dose_gy"] for p in phantom], rel=2e-3)
    assert patient[1] == {"x_mm": 250, "y_mm": -280, "z_mm": 60, "dose_gy": patient[1]["dose_gy"]}

    field = (
        "--field",
        "10x10",
        "--gantry",
        90,
        "--ssd",
        92,
        "--isocentre-mm",
        "130:-300:50",
        "--out",
        "f.dcm",
    )
    aimed = run("compute-dose", "case", "--body", "Box", "--points", "mm.csv", *field).json["points"]
    assert [p["dose_gy"] for p in aimed] == pytest.approx([p["dose_gy"] for p in patient], rel=2e-3)
    assert (pydicom.dcmread("f.dcm").PatientID, read_dose(Path("f.dcm")).header.frame_uid) == (
        "S1",
        m.FRAME_UID,
    )


def test_each_beam_takes_its_own_energy_and_the_files_add_up(run, install, ideal_model):
    m.water_case("case", m.field(3), m.field(7, fff=True), mu={3: 100, 7: 50})
    refused = run("compute-dose", "case")
    assert refused.code == 2 and "6 MV FFF" in refused.err and "beam 7" in refused.err
    assert run("compute-dose", "case", "--beam", 3, "--out", "three.dcm").code == 0

    install(replace(ideal_model, energy=Energy(6, True)).corrected(Algorithm.CC, calibration_constant=3.0))
    result = run("compute-dose", "case", "--out", "sum.dcm", "--per-beam").json
    assert [beam["model"] for beam in result["beams"]] == ["Demo/X06", "Demo/X06FFF"]
    for name, times in (("sum.dcm", 2.5), ("sum-beam3.dcm", 1), ("sum-beam7.dcm", 1.5)):
        np.testing.assert_allclose(dose(name), times * dose("three.dcm"), atol=1e-4 * dose("sum.dcm").max())
    headers = [read_dose(Path(name)).header for name in ("sum.dcm", "sum-beam7.dcm", "three.dcm")]
    assert [(h.summation, h.beams) for h in headers] == [("PLAN", ()), ("BEAM", (7,)), ("BEAM", (3,))]
    assert {(h.plan_uids, h.frame_uid) for h in headers} == {((m.PLAN_UID,), m.FRAME_UID)}
    for header in headers if shutil.which("dciodvfy") else ():
        assert "Error" not in subprocess.run(["dciodvfy", header.path], capture_output=True, text=True).stderr


def test_which_machine_is_taken(run, install, ideal_model):
    m.save(m.rtplan(m.field(TreatmentMachineName="Other")), "plan.dcm")
    arguments = ("compute-dose", *PHANTOM, "--plan", "plan.dcm")
    assert said(run(*arguments).json, "for the machine Other; Demo stands in")
    install(ideal_model, "Second")
    assert "Demo, Second" in run(*arguments).err
    assert said(run(*arguments, "--machine", "Second").json, "Second stands in")
    install(ideal_model, "OTHER")
    assert run(*arguments).json["beam"] == "OTHER/X06"


def test_a_bolus_attenuates_only_the_beam_that_has_it(run):
    wax = m.roi("Wax", m.prism(m.rectangle(-40, 40, -72, -50), np.arange(-38, 40, 4)), "BOLUS", 1.0)
    covered = m.field(2, NumberOfBoli=1, ReferencedBolusSequence=[m.item(ReferencedROINumber=2)])
    m.water_case("case", m.field(1), covered, m.field(3), rois=[wax])
    first, second, third = (b["isocentre_dose_gy"] for b in run("compute-dose", "case").json["beams"])
    assert first == third and 0.9 < second / first < 0.96


def test_the_grid_follows_the_spacing_or_another_dose(run):
    m.water_case("case")
    run("compute-dose", "case", "--spacing", 0.8, "--out", "own.dcm")
    assert read_dose(Path("own.dcm")).volume.grid.spacing_cm == pytest.approx((0.8,) * 3)
    like = m.save(m.rtdose(np.ones((4, 5, 6)), (-10, -8, -3), (2, 4), FrameOfReferenceUID="1.2"), "like.dcm")
    assert said(run("compute-dose", "case", "--grid-like", like, "--out", "d.dcm").json, "another frame")
    assert read_dose(Path("d.dcm")).volume.grid == read_dose(like).volume.grid


def test_a_peak_too_narrow_for_the_spacing_is_warned_of(run):
    arguments = ("compute-dose", "--phantom", "8x8x8", "--field")
    assert said(run(*arguments, "2x2", "--spacing", 0.5).json, "Use --spacing 0.2")
    assert not said(run(*arguments, "2x2", "--spacing", 0.25).json, "peak")
    assert not said(run(*arguments, "2x2").json, "peak")


def test_progress_runs_once_through_all_beams(install, ideal_model, tmp_path):
    case = CaseChoice(m.water_case(tmp_path / "case", m.vmat(1, 5, turn=40), m.vmat(2, 5, turn=-40)))
    beam, steps = BeamChoice(install(ideal_model).path.parents[1]), []
    with collect_warnings(), listen_to_progress(lambda *step: steps.append(step)):
        compute_dose(case, Planned(arc_step_deg=20), beam=beam, calculation=Calculation(spacing_cm=1))
    done = [done for description, done, total in steps if (description, total) == ("Computing the dose", 400)]
    assert done == sorted(done) and {0, 200, 400} <= set(done)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "no beam to compute"),
        (("case", "--beam", 9), "beam 9"),
        (("case", "--energy", 18), "--energy"),
        (("case", "--mu", 50), "--mu"),
        (("case", "--gantry", 0), "--gantry"),
        (("case", "--prescribe", 2), "own MU"),
        (("case", "--slab", "1:2:0.3"), "--slab"),
        (("case", "--arc-step", 0), "angular step"),
        (("case", "--density", "BODY"), "Lung=0.26"),
        (("case", "--density", "Nothing=1"), "Nothing"),
        (("case", "--per-beam"), "--out"),
        (("case", "--out", "case/plan.dcm"), "replace an input"),
        (("case", "--field", "5x5", "--beam", 1), "--beam"),
        (("case", "--field", "5x5", "--isocentre-mm", "900:0:0", "--ssd", 90), "misses the body"),
        (("--field", "5x5", "--plan", "case/plan.dcm"), "--plan"),
        (("--field", "5x5", "--body", "BODY"), "--body"),
        (("--field", "5x5", "--isocentre-mm", "0:0:0"), "needs a patient"),
        (("--plan", "case/structures.dcm"), "not RTPLAN"),
        (("--plan", "case/plan.dcm", "--out", "case/plan.dcm"), "replace an input"),
    ],
)
def test_nothing_given_is_ignored(arguments, cause, run):
    m.water_case("case", counts=(10, 8, 4), voxel=(16, 16, 16))
    refused = run("compute-dose", *arguments)
    assert (refused.code, refused.out) == (2, "") and cause in refused.err


def test_inspect_lists_a_plan_and_an_ambiguous_case(tps):
    setup = m.field(1, TreatmentDeliveryType="SETUP")
    m.water_case("case", setup, m.vmat(5, 10), m.field(6, RadiationType="ELECTRON"), mu={6: 30, 5: 120.5})
    for path in ("case", "case/plan.dcm"):
        beams = tps("inspect", path, "--json").json["beams"]
        assert [(b["number"], b["mu"], bool(b["unsupported"])) for b in beams] == [
            (5, 120.5, False),
            (6, 30, True),
        ]
    m.save(m.rtplan(m.field(), SOPInstanceUID="1.2.3"), "case/second")
    m.save(m.rtdose(np.ones((2, 2, 2))), "case/dose")
    found = tps("inspect", "case", "--json").json["objects"]
    assert sorted(entry["modality"] for entry in found) == ["CT", "RTDOSE", "RTPLAN", "RTPLAN", "RTSTRUCT"]
    assert all(text in tps("inspect", "case").out for text in ("Millennium 120", "electron", "SETUP", "BODY"))
