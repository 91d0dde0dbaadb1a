import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.dicom import makers as m
from tps_cli.core.errors import InputError
from tps_cli.dose.case import build_patient, load_case
from tps_cli.formats.density_curve import read_density_curve
from tps_cli.physics.density_curve import DEFAULT_CURVE

Z = np.arange(-38, 40, 4)  # the slices of a water case, whose body reaches 64 mm in x and 51.2 mm in y


def box(name, x1, x2, y1, y2, kind="ORGAN", density=None, **options):
    return m.roi(name, m.prism(m.rectangle(x1, x2, y1, y2), Z), kind, density, **options)


def at(patient, x_mm, y_mm, z_mm=2):
    """The density and whether it is body."""
    index = np.rint(patient.grid.indices(np.array([x_mm, y_mm, z_mm]) / 10)).astype(int)
    if (index < 0).any() or (index >= patient.grid.shape).any():
        return 0, False
    return round(float(patient.density[tuple(index)]), 3), bool(patient.body[tuple(index)])


def write_ct(folder, frame):
    m.save_ct(m.ct([frame] * 20, (-78, -62, -38)), folder / "ct")


def test_the_curve_is_clamped_with_a_count_and_nothing_outside_the_body_has_density(tmp_path, said):
    frame = np.full((32, 40), 1000)
    frame[16, 20:24] = -1024, -500, 9000, 9000
    write_ct(m.water_case(tmp_path), frame)
    patient = build_patient(load_case(tmp_path)).patient
    assert [at(patient, x, 2)[0] for x in (-2, 2, 6, 10)] == [1.532, 0, 0.5, 3.92]
    assert at(patient, 58, 46) == (0, False)
    assert said("20 voxels lie below") and said("40 voxels lie above") and said("default density curve")
    assert patient.density.dtype == np.float32 and not patient.density[~patient.body].any()


@pytest.mark.parametrize("with_ct", [True, False])
def test_overrides_couch_and_bolus(with_ct, tmp_path, said):
    rois = [
        box("Clip", -4, 4, -4, 4, density=4.0),
        box("Contrast", -20, 100 - 28, -12, 12, density=1.2),
        box("CouchInterior", -92, 92, 60, 92, "SUPPORT", 0.05),
        box("CouchSurface", -100, 100, 44, 100, "SUPPORT", 0.7),  # past the CT, and into the body
        box("Bolus", -20, 20, -60, -48, "BOLUS", 1.03),
        box("Lung", -48, -32, -8, 8, density=0.4),
    ]
    m.water_case(tmp_path, rois=rois)
    if not with_ct:
        shutil.rmtree(tmp_path / "ct")
    patient = build_patient(load_case(tmp_path), densities={"lung": 0.25}).patient
    expected = {
        (2, 2): (4, True),
        (14, 2): (1.2, True),
        (70, 2): (0, False),
        (-42, 2): (0.25, True),
        (2, 46): (1, True),
        (2, 54): (0.7, False),
        (2, 78): (0.05, False),
        (98, 98): (0.7, False),
        (2, -58): (1.03, True),
    }
    assert {place: at(patient, *place) for place in expected} == expected
    assert said("of Contrast lies outside the body") and said("filled with water") != with_ct


def test_a_bolus_is_in_place_only_for_the_beams_that_refer_to_it(tmp_path, said):
    covered = m.field(2, NumberOfBoli=1, ReferencedBolusSequence=[m.item(ReferencedROINumber=2)])
    case = load_case(
        m.water_case(tmp_path, m.field(1), covered, rois=[box("Wax", -20, 20, -60, -48, "BOLUS")])
    )
    found = {
        beam.number: at(build_patient(case, boluses=beam.bolus_rois).patient, 2, -58)[0]
        for beam in case.plan.beams
    }
    assert found == {1: 0, 2: 1}
    assert said("Wax is left out") and said("Wax has no density")
    assert at(build_patient(case, boluses=(), densities={"Wax": 0.9}).patient, 2, -58) == (0.9, True)
    with pytest.raises(InputError, match="bolus of ROI 7"):
        build_patient(case, boluses=[7])


def test_a_couch_with_no_density_is_as_scanned(tmp_path):
    write_ct(m.water_case(tmp_path, rois=[box("Couch", -60, 60, 56, 64, "SUPPORT")]), np.full((32, 40), -500))
    patient = build_patient(load_case(tmp_path)).patient
    assert (at(patient, 2, 58), at(patient, 2, 54)) == ((0.5, False), (0, False))


def test_with_no_ct_a_box_of_water_keeps_its_exact_faces(tmp_path):
    m.save(m.rtstruct(box("Tank", -17.5, 17.3, 20.6, 54)), tmp_path / "structures")
    with pytest.raises(InputError, match="`body`, among: Tank"):
        build_patient(load_case(tmp_path))
    patient = build_patient(load_case(tmp_path), body="Tank").patient
    np.testing.assert_allclose(patient.body_bounds_cm, [(-1.75, 2.06, -4), (1.73, 5.4, 4)])
    assert patient.body.all() and (patient.density == 1).all()


