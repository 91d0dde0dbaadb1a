import csv

import numpy as np
import pydicom
import pytest

from tests.dicom import makers as m
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry, PatientPosition
from tps_cli.core.machine import Machine
from tps_cli.core.plane import Plane
from tps_cli.fluence.leaves import recognise
from tps_cli.fluence.plan_beams import beam_fluence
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


@pytest.mark.parametrize(
    ("axis", "keyword"), [(1, "BeamLimitingDeviceRotationDirection"), (2, "PatientSupportRotationDirection")]
)
@pytest.mark.parametrize(
    ("direction", "stop", "turn"), [("CC", 160, 350), ("CW", 160, -10), ("CW", 170, -360)]
)
def test_collimator_and_couch_follow_their_directions(axis, keyword, direction, stop, turn, read):
    name = ("collimator", "couch")[axis - 1]
    points = [m.point(0, **{name: 170}, **JAWS), m.point(1, **{name: stop})]
    setattr(points[0], keyword, direction)
    angles = read(m.beam(1, points, BeamType="DYNAMIC")).beams[0].points.angles_deg
    assert np.diff(angles, axis=0)[0].tolist() == [turn * (n == axis) for n in range(3)]


def test_a_full_turn_counts_among_other_control_points_but_a_pause_in_an_arc_does_not(read, said):
    turn = m.beam(1, [m.point(0, 5, "NONE", **JAWS), m.point(0.2, 5, "CW"), m.point(1, 5, "NONE")])
    angles = [*range(0, 20, 2), 18, *range(20, 30, 2)]
    arc = m.beam(2, [m.point(k, angle, "CW", **JAWS) for k, angle in enumerate(angles)])
    first, second = read(turn, arc).select()
    assert first.points.angles_deg[:, 0].tolist() == [5, 5, 365]
    assert second.points.angles_deg[:, 0].tolist() == angles
    assert said("full circle") and said("stands still")


def test_empty_weights_or_boundaries_refuse_only_their_own_beam(read):
    no_weights = m.beam(2, [m.point(None, **JAWS), m.point(None), m.point(None)])
    no_boundaries = m.beam(3, [m.point(0, MLCX=banks(60), **JAWS), m.point(1)])
    plan = read(m.field(1), no_weights, no_boundaries)
    assert [beam.number for beam in plan.select([1])] == [1]
    for number, cause in ((2, "CumulativeMetersetWeight"), (3, "LeafPositionBoundaries")):
        with pytest.raises(InputError, match=f"beam {number} .*{cause}"):
            plan.select([number])


@pytest.mark.parametrize("mu", [None, 0])
def test_an_imaging_field_left_as_treatment_is_skipped(mu, read, said):
    plan = read(m.field(1), m.field(2, BeamName="CBCT", energy=0.1), mu={1: 100, 2: mu})
    assert [beam.number for beam in plan.select()] == [1] and said("Beam 2 (CBCT) has no MU")


def test_a_tray_attenuates_with_no_block_on_it(read, ideal_model):
    beams = read(m.field(1), m.field(2, TotalBlockTrayFactor=0.95)).beams
    bare, tray = (beam_fluence(beam, Machine(), ideal_model, "cc").sharp.values.max() for beam in beams)
    assert tray == pytest.approx(0.95 * bare, rel=1e-4)


def test_a_real_halcyon_plan_reads_the_same_with_enhanced_devices(reference_data, tmp_path):
    path = reference_data("third-party/dicom/plans") / "eclipse_halcyon_dual_layer.dcm"
    dataset = pydicom.dcmread(path, force=True)
    for beam in dataset.BeamSequence:
        m.enhanced(beam)
    for old, new in zip(
        read_plan(path).select(), read_plan(m.save(dataset, tmp_path / "p")).select(), strict=True
    ):
        assert recognise(new.points.leaves).name == "Halcyon"
        assert np.array_equal(old.points.y_jaws_cm, new.points.y_jaws_cm)
        for one, other in zip(old.points.leaves, new.points.leaves, strict=True):
            assert np.array_equal(one.positions_cm, other.positions_cm)


