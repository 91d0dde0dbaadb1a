import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from benchmarks.monte_carlo import PACKAGED

SPECTRUM = PACKAGED / "varian6.csv"
SMALL_DOSE = ("compute-dose", "--field", "5x5", "--phantom", "12x12x14", "--voxel", 1, "--json")
STORED = Path(__file__).parents[1] / "stored" / "beam-v1"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("name", "change", "said"),
    [
        ("pdd.csv", None, "pdd.csv"),
        ("pdd.csv", "", "pdd.csv, line 1"),
        ("pdd.csv", ("90.63", "n/a"), "pdd.csv, line 4"),
        ("pdd.csv", ("90.63", "-90.63"), "pdd.csv, line 4"),
        ("pdd.csv", ("3,3,100,0.625", "#N/A,3,100,0.625"), "pdd.csv, line 4"),
        ("Calibration06", None, "cGy/MU"),
        ("Calibration06", ("0.657", "65.7"), "Calibration06, line 5"),
        ("output_factors.csv", ("0.9228", "92.28"), "output_factors.csv, line 3"),
    ],
)
def test_bad_input_is_named_and_the_earlier_model_stays(tps, demo_beams, name, change, said):
    folder = demo_beams / "demo-machine" / "X06"
    before = (folder / "model.h5").read_bytes()
    if change is None:
        (folder / name).unlink()
    elif change == "":
        (folder / name).write_text("")
    else:
        edit(folder / name, *change)
    run = tps("generate-beam-parameters", "--beam-data", demo_beams, "--json")
    assert (run.code, run.out) == (2, "")
    assert said in run.err
    assert (folder / "model.h5").read_bytes() == before


def test_a_model_is_refused_once_an_input_changes(tps, demo_beams):
    folder = demo_beams / "demo-machine" / "X06"
    (folder / "pdd.csv").write_bytes(
        b"\xef\xbb\xbf" + (folder / "pdd.csv").read_bytes().replace(b"\n", b"\r\n")
    )
    (folder.parent / "machine.toml").write_text("sad_cm = 100\n")
    assert tps(*SMALL_DOSE, "--beam-data", demo_beams).code == 0  # saved again, yet the same

    edit(folder / "Calibration06", "0.657", "0.667")
    (folder / "output_factors.csv").unlink()
    run = tps(*SMALL_DOSE, "--beam-data", demo_beams)
    assert run.code == 2
    assert "calibration06 has changed, output_factors.csv is gone" in run.err
    assert "generate-beam-parameters" in run.err


def cut_short(path):
    path.write_bytes(path.read_bytes()[:50_000])


def make_newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1


def shorten_a_table(path):
    with h5py.File(path, "r+") as file:
        del file["pencil_gy"]
        file["pencil_gy"] = np.ones((3, 3))


def spoil_a_value(path):
    with h5py.File(path, "r+") as file:
        file["near/terma_gy"][5] = np.nan


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (Path.unlink, "generate-beam-parameters"),
        (cut_short, "damaged"),
        (shorten_a_table, "damaged"),
        (spoil_a_value, "damaged"),
        (make_newer, "Upgrade tps"),
    ],
)
def test_an_unusable_model_is_refused_with_the_remedy(tps, demo_beams, damage, said):
    damage(demo_beams / "demo-machine" / "X06" / "model.h5")
    run = tps(*SMALL_DOSE, "--beam-data", demo_beams)
    assert run.code == 2
    assert "model.h5" in run.err and said in run.err


@pytest.mark.parametrize("algorithm", ["cc", "pb"])
def test_a_workspace_stored_in_format_1_still_gives_its_calibration(tps, tmp_path, monkeypatch, algorithm):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    Path("p.csv").write_text("x_cm,y_cm,depth_cm\n0,0,10\n")
    result = tps(
        "compute-dose",
        "--field",
        "10x10",
        "--voxel",
        2,
        "--points",
        "p.csv",
        "--algorithm",
        algorithm,
        "--json",
    ).json
    assert result["points"][0]["dose_gy"] == pytest.approx(0.657, rel=0.003)
    assert result["settings"]["spacing_across_cm"]["source"].endswith("DefaultCalculationMatrixSpacing.txt")


def test_an_ideal_model_gives_the_absolute_dose_of_egsnrc(tps):
    made = tps(
        "generate-beam-parameters", "--ideal", "--spectrum", SPECTRUM, "--beam-data", "new", "--json"
    ).json
    assert Path(made["model"]) == Path("new/ideal/X06/model.h5")
    assert made["spectrum"]["mean_energy_mev"] == pytest.approx(1.60, abs=0.01)
    Path("p.csv").write_text("x_cm,y_cm,depth_cm\n0,0,10.25\n")
    result = tps(
        "compute-dose",
        "--beam-data",
        "new",
        "--field",
        "10x10",
        "--voxel",
        2,
        "--mu",
        1,
        "--points",
        "p.csv",
        "--json",
    ).json
    depth_cm, dose, _ = np.loadtxt(
        PACKAGED / "varian6_water_10x10" / "depth_dose.csv", delimiter=",", skiprows=1
    ).T
    assert result["points"][0]["dose_gy"] == pytest.approx(1e9 * np.interp(10.25, depth_cm, dose), rel=0.01)
    assert result["warnings"] == []


def test_an_ideal_model_never_replaces_a_commissioned_one(tps, demo_beams):
    run = tps(
        "generate-beam-parameters",
        "--ideal",
        "--spectrum",
        SPECTRUM,
        "--beam-data",
        demo_beams,
        "--machine",
        "demo-machine",
    )
    assert run.code == 2 and "without scans" in run.err


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("1,0.5,1", "line 2"),
        ("0,2,1\n1,3,1", "overlaps"),
        ("0,1,0", "no bin"),
        ("0,500,1", "unit"),
        ("0,1,-1", "line 2"),
    ],
)
def test_an_impossible_spectrum_is_refused(tps, rows, said):
    Path("s.csv").write_text(f"energy_low_mev,energy_high_mev,photons\n{rows}\n")
    run = tps("generate-beam-parameters", "--ideal", "--spectrum", "s.csv", "--beam-data", "new")
    assert run.code == 2 and said in run.err
    assert not Path("new").exists()


def test_inspect_says_what_a_model_holds_and_whether_it_is_current(tps, demo_beams):
    folder = demo_beams / "demo-machine" / "X06"
    found = tps("inspect", folder / "model.h5", "--json").json
    assert (found["spectrum"]["form"], found["changed_inputs"]) == ("ali-rogers", [])
    (folder / "profiles.csv").unlink()
    assert tps("inspect", folder / "model.h5", "--json").json["changed_inputs"] == ["profiles.csv is gone"]


def test_init_keeps_what_is_there(tps):
    tps("init", "clinic")
    own = Path("clinic/resources/DefaultDoseAlgorithm.txt")
    own.write_text("3 0 18 0.1 1.0")
    again = tps("init", "clinic", "--json").json
    assert again["written"] == [] and "DefaultDoseAlgorithm.txt" in again["warnings"][0]
    assert own.read_text() == "3 0 18 0.1 1.0"


def test_the_sample_configs_are_what_init_writes(tps):
    samples = Path(__file__).parents[2] / "sample_configs"
    written = [
        Path(path) for path in tps("init", "--json").json["written"] if path.endswith((".txt", ".loc"))
    ]
    assert len(written) == 4
    assert all(path.read_text() == (samples / path.name).read_text() for path in written)
