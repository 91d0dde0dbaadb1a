import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pydicom
import pytest


@pytest.fixture
def dose(tps, demo_beams):
    """Run compute-dose on a small phantom, with two points."""
    Path("p.csv").write_text("x_cm,y_cm,depth_cm\n0,0,5\n2,-1,8\n")
    fixed = (
        "--beam-data",
        demo_beams,
        "--phantom",
        "16x14x12",
        "--voxel",
        0.5,
        "--points",
        "p.csv",
        "--json",
    )
    return lambda *options: tps("compute-dose", *fixed, *options)


def doses(run):
    return np.array([point["dose_gy"] for point in run.json["points"]])


def test_the_rtdose_holds_the_point_doses_at_their_places(dose):
    Path("p.csv").write_text("x_cm,y_cm,depth_cm\n2.25,-1.25,8.25\n-2.25,1.25,8.25\n")
    inside, outside = doses(dose("--jaws", "0:5:-4:0", "--out", "d.dcm"))
    file = pydicom.dcmread("d.dcm")
    values = file.pixel_array * float(file.DoseGridScaling)
    assert values.shape == (28, 24, 32)
    assert [float(mm) for mm in file.ImagePositionPatient] == [-77.5, 2.5, -67.5]
    assert (values[11, 16, 20], values[16, 16, 11]) == pytest.approx((inside, outside), abs=1e-4)
    assert inside > 10 * outside


def test_a_prescription_gives_the_mu_that_deliver_it(dose):
    prescribed = dose("--field", "6x6", "--prescribe", 2)
    assert doses(prescribed)[0] == pytest.approx(2)
    assert doses(dose("--field", "6x6", "--mu", prescribed.json["mu"])) == pytest.approx(
        doses(prescribed), rel=1e-4
    )


def test_an_arc_is_the_mean_of_fixed_fields_at_the_preferred_increment(dose, tmp_path):
    (tmp_path / "DefaultCalculationMatrixSpacing.txt").write_text("1 0.5 0.5 20")
    field = ("--field", "4x4", "--ssd", 94, "--algorithm", "pb")
    fixed = [doses(dose(*field, "--gantry", angle)) for angle in (350, 10, 30)]
    assert doses(dose(*field, "--arc", "340:40", "--resources", tmp_path)) == pytest.approx(
        np.mean(fixed, axis=0), rel=1e-4
    )


def test_an_option_beats_the_preference_file_and_the_result_says_so(dose, tmp_path):
    (tmp_path / "DefaultDoseAlgorithm.txt").write_text("3 0 12 /* the rest is missing */")
    preferred = dose("--field", "5x5", "--resources", tmp_path).json
    assert preferred["settings"]["algorithm"]["value"] == "pb"
    assert "stops early" in preferred["warnings"][0]
    settings = dose("--field", "5x5", "--resources", tmp_path, "--algorithm", "cc").json["settings"]
    assert settings["algorithm"] == {"value": "cc", "source": "option"}
    assert settings["azimuth_angles"] == {"value": 12, "source": str(tmp_path / "DefaultDoseAlgorithm.txt")}
    assert (
        settings["first_step_cm"]["source"] == "default" and "recursion" in settings["first_step_cm"]["note"]
    )


