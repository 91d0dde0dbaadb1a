"""Wedged scans and factors go to their own files, unless their slope contradicts their label."""

import pytest

from tests.beam_data.exports import VENDORS, depth_dose, mcc, profile, w2cad
from tests.beam_data.test_clinic_files import TABLE, TAGS, imported, reasons, setups

__all__ = ["imported"]
SLOPES = {15: 0.014, 30: 0.03, 45: 0.052, 60: 0.09}  # per cm: the tangent times a depth dose's fall


def wedged(angle, label=None, axis="x", sign=1, **setup):
    return profile(axis, slope=sign * SLOPES[angle], wedge_deg=label or angle, **setup)


@pytest.mark.parametrize("write", VENDORS)
def test_every_format_gives_its_wedged_scans(imported, write):
    """Two of these writers state no angle, so the slope names the wedge."""
    curves = [depth_dose(), depth_dose(fall=0.053, wedge_deg=45), wedged(45), profile("y", wedge_deg=45)]
    result = imported({"a": write(curves)})
    assert not reasons(result) and len(setups(result, "pdd.csv", "dose")) == curves[0].dose.size
    assert setups(result, "wedge_pdd.csv", "wedge") == {("45",)}
    assert setups(result, "wedge_profiles.csv", "wedge", "axis") == {("45", "x"), ("45", "y")}
    assert not imported({}).written


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        (wedged(30, label=45), "contradicts its label 45"),
        (wedged(60, label=45), "contradicts its label 45"),
        (wedged(45, sign=-1), "rises towards -x"),
        (wedged(45, axis="y"), "rises towards +y"),
        (profile(wedge_deg=45), "is level"),
        (depth_dose(fall=0.04, wedge_deg=45), "another energy"),
    ],
)
def test_a_scan_that_contradicts_its_label_is_named(imported, odd, words):
    result = imported({"a": mcc([wedged(45, depth_cm=5), wedged(45, depth_cm=20), odd])})
    assert [words in text for text in (*reasons(result), *result.warnings)] == [True, True]


def test_w2cad_labels_the_thin_end(imported):
    files = {
        side: w2cad([wedged(30, depth_cm=depth)]).replace(b"%TYPE", f"%WDGL 30\n%WDGD {side}\n%TYPE".encode())
        for side, depth in (("L", 5), ("R", 10))
    }
    assert setups(imported(files), "wedge_profiles.csv", "depth_cm") == {("10",)}


@pytest.mark.parametrize("name", ["6X_W60_pdd.mcc", "Wedge 60/pdd.mcc", "60 deg wedge.mcc"])
def test_a_name_marks_a_wedge_that_the_tank_was_not_told_of(imported, name):
    result = imported({name: mcc([depth_dose(20)]), "EDW60.mcc": mcc([depth_dose(4)])})
    assert [path.name for path in result.written] == ["wedge_pdd.csv"] and "moving jaw" in reasons(result)[0]


def test_factors_go_to_the_file_of_their_kind(imported):
    halved = "5,10,\n5,0.465,0.475\n10,0.48,0.5\n"
    result = imported(
        {
            "a.txt": TAGS.replace("6MV Open Beam", "add on: Standard Wedge - 15") + TABLE,
            "b.txt": "X06,45,95,100,10,10,Gy/MU,\n" + halved,
            "c.csv": "SSD 90, depth 10\nWedge,Field size,Wedge factor\nW15,10,0.77\n30°,10,0.62\n",
        }
    )
    assert setups(result, "wedge_factors.csv", "wedge", "ssd_cm", "wedged_over_open") == {
        ("15", "90", "0.77"),
        ("30", "90", "0.62"),
        ("45", "95", "0.5"),
    }
    relative = setups(result, "wedge_output_factors.csv", "wedge", "field_x_cm", "field_y_cm", "factor")
    assert len(relative) == 13 and {("15", "20", "5", "0.97"), ("45", "5", "5", "0.93")} <= relative
    assert not result.folder.file("output_factors.csv").exists()
