import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.proton.bortfeld import depth_dose
from tps_cli.proton.files.curves import read_depth_doses
from tps_cli.proton.files.outputs import EXAMPLES

DEPTH_MM = np.arange(1.0, 120, 2)
DOSES = np.array([depth_dose([r, 0.25, 0.1, 1], DEPTH_MM / 10) for r in (10, 7)])
WIRING = (EXAMPLES / "wiring.toml").read_text()


def write(name, headings, *columns, delimiter=","):
    lines = [
        headings.replace(",", delimiter),
        *(delimiter.join(map(str, row)) for row in zip(*columns, strict=True)),
    ]
    Path(name).write_text("\n".join(lines))
    return name


def rows_of(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def ranges(run):
    return [curve["r80_mm"] for curve in run.json["curves"]]


def test_fit_bragg_example_with_every_output(tps):
    run = tps("fit-bragg", "--example", "--json", "--out", "a.csv", "--fitted", "b.csv", "--plot", "c.png")
    assert [curve["energy_mev"] for curve in run.json["curves"]] == pytest.approx([100, 150, 200], abs=0.1)
    assert "made from the model" in run.json["warnings"][0]
    assert run.json["calculation_cpu_seconds"] >= 0
    assert [float(row["peak1_sigma_mm"]) for row in rows_of("a.csv")] == pytest.approx(
        [1.6, 2.5, 3.6], abs=0.02
    )
    assert max(abs(float(row["residual"])) for row in rows_of("b.csv")) < 10
    assert Path("c.png").stat().st_size > 10_000


def test_every_layout_gives_the_same_ranges(tps):
    np.save("rows.npy", DOSES)
    np.save("table.npy", np.column_stack([DEPTH_MM, *DOSES]))
    np.savez("named.npz", depth_mm=DEPTH_MM, dose=DOSES)
    german = Path(write("german.csv", "Depth (cm),a,b", DEPTH_MM / 10, *DOSES, delimiter=";"))
    german.write_text("Tiefendosis\n" + german.read_text().replace(".", ","), encoding="utf-16")
    write("one.csv", "depth_mm,dose", DEPTH_MM, DOSES[0])
    write("two.csv", "dose,depth_mm", DOSES[1], DEPTH_MM)
    write("frame.csv", ",a,b,depth_mm,remarks", range(60), *DOSES, DEPTH_MM, ["seen"] * 60)
    np.savetxt("saved.txt", np.load("table.npy"), header="depth_mm a b")
    arrays = "rows.npy --spacing-mm 2", "table.npy", "named.npz"
    for arguments in (*arrays, german.name, "one.csv two.csv", "frame.csv", "saved.txt"):
        assert ranges(tps("fit-bragg", *arguments.split(), "--json")) == pytest.approx([100, 70], abs=0.02)
    shifted = tps("fit-bragg", "rows.npy", "--spacing-mm", 2, "--first-depth-mm", 6, "--json")
    assert ranges(shifted) == pytest.approx([105, 75], abs=0.05)


def test_a_tank_file(tps):
    points = "\n".join(f"\t\t\t{z:.2f}\t\t{dose:.4E}" for z, dose in zip(DEPTH_MM, DOSES[0], strict=True))
    scan = f"BEGIN_SCAN 1\nMODALITY=PR\nSCAN_CURVETYPE=PDD\nBEGIN_DATA\n{points}\nEND_DATA\nEND_SCAN 1"
    Path("a.mcc").write_text(f"BEGIN_SCAN_DATA\nFORMAT=CC-Export V1.9\n{scan}\nEND_SCAN_DATA\n")
    assert ranges(tps("fit-bragg", "a.mcc", "--json")) == pytest.approx([100], abs=0.02)


def test_bad_curves_do_not_stop_the_batch(tps):
    count = len(DEPTH_MM)
    columns = DOSES[0], [1] * count, [""] * count, ["#N/A", *DOSES[0][1:]], [*DOSES[1][:45], *[""] * 15]
    write("a.csv", "depth_mm,[red]$x_$,flat,empty,=hole,short", DEPTH_MM, *columns)
    run = tps("fit-bragg", "a.csv", "--json", "--out", "out.csv", "--plot", "a.svg", "--fitted", "fit.csv")
    assert [curve["status"] for curve in run.json["curves"]] == ["ok", "flat", "empty", "non_finite", "ok"]
    assert (run.code, ranges(run)[1:4], len(run.json["warnings"])) == (0, [None] * 3, 3)
    assert [(row["curve"], row["r80_mm"]) for row in rows_of("out.csv")][3] == ("'=hole", "")
    assert "[red]$x_$" in tps("fit-bragg", "a.csv").out


def test_range_check(tps):
    write("a.csv", "depth_mm,a,b,dead", DEPTH_MM, *DOSES, 0 * DEPTH_MM)
    write("e.csv", "curve,r80_mm,tolerance_mm", "ba", [70.8, 100], ["", 0.1])
    check = "fit-bragg", "a.csv", "--expected", "e.csv"
    run = tps(*check, "--json")
    assert (run.code, [curve["passed"] for curve in run.json["curves"]]) == (0, [True, True, None])
    assert run.json["curves"][1]["deviation_mm"] == pytest.approx(-0.8, abs=0.02)
    run = tps(*check, "--tolerance-mm", 0.5)
    assert (run.code, "FAIL" in run.out) == (1, True)
    write("e.csv", "curve,r80_mm", ["dead"], [70])
    assert tps(*check).code == 1
    tps("fit-bragg", "--example", "--out", "baseline.csv")
    assert tps("fit-bragg", "--example", "--expected", "baseline.csv", "--tolerance-mm", 0.001).code == 0


def test_a_wide_table_with_repeated_names(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text("depth_mm" + ",a;long name" * 15_000 + "\n1" + ",2" * 15_000)
    assert len({curve.name for curve in read_depth_doses([path])}) == 15_000


@given(
    st.lists(
        st.sampled_from(["1", "2.5", ",", ",", "\n", "nan", "1e999", "-", '"', ";", " ", "x"]), max_size=30
    )
)
def test_any_table_is_read_or_refused(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("depth_mm,a,b\n" + "".join(pieces))
    try:
        with collect_warnings():
            curves = read_depth_doses([path])
    except InputError as error:
        assert error.file == path
    else:
        assert all(np.isfinite(c.position_cm).all() and len(c.dose) == len(c.position_cm) for c in curves)


def test_fit_spot_profiles(tps):
    options = "fit-spot", "--example", "profiles", "--model", "gauss-lorentz"
    profiles = tps(*options, "--json", "--out", "a.csv", "--fitted", "b.csv", "--plot", "c.pdf").json[
        "profiles"
    ]
    assert [p["components"][0]["width_mm"] for p in profiles] == pytest.approx([4, 6.5], abs=0.05)
    assert rows_of("a.csv")[0]["component3_kind"] == "lorentz"
    assert "FWHM" in tps(*options).out


def test_fit_spot_image_in_every_layout(tps):
    run = tps("fit-spot", "--example", "image", "--fitted", "points.csv", "--plot", "a.png")
    assert "angle" in run.out
    with np.load(EXAMPLES / "image.npz") as image:
        np.save("bare.npy", image["dose"][::2])
        np.savetxt("matrix.txt", image["dose"])
        np.savez("flipped.npz", dose=image["dose"][::-1], x_mm=image["x_mm"], y_mm=image["y_mm"][::-1])
    for arguments in ("points.csv", "bare.npy --spacing-mm 1x2", "matrix.txt --spacing-mm 1", "flipped.npz"):
        (found,) = tps("fit-spot", *arguments.split(), "--json").json["components"]
        values = [found[key] for key in ("x_mm", "y_mm", "sigma1_mm", "sigma2_mm", "angle_deg")]
        assert values == pytest.approx([1.5, -1, 4, 6, 30], abs=0.05)
        assert found["integral"] == pytest.approx(1000 * 2 * np.pi * 4 * 6, rel=0.01)


def test_fit_spot_volume(tps):
    result = tps("fit-spot", "--example", "volume", "--json", "--out", "a.csv", "--plot", "a.png").json
    assert result["depth_dose"]["r80_mm"] == pytest.approx(85, abs=0.05)
    assert float(rows_of("a.csv")[0]["component2_sigma_mm"]) == pytest.approx(14, abs=0.2)


def test_reconstruct_strips(tps):
    run = tps(
        "reconstruct-spot", "--example", "strips", "--plot", "a.png", "--dose", "a.npy", "--out", "a.csv"
    )
    assert "rotation" in run.out
    table = np.loadtxt(EXAMPLES / "strips.csv", delimiter=",", skiprows=2)
    assert np.load("a.npy").sum(axis=0) == pytest.approx(table[:, 1], abs=10)
    assert float(rows_of("a.csv")[0]["component1_integral"]) == pytest.approx(
        0.85 * table[:, 1].sum(), rel=0.01
    )
    np.save("planes.npy", table[:, 1:].T)
    write(
        "dead.csv",
        "position_mm,y,x",
        table[:, 0],
        table[:, 2],
        np.where(table[:, 0] == 9, np.nan, table[:, 1]),
    )
    for arguments in ("planes.npy --spacing-mm 2 --centre 0.3,-0.2", "dead.csv", "dead.csv --centre-mm 3,-2"):
        core = tps("reconstruct-spot", *arguments.split(), "--model", "isotropic", "--json").json[
            "components"
        ][0]
        assert [core["x_mm"], core["y_mm"], core["sigma_mm"]] == pytest.approx([3, -2, 6], abs=0.05)


def test_reconstruct_layers(tps):
    result = tps(
        "reconstruct-spot", "--example", "layers", "--json", "--plot", "a.png", "--dose", "a.npz"
    ).json
    assert result["depth_dose"]["r80_mm"] == pytest.approx(85, abs=0.05)
    at_range = min(result["slices"], key=lambda one: abs(one["depth_mm"] - 85))
    assert at_range["components"][0]["sigma_mm"] == pytest.approx(np.hypot(6, 3), abs=0.05)
    assert np.load("a.npz")["dose"].shape == (66, 128, 128)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit-bragg", "one input"),
        ("fit-bragg none.csv", "no such file"),
        ("fit-bragg words.csv", "line 3"),
        ("fit-bragg formula.csv", "line 2: #REF! is no number"),
        ("fit-bragg e.csv", "depth_mm"),
        ("fit-bragg a.csv --peaks 0", "from 1 to 20"),
        ("fit-bragg a.csv --peaks many", "auto"),
        ("fit-bragg a.csv --out a.csv", "replace an input"),
        ("fit-bragg a.csv --plot a.txt", "no kind of plot"),
        ("fit-bragg a.csv --tolerance-mm 1", "--expected"),
        ("fit-bragg a.csv --expected e.csv", "no curve is named 'other'"),
        ("fit-bragg flat.npy", "--spacing-mm"),
        ("fit-bragg flat.npy --spacing-mm nan", "spacing"),
        ("fit-bragg cut.npy", "no whole NumPy file"),
        ("fit-spot newer.npz", "newer version"),
        ("fit-spot flat.npy", "--spacing-mm"),
        ("fit-spot flat.npy --spacing-mm 1", "flat.npy: the spot is not fitted"),
        ("fit-spot flat.npy --spacing-mm 1,5", "decimal points"),
        ("fit-spot hole.npy --spacing-mm 1", "[0, 1] is nan"),
        ("fit-spot points.csv", "do not fill a grid"),
        ("fit-spot --example image --model gauss", "does not suit"),
        ("fit-spot --example image --components 0", "from 1 to 8"),
        ("reconstruct-spot a.csv", "position_mm,x,y"),
        ("reconstruct-spot --example strips --centre 30,0", "centre's x"),
        ("reconstruct-spot --example strips --dose a.dcm", "no kind of dose"),
        ("reconstruct-spot flat.npy --wiring wiring.toml", "768 channels"),
    ],
)
def test_bad_input(tps, arguments, message):
    write("a.csv", "depth_mm,a", DEPTH_MM, DOSES[0])
    write("formula.csv", "depth_mm,a", ["#REF!", 2], [1, 2])
    write("words.csv", "depth_mm,a", [1, 2], [1, "two"])
    write("e.csv", "curve,r80_mm", ["other"], [70])
    write("points.csv", "x_mm,y_mm,dose", [0, 1, 0], [0, 0, 1], [1, 2, 3])
    np.save("flat.npy", np.ones((9, 9)))
    np.save("hole.npy", [[1, np.nan], [1, 1]])
    np.savez("newer.npz", version=2, dose=DOSES)
    Path("cut.npy").write_bytes(Path("flat.npy").read_bytes()[:200])
    Path("wiring.toml").write_text(WIRING)
    run = tps(*arguments.split())
    assert (run.code, run.out) == (2, "")
    assert message in run.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version is 2"),
        ("rows = 128", "rows = 1e9", "rows is"),
        ("channels = 8", "chanels = 8", "table 2, the key chanels"),
        ("channels = 8", "channels = 4", "the wiring has no layer 2, channel 4"),
        ("count = 64", "count = 65", "layer 66, channel 0 has no reading"),
        ("[0, 2]", "2", "offset_pixels"),
        ("first_depth_mm = 0.75", "", "first_depth_mm is missing"),
        ("pixel_mm = 2.0", "pixel_mm = 2,0", "no TOML"),
    ],
)
def test_bad_wiring(tps, old, new, message):
    Path("wiring.toml").write_text(WIRING.replace(old, new))
    run = tps("reconstruct-spot", EXAMPLES / "layers.csv", "--wiring", "wiring.toml")
    assert (run.code, message in run.err) == (2, True), run.err