def test_curves_and_plot(dose):
    at_five_cm = doses(dose("--field", "4x8", "--curves", "c.csv", "--plot", "p.png"))[0]
    with Path("c.csv").open() as file:
        rows = [
            (r["curve"], float(r["depth_cm"]), float(r["position_cm"]), float(r["dose_gy"]))
            for r in csv.DictReader(file)
        ]
    at_five = [row for row in rows if row[1] == 5]
    assert [row[3] for row in at_five if row[2] == 0] == pytest.approx([at_five_cm] * 3, rel=1e-3)
    widths_cm = [0.1 * sum(row[0] == axis and row[3] > at_five_cm / 2 for row in at_five) for axis in "xy"]
    assert widths_cm == pytest.approx([4.2, 8.4], abs=0.15)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_what_may_mislead_is_warned_of(dose):
    Path("p.csv").write_text("x_cm,y_cm,depth_cm\n0,0,50\n")
    run = dose("--field", "1x1")
    assert doses(run) == [0]
    assert [
        any(word in text for text in run.json["warnings"]) for word in ("outside the body", "extrapolates")
    ] == [True] * 2
    assert "extrapolates" in run.err


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("", "--field"),
        ("--field 10", "10x10"),
        ("--field 100x100", "60"),
        ("--field nanx5", "10x10"),
        ("--jaws 5:-5:-5:5", "cross"),
        ("--field 5x5 --jaws -5:5:-5:5", "exclude"),
        ("--field 5x5 --mu 1 --prescribe 2", "exclude"),
        ("--field 5x5 --mu -1", "MU"),
        ("--field 5x5 --mu nan", "MU"),
        ("--field 5x5 --ssd 1000", "SSD"),
        ("--field 5x5 --gantry inf", "gantry"),
        ("--field 5x5 --arc 20:20", "arc"),
        ("--field 5x5 --slab 5:3:1", "slab"),
        ("--field 5x5 --slab 1:3:26", "density"),
        ("--field 5x5 --slab 1:3:0.2 --slab 2:4:1.5", "overlap"),
        ("--field 5x5 --spacing 5", "spacing"),
        ("--field 5x5 --threads 0", "threads"),
        ("--field 5x5 --energy 18", "demo-machine/X06"),
        ("--field 5x5 --out p.csv", "input"),
        ("--field 5x5 --out beams/demo-machine/X06/model.h5", "input"),
        ("--field 5x5 --plot p.bmp", ".png"),
    ],
)
def test_bad_options_get_one_message(dose, options, said):
    run = dose(*options.split())
    assert (run.code, run.out) == (2, "")
    assert said in run.err and run.err.count("Error") == 1


def test_compare_poly_ca_judges_each_field_with_compute_doses_engine(tps, demo_beams):
    result = tps("compare-poly-ca", "--beam-data", demo_beams, "--algorithm", "both", "--json").json
    assert result["passed"] and result["calculation_cpu_seconds"] > 0
    assert [(f["field_cm"][0], f["algorithm"]) for f in result["fields"][:3]] == [
        (3, "cc"),
        (3, "pb"),
        (5, "cc"),
    ]

    table = np.loadtxt(demo_beams / "demo-machine" / "X06" / "pdd.csv", delimiter=",", skiprows=1)
    depth_cm, measured = table[(table[:, 0] == 3) & (table[:, 3] > 1.3), 3:].T
    Path("p.csv").write_text("x_cm,y_cm,depth_cm\n" + "".join(f"0,0,{depth}\n" for depth in depth_cm))
    options = ("--field", "3x3", "--phantom", "60x60x40", "--voxel", 5, "--points", "p.csv", "--json")
    computed = doses(tps("compute-dose", "--beam-data", demo_beams, *options))
    errors = computed * np.interp(10, depth_cm, measured) / np.interp(10, depth_cm, computed) - measured
    assert result["fields"][0]["p95_percent"] == pytest.approx(np.percentile(np.abs(errors), 95), abs=0.08)


def test_compare_poly_ca_exits_1_out_of_tolerance_and_still_reports(tps, demo_beams):
    run = tps(
        "compare-poly-ca",
        "--beam-data",
        demo_beams,
        "--algorithm",
        "pb",
        "--tolerance",
        0.001,
        "--out",
        "r.pdf",
    )
    assert run.code == 1 and "FAIL" in run.out
    assert Path("r.pdf").read_bytes().startswith(b"%PDF")


def test_help_loads_neither_numba_nor_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "tps_cli", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True, encoding="utf-8")
    assert "compute-dose" in run.stdout
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported and not imported & {"numba", "numpy"}


def test_a_small_field_gets_finer_rays_unless_the_spacing_is_given(dose):
    fine, default, given = (
        doses(dose("--field", "1x1", *more))[0] for more in (("--spacing", 0.125), (), ("--spacing", 0.5))
    )
    assert default == pytest.approx(fine, rel=0.01)
    assert given < 0.95 * fine
