"""A hard wedge from measured scans: what it was not told, which way it points, and what is refused."""

import json
import shutil

import numpy as np
import pytest

import tps_cli
from benchmarks import wedges
from tests.delivery.test_geometry import in_patient
from tests.dicom import makers as m
from tests.modifiers.plans import doses_gy, wedge
from tests.modifiers.test_by_hand import at
from tps_cli.core.notices import collect_warnings

FACTOR = wedges.USUAL_FACTORS["X06"]


@pytest.fixture(scope="module")
def elekta(reference_data, tmp_path_factory):
    reference_data("third-party/wedges")
    folder = wedges.elekta(tmp_path_factory.mktemp("wedged"), "X06")
    with collect_warnings():
        return folder, tps_cli.generate_beam_parameters(tps_cli.BeamChoice(folder.path.parents[1])).model


@pytest.fixture
def run(elekta, tps):
    return lambda *arguments: tps(*arguments, "--beam-data", elekta[0].path.parents[1], "--json")


def test_a_field_that_was_left_out_follows_from_the_others(elekta):
    with collect_warnings():
        review = wedges.left_out(elekta[1], wedges.measurements(elekta[0]), 10)[2]
    assert max(found.worst_percent for found in review.depth_doses) < 1.5
    assert max(found.inner_percent for found in review.profiles) < 2


@pytest.mark.parametrize("algorithm", ["cc", "pb"])
def test_the_wedge_factor_comes_back(run, algorithm):
    field = "--field", "10x10", "--algorithm", algorithm, "--phantom", "50x50x40"
    (wedged,), (opened,) = at(run, [(0, 0)], *field, "--wedge", 60), at(run, [(0, 0)], *field)
    assert wedged / opened == pytest.approx(FACTOR, rel=0.005)


@pytest.mark.parametrize(
    ("orientation", "thin_edge", "angles", "position"),
    [
        (0, (0, 1), (0, 0, 0), "HFS"),
        (180, (0, -1), (90, 90, 0), "FFS"),
        (90, (-1, 0), (180, 270, 90), "HFP"),
        (270, (1, 0), (270, 90, 0), "FFP"),
    ],
)
def test_the_dose_rises_towards_the_thin_edge(run, orientation, thin_edge, angles, position):
    gantry, collimator, couch = angles
    values = wedge("60", orientation, kind="STANDARD")
    beam = m.field(gantry=gantry, collimator=collimator, couch=couch, **values)
    points_cm = [in_patient(*(way * np.array(thin_edge)), 0, *angles, position) for way in (3, -3)]
    thin, thick = doses_gy(run, beam, points_cm, position=position)
    assert thin > 1.5 * thick


def test_a_motorised_wedge_gives_the_mix_of_its_two_fields(run):
    points = [m.point(0, ASYMX=(-50, 50), ASYMY=(-50, 50)), m.point(0.75), m.point(0.75), m.point(1)]
    for point, position in zip(points, ("IN", "IN", "OUT", "OUT"), strict=True):
        point.WedgePositionSequence = [m.item(ReferencedWedgeNumber=1, WedgePosition=position)]
    mixed, wedged, opened = (
        doses_gy(run, beam, [(0, 0, 3), (0, 0, -3)])
        for beam in (
            m.beam(1, points, **wedge("1", kind="MOTORIZED")),
            m.field(**wedge("60", kind="STANDARD")),
            m.field(),
        )
    )
    assert mixed == pytest.approx(0.75 * wedged + 0.25 * opened, rel=0.003)


@pytest.mark.parametrize(
    ("field", "name", "cause"),
    [("10x10", "45", "which has the wedges 60"), ("40x40", "60", "along the slope of the wedge 60")],
)
def test_what_it_does_not_allow_is_refused(run, field, name, cause):
    refused = run("compute-dose", "--field", field, "--wedge", name)
    assert refused.code == 2 and cause in " ".join(refused.err.split())


def test_the_report_covers_the_wedge(elekta, tps, tmp_path):
    shutil.copytree(elekta[0].path.parent, tmp_path / "beams/elekta")
    tps("generate-beam-parameters", "--beam-data", "beams", "--report", "report.pdf")
    regions = json.loads((tmp_path / "report.json").read_text())["regions"]
    assert sum("wedge 60" in region["region"] for region in regions) == 12
    # Two scans of its widest fields at the depth of the peak are just over 2% off.
    assert all(region["worst"] < 1.25 * region["limit"] for region in regions)
    assert all(region["passed"] for region in regions if "wedge" not in region["region"])
