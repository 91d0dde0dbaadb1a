from pathlib import Path

import pytest
from openpyxl import Workbook

from tests.beam_data.exports import VENDORS, depth_dose, mcc, own_csv, profile, rfa300, w2cad
from tps_cli.commissioning.folder.reading import read_measurements, read_output_factors
from tps_cli.core.energy import Energy
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.physics.measurements import Calibration, OutputFactor

BEAM = ("--beam-data", "beams", "--machine", "linac", "--energy", "6")
FOLDER = BeamFolder(Path("beams/linac/X06"), Energy(6))
GOOD = [depth_dose(4), depth_dose(10), depth_dose(30), profile("x"), profile("diagonal", (30, 30))]


@pytest.fixture
def run(tps):
    """Write the content to a file and import it."""

    def run(content, *options, name="export.dat", beam=BEAM):
        Path(name).parent.mkdir(exist_ok=True, parents=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tps("import-beam-data", name, *beam, *options, "--json")

    return run


def snapshot():
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in Path("beams").rglob("*") if p.is_file()}


def reasons(result):
    return [item["reason"] for item in result.json["left_out"]]


@pytest.mark.parametrize("write", VENDORS)
def test_an_export_becomes_a_beam_folder_and_a_second_import_changes_nothing(run, write):
    others = [
        depth_dose(20, electrons=True),
        profile("y", wedge_deg=60),
        profile("y", beside_cm=3),
        profile("y", slope=0.05),
        depth_dose(20, fall=0.038, mv=18),
    ]
    first = run(write(GOOD + others), "--calibration", "10:100:10:0.667")
    for reason, words in zip(
        reasons(first), ["electron", "wedged", "off-axis", "wedged", "energy"], strict=True
    ):
        assert words in reason
    assert [gap["what"] for gap in first.json["missing"]] == ["output factors (output_factors.csv)"]
    measured = read_measurements(FOLDER)
    assert measured.calibration == Calibration(10, 100, 10, 0.667)
    for found, curve in zip(measured.depth_doses + measured.profiles, GOOD, strict=True):
        assert found.field_cm == curve.field_cm and found.dose == pytest.approx(curve.dose)
    before = snapshot()
    for options in ((), ("--replace",)):
        again = run(write(GOOD + others), "--calibration", "10:100:10:0.667", *options).json
        assert (again["taken"], len(again["present"])) == ([], 6)
    assert snapshot() == before


def test_what_is_there_stays_in_its_own_dialect(run):
    heading, *rows = own_csv([depth_dose(10)]).decode().replace(",", ";").replace(".", ",").splitlines()
    mine = "\n".join(["# checked", f"note;{heading}", *(f"ok;{row}" for row in rows)])
    FOLDER.path.mkdir(parents=True)
    FOLDER.file("pdd.csv").write_text(mine)
    result = run(mcc([depth_dose(10, fall=0.058), depth_dose(20)]), "--calibration", "10,100,10,0.667")
    assert "disagrees" in result.json["warnings"][0]
    assert FOLDER.file("pdd.csv").read_text().startswith(mine)
    doses = [curve.dose for curve in read_measurements(FOLDER).depth_doses]
    assert doses == [pytest.approx(depth_dose(side).dose) for side in (10, 20)]


def test_what_is_replaced_goes_to_a_backup(run):
    run(mcc(GOOD), "--calibration", "10:100:10:0.667")
    before = {path.name: content for path, (content, _) in snapshot().items()}
    newer = depth_dose(10, fall=0.056)
    result = run(mcc([newer]), "--replace", "--calibration", "10x10:90:10:0.8").json
    backups = {Path(path).name: Path(path).read_bytes() for path in result["backups"]}
    assert backups == {f"{name}.1.bak": before[name] for name in ("pdd.csv", "Calibration06")}
    measured = read_measurements(FOLDER)
    assert len(measured.depth_doses) == 3 and measured.depth_doses[1].dose == pytest.approx(newer.dose)
    assert measured.calibration.cgy_per_mu == 0.8


