"""Images go to beams by hand, by reference or by angle."""

from pathlib import Path

import pytest

from tests.dicom import makers
from tps_cli.core.errors import InputError
from tps_cli.core.plane import Jaws
from tps_cli.epid.image import Acquisition
from tps_cli.epid.matching import match_images
from tps_cli.formats.dicom.rtplan import read_plan

OWN, OTHER = makers.PLAN_UID, "2.25.9"


@pytest.fixture
def match(tmp_path):
    """Beams 1 and 2 share gantry 0 and differ in the collimator; 3 is at 90, and 4 turns from 200 to 220."""
    jaws = {"ASYMX": (-50, 50), "ASYMY": (-50, 50)}
    arc = makers.beam(4, [makers.point(0, 200, "CW", **jaws), makers.point(1, 220)])
    beams = makers.field(1), makers.field(2, collimator=90), makers.field(3, gantry=90), arc
    plan = read_plan(makers.save(makers.rtplan(*beams), tmp_path / "plan.dcm"))

    def run(numbers, *images, by_hand=None):
        found = match_images(images, plan, plan.select(numbers), by_hand or {})
        return {number: [f"{m.image.path.stem} by {m.basis}" for m in each] for number, each in found.items()}

    return run


def image(name, gantry=None, collimator=None, plan="", beam=None, **rest):
    return Acquisition(
        Path("images", f"{name}.dcm"), gantry, collimator, plan_uid=plan, beam_number=beam, **rest
    )


def test_a_reference_beats_the_angle_and_the_difference_is_said(match, said):
    found = match([1, 3], image("a", 0, 0, OWN, 3), image("b", 359.6, 0.2))
    assert found == {1: ["b by angle"], 3: ["a by reference"]}
    assert said("at gantry 90, but it was imaged at 0")
    assert match([3], image("a", 0, 0, beam=3)) == {3: ["a by reference"]}


def test_another_plans_number_counts_only_where_the_angles_agree(match, said):
    found = match([2, 3], image("a", 0, None, OTHER, 2), image("b", 90, None, OTHER, 1))
    assert found == {2: ["a by reference"], 3: ["b by angle"]}
    assert said("another plan")


def test_an_angle_that_fits_two_beams_is_no_match_even_if_one_is_left_out(match):
    with pytest.raises(InputError, match=r"beams 1, 2.*by_hand"):
        match([1], image("a", 0))
    assert match([1], image("a", 0), by_hand={"a.dcm": 1}) == {1: ["a by hand"]}


def test_a_beam_with_no_image_stops_the_run_unless_it_is_left_out(match, said):
    images = image("a", 90), image("b", 45), image("blank")
    with pytest.raises(InputError, match=r"no image of beam 1 .*`beams`.*b\.dcm, blank\.dcm"):
        match([1, 3], *images)
    assert match([3], *images) == {3: ["a by angle"]}
    assert said("left out: b.dcm")


def test_two_images_of_one_beam_are_added_only_by_hand(match):
    images = image("a", 90, 0, OWN, 3), image("b", 90, 0, OWN, 3)
    with pytest.raises(InputError, match="both show beam 3"):
        match([3], *images)
    assert match([3], *images, by_hand={"b": 3}) == {3: ["b by hand"]}
    assert len(match([3], *images, by_hand={"a": 3, "images/b.dcm": 3})[3]) == 2


def test_an_arc_takes_many_images_but_none_of_another_plan(match, said):
    own = image("a", 205, 0, OWN, 4), image("b", 215, 0, OWN, 4)
    assert match([4], *own, image("c", 210, 0, OTHER, 7)) == {4: ["a by reference", "b by reference"]}
    assert not said("nearest image")
    match([4], own[0])
    assert said("15 degrees from the nearest image")


@pytest.mark.parametrize(
    ("gantry", "cause"), [(None, "no GantryAngle"), (0, "outside the arc"), (205, "one angle")]
)
def test_an_arcs_image_needs_a_place_of_its_own_in_it(match, gantry, cause):
    with pytest.raises(InputError, match=cause):
        match([4], image("a", 205, 0, OWN, 4), image("b", gantry, 0, OWN, 4))


@pytest.mark.parametrize(("by_hand", "cause"), [({"x": 1}, "is none of the images"), ({"a": 9}, "beam 9")])
def test_a_wrong_pairing_is_refused(match, by_hand, cause):
    with pytest.raises(InputError, match=cause):
        match([3], image("a", 90), by_hand=by_hand)


def test_another_patient_and_other_jaws_are_said(match, said):
    match([3], image("a", 90, patient_id="else", jaws=Jaws.centred(12, 10)))
    assert said("'else'") and said("other jaws")
