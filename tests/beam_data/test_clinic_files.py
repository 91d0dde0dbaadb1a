"""Tank files and workbooks as clinics and vendors really hand them over."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from tests.beam_data.exports import (
    VENDORS,
    depth_dose,
    mcc,
    omnipro6,
    omnipro8,
    profile,
    rfa300,
    snctxt,
    w2cad,
)
from tps_cli import InputError, import_beam_data
from tps_cli.commissioning.importing.output_factors import read_factor_sheets
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.scans import read_scans

FLAT, PEAKED = profile(field_cm=(30, 30)), profile(field_cm=(30, 30), peak=0.003)
TABLE = "5,10,20,\n5,0.93,0.95,0.97\n10,0.96,1.000,1.02\n20,0.98,1.03,1.07\n"
TAGS = (
    "# 6MV Open Beam\n%\n%BMTY PHO\n%TYPE OutputFactorTable\n%SourcePhantomDistance 950\n%DetectorDepth 50\n"
)


@pytest.fixture
def imported(tmp_path_factory):
    """Import a folder of files, given by name. The folders' names say nothing of a beam."""
    root = tmp_path_factory.mktemp("clinic")

    def run(files, energy="6", **options):
        for name, content in files.items():
            (path := root / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, Workbook):
                content.save(path)
            else:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
        return import_beam_data(root / "in", beam_data=root / "out", machine="m", energy=energy, **options)

    return run


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        (tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_scans(tmp_path / "a")

    return read_content


def rows(result, name):
    with result.folder.file(name).open() as file:
        return list(csv.DictReader(file))


def setups(result, name, *columns):
    return {tuple(row[column] for column in columns) for row in rows(result, name)}


def reasons(result):
    return [item.reason for item in result.items if item.status == "left out"]


def workbook(**sheets):
    book = Workbook()
    for name, content in sheets.items():
        sheet = book.create_sheet(name.replace("_", " "))
        for row in content:
            sheet.append([row] if isinstance(row, str) else row)
    return book


def side_by_side(first, **curves):
    positions = sorted({p for curve in curves.values() for p in curve.position_cm.tolist()})
    values = [dict(zip(c.position_cm.tolist(), c.dose.tolist(), strict=True)) for c in curves.values()]
    return [[first, *curves], *([p, *(own.get(p) for own in values)] for p in positions)]


@pytest.mark.parametrize(
    "name",
    [
        "6FFF/6X FFFOpen_PDD_sorted.ASC",
        "6XFFFOpen.asc",
        "Open6MVFFF.asc",
        "6 MV unflattened.asc",
        "FFF6.asc",
        "6FFF/open/pdd/6MV.asc",
        "FFF/6X/a.asc",
    ],
)
def test_a_name_marks_an_unflattened_beam_however_it_is_run_together(imported, name):
    files = {name: w2cad([depth_dose(20)]), "01-fff-name/6MV/6 MV_Open.ASC": w2cad([depth_dose(10)])}
    assert setups(imported(files), "pdd.csv", "field_x_cm") == {("10",)}
    assert setups(imported(files, "6FFF"), "pdd.csv", "field_x_cm") == {("20",)}


@pytest.mark.parametrize("write", VENDORS)
def test_a_profile_s_shape_decides_for_its_whole_file(imported, write):
    files = {"a": write([depth_dose(20), PEAKED]), "b": write([depth_dose(10), FLAT])}
    for energy, side, curve in (("6", "10", FLAT), ("6FFF", "20", PEAKED)):
        result = imported(files, energy)
        assert setups(result, "pdd.csv", "field_x_cm") == {(side,)}
        assert [float(row["dose"]) for row in rows(result, "profiles.csv")] == pytest.approx(curve.dose)
        assert all("by the shape" in reason for reason in reasons(result))


def test_a_vendor_s_workbook_gives_its_scans_and_its_factors(imported):
    open_field = ["Open field", "SSD=100cm", "Detector: CC13"]
    table = [[None, None, "Field size X [cm]"], ["Field Size Y [cm]", None, "5", "10", "20"]]
    table += [[None, *map(float, line.split(","))] for line in TABLE.splitlines()[1:]]
    small = {"Field Size: 3x3 cm2": profile("y", (3, 3), 20), "Field Size: 6x6 cm2": profile("y", (6, 6), 20)}
    diagonals = {f"Depth:{depth} cm": profile("diagonal", (30, 30), depth) for depth in (1.5, 5)}
    both = {"Field Size: 10x10 cm2 Depth:5 cm": profile(depth_cm=5, slope=0.053)}
    book = workbook(
        Depth_Dose=[
            *open_field,
            *side_by_side("Depth [cm]", **{f"{s}x{s}cm2": depth_dose(s) for s in (4, 20)}),
        ],
        TMR=["Tissue maximum ratios", *open_field, *side_by_side("Depth [cm]", **{"6x6cm2": depth_dose(6)})],
        Profiles=[
            *["Lateral Profiles", *open_field, "Depth=20cm", "Scanning direction: Inline"],
            *side_by_side("Off axis position [cm]", **small),
        ],
        Diagonals=[
            *open_field,
            "Field Size: 30x30 cm2",
            *side_by_side("Off axis position [cm]", **diagonals),
        ],
        Sheet5=["Lateral Profiles", "Wedge 45", "SSD=100cm", *side_by_side("Off axis position [cm]", **both)],
        Output_Factors=["Output factors", "Open field", "SSD=95cm", "Depth=5cm", *table],
    )
    result = imported({"6MV.xlsx": book})
    assert not result.warnings and len(reasons(result)) == 1
    assert setups(result, "pdd.csv", "field_x_cm", "detector_mm") == {("4", "6"), ("20", "6")}
    assert setups(result, "profiles.csv", "field_x_cm", "depth_cm", "axis") == {
        ("3", "20", "y"),
        ("6", "20", "y"),
        ("30", "1.5", "diagonal"),
        ("30", "5", "diagonal"),
    }
    assert setups(result, "wedge_profiles.csv", "wedge", "depth_cm") == {("45", "5")}
    factors = setups(result, "output_factors.csv", "field_x_cm", "field_y_cm", "ssd_cm", "depth_cm", "factor")
    assert len(factors) == 9 and ("20", "5", "95", "5", "0.97") in factors


def test_a_sheet_of_scans_may_be_csv_and_in_mm(read):
    (scan,) = read("PDD\nSSD 900 mm\nDepth (mm);Field 50 x 80 mm\n0;50,5\n15;100\n100;66\n")
    assert (scan.field_cm, scan.ssd_cm, scan.position_cm.tolist()) == ((5, 8), 90, [0, 1.5, 10])


@pytest.mark.parametrize("heading", ["Depth,4,10,20", "z,small,medium,large"])
def test_a_table_of_readings_is_never_taken_for_factors(imported, heading):
    readings = f"SSD 100, depth 5\n{heading}\n0,48,54,62\n0.1,54,59,67\n1.5,100,100,100\n10,62,66,69\n"
    assert reasons(imported({"a.csv": readings, "b": mcc([depth_dose()])})) == ["no known format"]


@pytest.mark.parametrize("top", [TAGS, "X06,0,95,100,10,10,Gy/MU,\n"])
def test_eclipse_s_tables_give_their_factors_and_their_setup(imported, top):
    result = imported({"a.txt": top + TABLE, "b.txt": top.replace("06", "18").replace("6MV", "18MV") + TABLE})
    factors = setups(result, "output_factors.csv", "field_x_cm", "field_y_cm", "ssd_cm", "depth_cm", "factor")
    assert len(factors) == 9 and ("20", "5", "95", "5", "0.97") in factors
    assert reasons(result) == ["other energy (18 MV)"] and not result.warnings


@given(
    st.sampled_from([TAGS, "X06,0,95,100,10,10,MU/Gy,\n", "Y\\X,"]),
    st.floats(0, 1),
    st.text(",0\n%x-.", max_size=3),
    st.integers(0, 9),
)
def test_an_edited_table_gives_finite_factors_or_its_damage(tmp_path_factory, top, where, added, removed):
    text, start = top + TABLE, int(where * len(top + TABLE))
    (path := tmp_path_factory.getbasetemp() / "table.txt").write_text(
        text[:start] + added + text[start + removed :]
    )
    with collect_warnings():
        for sheet in read_factor_sheets(path):
            assert np.isfinite([stated.factor for stated in sheet.factors]).all()


ELECTRONS = depth_dose(20, electrons=True)
UNWANTED = {
    "a point too many": w2cad([ELECTRONS]).replace(b"%PNTS 040", b"%PNTS 039"),
    "beside photons": w2cad([ELECTRONS, depth_dose(4)]).replace(b"%PNTS 040", b"%PNTS 039", 1),
    **{write.__name__: write([ELECTRONS])[:-330] for write in VENDORS},
    "another energy": mcc([depth_dose(20, mv=18)])[:900],
    "18MV/empty.asc": b"$NUMS 0\n",
    "18MV.xlsx": b"PK\x03\x04 cut short",
    "9 MeV.csv": b"side,factor\n6,0.9\n10,n/a\n15,1\n",
}


@pytest.mark.parametrize("name", UNWANTED)
def test_damage_to_what_is_not_wanted_stops_nothing(imported, name):
    result = imported({name: UNWANTED[name], "photons": w2cad([depth_dose()])})
    assert ("10",) in setups(result, "pdd.csv", "field_x_cm") and len(reasons(result)) == 1


@pytest.mark.parametrize(
    ("name", "content"), [("a", w2cad([ELECTRONS, depth_dose(4)])[:-99]), ("a.xlsx", UNWANTED["18MV.xlsx"])]
)
def test_damage_to_what_may_be_wanted_still_does(imported, name, content):
    with pytest.raises(InputError, match="truncated"):
        imported({name: content, "photons": w2cad([depth_dose()])})


@pytest.mark.parametrize(
    "content",
    [
        mcc([profile()], "SCAN_DEVICE=STARCHECKMAXI"),
        mcc([profile()], "DETECTOR=OCTAVIUS_1500\nMEAS_MEDIUM=WATER"),
        omnipro8([profile()]).replace(b"SSD", b"Measurement device:\tMatriXX\nSSD"),
    ],
)
def test_an_array_is_no_water_scan(imported, content):
    assert "array" in reasons(imported({"a": content, "b": mcc([depth_dose()])}))[0]


@pytest.mark.parametrize(
    ("angle", "kind"), [(90, "profile"), (-90, "profile"), (270, "profile"), (225, "diagonal")]
)
def test_a_turned_scan_is_still_a_profile(read, angle, kind):
    assert read(mcc([profile()], f"SCAN_ANGLE={angle}"))[0].kind == kind


def test_the_clipboard_may_hold_blanks_and_several_scans(read):
    top = "Delivery System\tU1\t\nEnergy\t10 MV\t\nScan Type\t{}\t\nDepth\t\t\nField\t5cm x 6cm (MLC)\t\n\n"
    names = "\t5.00 cm : ScanId=4\t10.00 cm : ScanId=5\t\n"
    first, second = read(top.format("Inline") + names + "-9\t\t1\t\n-8\t2\t\t\n0\t99\t80\t\n9\t3\t4\t\n\n")
    assert (first.depth_cm, first.dose.tolist(), first.shaped_by) == (5, [2, 99, 3], "leaves")
    assert (second.depth_cm, second.position_cm.tolist()) == (10, [-9, 0, 9])
    (scan,) = read(top.format("PDD") + "\t5cm x 6cm : ScanId=3\t\n0\t80\t\n2\t200\t\n30\t59\t\n")
    assert scan.kind == "pdd"


def test_eclipse_s_exports_name_their_beam_and_their_kind(imported):
    half = profile(field_cm=(3, 3))
    half.position_cm, half.dose = half.position_cm[half.position_cm >= 0], half.dose[half.position_cm >= 0]
    files = {
        "a": w2cad([half]).replace(b"OPP", b"OPP_processed"),
        "b": w2cad([profile()]).replace(b"OPP", b"OPP_calculated"),
        "c": w2cad([profile()]).replace(b"%BMTY", b"%ENERGY 018.00\n%BMTY"),
        "d": w2cad([depth_dose()]).replace(b"%BMTY", b"# machine: m, 6X-FFF\n%BMTY"),
    }
    result = imported(files)
    assert setups(result, "profiles.csv", "field_x_cm") == {("3",)}
    assert reasons(result) == ["calculated, not measured", "other energy (18 MV)", "other energy (6 MV FFF)"]


@pytest.mark.parametrize("write", VENDORS)
@pytest.mark.parametrize("slope", [0, 0.09])
def test_a_rectangle_s_sides_are_those_of_its_profiles(imported, write, slope):
    labels = {"wedge_deg": 60 * bool(slope)}
    across = profile("x", (15, 40), slope=slope, **labels)
    across.field_cm = (40, 15)
    result = imported(
        {"a": write([across]), "b": write([depth_dose(22, field_cm=(40, 15), **labels)])}, wedge="60"
    )
    for name in ("pdd.csv", "profiles.csv"):
        assert setups(result, "wedge_" * bool(slope) + name, "field_x_cm", "field_y_cm") == {("15", "40")}
    assert all("swapped" in warning for warning in result.warnings) and result.warnings


@pytest.mark.parametrize("write", [omnipro6, omnipro8, snctxt])
@pytest.mark.parametrize("gap", [b"  ", b"       "])
def test_spaces_may_stand_for_tabs(read, write, gap):
    with collect_warnings():
        (scan,) = read(write([profile("y", (8, 12), 5, ssd_cm=90)]).replace(b"\t", gap))
    assert (scan.axis, scan.field_cm, scan.ssd_cm, scan.depth_cm, scan.energy) == ("y", (8, 12), 90, 5, 6)


def small_profile(side):
    curve = profile(field_cm=(side, side))
    curve.position_cm = np.arange(-2, 2.01, 0.05)
    curve.dose = (1 + 99 / (1 + np.exp((abs(curve.position_cm) - 0.55 * side) / 0.06))).round(2)
    return curve


def test_small_fields_keep_their_detector_and_their_collimator(imported):
    imported({"first": rfa300([depth_dose(), profile()])})
    curves = [depth_dose(0.5, fall=0.0655), small_profile(0.5), small_profile(1)]
    leaves = snctxt(curves[2:]).replace(
        b"BEGIN RAW",
        b"Collimation Type\tJaws and MLC\nField Detector Model #\tEDGE\n"
        + b"".join(b"Collimator Position Jaws %s (cm)\t5\n" % jaw for jaw in (b"X1", b"X2", b"Y1", b"Y2"))
        + b"BEGIN RAW",
    )
    files = {
        "chamber": mcc(curves, "DETECTOR_NAME=PTW 31010 Semiflex\nDETECTOR_RADIUS=2.75"),
        "diamond": mcc(curves, "DETECTOR_NAME=PTW 60019 microDiamond\nDETECTOR_RADIUS=0.00"),
        "leaves": leaves,
        "factors.csv": "side,OF,shaped by\n0.5,0.4,jaws\n0.5,0.55,MLC\n10,1,\n",
    }
    result = imported(files, factor_ssd_cm=90, factor_depth_cm=10)
    assert setups(result, "pdd.csv", "field_x_cm", "detector_mm") == {("10", ""), ("0.5", "2.2")}
    assert setups(result, "profiles.csv", "field_x_cm", "detector_mm", "shaped_by", "jaws_x_cm") == {
        ("10", "", "", ""),
        ("0.5", "2.2", "", ""),
        ("1", "2.2", "", ""),
        ("1", "0.8", "leaves", "10"),
    }
    assert setups(result, "output_factors.csv", "factor", "shaped_by") == {
        ("0.4", "jaws"),
        ("0.55", "leaves"),
        ("1", ""),
    }
    assert not imported({}, factor_ssd_cm=90, factor_depth_cm=10).written


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("05-starcheck-as-water.mcc", {"medium": "a detector array"}),
        ("06-scan-angle-90.mcc", {"kind": "profile", "field_cm": (30, 30), "depth_cm": 5, "points": 111}),
        ("07-snc-blank-first-value.txt", {"kind": "profile", "points": 38}),
        ("07-snc-whole-pdd.txt", {"kind": "pdd", "points": 121}),
        ("08-eclipse-processed-profile.txt", {"kind": "profile", "field_cm": (3, 3), "energy": 6}),
        ("09-omnipro7-rectangle.txt", {"field_cm": (10, 6)}),
        ("10-omnipro6-spaces.txt", {"field_cm": (30, 30), "ssd_cm": 100}),
    ],
)
def test_real_files_that_were_once_misread(reference_data, name, facts):
    with collect_warnings():
        (scan,) = read_scans(reference_data(f"third-party/scan-formats/faults/{name}"))
    assert {key: scan.dose.size if key == "points" else getattr(scan, key) for key in facts} == facts
