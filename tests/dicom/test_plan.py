import csv

import numpy as np
import pytest

from tests.dicom import makers as m
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.core.plane import Plane
from tps_cli.fluence.leaves import recognise
from tps_cli.fluence.segments import segments
from tps_cli.formats.dicom.rtplan import read_plan

JAWS = {"ASYMX": (-50, 50), "ASYMY": (-50, 50)}


@pytest.fixture
def read(tmp_path):
    return lambda *beams, **options: read_plan(m.save(m.rtplan(*beams, **options), tmp_path / "plan"))


def banks(pairs, low=-10, high=10):
    return [[low] * pairs, [high] * pairs]


def test_values_are_carried_forward_device_by_device(read):
    points = [
        m.point(0, 30, ASYMY=(-20, 30), ASYMX=(-40, 50), MLCX=banks(60)),
        m.point(25, MLCX=banks(60, -5, 5)),
        m.point(50, ASYMY=(-10, 10)),
        m.point(100),
    ]
    points = read(m.beam(1, points, leaves=m.MILLENNIUM)).beams[0].points
    assert points.weights.tolist() == [0, 0.25, 0.5, 1]
    assert points.x_jaws_cm.tolist() == [[-4, 5]] * 4
    assert points.y_jaws_cm.tolist() == [[-2, 3], [-2, 3], [-1, 1], [-1, 1]]
    assert points.leaves[0].positions_cm[:, 1, 0].tolist() == [1, 0.5, 0.5, 0.5]
    assert points.angles_deg[:, 0].tolist() == [30] * 4


@pytest.mark.parametrize(
    ("devices", "edges_cm"),
    [
        ({"X": (-20, 20), "Y": (-30, 30)}, (-2, 2, -3, 3)),
        ({"ASYMX": (-20, 40), "MLCY": banks(40, -10, 30)}, (-2, 4, -1, 3)),
        ({"ASYMY": (-20, 40), "MLCX": banks(40, -10, 30)}, (-1, 3, -2, 4)),
        ({"MLCX": banks(40, -10, 30)}, (-1, 3, -20, 20)),
    ],
)
def test_any_set_of_devices_is_read_by_name_with_its_own_boundaries(devices, edges_cm, read):
    leaves = dict.fromkeys(("MLCX", "MLCY"), m.boundaries((40, 10)))
    beam = read(m.beam(1, [m.point(0, **devices), m.point(1)], leaves=leaves)).beams[0]
    (segment,) = segments(beam, Machine(), 10)
    assert tuple(vars(segment.jaws).values()) == tuple(vars(segment.opening).values()) == edges_cm


def test_leaf_boundaries_must_match_the_positions(read):
    with pytest.raises(InputError, match=r"beam 1: MLCX.*positions for 40 and boundaries for 60"):
        read(m.beam(1, [m.point(0, MLCX=banks(40), **JAWS), m.point(1)], leaves=m.MILLENNIUM))


def test_mu_follow_the_beam_numbers_and_setup_beams_are_listed(read, said):
    setup = m.field(1, TreatmentDeliveryType="SETUP")
    plan = read(setup, m.field(5), m.field(6), m.field(9), mu={6: 60, 1: None, 5: 50}, fractions=3)
    assert [(b.number, b.mu, b.total_mu) for b in plan.select()] == [(5, 50, 150), (6, 60, 180)]
    assert said("1 (SETUP), 9 (in no fraction group)")
    with pytest.raises(InputError, match=r"beam 1 is no treatment beam of the plan \(SETUP\)"):
        plan.select([1])


def test_a_beam_in_two_fraction_groups_counts_in_both(read):
    plan = read(m.field(1), m.field(2), groups=[(10, {1: 100, 2: 20}), (3, {1: 50})])
    assert [beam.total_mu for beam in plan.beams] == [1150, 200]


@pytest.mark.parametrize(
    ("start", "direction", "stop", "middle", "turn"),
    [(359, "CW", 1, 0, 2), (1, "CC", 359, 0, -2), (359, "CC", 1, 180, -358), (180, "CW", 180, 0, 360)],
)
def test_arcs_follow_their_direction_across_zero(start, direction, stop, middle, turn, read):
    beam = read(m.beam(1, [m.point(0, start, direction, **JAWS), m.point(1, stop)])).beams[0]
    assert np.diff(beam.points.angles_deg[:, 0]) == [turn]
    assert segments(beam, Machine(), 360)[0].geometry.gantry_deg == middle


def first(keyword, value):
    return lambda beam: setattr(beam.ControlPointSequence[0], keyword, value)


def own(**values):
    return lambda beam: beam.update(m.item(**values))


