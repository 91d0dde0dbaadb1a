import json
import shutil
import subprocess

import numpy as np
import pydicom
import pytest
from pydicom import uid

from tests.dicom import makers as m
from tests.dicom.test_ct import ORIENTATIONS, ramp_on, stored_ramp
from tps_cli import compare_dose
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.dose.case import load_case, planned_dose
from tps_cli.formats.dicom.rtdose import PHANTOM_FRAME_UID, read_dose, write_dose

GRID = Grid((-1 / 3, 1e-7 / 3, -123.456789012345), (1 / 7, 0.25, 1 / 3), (5, 4, 3))
DOSE = Volume(GRID, np.random.default_rng(0).uniform(0, 200 / 3, GRID.shape))


@pytest.mark.parametrize("orientation", ORIENTATIONS)
@pytest.mark.parametrize("offsets", [[0, 5, 10], [0, -5, -10], [0, 2, 4, 8]])
def test_voxels_are_placed_by_orientation_and_frame_direction(orientation, offsets, tmp_path):
    frames = 1000 + stored_ramp((3, -8, 12), orientation, (2, 3), offsets)
    path = m.save(m.rtdose(frames, (3, -8, 12), (2, 3), offsets, orientation=orientation), tmp_path / "d")
    volume = read_dose(path).volume
    np.testing.assert_allclose(volume.values, 1000 + ramp_on(volume.grid), rtol=1e-6)


def test_frame_offsets_may_be_absolute_but_must_then_start_at_the_origin(tmp_path):
    path = m.save(m.rtdose(np.ones((3, 2, 2)), (0, 0, 40), offsets=[40, 42, 44]), tmp_path / "d")
    assert read_dose(path).volume.grid.axes_cm[2] == pytest.approx([4, 4.2, 4.4])
    m.save(m.rtdose(np.ones((3, 2, 2)), (0, 0, 40), offsets=[10, 12, 14]), path)
    with pytest.raises(InputError, match="neither 0 nor"):
        read_dose(path)


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
def test_a_file_with_no_preamble_decodes(syntax, tmp_path):
    path = m.save(m.rtdose(DOSE.values), tmp_path / "d", bare=True, syntax=syntax)
    assert b"DICM" not in path.read_bytes()
    np.testing.assert_allclose(read_dose(path).volume.values, DOSE.values, rtol=1e-6)


def test_what_is_no_absolute_dose_is_refused(tmp_path):
    (tmp_path / "notes").write_text("dose 2 Gy\n" * 50)
    with pytest.raises(InputError, match="no DICOM file"):
        read_dose(tmp_path / "notes")
    with pytest.raises(InputError, match="RTPLAN, not RTDOSE"):
        read_dose(m.save(m.rtplan(m.field()), tmp_path / "p"))
    with pytest.raises(InputError, match="RELATIVE"):
        read_dose(m.save(m.rtdose(DOSE.values, DoseUnits="RELATIVE"), tmp_path / "d"))


@pytest.mark.parametrize("factor", [0, 1e-9, 1, 1e5])
def test_written_numbers_fit_their_strings_and_read_back(factor, tmp_path):
    write_dose(tmp_path / "d", Volume(GRID, DOSE.values * factor))
    written = pydicom.dcmread(tmp_path / "d")
    decimals = [np.atleast_1d(np.array(e.value, object)) for e in written if e.VR == "DS"]
    assert max(len(str(value)) for values in decimals for value in values) <= 16
    assert written.GridFrameOffsetVector[0] == 0
    scale = float(written.DoseGridScaling)
    np.testing.assert_allclose(written.pixel_array * scale, DOSE.values * factor, rtol=0, atol=scale * 0.5001)
    assert written.pixel_array.max() == (65535 if factor else 0)
    np.testing.assert_allclose(read_dose(tmp_path / "d").volume.grid.bounds_cm, GRID.bounds_cm, atol=1e-6)


def test_a_written_dose_belongs_to_the_real_plan_and_keeps_its_position(tmp_path):
    groups = [(5, {1: 90}), (2, {7: 80})]
    plan = m.rtplan(m.field(1), m.field(7), groups=groups, position="FFP", SpecificCharacterSet="ISO_IR 100")
    plan.PatientName = "Müller^Zoë"
    write_dose(tmp_path / "d", DOSE, plan_file=m.save(plan, tmp_path / "p"), beams=[7])
    written, header = pydicom.dcmread(tmp_path / "d"), read_dose(tmp_path / "d").header
    for keyword in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert written[keyword].value == plan[keyword].value
    for keyword in ("SOPInstanceUID", "SeriesInstanceUID"):
        assert written[keyword].value != plan[keyword].value
    assert written.PatientPosition == "FFP"
    assert (header.summation, header.plan_uids) == ("BEAM", (m.PLAN_UID,))
    assert (header.fraction_groups, header.beams) == ((2,), (7,))


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy is not installed")
@pytest.mark.parametrize("options", [None, {}, {"beams": [2]}, {"frame_uid": PHANTOM_FRAME_UID}])
@pytest.mark.parametrize("planes", [1, 3])
def test_written_doses_pass_the_validator(options, planes, tmp_path):
    plan = m.save(m.rtplan(m.field(1), m.field(2), position="FFS"), tmp_path / "p")
    dose = Volume(Grid(GRID.origin_cm, GRID.spacing_cm, (5, 4, planes)), DOSE.values[:planes])
    options = {} if options is None else {"plan_file": plan, **options}
    write_dose(tmp_path / "d", dose, description="é\\\n" * 40, **options)
    run = subprocess.run(["dciodvfy", tmp_path / "d"], capture_output=True, text=True, errors="replace")
    assert (run.returncode, "Error" in run.stderr, "RTDose" in run.stderr) == (0, False, True), run.stderr


