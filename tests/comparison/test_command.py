import csv
import json
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import uid

from tests.comparison.doses import GRID, blob, dose, rectangle
from tps_cli.core.grid import Grid
from tps_cli.formats.dicom.rtdose import PHANTOM_FRAME_UID, write_dose
from tps_cli.formats.dicom.writing import dataset_of, new_object, save


def write(name, function=blob, grid=GRID, **header):
    write_dose(Path(name), dose(function, grid), **header)
    return name


def edit(name, **attributes):
    dataset = pydicom.dcmread(name)
    dataset.update(dataset_of(**attributes))
    dataset.save_as(name)
    return name


def write_box(name, frame_uid=PHANTOM_FRAME_UID):
    """One ROI of 2 cm³, from x = 0 to 2 cm."""
    outline = 10 * rectangle(0, 2, -1, 0)
    contours = [
        dataset_of(ContourData=np.column_stack([outline, [z_mm] * 4]).ravel().tolist()) for z_mm in (0.5, 5.5)
    ]
    dataset = new_object(uid.RTStructureSetStorage, "RTSTRUCT", "", None)
    listed = dataset_of(ROINumber=1, ROIName="[red]$x^$", ReferencedFrameOfReferenceUID=frame_uid)
    dataset.StructureSetROISequence = [listed]
    dataset.ROIContourSequence = [dataset_of(ReferencedROINumber=1, ContourSequence=contours)]
    dataset.RTROIObservationsSequence = [dataset_of(ReferencedROINumber=1, RTROIInterpretedType="PTV")]
    save(Path(name), dataset)
    return name


def test_the_same_dose_on_another_grid_passes(tps):
    other = Grid((-3.33, -3.1, -2.41), (0.1, 0.12, 0.11), (70, 50, 45))
    run = tps(
        "compare-dose", write("a.dcm"), write("b.dcm", grid=other), "--percent", 1, "--dta-mm", 1, "--json"
    )
    assert (run.code, run.json["pass_rate"], run.json["warnings"]) == (0, 100, [])
    assert run.json["points"] == (dose(blob).values >= 0.2).sum()
    assert run.json["mean_gamma"] < 0.05 and run.json["calculation_seconds"] > 0


def test_the_options_decide_the_verdict(tps):
    pair = write("a.dcm", lambda x, y, z: 1 + (x > 0)), write("b.dcm", lambda x, y, z: 1.05 + (x > 0))
    low_share = 100 * 13 / 25

    def outcome(*options):
        run = tps("compare-dose", *pair, "--json", *options)
        return run.code, pytest.approx(run.json["pass_rate"])

    assert outcome() == (0, 100)
    assert outcome("--local") == (1, 100 - low_share)
    assert outcome("--local", "--pass-rate", 40) == (0, 100 - low_share)
    assert outcome("--local", "--cutoff", 60) == (0, 100)
    assert outcome("--percent", 2) == outcome("--normalise", 1) == (1, 100 / 25)  # the top of the step
    assert outcome("--percent", 2, "--dta-mm", 0.05) == (1, 0)
    apart = tps("compare-dose", *pair, "--json").json["differences"]
    assert [apart["mean_percent"], apart["high_dose_ratio"]] == pytest.approx([2.5, 1.025], abs=0.002)


def test_a_feet_first_dose_equals_its_head_first_twin(tps):
    turned = pydicom.dcmread(write("b.dcm")).pixel_array[::-1, :, ::-1]
    edit(
        "b.dcm",
        PixelData=turned.tobytes(),
        ImageOrientationPatient=[-1, 0, 0, 0, 1, 0],
        ImagePositionPatient=[30, -24, 20],
    )
    write("a.dcm")
    for pair in (("a.dcm", "b.dcm"), ("b.dcm", "a.dcm")):
        assert tps("compare-dose", *pair, "--json").json["max_gamma"] < 1e-3


def test_rescaling_is_reported_and_a_hot_spot_does_not_pull_on_it(tps):
    pair = write("a.dcm"), write("b.dcm", lambda x, y, z: blob(x, y, z) / 30 * (1 + 0.3 * (x > 2)))
    plain = tps("compare-dose", *pair, "--json")
    assert plain.code == 1 and "number of fractions" in plain.json["warnings"][0]
    rescaled = tps("compare-dose", *pair, "--rescale", "--json").json
    assert rescaled["scale_factor"] == pytest.approx(30, rel=1e-4)
    assert "multiplied by 30.0" in rescaled["warnings"][0] and 80 < rescaled["pass_rate"] < 100


