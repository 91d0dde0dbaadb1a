import csv
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.beam_data.exports import VENDORS, depth_dose, mcc, omnipro8, own_csv, profile, rfb, w2cad
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.scans import read_scans

CURVES = [
    depth_dose(field_cm=(8, 12), ssd_cm=90),
    profile("x", (8, 12), 5, shift_cm=0.5),
    profile("y", (8, 12), 10, shift_cm=-0.5, wedge_deg=30, beside_cm=2),
    profile("diagonal", (10, 10), 1.5, shift_cm=0.5, electrons=True),
]
TEXT_VENDORS = [write for write in VENDORS if write is not rfb]
CLIPBOARD = (
    "Delivery System\tU1\t\nEnergy\t10 MV\t\nScan Type\tInline\t\nDepth\t5.00\t\n"
    "Field\t21cm x 16cm (Jaws)\t\nWedge\tOpen Field\t\n\n\t5.00 cm : ScanId=4\t\n-9\t2\t\n0\t100\t\n9\t3\t\n"
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("scans") / "export.dat"

    def read_content(content):
        path.write_bytes(content)
        return read_scans(path)

    return read_content


@pytest.mark.parametrize("write", VENDORS)
def test_every_format_gives_back_what_was_exported(read, write):
    for scan, curve in zip(read(write(CURVES)), CURVES, strict=True):
        assert (scan.axis, scan.field_cm, scan.ssd_cm) == (curve.axis, curve.field_cm, curve.ssd_cm)
        assert scan.depth_cm == (curve.depth_cm or None)
        assert scan.position_cm == pytest.approx(curve.position_cm, abs=2e-3)
        assert scan.dose == pytest.approx(curve.dose)
        assert scan.off_axis_cm == pytest.approx(curve.beside_cm, abs=2e-3)
        assert scan.radiation == ("electron" if curve.electrons else "photon")
        assert scan.wedged == bool(curve.wedge_deg)
        assert scan.energy == (None if write is w2cad else 6)


@pytest.mark.parametrize("write", TEXT_VENDORS)
@pytest.mark.parametrize(
    ("ending", "encoding"), [("\r\n", "latin-1"), ("\r", "utf-8-sig"), (" \n", "utf-16")]
)
def test_line_ends_and_encodings_make_no_difference(read, write, ending, encoding):
    saved = write(CURVES).decode("latin-1").replace("\n", ending).encode(encoding)
    for scan, plain in zip(read(saved), read(write(CURVES)), strict=True):
        assert np.array_equal(scan.dose, plain.dose) and scan.field_cm == plain.field_cm


@pytest.mark.parametrize("write", VENDORS)
def test_a_truncated_file_is_refused_by_name_and_place(read, write):
    content = write([profile()])
    for size in range(1, int(0.85 * len(content)), 29):
        with pytest.raises(InputError, match=r"export\.dat(, line \d+|: at byte \d+)"):
            read(content[:size])


@pytest.mark.parametrize("write", [write for write in TEXT_VENDORS if write is not omnipro8])
def test_a_file_cut_at_any_line_end_is_refused(read, write):
    lines = write([depth_dose()]).splitlines(keepends=True)
    for count in range(1, len(lines)):
        with pytest.raises(InputError):
            read(b"".join(lines[:count]))


@pytest.mark.parametrize("write", TEXT_VENDORS)
@pytest.mark.parametrize("column", [0, -1])
def test_a_word_among_the_points_is_refused_by_its_line(read, write, column):
    lines = write([profile()]).decode("latin-1").split("\n")
    number = list(re.finditer(r"[-+\d.,E]+", lines[40]))[column]
    lines[40] = lines[40][: number.start()] + "nan" + lines[40][number.end() :]
    with pytest.raises(InputError) as refusal:
        read("\n".join(lines).encode("latin-1"))
    assert refusal.value.line == 41


def test_no_curve_is_lost_below_a_damaged_heading(read):
    content = omnipro8(CURVES)
    assert len(read(content.replace(b"Points [", "Points\xa0[".encode()))) == len(CURVES)
    with pytest.raises(InputError, match="line 10"):
        read(content.replace(b"Points [", b"Pts [", 1))


def test_mcc_signs_follow_the_axis_direction(read):
    curve = profile(shift_cm=1)
    (scan,) = read(mcc([curve], "CROSSPLANE_AXIS_DIR=RIGHT_LEFT"))
    assert scan.position_cm == pytest.approx(-curve.position_cm)


def test_omnipro_columns_go_by_their_headings(read):
    (scan,) = read(omnipro8([profile("x")]).replace(b"Inline\tCrossline", b"Crossline\tInline"))
    assert scan.axis == "y"


@pytest.mark.parametrize("curves", [[profile()], [depth_dose(), profile()]])
def test_omnipro_text_cut_within_a_curve_is_refused_or_warned_of(read, curves):
    lines = omnipro8(curves).splitlines(keepends=True)
    for count in range(1, len(lines) + 1):
        with collect_warnings() as warnings, suppress(InputError):
            read(b"".join(lines[:count]))
            assert bool(warnings) == bool(lines[count - 1].strip())


def test_a_clipboard_profile_that_stops_early_is_warned_of(read):
    with collect_warnings() as warnings:
        read(CLIPBOARD.encode())
        assert not warnings
        read(CLIPBOARD.replace("\n9\t", "\n7\t").encode())
    assert "may be truncated" in warnings[0]


def test_a_proton_curve_is_read(read):
    (scan,) = read(mcc([depth_dose(mv=150)]).replace(b"MODALITY=X", b"MODALITY=PROTON"))
    assert (scan.radiation, scan.energy, scan.kind) == ("proton", 150, "pdd")


def test_the_clipboard_form_has_no_ssd(read):
    (scan,) = read(CLIPBOARD.encode())
    assert (scan.axis, scan.field_cm, scan.depth_cm, scan.ssd_cm, scan.energy) == ("y", (21, 16), 5, None, 10)
    assert scan.dose.tolist() == [2, 100, 3]


SHEET = b"SSD=100cm\nDepth=5cm\nOff axis position [cm],3x3 cm2,4x6 cm2\n-9,,1\n-2,3,9\n0,99,98\n2,4,8\n9,,1\n"
SAMPLES = [SHEET, *(write(CURVES[:2]) for write in VENDORS), own_csv(CURVES[1:3]), CLIPBOARD.encode()]
DAMAGE = st.binary(max_size=4) | st.sampled_from([b"\n", b"\t", b"1e999", b"-", b"9" * 50, b"\xff" * 8])


@settings(max_examples=200)
@given(st.sampled_from(SAMPLES), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), DAMAGE), max_size=4))
def test_a_damaged_file_is_read_with_finite_numbers_or_refused(read, content, edits):
    for where, removed, added in edits:
        start = int(where**3 * len(content))  # mostly in the header
        content = content[:start] + added + content[start + removed :]
    try:
        scans = read(content)
    except InputError as error:
        assert error.file and error.remedy
    else:
        assert all(np.isfinite([scan.position_cm, scan.dose]).all() for scan in scans)


