"""From images to dose: --fluence, --epid and check-plan --epid."""

from pathlib import Path

import numpy as np
import pydicom
import pytest

from tests.dicom import makers
from tests.epid.deliveries import PANEL, STUCK_PAIR, STUCK_Y_CM, image_of, sliding_window
from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.dose.fields import Field
from tps_cli.evaluation.fluence import compare_fluence
from tps_cli.evaluation.gamma import gamma_index
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.formats.dicom.rtdose import read_dose

PHANTOM = ("--phantom", "20x20x16", "--voxel", 0.5)


@pytest.fixture
def dose(run):
    def compute(*options):
        result = run("compute-dose", *PHANTOM, "--out", "dose.dcm", *options).json
        return read_dose(Path("dose.dcm")).volume, result

    return compute


def apart(one, other):
    """The greatest difference, as a share of the maximum."""
    return np.abs(one.values - other.values).max() / one.values.max()


def test_a_fields_image_reads_mu_times_sc_with_y_up(run, demo_model):
    run("generate-field-dose-image", "--jaws", "-2:8:-1:3", "--mu", 50, "--algorithm", "pb", "--out", "a.dcm")
    image = pydicom.dcmread("a.dcm")
    values, (left_mm, top_mm) = image.pixel_array * float(image.RescaleSlope), image.RTImagePosition
    rows, columns = np.nonzero(values > 25)
    assert (image.RTImageSID, image.RadiationMachineSAD, image.ImagePlanePixelSpacing) == (1000, 1000, [1, 1])
    assert left_mm + columns[[columns.argmin(), columns.argmax()]] == pytest.approx([-20, 80], abs=1.1)
    assert top_mm - rows[[-1, 0]] == pytest.approx([-10, 30], abs=1.1)
    for algorithm, corrections in (("cc", demo_model.cc), ("pb", demo_model.pb)):
        found = run(
            "generate-field-dose-image", "--field", "4x4", "--algorithm", algorithm, "--out", "a.dcm"
        ).json
        assert found["on_axis_mu"] == pytest.approx(100 * corrections.collimator_scatter((4, 4)), rel=1e-3)


@pytest.mark.parametrize("aim", [("--gantry", 20, "--collimator", 30, "--couch", 10), ("--arc", "330:30")])
def test_an_image_gives_its_fields_dose_with_no_second_head(run, dose, aim):
    run("generate-field-dose-image", "--jaws", "-2:5:-1:3", "--mu", 40, "--out", "a.dcm")
    wanted, _ = dose("--jaws", "-2:5:-1:3", "--ssd", 92, "--mu", 80, *aim)
    found, result = dose("--fluence", "a.dcm", "--ssd", 92, "--mu", 80, *aim)
    assert apart(wanted, found) < 0.003 and result["mu"] == 80


def test_a_modulated_beam_comes_back_and_an_overdose_shows(dose, kernel, choice, tmp_path):
    plan = makers.save(makers.rtplan(sliding_window(), mu=200, fractions=3), tmp_path / "plan.dcm")
    planned, _ = dose("--plan", plan)
    delivered = ("--plan", plan, "--epid", tmp_path / "images", "--epid-kernel", kernel)
    image_of(plan, PANEL, choice, tmp_path / "images" / "a.dcm")
    found, result = dose(*delivered)
    assert gamma_index(planned, found, GammaCriteria(1, 1)).pass_rate > 99
    assert result["epid"][0]["passed"] and result["epid"][0]["images"][0]["repaired_pixels"] == 5

    image_of(plan, PANEL, choice, tmp_path / "images" / "a.dcm", scale=1.05)
    found, result = dose(*delivered)
    high = planned.values > planned.values.max() / 2
    assert found.values[high].mean() / planned.values[high].mean() == pytest.approx(1.05, abs=0.005)
    assert result["epid"][0]["ratio"] == pytest.approx(1.05, abs=0.005)
    assert any("differs from the plan" in warning for warning in result["warnings"])


