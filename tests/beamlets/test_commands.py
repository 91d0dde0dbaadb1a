import h5py
import numpy as np
import pydicom
import pytest

from tests.dicom import makers as m
from tps_cli import open_beamlets
from tps_cli.formats.dicom.rtdose import read_dose

TINY = ["--phantom", "6x6x4", "--voxel", "0.5"]


@pytest.fixture
def compute(tps, demo_beams):
    return lambda *more: tps("compute-beamlets", "--beam-data", demo_beams, "--out", "b.h5", "--json", *more)


@pytest.fixture
def case(tmp_path):
    target = m.roi("PTV", m.prism(m.circle(8, 12, -4), [-6, -2, 2, 6]), "PTV")
    beams = m.field(1, gantry=30, couch=10, isocentre=(10, 0, 0)), m.field(2, gantry=200, collimator=15)
    return m.water_case(tmp_path / "case", *beams, rois=[target], counts=(24, 20, 12))


def test_a_field_is_computed_and_summed_with_weights(tps, compute, tmp_path):
    made = compute(*TINY, "--field", "2x1", "--ssd", 90, "--beamlet", 1, "--context-radius", 2).json
    assert made["beamlets"] == 2 and made["calculation_cpu_seconds"] > 0
    assert made["beams"][0]["isocentre_cm"] == [0, 10, 0]
    np.save(tmp_path / "w.npy", [100, 0])
    summed = tps("sum-beamlets", "b.h5", "--weights", "w.npy", "--out", "d.dcm", "--json").json
    assert summed["beamlets"] == 2 and any("Sc" in warning for warning in summed["warnings"])
    dose = read_dose(tmp_path / "d.dcm").volume.values
    opening = ["--beam-data", tmp_path / "beams", "--jaws", "-1:0:-0.5:0.5", "--ssd", 90, "--mu", 100]
    expected_gy = tps("compute-dose", *TINY, *opening, "--json").json["max_dose_gy"]
    assert dose.max() == pytest.approx(expected_gy, rel=0.05)
    assert dose[..., :6].sum() > 3 * dose[..., 6:].sum()
    assert tps("sum-beamlets", "b.h5", "--out", "b.h5").code == 2


def test_listed_beams_meet_in_the_target_and_the_dose_belongs_to_the_patient(tps, compute, case, tmp_path):
    (tmp_path / "beams.csv").write_text("gantry_deg,couch_deg,collimator_deg\n0,0,0\n100,5,45\n90,90,0\n")
    made = compute(case, "--target", "ptv", "--beams", "beams.csv", "--beamlet", 1, "--voxel", 0.4).json
    assert [made["beams"][1][f"{name}_deg"] for name in ("gantry", "couch", "collimator")] == [100, 5, 45]
    assert made["beams"][0]["isocentre_cm"] == pytest.approx([1.2, -0.4, 0], abs=0.05)
    assert any(warning.startswith("1 beams enter through a cut end") for warning in made["warnings"])
    assert tps("sum-beamlets", "b.h5", "--out", "d.dcm").code == 0
    file, dose = open_beamlets(tmp_path / "b.h5"), read_dose(tmp_path / "d.dcm")
    assert dose.volume.values[file.roi("PTV")].min() > 0.7 * dose.volume.values.max()
    assert not dose.volume.values[~file.body].any()
    assert (dose.header.frame_uid, pydicom.dcmread(tmp_path / "d.dcm").PatientID) == (m.FRAME_UID, "S1")


def test_beams_come_from_the_plan_or_the_sphere(compute, case):
    coarse = ["--target", "PTV", "--beamlet", 2, "--spacing", 1]
    planned = compute(case, *coarse).json["beams"]
    assert [(b["gantry_deg"], b["couch_deg"], b["isocentre_cm"][0]) for b in planned] == [
        (30, 10, 1),
        (200, 0, 0),
    ]
    sphere = compute(case, *coarse, "--four-pi", 8, "--margin", 0.5).json
    assert len(sphere["beams"]) + sphere["left_out_beams"] == 8 and 2 <= sphere["left_out_beams"] < 8
    assert not any("cut end" in warning for warning in sphere["warnings"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "one aperture"),
        ("--target PTV", "no ROI"),
        ("--field 2x2 --margin 1", "needs a target"),
        ("--field 2x2 --beamlet 0", "beamlet's side"),
        ("--field 40x40 --beamlet 0.1", "over the limit"),
        ("--field 2x2 --context-radius wide", "or auto"),
        ("--field 2x2 --threshold nan", "threshold"),
        ("--field 2x2 --four-pi 0", "directions"),
        ("--field 2x2 --four-pi 3 --gantry 5", "exclude"),
        ("--field 2x2 --beams none.csv", "no such file"),
        ("--field 2x2 --beam 1", "no plan"),
        ("--field 2x2 --workers 0", "workers"),
    ],
)
def test_bad_input_is_refused_by_name(compute, tmp_path, arguments, cause):
    run = compute(*TINY, *arguments.split())
    assert run.code == 2 and cause in run.err and not list(tmp_path.glob("b.h5*"))


def test_a_beam_that_misses_is_warned_of(compute, tmp_path):
    assert any("misses" in warning for warning in compute(*TINY, "--jaws", "20:21:20:21").json["warnings"])
    with h5py.File(tmp_path / "b.h5") as file:
        assert file["beams/00000/near_gy"].size == 0
