"""Wedges and cones that are named on the command line or in a `Field`."""

from pathlib import Path

import pytest

import tps_cli
from tests.dicom import makers as m
from tests.modifiers.plans import wedge

# Kuperman's factors of 6 MV (Med. Phys. 32, 1256) by the field's side in cm, for 15°, 30°, 45° and 60°.
KUPERMAN = {
    5: (0.969, 0.936, 0.895, 0.831),
    10: (0.926, 0.853, 0.770, 0.660),
    20: (0.822, 0.682, 0.555, 0.420),
}
TANK = "--phantom", "30x30x20", "--voxel", 1, "--ssd", 90, "--points", "points.csv"


def at(run, points_cm, *options):
    Path("points.csv").write_text("x_cm,y_cm,depth_cm\n" + "\n".join(f"{x},{y},10" for x, y in points_cm))
    return [point["dose_gy"] for point in run("compute-dose", *TANK, *options).json["points"]]


@pytest.mark.parametrize("side_cm", KUPERMAN)
def test_dynamic_wedge_factors_are_kupermans(side_cm, run, install, demo_model):
    install(demo_model)
    field = "--field", f"{side_cm}x{side_cm}"
    (opened,) = at(run, [(0, 0)], *field)
    wedged = [at(run, [(0, 0)], *field, "--wedge", f"EDW{angle}IN")[0] for angle in (15, 30, 45, 60)]
    assert [dose / opened for dose in wedged] == pytest.approx(KUPERMAN[side_cm], rel=0.02)


@pytest.mark.parametrize(
    ("name", "collimator", "thin_edge_cm"),
    [("EDW60IN", 0, (0, 3)), ("edw60:out", 0, (0, -3)), ("EDW60IN", 90, (-3, 0))],
)
def test_the_wedge_turns_with_the_collimator(name, collimator, thin_edge_cm, run):
    x, y = thin_edge_cm
    field = "--field", "10x10", "--wedge", name, "--collimator", collimator
    thin, thick = at(run, [(x, y), (-x, -y)], *field)
    assert thin > 1.5 * thick


def test_the_image_of_a_wedged_field_is_that_of_its_plan(run):
    m.save(m.rtplan(m.field(**wedge("EDW30OUT", 180, 30))), "plan.dcm")
    image = "generate-field-dose-image", "--out", "fluence.dcm"
    planned = run(*image, "--plan", "plan.dcm").json
    by_hand = run(*image, "--field", "10x10", "--wedge", "EDW30OUT").json
    for key in ("on_axis_mu", "max_mu"):
        assert by_hand[key] == pytest.approx(planned[key], rel=1e-4)
    assert by_hand["on_axis_mu"] < 90


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--field", "10x10", "--wedge", "45"), "wedge 45 is not commissioned"),
        (("--cone", 10), "10 mm cone is not commissioned"),
        (("--cone", 0), "cone's diameter"),
        (("--field", "10x10", "--wedge", "EDW60"), "the wedge is 'EDW60'"),
        (("--plan", "plan.dcm", "--wedge", "EDW60IN"), "--wedge"),
        (("--plan", "plan.dcm", "--cone", 10), "--plan"),
    ],
)
@pytest.mark.parametrize("command", ["compute-dose", "generate-field-dose-image"])
def test_what_cannot_be_mounted_is_refused(command, options, cause, run):
    m.save(m.rtplan(m.field()), "plan.dcm")
    refused = run(command, *options, "--out", "out.dcm")
    assert refused.code == 2 and cause in " ".join(refused.err.split())


def test_a_field_refuses_a_wedge_that_it_cannot_read_at_once():
    with pytest.raises(tps_cli.InputError, match="45:UP"):
        tps_cli.Field((10, 10), wedge="45:UP")
