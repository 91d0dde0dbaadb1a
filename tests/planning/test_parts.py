"""The planner's parts against the engine's own fluence, finite differences and plain geometry."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csc_array

from tps_cli.beamlets.apertures import field_beamlets
from tps_cli.beamlets.directions import cut_ends
from tps_cli.core.energy import Energy
from tps_cli.core.geometry import BeamGeometry, PatientPosition
from tps_cli.core.grid import Grid
from tps_cli.core.limits import LEAF_LIMITS, Limits
from tps_cli.core.machine import LEAF_MODELS, Machine
from tps_cli.core.notices import collect_warnings
from tps_cli.core.patient import Patient
from tps_cli.core.plan import Beam, Schedule
from tps_cli.core.plane import Jaws, Plane
from tps_cli.fluence.segments import segments
from tps_cli.planning.apertures import Apertures
from tps_cli.planning.collimator import Collimator
from tps_cli.planning.collisions import Obstacles
from tps_cli.planning.influence import BeamInfluence, Influence
from tps_cli.planning.objective import Penalty
from tps_cli.planning.sequencing import Sequencer

CELLS = Plane((-3.75, -3.75), (0.5, 0.5), (16, 16))
X, Y = np.meshgrid(CELLS.x_cm, CELLS.y_cm)
HILLS = 80 * np.exp(-((X + 1.5) ** 2 + Y**2) / 3) + 50 * np.exp(-((X - 2) ** 2 + (Y - 1) ** 2) / 2)


def collimator_of(name):
    return Collimator(LEAF_MODELS[name], LEAF_LIMITS[name])


def influence_of(directions=1):
    beam = field_beamlets(BeamGeometry((0, 0, 0)), Jaws.centred(8, 8), 0.5)
    part = BeamInfluence(beam, csc_array((1, len(beam))), np.zeros((len(beam), 1)))
    return Influence([part] * directions, None, 0.5)


def delivered(track, collimator):
    """The fluence of the track's control points, as compute-dose finds it."""
    schedules = (Schedule(1, 1, track.mu.sum()),)
    beam = Beam(1, "", track.control_points(collimator), schedules, Energy(6), (0, 0, 0))
    with collect_warnings():
        return sum(part.fluence(CELLS).values for part in segments(beam, Machine(), 360))


@pytest.mark.parametrize("mlc", LEAF_LIMITS)
@pytest.mark.parametrize("sliding", [False, True])
def test_the_leaves_deliver_the_fluence_and_the_optimiser_knows_what_they_deliver(mlc, sliding):
    collimator, influence = collimator_of(mlc), influence_of()
    sequencer = Sequencer(influence, collimator)
    track = sequencer.window(0, HILLS) if sliding else sequencer.segments(0, HILLS, 20)
    fluence = delivered(track, collimator)
    assert np.abs(fluence - HILLS).mean() < 0.05 * HILLS.max()
    modelled = Apertures([track], influence, collimator)(track.tips_cm, track.mu)[0][0]
    assert np.abs(modelled - fluence).mean() < 0.015 * HILLS.max()
    assert modelled.sum() == pytest.approx(fluence.sum(), rel=0.02)


def test_an_arc_with_a_turned_collimator_delivers_the_same_map():
    collimator, influence = collimator_of("agility"), influence_of(45)
    sequencer = Sequencer(influence, collimator)
    count = len(sequencer.sectors(1))
    track = sequencer.arc(1, [HILLS] * count)
    modelled = Apertures([track], influence, collimator)(track.tips_cm, track.mu)[0].sum(axis=0) / count
    assert np.abs(modelled - HILLS).mean() < 0.05 * HILLS.max()
    # A place in the turned collimator's frame, by way of the patient's.
    turned = BeamGeometry((0, 0, 0), collimator_deg=track.angles_deg[0, 1])
    row, column = np.unravel_index(delivered(track, collimator).argmax(), X.shape)
    peak_cm = BeamGeometry((0, 0, 0)).to_beam(turned.to_patient([X[row, column], Y[row, column], 100]))
    assert peak_cm[:2] == pytest.approx([-1.5, 0], abs=0.8)