@pytest.mark.parametrize(
    ("alter", "name"),
    [
        (own(RadiationType="ELECTRON"), "electron"),
        (own(WedgeSequence=[m.item(WedgeType="MOTORIZED", WedgeID="W60")]), r"wedge \(MOTORIZED W60\)"),
        (own(NumberOfWedges=1), "wedge"),
        (own(NumberOfCompensators=1), "compensator"),
        (own(ApplicatorSequence=[m.item(ApplicatorID="Cone10")]), "Cone10"),
        (own(NumberOfBlocks=1), "block with no outline"),
        (own(NumberOfBoli=1), "bolus"),
        (own(PrimaryDosimeterUnit="MINUTE"), "MINUTE"),
        (own(PrimaryFluenceModeSequence=[m.item(FluenceMode="NON_STANDARD", FluenceModeID="SRS")]), "SRS"),
        (own(BeamLimitingDeviceSequence=[m.item(RTBeamLimitingDeviceType="IRIS")]), "IRIS"),
        (first("NominalBeamEnergy", None), "no energy"),
        (first("NominalBeamEnergy", 2.5), "2.5 MV"),
        (first("TableTopPitchAngle", 2.0), "TableTopPitchAngle"),
        (first("BeamLimitingDevicePositionSequence", []), "neither leaves nor X and Y jaws"),
        (lambda beam: setattr(beam.ControlPointSequence[1], "NominalBeamEnergy", 10), "Energy changes"),
        (
            lambda beam: setattr(beam.ControlPointSequence[1], "IsocenterPosition", [0, 0, 9]),
            "Position changes",
        ),
    ],
)
def test_what_is_not_modelled_can_be_inspected_but_is_refused_by_name(alter, name, read):
    alter(odd := m.field(2))
    plan = read(m.field(1), odd)
    assert [beam.mu for beam in plan.beams] == [100, 100]
    assert plan.select([1])[0].energy == Energy(6)
    for compute in (plan.select, lambda: segments(plan.beams[1], Machine(), 10)):
        with pytest.raises(InputError, match=f"beam 2 .*{name}"):
            compute()


def test_a_position_that_is_not_handled_and_a_missing_meterset_are_refused(read):
    with pytest.raises(InputError, match="HFDL"):
        read(m.field(), position="HFDL").select()
    with pytest.raises(InputError, match="no MU"):
        read(m.field(), mu={1: None}).select()


@pytest.mark.parametrize(
    ("points", "values", "cause"),
    [
        ([m.point(0, **JAWS), m.point(0.7), m.point(0.5), m.point(1)], {}, "point 2: Cumulative.* falls"),
        ([m.point(0, **JAWS), m.point(0.5)], {"FinalCumulativeMetersetWeight": 1}, "not 0 to 1"),
        ([m.point(0, **JAWS), m.point(1)], {"NumberOfControlPoints": 5}, "2 of its 5"),
        ([m.point(0, X=(20, -20), Y=(-5, 5)), m.point(1)], {}, "cross by 40 mm"),
        ([m.point(0, Y=(-5, 5)), m.point(1, X=(-5, 5))], {}, "not at the start"),
    ],
)
def test_inconsistent_control_points_are_refused(points, values, cause, read):
    with pytest.raises(InputError, match=cause):
        read(m.beam(1, points, **values))


def test_on_a_phantom_isocentres_keep_their_offsets_on_the_couch(read):
    beams = [
        m.field(1, isocentre=None),
        m.field(2, isocentre=(10, 20, 30)),
        m.field(3, isocentre=(20, 40, 60)),
    ]
    for position, third in (("HFS", (1, 17, 3)), ("FFS", (-1, 17, -3))):
        moved = read(*beams, position=position).on_phantom((0, 15, 0))
        assert [beam.isocentre_cm for beam in moved.beams] == [(0, 15, 0), (0, 15, 0), third]


def test_real_plans_read_as_their_manifest_says(reference_data):
    folder = reference_data("third-party/dicom/plans")
    plane, refused = Plane.covering(-20, 20, -20, 20, 0.5), {}
    for row in csv.DictReader((folder / "MANIFEST.csv").read_text().splitlines()):
        plan = read_plan(folder / row["file"])
        assert len(plan.beams) == int(row["beams"])
        assert sum(beam.mu for beam in plan.beams) == pytest.approx(float(row["total_mu"]), abs=0.006)
        assert " + ".join(sorted({beam.energy_label for beam in plan.beams})) == row["energies"]
        assert "+".join(str(group.fractions) for group in plan.fraction_groups) == row["fractions"]
        (leaves,) = {recognise(b.points.leaves).name for b in plan.beams if b.points.leaves} or {"none"}
        assert row["mlc"].startswith(leaves)
        for beam in plan.on_phantom((0, 15, 0)).beams:
            if beam.unsupported:
                refused[row["file"]] = f"{beam.number} {beam.unsupported[0]}"
                continue
            parts = segments(beam, Machine(), 90)
            assert sum(part.mu for part in parts) == pytest.approx(beam.total_mu)
            assert all(0 < part.fluence(plane).values.max() <= part.mu * 1.00001 for part in parts)
    assert refused == {
        "eclipse_qa_dynamic_wedge.dcm": "40 its wedge (DYNAMIC EDW60IN) is not modelled",
        "refuse_electron.dcm": "1 electron beams are not modelled, only photons",
        "refuse_proton.dcm": "1 proton beams are not modelled, only photons",
    }