@pytest.mark.parametrize(
    ("curves", "words"),
    [
        ([profile(shift_cm=0.3)], "off-centre by +3.0 mm"),
        ([depth_dose(fall=0.0616)], "does not fit its energy"),
        ([depth_dose(), depth_dose(fall=0.058)], "disagrees"),
        ([profile(slope=0.007)], "higher on one side"),
    ],
)
def test_suspects_are_taken_and_named(run, curves, words):
    result = run(rfa300(curves)).json
    assert len(result["taken"]) == 1
    assert [words in warning and "export.dat, line" in warning for warning in result["warnings"]] == [True]


def test_of_repeats_the_one_that_the_others_confirm_is_taken(run):
    run(mcc([depth_dose(fall=0.058), depth_dose(), depth_dose(fall=0.055)]), "--calibration", "10:100:10:1")
    assert read_measurements(FOLDER).depth_doses[0].dose == pytest.approx(depth_dose().dose)


def test_flattened_and_unflattened_beams_stay_apart(tps):
    Path("scans").mkdir()
    Path("scans/a.mcc").write_bytes(mcc([depth_dose(10)]))
    Path("scans/b.mcc").write_bytes(mcc([depth_dose(20)], "FILTER=FFF"))
    assert "6 MV, 6 MV FFF" in tps("import-beam-data", "scans", *BEAM[:4]).err
    for energy, field in (("6", "10x10"), ("6FFF", "20x20")):
        (taken,) = tps("import-beam-data", "scans", *BEAM[:5], energy, "--json").json["taken"]
        assert field in taken["what"]


def test_machine_and_energy_come_from_the_files_or_are_asked_for(run):
    assert run(mcc(GOOD, "LINAC=Room 1/2"), beam=BEAM[:2]).json["folder"] == str(Path("beams/Room 1-2/X06"))
    assert "--energy" in run(w2cad(GOOD), beam=BEAM[:4]).err
    assert run(w2cad(GOOD), name="6X 10x10.asc", beam=BEAM[:4]).json["folder"] == str(FOLDER.path)
    two = mcc(GOOD[:1], "LINAC=linac") + mcc([depth_dose(20)], "LINAC=other")
    assert "--machine" in run(two, beam=BEAM[:2]).err
    assert reasons(run(two)) == ["other machine (other)"]


def test_a_new_machine_gets_its_sad_and_an_old_one_refuses_another(run):
    assert (
        "SAD of 80"
        in run(mcc([depth_dose(ssd_cm=80, fall=0.058)], "ISOCENTER=800"), "--calibration", "10:80:5:1").err
    )
    assert read_measurements(FOLDER).sad_cm == 80
    assert "its SAD is 100" in run(mcc([depth_dose(20)], "ISOCENTER=1000")).err


def test_a_scan_without_an_ssd_needs_one(run):
    content = mcc(GOOD[:1]).replace(b"SSD=1000", b"")
    assert "--ssd" in run(content).err
    assert "SSD 95" in run(content, "--ssd", 95).json["taken"][0]["what"]


def test_one_damaged_file_stops_the_whole_import(tps):
    Path("scans").mkdir()
    Path("scans/a.mcc").write_bytes(mcc(GOOD))
    Path("scans/notes.txt").write_text("The field size of each scan is in its name.\n")
    Path("scans/z.mcc").write_bytes(mcc(GOOD)[:900])
    result = tps("import-beam-data", "scans", *BEAM)
    assert result.code == 2 and "z.mcc, line" in result.err and not Path("beams").exists()
    Path("scans/z.mcc").unlink()
    result = tps("import-beam-data", "scans", *BEAM)
    assert result.code == 0 and "notes.txt" in result.out and "--calibration" in result.out


def test_importing_the_workspace_does_not_mix_in_its_other_beams(run, tps):
    run(own_csv(GOOD[:3]), name="old.csv", beam=(*BEAM[:3], "older", *BEAM[4:]))
    Path("old.csv").unlink()
    Path("new.mcc").write_bytes(mcc([depth_dose(20)]))
    assert len(tps("import-beam-data", ".", *BEAM, "--json").json["taken"]) == 1