def test_with_no_rtstruct_the_body_is_found_with_its_lungs_and_without_the_couch(tmp_path, said):
    frame = np.full((32, 40), -1000)
    frame[4:26, 5:35] = 0
    frame[8:12] = np.where(frame[8:12] == 0, -740, -1000)  # a slab of lung, open to the air
    frame[15:19, 12:16] = -1000  # a cavity
    frame[26, :], frame[27:30, :], frame[30, :] = 200, -930, 200  # a couch of foam in a shell
    write_ct(tmp_path, frame)
    patient = build_patient(load_case(tmp_path)).patient
    assert [at(patient, 2, y) for y in (-42, -22, 30, 58)] == [(1, True), (0.26, True), (1, True), (0, False)]
    assert at(patient, -22, 2) == (0, True) and at(patient, -74, 42) == (0, False)
    assert said("found in the CT")


def test_the_sample_curve_is_the_default_and_an_edited_one_is_used(tmp_path):
    assert read_density_curve(Path(__file__).parents[2] / "sample_configs/density_curve.csv") == DEFAULT_CURVE
    curve = tmp_path / "curve.csv"
    curve.write_text("ct_number,relative_electron_density\n0,1.04\n-1000,0\n")
    assert at(build_patient(load_case(m.water_case(tmp_path)), density_curve=curve).patient, 2, 2)[0] == 1.04


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,0\n1000,1", "near 0 and 1"),
        ("-1000,0\n0,1\n0,1.1", "line 4.*twice"),
        ("-1000,0\n0,1\n90,0.5", "falls"),
    ],
)
def test_an_implausible_curve_is_refused(rows, cause, tmp_path):
    (tmp_path / "curve.csv").write_text(f"ct_number,relative_electron_density\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        read_density_curve(tmp_path / "curve.csv")


OUTLINE = m.prism(m.circle(1) * (64, 51.2), Z)
RIND = OUTLINE + m.prism(m.circle(1) * (60, 47), Z)
PTV = box("PTV", -10, 10, -10, 10, "PTV")


def patient_of(folder, *rois, with_ct=True):
    m.water_case(folder)
    m.save(m.rtstruct(*rois), folder / "structures.dcm")
    if not with_ct:
        shutil.rmtree(folder / "ct")
    return build_patient(load_case(folder))


@pytest.mark.parametrize("with_ct", [True, False])
@pytest.mark.parametrize(
    ("rois", "body"),
    [
        ([m.roi("Skin", RIND), m.roi("Patient Outline", OUTLINE, ""), PTV], "Patient Outline"),
        ([box("Couch", -100, 100, 56, 90), m.roi("ext", OUTLINE, ""), box("Cord", 0, 8, 20, 28), PTV], "ext"),
        ([box("Outline", 20, 60, -20, 20), m.roi("Kropp", OUTLINE, ""), PTV], "Kropp"),
        ([m.roi("Skin", RIND), PTV], "Skin"),
        ([m.roi("Shell", RIND, "EXTERNAL"), PTV], "Shell"),
    ],
)
def test_the_body_is_known_by_what_it_encloses_and_is_never_hollow(rois, body, with_ct, tmp_path):
    anatomy = patient_of(tmp_path, *rois, with_ct=with_ct)
    assert anatomy.body == body and at(anatomy.patient, 2, 2) == (1, True)


def test_an_organ_round_the_target_is_not_the_body(tmp_path):
    rois = box("Brain", -30, 30, -25, 25), PTV
    assert patient_of(tmp_path, *rois).body == ""  # it is found in the CT
    plan = m.rtplan(m.field())
    plan.BeamSequence[0].ControlPointSequence[0].SourceToSurfaceDistance = 1000 - 51.2
    m.save(plan, tmp_path / "plan.dcm")
    with pytest.raises(InputError, match="neither a CT nor a body"):
        build_patient(load_case(tmp_path, ct="none"))


@pytest.mark.parametrize("keyhole", [False, True])
@pytest.mark.parametrize(("hu", "expected"), [(-700, (0.3, True)), (-1000, (0, False))])
def test_a_hole_in_the_body_has_the_cts_density(keyhole, hu, expected, tmp_path):
    outer, hole = m.rectangle(-60, 60, -48, 48), m.rectangle(-40, 40, -32, -8)
    outlines = [np.vstack([outer, outer[:1], hole, hole[:1]])] if keyhole else [outer, hole]
    frame = np.zeros((32, 40))
    frame[8:14, 10:30] = hu
    write_ct(tmp_path, frame)
    m.save(
        m.rtstruct(m.roi("BODY", [c for p in outlines for c in m.prism(p, Z)], "EXTERNAL")), tmp_path / "s"
    )
    assert at(build_patient(load_case(tmp_path)).patient, 2, -22) == expected


def test_an_implant_holds_within_its_artefact_however_large_the_rest_of_its_roi(tmp_path):
    implants = m.prism(m.rectangle(-44, -32, -8, 8), Z) + m.prism(m.rectangle(0, 48, -24, 24), Z)
    rois = m.roi("Implants", implants, density=4.0), box("Artefact", -52, -20, -16, 16, density=1.1)
    patient = build_patient(load_case(m.water_case(tmp_path, rois=rois))).patient
    assert [at(patient, x, 2)[0] for x in (-50, -38, 22)] == [1.1, 4, 4]


def test_a_real_body_is_found_with_no_type_and_no_usual_name(reference_data):
    for case in (
        load_case(reference_data("third-party/dicom/raystation-brain"), plan="rtplan_imrt.dcm"),
        load_case(reference_data("third-party/dicom/tg119-c-shape")),
    ):
        rois = [replace(roi, kind="", name=f"R{roi.number}") for roi in case.structures.rois]
        unnamed = replace(case, structures=replace(case.structures, rois=tuple(rois)))
        assert build_patient(unnamed).body == f"R{case.structures.find('BODY').number}"