def test_an_arc_is_one_beam_for_each_image(dose, kernel, choice, tmp_path):
    points = [makers.point(0, 345, "CW", 15, ASYMX=(-20, 50), ASYMY=(-30, 30)), makers.point(1, 15)]
    plan = makers.save(makers.rtplan(makers.beam(1, points), mu=90), tmp_path / "plan.dcm")
    for gantry in (350, 0, 10):
        field = Field(Jaws(-2, 5, -3, 3), mu=30, gantry_deg=gantry, collimator_deg=15)
        image_of(field, PANEL, choice, tmp_path / "images" / f"{gantry}.dcm")
    planned, _ = dose("--plan", plan, "--arc-step", 10)
    delivered = ("--epid", "images", "--epid-kernel", kernel)
    found, result = dose("--plan", plan, *delivered)
    assert (
        apart(planned, found) < 0.015
        and result["beams"][0]["directions"] == 3
        and result["epid"][0]["passed"]
    )
    assert apart(found, dose("--ssd", 92, *delivered)[0]) < 1e-3


def test_a_collimator_that_turns_is_summed_in_one_frame(run):
    points = [makers.point(0, 0, "NONE", 0, ASYMX=(0, 80), ASYMY=(-10, 10)), makers.point(1, collimator=40)]
    points[0].BeamLimitingDeviceRotationDirection = "CC"
    run(
        "generate-field-dose-image",
        "--plan",
        makers.save(makers.rtplan(makers.beam(1, points)), Path("p.dcm")),
        "--out",
        "a.dcm",
    )
    image = pydicom.dcmread("a.dcm")
    rows, columns = np.indices(image.pixel_array.shape)
    places = image.RTImagePosition[0] + columns + 1j * (image.RTImagePosition[1] - rows)
    assert np.angle((places * image.pixel_array).sum(), deg=True) == pytest.approx(20, abs=0.3)


def test_the_kernel_selects_the_algorithm_and_an_override_is_warned_of(dose, kernel, open_fields):
    Path("DefaultDoseAlgorithm.txt").write_text("3 0 18 0.1 1.0")
    delivered = ("--epid", open_fields / "8.dcm", "--epid-kernel", kernel, "--resources", ".", "--spacing", 1)
    for options, chosen in (((), ("cc", "EPID kernel")), (("--algorithm", "pb"), ("pb", "option"))):
        result = dose(*delivered, *options)[1]
        assert tuple(result["settings"]["algorithm"].values()) == chosen
        assert any("fitted for the algorithm cc" in warning for warning in result["warnings"]) == bool(
            options
        )


def test_a_field_off_the_panel_is_warned_of(dose, kernel, choice, tmp_path):
    image = image_of(Field(Jaws(5, 18, -3, 3)), PANEL, choice, tmp_path / "a.dcm")
    warnings = dose("--epid", image, "--epid-kernel", kernel, "--spacing", 1)[1]["warnings"]
    assert any("reaches the panel's edge" in warning for warning in warnings)