@pytest.mark.parametrize("text", ["0.667", "10:100:10:66.7", "10:1000:10:0.667", "10x20:100:10:1", "a:b:c:d"])
def test_a_bad_calibration_is_refused(tps, text):
    result = tps("import-beam-data", "--calibration", text, *BEAM)
    assert result.code == 2 and "--calibration" in result.err and not Path("beams").exists()


FACTORS = {(5, 5): 0.9, (20, 5): 0.96, (5, 20): 0.97, (20, 20): 1.1}
SETUP = ("--factor-ssd", 90, "--factor-depth", 10)
TABLES = [
    (
        "field_x_cm,field_y_cm,ssd_cm,depth_cm,factor\n"
        + "".join(f"{x},{y},90,10,{f}\n" for (x, y), f in FACTORS.items()),
        (),
    ),
    ("Scp;Y (mm);X (mm)\n0,9;50;50\n0,96;50;200\n0,97;200;50\n1,1;200;200\n", SETUP),
    ("Field size\tOutput factor\n5\t0.9\n20x5\t0.96\n5 x 20\t0.97\n20\t1.1\nMeasured in May\n", SETUP),
    ("Y\\X,5,20\n5,0.9,0.96\n20,0.97,1.1\n", SETUP),
    ("SSD 90 cm, depth 100 mm\nX\\Y,5,20\n5,0.9,0.97\n20,0.96,1.1", ()),
    (",50,100,200\n50,0.9,,0.96\n200,0.97,-,1.1\n", SETUP),
]


def filed_factors():
    factors = read_output_factors(FOLDER.file("output_factors.csv"))
    assert {(f.ssd_cm, f.depth_cm) for f in factors} == {(90, 10)}
    return {factor.field_cm: factor.factor for factor in factors}


@pytest.mark.parametrize(("text", "options"), TABLES)
def test_output_factors_come_as_lists_and_tables(run, text, options):
    assert run(text, *options).code == 0
    assert filed_factors() == FACTORS
    before = snapshot()
    assert run(text, *options).json["taken"] == [] and snapshot() == before


def test_a_workbook_gives_the_sheet_of_this_beam(run, tps):
    book = Workbook()
    for name, scale in (("18 MV", 1.01), ("6 MV wedge", 0.5), ("6 MV", 1)):
        sheet = book.create_sheet(name)
        for row in (["SSD", 90, "Depth (cm)", 10], [], [None, None, "X"], [None, None, 5, 20]):
            sheet.append(row)
        for y in (5, 20):
            sheet.append(["Y" if y == 5 else None, y, FACTORS[5, y] * scale, FACTORS[20, y] * scale])
    book.save("factors.xlsx")
    assert len(reasons(tps("import-beam-data", "factors.xlsx", *BEAM, "--json"))) == 2
    assert filed_factors() == FACTORS
    cut = run(Path("factors.xlsx").read_bytes()[:2000], name="cut.xlsx")
    assert cut.code == 2 and "cut.xlsx" in cut.err


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("Y\\X,5,20\n5,0.9,0.96\n20,0.97,1.1\n", (), "--factor-ssd"),
        ("Y\\X,5,20\n5,0.9,0.96\n20,0.97,oops\n", SETUP, "line 3"),
        ("Y\\X,about 5,10,20\n5,0.9,0.93,0.96\n20,0.97,1.04,1.1\n", SETUP, "no field size"),
        ("Y\\X,5,20\n5,0.9,0.96\n20,0.9", SETUP, "truncated"),
        ("side,factor\n5,1.1\n20,0.9\n", SETUP, "must not fall"),
        ("side,factor\n5,0,9\n20,1,1\n", SETUP, "semicolons"),
    ],
)
def test_bad_output_factors_are_refused(run, text, options, words):
    result = run(text, *options)
    assert result.code == 2 and words in result.err and not Path("beams").exists()


