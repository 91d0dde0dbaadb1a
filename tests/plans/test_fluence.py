from dataclasses import replace

import numpy as np
import pytest

from tests.dicom import makers as m
from tps_cli.core.machine import LeafSettings, Machine
from tps_cli.core.notices import collect_warnings
from tps_cli.core.plane import Jaws, Plane
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.plan_beams import beam_directions, beam_fluence
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.physics.head import Head

MACHINE = Machine(leaves=LeafSettings(0.02, 0.0, 0.0))
WIDE = Plane.covering(-25, 25, -25, 25, 0.2)


@pytest.fixture
def model(ideal_model):
    scatter = {"extra_focal_weights": np.array([0.01, 0.02, 0.04]), "source_sigma_cm": np.array([0.1, 0.05])}
    head = Head(jaw_transmission=0.01, edge_offsets_cm=np.array([[0.03], [-0.05]]), **scatter)
    table = {"sc_sides_cm": np.array([2.0, 20.0]), "sc": np.array([[0.9, 0.95], [0.97, 1.05]])}
    return replace(ideal_model, head=head).corrected(Algorithm.CC, **table)


@pytest.fixture
def read(tmp_path):
    with collect_warnings():
        yield lambda beam, **plan: read_plan(m.save(m.rtplan(beam, **plan), tmp_path / "plan")).beams[0]


def at(fluence, x_cm, y_cm):
    return fluence.at(np.array([x_cm], float), np.array([y_cm], float))[0]


def test_jaws_in_a_plan_give_the_open_field(model, read):
    found = beam_fluence(read(m.field(1, (-20, 50), (-70, 10)), fractions=3), MACHINE, model, Algorithm.CC)
    wanted = open_field(Jaws(-2, 5, -7, 1), 300, model, Algorithm.CC)
    np.testing.assert_allclose(found.on(WIDE).values, wanted.on(WIDE).values, atol=0.01)


def test_leakage_is_the_product_of_what_lies_in_the_way(ideal_model, read):
    leaves = np.array([[-150.0], [-150.0]]).repeat(60, 1)
    leaves[:, 26:34] = [[-20], [150]]
    points = [m.point(0, ASYMX=(-50, 50), ASYMY=(-50, 50), MLCX=leaves), m.point(1)]
    leaky = replace(ideal_model, head=Head(jaw_transmission=0.01))
    fluence = beam_fluence(read(m.beam(1, points, leaves=m.MILLENNIUM)), MACHINE, leaky, Algorithm.CC)
    places = {(0, 0): 100, (-3.5, 0): 2, (10, 0): 1, (0, 5.8): 0.02, (0, 12): 0.02}
    assert [at(fluence, *place) for place in places] == pytest.approx(list(places.values()), rel=1e-3)


def test_segments_of_one_direction_add_up_each_with_its_own_head_scatter(model, read):
    large, small = {"ASYMX": (-100, 100), "ASYMY": (-100, 100)}, {"ASYMX": (-15, 15), "ASYMY": (-15, 15)}
    points = [m.point(0, **large), m.point(0.3), m.point(0.3, **small), m.point(1)]
    (direction,) = beam_directions(read(m.beam(1, points)), MACHINE, model, Settings())
    parts = [
        open_field(Jaws.centred(side, side), mu, model, Algorithm.CC) for side, mu in ((20, 30), (3, 70))
    ]
    wanted = sum(part.on(WIDE).values for part in parts)
    np.testing.assert_allclose(direction.fluence().on(WIDE).values, wanted, atol=0.01)


@pytest.mark.parametrize(
    ("count", "options", "directions"),
    [
        (31, {}, 30),
        (16, {}, 30),  # 4 degrees are halved
        (2, {}, 24),
        (81, {}, 60),
        (31, {"step_deg": 10}, 6),
        (31, {"settings": Settings(rotation_increment_deg=1)}, 60),
    ],
)
def test_an_arc_follows_its_control_points(count, options, directions, ideal_model, read):
    arc = read(m.vmat(count=count, start=330, turn=60))
    found = beam_directions(arc, MACHINE, ideal_model, **{"settings": Settings()} | options)
    assert len(found) == directions
    assert sum(direction.mu for direction in found) == pytest.approx(100)