def test_the_gradient_by_tips_and_mu_is_that_of_finite_differences():
    collimator, influence, random = collimator_of("hd120"), influence_of(), np.random.default_rng(1)
    track = replace(Sequencer(influence, collimator).window(0, HILLS), turned=True)
    apertures, by_maps = Apertures([track], influence, collimator), random.normal(size=(1, 16, 16))
    tips_cm = track.tips_cm + random.normal(0, 0.01, track.tips_cm.shape)
    by_tips, by_mu = apertures(tips_cm, track.mu)[1](by_maps)
    moves, more = (1e-7 * random.normal(size=values.shape) for values in (tips_cm, track.mu))
    change = apertures(tips_cm + moves, track.mu + more)[0] - apertures(tips_cm - moves, track.mu - more)[0]
    assert (change * by_maps).sum() / 2 == pytest.approx((by_tips * moves).sum() + by_mu @ more, rel=1e-3)


@pytest.mark.parametrize("spared", [None, 0.0, 0.2])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_penalty_has_the_gradient_of_finite_differences(sign, spared):
    random = np.random.default_rng(2)
    dose, step, gradient = random.normal(1, 0.05, 100), random.normal(0, 1e-8, 100), np.zeros(100)
    penalty = Penalty(slice(10, 90), random.dirichlet(np.ones(80)), sign, 1 - 0.02 * sign, 3.0, spared)
    assert penalty.add_to(dose, gradient) > 0
    above, below = (penalty.add_to(dose + way * step, np.zeros(100)) for way in (1, -1))
    assert (above - below) / 2 == pytest.approx(gradient @ step, rel=1e-4)


@given(st.integers(0, 1000), st.floats(-25, 20), st.floats(0.5, 45), st.sampled_from(list(LEAF_LIMITS)))
def test_any_tips_are_brought_within_the_limits(seed, x1_cm, width_cm, mlc):
    collimator, limits = collimator_of(mlc), LEAF_LIMITS[mlc]
    jaws = collimator.jaws_round(x1_cm, x1_cm + width_cm, -3, 3)
    tips_cm = collimator.deliverable(
        np.random.default_rng(seed).normal(0, 15, (9, 2, 5)), jaws, np.full(8, 1.234)
    )
    assert np.abs(np.diff(tips_cm, axis=0)).max() <= 1.234
    tips_cm = np.dstack([tips_cm, np.tile(collimator.parked_cm(jaws), (9, 1))])
    assert np.diff(tips_cm, axis=1).min() >= limits.leaf_gap_cm - 1e-9 and np.abs(tips_cm).max() <= 20
    assert np.ptp(tips_cm, axis=(0, 2)).max() <= limits.leaf_span_cm + 1e-9
    assert tips_cm[:, 0].max() <= 15 and tips_cm[:, 1].min() >= -15


@pytest.mark.parametrize(
    ("position", "isocentre_cm", "gantry_deg", "couch_deg", "touches"),
    [
        *(("HFS", (0, 0, 0), gantry, 0, False) for gantry in (0, 90, 130, 180)),
        ("HFS", (0, 0, 0), 90, 270, False),  # a vertex field
        ("HFS", (0, 0, 0), 90, 90, True),  # the head would lie in the trunk
        ("HFS", (0, 0, 0), 45, 90, True),
        ("FFS", (0, 0, 0), 90, 270, True),  # the trunk now points to the gantry
        ("HFS", (7, -9, 0), 230, 0, True),  # the couch's far edge
        ("HFP", (7, -9, 0), 130, 0, False),  # prone, the couch is close under that isocentre
    ],
)
def test_the_head_touches_the_couch_or_the_unscanned_trunk(
    position, isocentre_cm, gantry_deg, couch_deg, touches
):
    grid = Grid.covering((-10, -10, -6), (10, 10, 10), 0.5)
    z, y, x = np.meshgrid(*grid.axes_cm[::-1], indexing="ij")
    head = np.sqrt(x**2 + y**2 + z**2) < 10
    patient, position = Patient(grid, head.astype(np.float32), head), PatientPosition(position)
    obstacles = Obstacles.of(patient, cut_ends(patient, None), position, Limits())
    assert obstacles.touch(BeamGeometry(isocentre_cm, gantry_deg, 0, couch_deg, position=position)) == touches
