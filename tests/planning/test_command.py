"""optimise-plan from end to end, on a small case."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from pydicom import dcmread

from tests.conftest import run_tps
from tests.planning.cases import GOALS, assert_deliverable, write_case
from tps_cli import BeamChoice, Calculation, Imrt, Vmat, optimise_plan, use_threads
from tps_cli.formats.dicom.rtdose import read_dose

QUICK = Calculation("pb", spacing_cm=0.5, device="cpu")


@pytest.fixture(scope="module")
def imrt(tmp_path_factory, _commissioned_beams):
    """The folder of one planned case, and what was printed."""
    folder = tmp_path_factory.mktemp("imrt")
    write_case(folder, PatientName="Müller^Jörg", SpecificCharacterSet="ISO_IR 100")
    options = "--fractions 25 --fields 5 --segments 5 --mlc millennium120 --threads 1 --json"
    files = "--goals", folder / "goals.csv", "--out", folder / "plan.dcm", "--beam-data", _commissioned_beams
    run = run_tps("optimise-plan", folder / "case", *files, *options.split())
    assert run.code == 0, run.out + run.err
    return folder, json.loads(run.out), run.err


@pytest.fixture
def plan(tmp_path, demo_beams, monkeypatch):
    """Plan with pencil beam and fewer steps."""
    monkeypatch.setattr("tps_cli.planning.planner._SCHEDULE", ((4, 20), (3, 20), (2, 10), (1, 10)))

    def run(technique, mlc="millennium120", goals=GOALS, limits="", fractions=25):
        write_case(tmp_path, goals)
        (demo_beams / "demo-machine/machine.toml").write_text(
            f'[leaves]\nmodel = "{mlc}"\n[limits]\n{limits}'
        )
        how = {"beam": BeamChoice(demo_beams), "calculation": QUICK, "voxel_cm": 0.3, "fractions": fractions}
        with use_threads(1):
            return optimise_plan(
                tmp_path / "case", tmp_path / "goals.csv", technique, out=tmp_path / "p.dcm", **how
            )

    return run


def test_the_goals_are_met_and_reported(imrt):
    folder, printed, progress = imrt
    assert [(goal["roi"], goal["goal"], goal["met"]) for goal in printed["goals"]] == [
        ("PTV", "D95% >= 50 Gy", True),
        ("PTV", "D5% <= 55 Gy", True),
        ("Cord", "D0.1cc <= 25 Gy", True),
    ]
    assert printed["max_dose_gy"] < 59 and printed["half_prescription_cm3"] < 7 * 15.9  # times the target
    assert [beam["gantry_deg"] for beam in printed["beams"]] == [0, 72, 144, 216, 288]
    assert "Fluence: " in progress and "3 of 3 goals met" in progress
    assert (folder / "plan-report.pdf").read_bytes().startswith(b"%PDF")
    assert_deliverable(folder / "plan.dcm", "millennium120")


def test_the_dose_is_that_of_the_written_plan(imrt, tps, demo_beams):
    folder, printed, _ = imrt
    written = folder / "plan-dose.dcm"
    files = "--plan", folder / "plan.dcm", "--grid-like", written, "--beam-data", demo_beams
    again = tps("compute-dose", folder / "case", *files, "--out", "again.dcm", "--json").json
    ours, theirs = read_dose(written), read_dose(Path("again.dcm"))
    np.testing.assert_allclose(ours.volume.values, theirs.volume.values, atol=0.01)
    assert again["mu"] == pytest.approx(printed["mu"]) and ours.header.plan_uids == theirs.header.plan_uids

    z, y, x = np.meshgrid(*ours.volume.grid.axes_cm[::-1], indexing="ij")
    in_target = (np.hypot(x - 0.8, y + 0.6) < 1.3) & (np.abs(z) < 1.5)
    assert np.percentile(ours.volume.values[in_target], 5) == pytest.approx(
        printed["goals"][0]["value"], abs=1
    )


def test_the_plan_is_unapproved_and_belongs_to_its_case(imrt):
    plan, structures = dcmread(imrt[0] / "plan.dcm"), dcmread(imrt[0] / "case/structures.dcm")
    assert (plan.ApprovalStatus, plan.PlanIntent, plan.PatientName) == (
        "UNAPPROVED",
        "RESEARCH",
        "Müller^Jörg",
    )
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == structures.SOPInstanceUID
    assert plan.StudyInstanceUID == structures.StudyInstanceUID
    assert plan.FractionGroupSequence[0].NumberOfFractionsPlanned == 25
    assert [(r.ReferencedROINumber, r.TargetPrescriptionDose) for r in plan.DoseReferenceSequence] == [
        (2, 50)
    ]


def assert_valid(path):
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy, of dicom3tools, is absent")
    said = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
    assert "RTPlan" in said and "Error" not in said, said


def test_the_plan_passes_the_validator(imrt):
    assert_valid(imrt[0] / "plan.dcm")


def test_arcs_keep_to_the_limits_in_machine_toml(plan):
    result = plan(Vmat(2), "agility", limits="leaf_speed_cm_s = 1.0\ndose_rate_mu_min = 100", fractions=6)
    assert_deliverable(result.outputs[0], "agility", leaf_mm_s=10, mu_s=100 / 60)
    assert result.passed and [beam.technique for beam in result.plan.beams] == ["dynamic arc"] * 2
    arcs = dcmread(result.outputs[0]).BeamSequence
    assert [arc.ControlPointSequence[0].GantryRotationDirection for arc in arcs] == ["CW", "CC"]
    assert_valid(result.outputs[0])


def test_a_sliding_window_keeps_to_the_leaf_speed(plan):
    angles = [(0, 0, 0), (110, 0, 90), (250, 10, 30)]
    result = plan(Imrt(angles=angles, sliding_window=True), "hd120", "PTV,V50Gy >= 95%,1\nCord,mean < 9 Gy,2")
    assert_deliverable(result.outputs[0], "hd120")
    assert result.passed and {beam.technique for beam in result.plan.beams} == {"sliding window"}
    assert [beam.points.angles_deg[0].tolist() for beam in result.plan.beams][2] == [250, 30, 10]


@pytest.mark.parametrize("winner", [0, 1])
def test_of_goals_that_conflict_the_higher_priority_is_met(plan, winner):
    goals = f"PTV,D98% >= 50 Gy,{1 + winner}\nGland,D2% <= 30 Gy,{2 - winner}"
    result = plan(Imrt(5, segments=4), goals=goals)
    assert [goal.met for goal in result.goals] == [not winner, bool(winner)]
    assert result.goals[0].dvh.dose_to(50) > 48 and result.goals[1].dvh.mean_gy < 42  # neither is given up


def test_four_pi_chooses_the_same_beams_twice_and_none_through_a_cut_end(plan):
    first, second = (plan(Imrt(3, four_pi=14, segments=2), goals="PTV,D95 >= 50 Gy,1") for _ in range(2))
    assert np.array_equal(first.dose.values, second.dose.values) and first.passed
    gantry, _, couch = np.radians([beam.points.angles_deg[0] for beam in first.plan.beams]).T
    assert len(gantry) == 3 and couch.any() and np.abs(np.sin(gantry) * np.sin(couch)).max() < 0.6


@pytest.mark.parametrize(
    ("goals", "options", "cause"),
    [
        (GOALS + "Liver,mean <= 3 Gy,1", "", "goals.csv, line 5: there is no ROI 'Liver'"),
        ("Unused,mean <= 3 Gy,1", "", "line 2: the ROI Unused is empty"),
        ("PTV,D95% = 50 Gy,1", "", "line 2: 'D95% = 50 Gy' is no goal"),
        ("PTV,D95% > 50 Gy,0", "", "line 2: the priority is '0'"),
        ("Cord,D9cc < 5 Gy,1", "", "line 2: Cord has 2.35 cm³"),
        ("Cord,max < 5 Gy,1", "", "no goal asks for dose"),
        ("Air,min > 5 Gy,1", "", "Air has no volume in the body"),
        (GOALS, "--mlc halcyon", "Choose --mlc among millennium120"),
        (GOALS, "--technique vmat --fields 5", "--fields is for IMRT"),
        (GOALS, "--technique imrt --arcs 1", "--arcs is for VMAT"),
        (GOALS, "--four-pi 5 --fields 9", "the number of candidates is 5"),
        (GOALS, "--four-pi 9 --fields 9", "of the candidates can be used"),
        (GOALS, "--fields 0", "the number of fields is 0"),
        (GOALS, "--save-dose goals.csv", "would replace an input"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(tps, tmp_path, demo_beams, goals, options, cause):
    write_case(tmp_path, goals)
    words = f"optimise-plan case --goals goals.csv --fractions 5 --out p.dcm {options}".split()
    run = tps(*words, "--beam-data", demo_beams)
    assert run.code == 2 and cause in run.err and not list(tmp_path.glob("p*"))