@pytest.mark.parametrize(
    ("turn_deg", "edges_cm"),
    [
        (0, (1.5, 3.5, 1.2, 2.2)),
        (90, (-2.2, -1.2, 1.5, 3.5)),
        (180, (-3.5, -1.5, -2.2, -1.2)),
        (270, (1.2, 2.2, -3.5, -1.5)),
    ],
)
def test_enhanced_leaves_turn_anticlockwise_with_their_offset(turn_deg, edges_cm, read):
    """Only the last of four pairs is open: from 10 to 30 mm, between 10 and 20 mm, offset by (5, 2) mm."""
    leaves = {"MLCX": m.boundaries((4, 10))}
    beam = m.enhanced(m.beam(1, [m.point(0, MLCX=[[0, 0, 0, 10], [0, 0, 0, 30]]), m.point(1)], leaves=leaves))
    beam.EnhancedRTBeamLimitingDeviceSequence[0].BeamModifierOrientationAngle = turn_deg
    beam.ControlPointSequence[0].EnhancedRTBeamLimitingOpeningSequence[0].RTBeamLimitingDeviceOffset = [5, 2]
    (segment,) = segments(read(beam).beams[0], Machine(), 10)
    assert tuple(vars(segment.jaws).values()) == pytest.approx(edges_cm)


def test_an_enhanced_device_of_another_kind_is_refused_by_name(read):
    beam = m.enhanced(m.field())
    kind = m.item(CodeValue="130332", CodeMeaning="Variable Circular Collimator")
    beam.EnhancedRTBeamLimitingDeviceSequence[0].DeviceTypeCodeSequence = [kind]
    with pytest.raises(InputError, match="Variable Circular Collimator"):
        read(beam).select()


SIN, COS = 100 * np.sin(np.radians(10)), 100 * np.cos(np.radians(10))


@pytest.mark.parametrize(
    ("position", "angles", "source_cm"),
    [
        ("HFDL", {}, (-100, 0, 0)),  # the right side is up
        ("HFDR", {}, (100, 0, 0)),
        ("HFDL", {"GantryAngle": 90}, (0, -100, 0)),  # the patient faces the room's right
        ("HFDR", {"GantryAngle": 90}, (0, 100, 0)),
        ("FFDL", {"GantryAngle": 90}, (0, 100, 0)),
        (
            "FFDR",
            {"GantryAngle": 90, "PatientSupportAngle": 90},
            (0, 0, 100),
        ),  # the head points at the source
        ("HFS", {"TableTopPitchAngle": 10}, (0, -COS, SIN)),  # the head rises towards the source
        ("FFS", {"TableTopPitchAngle": 350}, (0, -COS, SIN)),
        ("HFS", {"TableTopRollAngle": 10}, (-SIN, -COS, 0)),  # the right side rises
        ("HFS", {"GantryAngle": 90, "PatientSupportAngle": 270, "TableTopPitchAngle": 10}, (0, SIN, COS)),
        ("HFS", {"GantryAngle": 90, "TableTopEccentricAngle": 270}, (0, 0, 100)),
        ("HFS", {"TableTopPitchAngle": 10, "TableTopRollAngle": 90}, (-COS, 0, SIN)),  # the roll comes last
    ],
)
def test_the_source_stands_where_the_patient_and_the_table_top_put_it(position, angles, source_cm, read):
    beam = m.field()
    beam.ControlPointSequence[0].update(m.item(**angles))
    (segment,) = segments(read(beam, position=position).beams[0], Machine(), 10)
    assert segment.geometry.source_cm == pytest.approx(source_cm, abs=1e-6)


def test_every_position_lies_on_the_couch_as_a_planning_system_stores_it(reference_data):
    """Its dose planes have rows along the couch's x, and columns that run down."""
    for position in PatientPosition:
        path = reference_data("third-party/dicom/dose-orientations") / f"header_{position.lower()}.dcm"
        x, _, down = BeamGeometry((0, 0, 0), position=position).axes
        assert pydicom.dcmread(path, force=True).ImageOrientationPatient == [*x, *down]


def first(keyword, value):
    return lambda beam: setattr(beam.ControlPointSequence[0], keyword, value)


def own(**values):
    return lambda beam: beam.update(m.item(**values))


@pytest.mark.parametrize(
    ("alter", "name"),
    [
        (own(RadiationType="ELECTRON"), "electron"),
        (own(WedgeSequence=[m.item(WedgeType="MOTORIZED", WedgeID="W60")]), "W60 has no WedgeOrientation"),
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
        (first("GantryPitchAngle", 2.0), "GantryPitchAngle"),
        (lambda beam: setattr(beam.ControlPointSequence[1], "TableTopRollAngle", 2), "RollAngle changes"),
        (
            lambda beam: setattr(beam.ControlPointSequence[1], "TableTopLongitudinalPosition", 100),
            "LongitudinalPosition changes",
        ),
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
    with pytest.raises(InputError, match="SITTING"):
        read(m.field(), position="SITTING").select()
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
        "refuse_electron.dcm": "1 electron beams are not modelled, only photons",
        "refuse_proton.dcm": "1 proton beams are not modelled, only photons",
    }
