import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pydicom
import pytest

from tests.dicom import makers as m
from tps_cli.core.errors import InputError
from tps_cli.dose.case import build_patient, load_case, planned_dose
from tps_cli.formats.dicom.rtdose import read_dose, write_dose

ONES = np.ones((2, 3, 4))


@pytest.fixture
def folder(tmp_path):
    return m.water_case(tmp_path / "case", m.field(1), m.field(2), counts=(10, 8, 4))


def dose_gy(folder, **options):
    return pytest.approx(planned_dose(load_case(folder), **options).volume.values.mean())


def test_files_are_found_by_content_among_copies_and_clutter(folder):
    for index, path in enumerate(sorted(folder.rglob("*.dcm"))):
        (folder / f"d{index % 2}").mkdir(exist_ok=True)
        shutil.copy(path, folder / f"d{index % 2}" / f"{index}.txt")
    (folder / "plan.dcm").write_text("notes")
    (folder / "empty").touch()
    m.save(next(m.ct([ONES[0]], (0, 0, 0), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])), folder / "scout")
    m.save_ct(m.ct(ONES, (0, 0, 0), SeriesInstanceUID="2.25.7"), folder / "other_phase")
    m.save(m.rtstruct(m.roi("other", []), SOPInstanceUID="2.25.8"), folder / "other_structures")
    case = load_case(folder)
    assert (case.plan.uid, case.structures.uid, case.ct.uid) == (m.PLAN_UID, m.STRUCTURES_UID, m.CT_UID)
    assert (len(case.ct.files), case.frame_uid) == (4, m.FRAME_UID)


def test_two_plans_are_listed_and_can_be_chosen_with_their_own_doses(folder):
    boost = m.save(m.rtplan(m.field(), SOPInstanceUID="2.25.9", RTPlanLabel="Boost"), folder / "b.dcm")
    m.save(m.rtdose(ONES * 60), folder / "a_dose")
    m.save(m.rtdose(ONES * 10, plan="2.25.9"), folder / "b_dose")
    with pytest.raises(InputError, match=r"b.dcm \(Boost\).*plan.dcm \(Plan\).*`plan"):
        load_case(folder)
    for choice in (boost, "b.dcm", "boost", "2.25.9"):
        assert planned_dose(load_case(folder, plan=choice)).volume.values.mean() == pytest.approx(10)
    assert load_case(folder, plan="none").ct


def test_files_of_another_frame_of_reference_are_never_joined(folder, tmp_path):
    stranger = m.save(m.rtplan(m.field(), FrameOfReferenceUID="2.25.5"), tmp_path / "stranger")
    with pytest.raises(InputError, match="frame of reference"):
        load_case(folder, plan=stranger)
    m.save(m.rtdose(ONES, FrameOfReferenceUID="2.25.5"), folder / "dose")
    with pytest.raises(InputError, match="frame of reference"):
        dose_gy(folder)


def test_a_structure_set_in_place_of_the_plans_own_is_reported(folder, said):
    m.save(m.rtplan(m.field(), structures="2.25.6"), folder / "plan.dcm")
    assert load_case(folder).structures and said("is not the RTSTRUCT that the case refers to")


def test_beam_doses_are_summed_only_when_complete_and_never_added_to_the_plans(folder):
    m.save(m.rtdose(ONES * 2, beams=[1]), folder / "a1")
    with pytest.raises(InputError, match="beam 2 has none"):
        dose_gy(folder)
    m.save(m.rtdose(ONES * 3, beams=[2]), folder / "a2")
    assert dose_gy(folder) == 5
    m.save(m.rtdose(ONES * 5.5), folder / "z")
    assert (dose_gy(folder), dose_gy(folder, beams=[2])) == (5.5, 3)
    (folder / "z").unlink()
    m.save(m.rtdose(ONES * 4, beams=[2]), folder / "a3")
    with pytest.raises(InputError, match="`dose"):
        dose_gy(folder)


def test_two_plan_doses_need_a_choice_but_our_own_result_does_not_compete(folder):
    m.save(m.rtdose(ONES * 5), folder / "first")
    case = load_case(folder)
    write_dose(folder / "ours", planned_dose(case).volume, plan_file=case.plan.path)
    assert planned_dose(load_case(folder)).files == (folder / "first",)
    assert folder / "ours" not in load_case(folder).files
    m.save(m.rtdose(ONES * 6), folder / "second")
    with pytest.raises(InputError, match=r"first.*second.*`dose"):
        dose_gy(folder)
    assert dose_gy(folder, dose="second") == 6


def test_a_beam_of_two_fraction_groups_needs_a_dose_for_each(folder):
    m.save(m.rtplan(m.field(1), groups=[(5, {1: 100}), (2, {1: 50})]), folder / "plan.dcm")
    m.save(m.rtdose(ONES * 5, beams=[1], group=1), folder / "a")
    with pytest.raises(InputError, match="fraction group 2"):
        dose_gy(folder)
    m.save(m.rtdose(ONES, beams=[1], group=2), folder / "b")
    assert dose_gy(folder) == 6


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"plan": "2.25.4"}, "no RTDOSE refers"),
        ({"DoseSummationType": "FRACTION_SESSION"}, "FRACTION_SESSION"),
    ],
)
def test_a_dose_of_something_else_is_not_taken(values, cause, folder):
    m.save(m.rtdose(ONES, **values), folder / "dose")
    with pytest.raises(InputError, match=cause):
        dose_gy(folder)


