"""What a plan or a user says of wedges and cones."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.dicom import makers as m
from tests.modifiers.plans import wedge
from tps_cli.core.accessories import Cone, Wedge
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.fluence.segments import segments
from tps_cli.formats.dicom.rtplan import read_plan


@pytest.fixture
def read(tmp_path):
    return lambda beam: read_plan(m.save(m.rtplan(beam), tmp_path / "plan.dcm")).beams[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("45", ("hard", None, None)),
        (" W45U : left", ("hard", None, 90)),
        ("edw60in", ("enhanced dynamic", 60, 0)),
        ("EDW25:OUT", ("enhanced dynamic", 25, 180)),
        ("VW37.5RIGHT", ("virtual", 37.5, 270)),
    ],
)
def test_a_wedge_as_people_type_it(text, expected):
    found = Wedge.parse(text)
    assert (found.kind, found.angle_deg, found.orientation_deg) == expected


@pytest.mark.parametrize("text", ["", "45:", "45:UP", "EDW60", "EDW60IN:OUT", ":IN"])
def test_a_wedge_with_no_clear_way_is_refused(text):
    with pytest.raises(InputError, match="Write it like"):
        Wedge.parse(text)


@given(st.text("EDWVINOUT0123456789.: ", max_size=10))
def test_a_dynamic_wedge_always_has_an_angle_and_a_way(text):
    try:
        found = Wedge.parse(text)
    except InputError:
        return
    assert found.kind == "hard" or None not in (found.angle_deg, found.orientation_deg)


def test_a_motorised_wedge_is_in_the_beam_for_its_share_of_the_mu(read):
    points = [m.point(0, X=(-50, 50), Y=(-50, 50)), m.point(0.3), m.point(0.3), m.point(1)]
    for point, position in zip(points, ("IN", None, "OUT", None), strict=True):
        if position:
            point.WedgePositionSequence = [m.item(ReferencedWedgeNumber=1, WedgePosition=position)]
    parts = segments(read(m.beam(1, points, **wedge("1", kind="MOTORIZED"))), Machine(), 10)
    assert {len(part.accessories.wedges): part.mu for part in parts} == pytest.approx({1: 30, 0: 70})


@pytest.mark.parametrize(
    ("values", "diameter_mm"),
    [
        ({"ApplicatorID": "7.5mm CC"}, 7.5),
        ({"ApplicatorID": "Cone 1,25 cm"}, 12.5),
        ({"ApplicatorID": "A2", "ApplicatorGeometrySequence": [m.item(ApplicatorOpening=17.5)]}, 17.5),
    ],
)
def test_a_cone_has_the_diameter_of_its_opening_or_else_of_its_name(values, diameter_mm, read):
    beam = read(m.field(ApplicatorSequence=[m.item(ApplicatorType="STEREOTACTIC", **values)]))
    assert beam.accessories.cone == Cone(diameter_mm, values["ApplicatorID"])


@pytest.mark.parametrize(
    ("values", "name"),
    [
        (wedge("W45IN20", angle=45, kind="STANDARD"), "W45IN20"),
        ({"ApplicatorSequence": [m.item(ApplicatorType="STEREOTACTIC", ApplicatorID="10mm")]}, "10 mm cone"),
    ],
)
def test_what_was_not_commissioned_is_refused_by_name(values, name, run):
    m.water_case("case", m.field(**values))
    refused = run("compute-dose", "case")
    assert refused.code == 2 and name in refused.err and "not commissioned" in refused.err