def specimens(reference_data):
    folder = reference_data("third-party/scan-formats")
    with (folder / "MANIFEST.csv").open(encoding="utf-8") as file:
        return [((folder / row["file"]).read_bytes(), row) for row in csv.DictReader(file)]


def test_every_specimen_reads_as_its_manifest_says(read, reference_data):
    for content, row in specimens(reference_data):
        crlf = [] if row["format"] == "iba-rfb" else [re.sub(b"\r?\n", b"\r\n", content)]
        for scans in map(read, [content, *crlf]):
            first = scans[0]
            found = (len(scans), first.dose.size, *first.field_cm, first.ssd_cm, first.depth_cm)
            columns = ("curves", "first_curve_points", "field_x_cm", "field_y_cm", "ssd_cm", "depth_cm")
            assert found == tuple(float(row[name]) if row[name] else None for name in columns), row["file"]
            assert first.kind == row["first_curve_kind"], row["file"]
            assert f"{first.energy:g} {'MV' if first.radiation == 'photon' else 'MeV'}" == row["energy"]


def test_every_specimen_is_refused_when_truncated(read, reference_data):
    for content, row in specimens(reference_data):
        cuts = [content[: int(share * len(content))] for share in (0.1, 0.5, 0.9)]
        for cut in [*cuts, cuts[1][: cuts[1].rfind(b"\n") + 1]]:
            with pytest.raises(InputError, match=r"line \d+|at byte"):
                read(cut)
                pytest.fail(f"{row['file']} was read from {len(cut)} bytes")


def test_one_scan_reads_alike_from_three_formats(reference_data):
    folder = reference_data("third-party/scan-formats")
    scans = [read_scans(path)[0] for path in folder.glob("iba-*/pdd_6mv_10x10.*")]
    assert len(scans) == 3
    for scan in scans[1:]:
        assert np.sort(scan.position_cm) == pytest.approx(np.sort(scans[0].position_cm), abs=1e-3)
        assert np.sort(scan.dose) == pytest.approx(np.sort(scans[0].dose), abs=0.051)
