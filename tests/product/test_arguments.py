"""No argument of the Python interface is dropped in silence, and none is misread for its type."""

from pathlib import Path

import numpy as np
import pytest

import tps_cli as tps
from tests.dicom import makers as m

HOW = {
    "beam": tps.BeamChoice(Path(__file__).parents[1] / "stored/beam-v1/beams"),
    "calculation": tps.Calculation("pb", spacing_cm=1),
}
PHANTOM, JAWS, POINT = tps.Phantom((8, 8, 8), 1), tps.Jaws.centred(4, 4), np.array([0, 2, 0])


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    m.water_case("case", counts=(10, 8, 4), voxel=(16, 16, 16))
    m.save(m.rtdose(np.ones((3, 3, 3))), "like.dcm")
    Path("curve.csv").write_text("ct_number,relative_electron_density\n-1000,0\n0,1\n1000,1.5\n")
    return tps.CaseChoice("case")


def unused(result):
    return [warning.partition(" not used")[0] for warning in result.warnings if " not used" in warning]


def test_a_field_on_a_patient_takes_its_ssd_only_as_an_open_field(case):
    def compute(delivery):
        return tps.compute_dose(case, delivery, points=POINT, **HOW)

    plain, ignored = compute(tps.Field(JAWS)), compute(tps.Field(JAWS, ssd_cm=200))
    assert (unused(plain), unused(ignored)) == ([], ["A Field's ssd_cm is"])
    assert ignored.point_doses_gy == plain.point_doses_gy
    placed = compute(tps.OpenField(tps.Field(JAWS), np.zeros(3), ssd_cm=200))
    assert not unused(placed)
    assert placed.point_doses_gy / plain.point_doses_gy == pytest.approx((102 / 207) ** 2, rel=0.1)
    with pytest.raises(tps.InputError, match="field's own"):
        tps.compute_dose(PHANTOM, tps.OpenField(tps.Field(JAWS), ssd_cm=90), **HOW)


@pytest.mark.parametrize(
    ("subject", "field", "more", "said"),
    [
        (PHANTOM, {"gantry_deg": 90, "arc_deg": (0, 10)}, {}, "The field's gantry_deg is"),
        (PHANTOM, {"mu": 50}, {"prescribe_gy": 2}, "The field's mu is"),
        (PHANTOM, {}, {"plan": "case/plan.dcm"}, "The plan is"),
        (
            tps.CaseChoice("case", ct="none", density_curve="curve.csv"),
            {},
            {},
            "The density curve curve.csv is",
        ),
    ],
)
def test_what_a_dose_does_not_use(subject, field, more, said):
    assert unused(tps.compute_dose(subject, tps.Field(JAWS, **field), points=POINT, **more, **HOW)) == [said]


def beamlets(subject, beams, **more):
    options = tps.BeamletOptions(beamlet_cm=1)
    return tps.compute_beamlets(subject, beams, out="b.h5", options=options, **more, **HOW)


def test_what_beamlets_do_not_use():
    beams = tps.BeamSet(tps.Jaws(0, 1, 0, 1), margin_cm=1, isocentre_cm=np.zeros(3), ssd_cm=90)
    result = beamlets(PHANTOM, beams, voxel_cm=2, grid_like="like.dcm")
    assert unused(result) == ["The margin is", "The SSD is", "The voxel size is"]
    assert any("another frame of reference than the phantom" in warning for warning in result.warnings)


def test_a_phantom_of_lists_and_whole_numbers_is_the_same_phantom():
    own, beams = PHANTOM.patient(), tps.BeamSet(tps.Jaws(0, 1, 0, 1), numbers=[1])
    grid = tps.Grid(np.array(own.grid.origin_cm), [1, 1, 1], np.array([8, 8, 8]))
    loose = tps.Patient(grid, np.ones(grid.shape, int), np.full(grid.shape, 255, np.uint8))
    doses = []
    for patient in (own, loose):
        assert unused(beamlets(tps.VoxelPhantom(patient), beams)) == ["The plan's beams are"]
        doses.append(tps.sum_beamlets("b.h5").dose.values)
    np.testing.assert_array_equal(*doses)


def test_one_name_stands_for_a_list_of_one():
    found = tps.compare_dose(*["like.dcm"] * 2, structures="case/structures.dcm", rois="BODY", metrics="D90")
    assert [roi.roi.name for roi in found.comparison.rois] == ["BODY"]