def test_the_position_comes_from_the_plan_and_else_from_the_ct(tmp_path, said):
    m.water_case(tmp_path, position="FFP", counts=(10, 8, 4))
    m.save(m.rtplan(m.field(), position=None), tmp_path / "plan.dcm")
    assert load_case(tmp_path).plan.beams[0].position == "FFP"
    m.save(m.rtplan(m.field(), position="HFP"), tmp_path / "plan.dcm")
    assert load_case(tmp_path).position == "HFP" and said("scanned FFP but is treated HFP")


def test_the_real_brain_case_joins_each_plan_to_its_dose(reference_data):
    folder = reference_data("third-party/dicom/raystation-brain")
    case = load_case(folder, plan="rtplan_imrt.dcm")
    assert (len(case.plan.beams), len(case.structures.rois), case.ct) == (13, 28, None)
    assert planned_dose(case).volume.values.max() == pytest.approx(61.971, abs=0.001)


RISING = np.arange(1.0, 7)[:, None, None] * np.ones((3, 4))


@pytest.mark.parametrize(
    "parts", [[[k] for k in range(6)], [[4, 5], [0, 1, 2, 3]], [[0, 1, 2], [2, 3, 4, 5]]]
)
@pytest.mark.parametrize("beams", [[()], [[1], [2]]])
def test_a_dose_in_planes_or_slabs_is_put_together(parts, beams, folder):
    for own, planes in product(beams, parts):
        part = m.rtdose(RISING[planes] / len(beams), (0, 0, 3 * planes[0]), beams=own)
        path = m.save(part, folder / "doses" / f"{own}{planes[0]}")
    choices = [None, folder / "doses"] + [path] * (len(beams) == 1)
    volumes = [planned_dose(load_case(folder), dose=choice).volume for choice in choices]
    for volume in (*volumes, read_dose(folder / "doses").volume):
        np.testing.assert_allclose(volume.values, RISING, rtol=1e-6)
        assert volume.grid.axes_cm[2] == pytest.approx(np.arange(6) * 0.3)


def test_one_plane_brings_the_others_of_its_series_and_a_missing_one_is_refused(tmp_path, said):
    for k in range(6):
        m.save(m.rtdose(RISING[[k]], (0, 0, 3 * k), SeriesInstanceUID="2.25.3"), tmp_path / f"{k}.dcm")
    assert read_dose(tmp_path / "4.dcm").volume.values.shape == RISING.shape and said("one of 6 files")
    (tmp_path / "2.dcm").unlink()
    with pytest.raises(InputError, match="gap of 6 mm"):
        read_dose(tmp_path / "4.dcm")


def test_beam_doses_on_different_grids_are_added_where_both_reach(folder, said):
    m.save(m.rtdose(RISING, beams=[1]), folder / "a")
    m.save(m.rtdose(RISING[::2, :2, :2], (0, 0, 6), (6, 6), [0, 6, 12], beams=[2]), folder / "b")
    volume = planned_dose(load_case(folder)).volume
    assert volume.grid.axes_cm[2] == pytest.approx([0.3, 0.6, 0.9, 1.2, 1.5]) and said("different grids")
    assert volume.values[1:, 0, 0] == pytest.approx([4, 6, 8, 10])


def test_the_dose_of_a_beam_that_lacks_its_mu_stays_in_the_planned_dose(folder):
    m.save(m.rtplan(m.field(1), m.field(2), mu={1: 100, 2: None}), folder / "plan.dcm")
    m.save(m.rtdose(ONES * 2, beams=[1]), folder / "a1")
    assert dose_gy(folder) == 2
    m.save(m.rtdose(ONES * 3, beams=[2]), folder / "a2")
    assert dose_gy(folder) == 5


def test_a_plan_and_a_dose_sent_twice_count_once(folder):
    m.save(m.rtdose(ONES), folder / "dose")
    for name in ("dose", "plan.dcm", "structures.dcm"):
        m.save(
            pydicom.dcmread(folder / name),
            folder / f"again-{name}",
            syntax=pydicom.uid.ExplicitVRLittleEndian,
        )
    assert dose_gy(folder) == 1


@pytest.mark.parametrize("plan", [None, "none"])
def test_structures_in_a_frame_of_their_own_are_taken_only_by_name_and_on_their_own_ct(plan, folder, said):
    body = m.roi("BODY", m.prism(m.circle(10), [-2, 2]), "EXTERNAL")
    m.save(m.rtstruct(body, frame="2.25.5"), folder / "structures.dcm")
    with pytest.raises(InputError, match=r"frame of reference.*structures"):
        load_case(folder, plan=plan)
    case = load_case(folder, plan=plan, structures="structures.dcm")
    assert len(case.structures.rois) == 1 and case.frame_uid == m.FRAME_UID and said("no registration")
    m.save(m.rtstruct(body, frame="2.25.5", series="2.25.6"), folder / "structures.dcm")
    with pytest.raises(InputError, match="frame of reference"):
        load_case(folder, plan=plan, structures="structures.dcm")


def test_a_zipped_export_is_read_where_it_lies(folder, tmp_path, monkeypatch):
    m.save(m.rtdose(ONES * 5), folder / "dose")
    archive = Path(shutil.make_archive(tmp_path / "inbox" / "export", "zip", tmp_path, "case"))
    for place in (archive, archive.parent):
        case = load_case(place, plan="plan.dcm")
        assert dose_gy(place) == 5 and archive in case.files
        assert np.array_equal(
            build_patient(case).patient.density, build_patient(load_case(folder)).patient.density
        )
    archive.write_bytes((whole := archive.read_bytes())[:-200])
    with pytest.raises(InputError, match="cut short"):
        load_case(archive)
    (tmp_path / "large.zip").write_bytes(whole)
    monkeypatch.setattr("tps_cli.formats.dicom.archives.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to over"):
        load_case(tmp_path / "large.zip")