def test_a_stuck_leaf_fails_the_check_and_is_named(run, kernel, choice, tmp_path):
    case = makers.water_case(tmp_path / "case", sliding_window(), mu=200)
    run("compute-dose", case, "--out", case / "dose.dcm")
    check = ("check-plan", case, "--epid", tmp_path / "a.dcm", "--epid-kernel", kernel, "--pass-rate", 80)
    image_of(case / "plan.dcm", PANEL, choice, tmp_path / "a.dcm")
    result = run(*check)
    assert result.code == 0 and result.json["pass_rate"] == 100

    stuck = makers.save(makers.rtplan(sliding_window(stuck=True), mu=200), tmp_path / "stuck.dcm")
    image_of(stuck, PANEL, choice, tmp_path / "a.dcm")
    result = run(*check, "--out", "report.pdf")
    assert result.code == 1 and not result.json["passed"] and result.json["pass_rate"] > 80
    fault = result.json["epid"][0]["faults"][0]
    assert fault["leaf_pairs"] == [STUCK_PAIR] and fault["percent"] < -30
    assert (fault["y1_cm"], fault["y2_cm"]) == pytest.approx(STUCK_Y_CM, abs=0.16)
    assert Path("report.pdf").stat().st_size > 20_000
    assert f"leaf pair {STUCK_PAIR}" in result.json["summary"]

    image_of(case / "plan.dcm", PANEL, choice, tmp_path / "a.dcm", scale=1.04)
    result = run(*check, "--rescale", "--epid-gamma", "3:5:50")
    failed = {each["name"]: each["value"] for each in result.json["checks"] if not each["passed"]}
    assert result.code == 1 and failed == {"fluence level: beam 1": pytest.approx(4, abs=0.4)}

    image = pydicom.dcmread(image_of(case / "plan.dcm", PANEL, choice, tmp_path / "a.dcm"))
    image.PatientID, image.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID = "S2", "2.25.9"
    image.save_as(tmp_path / "a.dcm")
    assert "FAIL, out of tolerance: the files name different patients" in run(*check).json["summary"]


@pytest.mark.parametrize(("x_cm", "value"), [((-5, 5), 0), ((10.5, 14), 100)])
def test_a_thin_leaf_is_a_fault_whether_it_is_shut_or_open(x_cm, value):
    plane = Plane.covering(-15, 15, -15, 15, 0.1)
    planned = 100 * ((np.abs(plane.x_cm) < 10) & (np.abs(plane.y_cm[:, None]) < 10)).astype(np.float32)
    strip = (plane.x_cm > x_cm[0]) & (plane.x_cm < x_cm[1]) & (np.abs(plane.y_cm[:, None] - 1) < 0.15)
    found = compare_fluence(
        FluenceMap(plane, planned), FluenceMap(plane, np.where(strip, value, planned)), GammaCriteria()
    )
    assert found.gamma.passed and not found.passed
    assert found.faults[0].box_cm.centre_cm == pytest.approx((np.mean(x_cm), 1), abs=0.11)


def test_options_that_do_not_go_together_are_refused(run, kernel, open_fields):
    image, plan = (
        open_fields / "8.dcm",
        makers.save(makers.rtplan(makers.field(), makers.field(2, gantry=90)), Path("p.dcm")),
    )
    Path("k10").write_text(kernel.read_text().replace("X06", "X10"))
    delivered = ("--epid", image, "--epid-kernel", kernel)
    for options, message in [
        (("--epid", image), "--epid-kernel"),
        (("--field", "5x5", "--epid-kernel", kernel), "needs portal images"),
        (("--field", "5x5", *delivered), "exclude each other"),
        ((*delivered, "--mu", 5), "does not go with --epid"),
        ((*delivered, "--epid-beam", "8.dcm=1"), "need a plan"),
        ((*delivered, "--plan", plan, "--epid-beam", "8.dcm"), "field1.dcm=3"),
        ((*delivered, "--plan", plan), "no image of beam 2"),
        ((*delivered, "--out", image), "replace an input"),
        ((*delivered, "--out", kernel), "replace an input"),
        ((*delivered, "--epid-kernel", kernel), "do not go together"),
        (("--epid", image, "--epid-kernel", "k10", "--plan", plan, "--beam", 1), "kernel is for 10 MV"),
        (("--epid", image, "--epid-kernel", image), "no EPID kernel"),
        (("--fluence", image), "--epid and --epid-kernel"),
    ]:
        result = run("compute-dose", *PHANTOM, *options)
        assert result.code == 2 and message in result.err, result.err
    assert "--beam: 1, 2" in run("generate-field-dose-image", "--plan", plan, "--out", "a.dcm").err