def test_dvhs_points_and_the_report(tps):
    pair = write("a.dcm", lambda x, y, z: 40 + 10 * x), write("b.dcm", lambda x, y, z: 41 + 10 * x)
    Path("p.csv").write_text("x_mm,y_mm,z_mm\n13,1,2\n0,0,900\n")
    options = "--structures", write_box("s.dcm"), "--points", "p.csv", "--metric", "V55Gy", "--within", 1
    found = tps("compare-dose", *pair, *options, "--dvh", "dvh.csv", "--out", "r.pdf", "--json").json
    (box,) = found["dvh"]
    assert (box["volume_cm3"], found["points"]) == (pytest.approx(2), 8 * 3 * 5)
    figures = [box[dose][key] for dose in ("reference", "evaluated") for key in ("mean_gy", "D95", "V55Gy")]
    assert figures == pytest.approx([50, 41, 25, 51, 42, 30], abs=0.05)
    inside, outside = found["point_doses"]
    assert [inside["reference_gy"], inside["evaluated_gy"]] == pytest.approx([53, 54], abs=0.01)
    assert outside["reference_gy"] is None and "1 of the 2 points" in found["warnings"][0]
    row = list(csv.DictReader(Path("dvh.csv").read_text().splitlines()))[400]
    assert float(row["reference_percent"]) == pytest.approx(5 * (60 - float(row["dose_gy"])), abs=0.1)
    assert Path("r.pdf").read_bytes().startswith(b"%PDF")
    assert "[red]$x^$" in tps("compare-dose", *pair, *options).out


def test_what_does_not_match_is_warned_of(tps):
    other = edit(write("b.dcm", frame_uid="1.2.3"), DoseSummationType="BEAM")
    run = tps("compare-dose", write("a.dcm"), other, "--structures", write_box("s.dcm", "1.2.4"), "--json")
    frames, scope, contours = run.json["warnings"]
    assert "different frames" in frames and "BEAM dose" in scope and "s.dcm is in another frame" in contours


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.dcm far.dcm", "a.dcm and far.dcm: the evaluated dose"),
        ("a.dcm relative.dcm", "relative.dcm: DoseUnits"),
        ("zero.dcm a.dcm", "holds no dose"),
        ("a.dcm zero.dcm --rescale", "cannot be rescaled"),
        ("a.dcm absent.dcm", "absent.dcm"),
        ("a.dcm a.dcm --dta-mm 0", "distance to agreement"),
        ("a.dcm a.dcm --percent nan", "dose criterion"),
        ("a.dcm a.dcm --normalise 100", "no point reaches"),
        ("a.dcm a.dcm --roi PTV", "--structures"),
        ("a.dcm a.dcm --structures s.dcm --roi Liver", "no ROI 'Liver'"),
        ("a.dcm a.dcm --structures s.dcm --dvh s.dcm", "replace an input"),
        ("a.dcm a.dcm --out report.png", ".pdf"),
    ],
)
def test_bad_input_is_exit_2(tps, arguments, message):
    write("a.dcm"), write("zero.dcm", lambda *_: 0.0), write_box("s.dcm")
    write("far.dcm", grid=Grid((0.0, 0.0, 9.0), (1.0, 1.0, 1.0), (3, 3, 3)))
    edit(write("relative.dcm"), DoseUnits="RELATIVE")
    run = tps("compare-dose", *arguments.split())
    assert (run.code, run.out) == (2, "") and message in run.err


@pytest.mark.parametrize("name", ["water_ffs.dcm", "non_square_pixels.dcm"])
def test_a_planning_system_dose_has_its_maximum_where_it_is_known_to_be(tps, reference_data, name):
    folder = reference_data("third-party/dicom/dose-orientations")
    known = json.loads((folder / "about.json").read_text())["files"][name]
    Path("p.csv").write_text("x_mm,y_mm,z_mm\n" + ",".join(map(str, known["max_at_mm"])))
    found = tps("compare-dose", folder / name, folder / name, "--points", "p.csv", "--json").json
    assert found["pass_rate"] == 100
    assert found["point_doses"][0]["evaluated_gy"] == pytest.approx(known["max_dose_gy"], rel=1e-3)


@pytest.mark.parametrize(("goal", "code"), [("mean >= 0.01 Gy", 0), ("max <= 0.01 Gy", 1)])
def test_goals_join_the_verdict(tps, goal, code):
    Path("goals.csv").write_text(f"roi,goal,priority\n[red]$x^$,{goal},1\n")
    files = write("a.dcm"), write("b.dcm"), "--structures", write_box("s.dcm")
    run = tps("compare-dose", *files, "--goals", "goals.csv", "--out", "report.html", "--json")
    assert (run.code, run.json["pass_rate"], run.json["goals"][0]["met"]) == (code, 100, not code)
    assert (goal in run.json["summary"]) == bool(code)
