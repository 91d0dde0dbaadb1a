"""A beam that misses the body still leaks, so its dose is not 0. Each kind of delivery warns of it."""

import numpy as np
import pytest

from tests.dicom import makers as m
from tests.robustness.conftest import SMALL, STORED
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.dose.misses import meets_body
from tps_cli.physics.phantom import make_phantom

PLANE = Plane.covering(-20, 20, -20, 20, 0.1)


def misses(run):
    return [warning.partition(" misses")[0] for warning in run.json["warnings"] if "only leakage" in warning]


def opened(*boxes_cm):
    values = np.full(PLANE.shape, 0.05)  # leakage
    for x1, x2, y1, y2 in boxes_cm:
        values[np.ix_((y1 < PLANE.y_cm) & (PLANE.y_cm < y2), (x1 < PLANE.x_cm) & (PLANE.x_cm < x2))] = 1
    return FluenceMap(PLANE, values)


@pytest.mark.parametrize(
    ("boxes_cm", "meets"),
    [
        ([(3.8, 9, -1, 1)], True),
        ([(4.2, 9, -1, 1)], False),
        ([(-9, -5, -1, 1), (5, 9, -1, 1)], False),  # on either side
        ([(-19, -18, -19, 19), (18, 19, -19, 19), (0.05, 0.15, 0.05, 0.15)], True),  # one pixel between
    ],
)
def test_only_the_open_part_counts(boxes_cm, meets):
    assert meets_body(make_phantom((8, 8, 8)), BeamGeometry((0, 0, 0)), opened(*boxes_cm)) == meets


def test_the_body_counts_and_not_its_box_or_a_couch():
    cube, above = make_phantom((8, 8, 8), 1), BeamGeometry((0, 0, 0))
    body = cube.body.copy()
    body[:, :, 2:6] = False  # two legs
    legs = Patient(cube.grid, cube.density, body)
    assert not meets_body(legs, above, opened((-1, 1, -1, 1)))
    assert meets_body(legs, BeamGeometry((0, 4, 0), gantry_deg=90), opened((-1, 1, -1, 1)))
    assert not meets_body(cube, BeamGeometry((0, 200, 0)), opened((-1, 1, -1, 1)))  # behind the source


def test_a_field_an_arc_an_image_and_beamlets(tps):
    def run(*arguments):
        return tps(*arguments, "--beam-data", STORED / "beam-v1/beams", "--json")  # a model that leaks

    aside = run("compute-dose", *SMALL, "--jaws", "6:9:-2:2")
    assert aside.json["max_dose_gy"] > 0 and misses(aside) == ["The field"] and "peak" not in aside.err
    assert misses(run("compute-dose", *SMALL, "--jaws", "6:9:-2:2", "--arc", "0:90")) == []  # it comes to hit
    assert misses(run("compute-dose", *SMALL, "--jaws", "-2:2:6:9", "--arc", "0:90")) == ["The field"]
    run("generate-field-dose-image", "--jaws", "6:9:-2:2", "--out", "image.dcm")
    assert misses(run("compute-dose", *SMALL, "--fluence", "image.dcm")) == ["The field"]
    beamlets = ("compute-beamlets", *SMALL, "--jaws", "5:6:0:1", "--beamlet", 1, "--out", "b.h5")
    assert misses(run(*beamlets)) == ["The beam at gantry 0 and couch 0"]
    assert misses(run(*beamlets, "--gantry", 90)) == []


def test_a_plans_beam_is_named_also_from_the_cache(run):
    def write(number):
        m.water_case("case", m.field(1), m.field(number, x=(100, 150)), counts=(10, 8, 4), voxel=(16, 16, 16))

    write(2)
    assert misses(run("compute-dose", "case", "--out", "case/dose.dcm")) == ["Beam 2 (B2)"]
    assert misses(run("check-plan", "case")) == ["Beam 2 (B2)"]
    write(7)
    again = run("compute-dose", "case")
    assert again.json["beams"][1]["cached"] and misses(again) == ["Beam 7 (B7)"]