def test_a_filed_output_factor_yields_only_when_asked_to(run):
    run("side,factor\n5,90\n10,100\n", *SETUP)
    assert "disagrees" in run("side,factor\n5,0.92\n20,1.1\n", *SETUP).err
    assert filed_factors() == {(5, 5): 0.9, (10, 10): 1, (20, 20): 1.1}
    run("side,factor\n5,0.92\n", *SETUP, "--replace")
    assert read_output_factors(FOLDER.file("output_factors.csv"))[0] == OutputFactor((5, 5), 90, 10, 0.92)


def test_inspect_describes_scans_beams_and_factors(run, tps):
    run(mcc([*GOOD, depth_dose(electrons=True)]), name="[red]a.mcc")
    curves = tps("inspect", "[red]a.mcc", "--json").json["curves"]
    assert [c["kind"] for c in curves] == ["pdd"] * 3 + ["profile", "diagonal", "pdd"]
    assert (curves[0]["points"], curves[0]["field_cm"]) == (GOOD[0].dose.size, [4, 4])
    assert "[red]a.mcc" in tps("inspect", "[red]a.mcc").out
    beam = tps("inspect", FOLDER.path, "--json").json
    assert len(beam["curves"]) == 5 and [gap["required"] for gap in beam["missing"]] == [True, False]
    assert "Calibration06" in tps("inspect", FOLDER.path).out
    assert all("linac/X06" in tps("inspect", path).out for path in ("beams", "beams/linac"))
    Path("factors.csv").write_text(TABLES[3][0])
    assert len(tps("inspect", "factors.csv", "--json").json["output_factors"]) == 4
    Path("notes.txt").write_text("nothing")
    assert [tps("inspect", name).code for name in ("notes.txt", "absent")] == [2, 2]


def test_a_real_export_gives_the_beam_that_was_converted_from_it(tps, reference_data):
    export = reference_data("third-party/scan-formats/iba-rfb/Test1.rfb")
    result = tps("import-beam-data", export, *BEAM, "--calibration", "10:100:10:0.664", "--json").json
    assert not result["warnings"]
    ours = read_measurements(FOLDER)
    theirs = read_measurements(BeamFolder(reference_data("third-party/beams/clinac21ex/X06"), Energy(6)))
    for a, b in zip(ours.depth_doses, theirs.depth_doses, strict=True):
        assert (a.field_cm, a.ssd_cm) == (b.field_cm, b.ssd_cm)
        assert a.dose / a.dose.max() == pytest.approx(b.dose / b.dose.max(), abs=1e-3)
    assert len(ours.profiles) == len(theirs.profiles)


def test_a_round_field_is_named(run):
    assert "round, irregular or blocked" in run(mcc([depth_dose()], "FIELD_TYPE=CIRCULAR")).err
    assert not run(mcc([depth_dose()], "FIELD_TYPE=RECTANGULAR")).json["warnings"]


@pytest.mark.parametrize("layout", ["{}/X06", "room {}"])
def test_another_machines_calibration_and_factors_are_left_out(tps, layout):
    for machine, value in (("alpha", 0.8), ("linac", 0.9)):
        folder = Path("all", layout.format(machine))
        folder.mkdir(parents=True)
        (folder / "scans").write_bytes(
            own_csv([depth_dose()]) if "X06" in layout else mcc([depth_dose()], f"LINAC={machine}")
        )
        (folder / "Calibration06").write_text(f"1 10 100 10 {value}")
        (folder / "factors.csv").write_text(f"side,factor\n5,{value}\n10,1\n")
    assert reasons(tps("import-beam-data", "all", *BEAM, *SETUP, "--json")) == ["other machine (alpha)"] * 3
    assert read_measurements(FOLDER).calibration.cgy_per_mu == 0.9
    assert filed_factors() == {(5, 5): 0.9, (10, 10): 1}


@pytest.mark.parametrize(
    ("name", "beam"),
    [
        ("FFF/a.asc", "X06FFF"),
        ("6MV open FFF.asc", "X06FFF"),
        ("non-FFF.asc", "X06"),
        ("FF and FFF/a.asc", "X06"),
    ],
)
def test_a_name_may_say_that_the_beam_is_unflattened(run, name, beam):
    assert Path(run(rfa300([depth_dose()]), name=name, beam=BEAM[:4]).json["folder"]).name == beam