def test_an_undefined_dose_is_not_written(tmp_path):
    with pytest.raises(InputError, match="undefined"):
        write_dose(tmp_path / "d", Volume(GRID, np.full(GRID.shape, np.nan)))
    assert not list(tmp_path.iterdir())


def test_real_doses_in_every_orientation(reference_data, tmp_path):
    folder = reference_data("third-party/dicom/dose-orientations")
    for name, facts in json.loads((folder / "about.json").read_text())["files"].items():
        path, peak_mm = folder / name, facts.get("max_at_mm", facts["last_voxel_mm"])
        if not facts["has_pixels"]:
            dataset = pydicom.dcmread(path, force=True)
            size = np.prod(facts["frames_rows_columns"]) * dataset.BitsAllocated // 8
            dataset.PixelData = bytes(int(size) - 1) + b"\1"
            dataset.save_as(path := tmp_path / "filled")
        volume = read_dose(path).volume
        peak = np.unravel_index(volume.values.argmax(), volume.values.shape)[::-1]
        assert [10 * axis[i] for axis, i in zip(volume.grid.axes_cm, peak, strict=True)] == pytest.approx(
            peak_mm, abs=0.01
        )


@pytest.mark.parametrize("offsets", [[0], [0, 3, 6, 9, 12, 15]])
def test_oblique_planes_are_resampled_and_hold_no_dose_beyond_their_edges(offsets, tmp_path):
    orientation = (np.cos(np.pi / 6), 0.5, 0, 0, 0, -1)
    frames = 1000 + stored_ramp((3, -8, 12), orientation, (2, 3), offsets, 12, 12)
    dose = read_dose(
        m.save(m.rtdose(frames, (3, -8, 12), (2, 3), offsets, orientation=orientation), tmp_path / "d")
    )
    known, volume = dose.volume.values > 0, dose.volume
    assert 0 < known.mean() < 0.8 and dose.extended.values.min() >= frames.min() - 1e-3
    errors = np.abs(volume.values - 1000 - ramp_on(volume.grid))[known]
    assert np.median(errors) < (1e-3 if offsets[1:] else 2) and errors.max() < 15  # the ramp rises 13 a mm


@pytest.mark.parametrize("beams", [[1], [2, 3]])
def test_beams_of_several_fraction_groups_are_labelled_with_what_they_hold(beams, tmp_path):
    plan = m.rtplan(*map(m.field, (1, 2, 3)), groups=[(5, {1: 90, 2: 10}), (2, {1: 80, 3: 10})])
    write_dose(tmp_path / "d", DOSE, plan_file=m.save(plan, tmp_path / "p"), beams=beams)
    header = read_dose(tmp_path / "d").header
    assert (header.plan_uids, header.beams, header.fraction_groups) == ((m.PLAN_UID,), tuple(beams), ())
    assert "fraction groups 1, 2" in pydicom.dcmread(tmp_path / "d").DoseComment
    assert planned_dose(load_case(tmp_path), beams=beams).files == (tmp_path / "d",)
    if shutil.which("dciodvfy"):
        assert (
            "Error" not in subprocess.run(["dciodvfy", tmp_path / "d"], capture_output=True, text=True).stderr
        )


@pytest.mark.parametrize(("characters", "study"), [("ISO_IR 100", "Ü" * 16), ("ISO_IR 144", "Ж" * 16)])
def test_the_patients_identity_is_kept_in_its_own_characters(characters, study, tmp_path):
    plan = m.rtplan(m.field(), SpecificCharacterSet=characters, StudyID=study, IssuerOfPatientID="North")
    write_dose(tmp_path / "d", DOSE, plan_file=m.save(plan, tmp_path / "p"), description="Łódź 6 MV")
    written = pydicom.dcmread(tmp_path / "d")
    assert written.get_item("StudyID").length == 16
    assert (written.StudyID, written.IssuerOfPatientID) == (study, "North")


@pytest.mark.parametrize(("factor", "passed"), [(1, True), (1.1, False), (0.9, False)])
def test_oblique_planes_are_compared_and_their_edges_hide_no_error(factor, passed, tmp_path):
    tags = {"orientation": (np.cos(np.pi / 6), 0.5, 0, 0, 0, -1), "offsets": [0]}
    paths = [
        m.save(m.rtdose(np.full((1, 12, 12), gy), **tags), tmp_path / n)
        for n, gy in (("a", 2), ("b", 2 * factor))
    ]
    assert compare_dose(*paths).comparison.gamma.pass_rate == 100 * passed


def test_relative_doses_are_compared_only_by_their_shapes(tmp_path):
    paths = [m.save(m.rtdose(DOSE.values * n, DoseUnits="RELATIVE"), tmp_path / str(n)) for n in (1, 2)]
    with pytest.raises(InputError, match="rescale"):
        compare_dose(*paths)
    comparison = compare_dose(*paths, rescale=True).comparison
    assert (comparison.gamma.pass_rate, comparison.scale) == pytest.approx((100, 0.5))
