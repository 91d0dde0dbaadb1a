import math
from dataclasses import replace

import numpy as np
import pytest

from tests.dicom import makers as m
from tps_cli.core.energy import Energy
from tps_cli.core.machine import LeafSettings, Machine
from tps_cli.core.plan import Beam, ControlPoints, LeafBanks, Schedule
from tps_cli.core.plane import Plane
from tps_cli.fluence.segments import segments
from tps_cli.formats.dicom.rtplan import read_plan

PLANE = Plane.covering(-3, 3, -3, 3, 0.1)


def machine_with(transmission=0.0, offset=0.0, groove=0.0):
    return Machine(leaves=LeafSettings(transmission, offset, groove))


def beam_of(weights, *leaves, x=None, y=None, angles=None):
    angles = np.zeros((len(weights), 3)) if angles is None else np.array(angles, float)
    x, y = (
        None if jaws is None else np.broadcast_to(np.array(jaws, float), (len(weights), 2)) for jaws in (x, y)
    )
    points = ControlPoints(np.array(weights, float), angles, x, y, leaves)
    return Beam(1, "", points, (Schedule(1, 1, 100),), Energy(6), (0, 0, 0))


def total(beam, machine, plane=PLANE, *jaws, step=10):
    return sum(
        segment.fluence(plane, *jaws).values * math.prod(one.transmission(plane) for one in segment.modifiers)
        for segment in segments(beam, machine, step)
    )


def slow_twin(points, plane, leaves, jaw_transmission, jaw_offsets, samples=10, moments=160):
    """Ask of many points, at many moments, what stands in front of them."""
    within = (np.arange(samples) + 0.5) / samples - 0.5
    x = (plane.x_cm[:, None] + within * plane.pixel_cm[0]).ravel()
    y = (plane.y_cm[:, None] + within * plane.pixel_cm[1]).ravel()
    x, y = np.meshgrid(x, y)
    fluence = np.zeros(x.shape)
    for k, mu in enumerate(100 * np.diff(points.weights)):
        for time in (np.arange(moments) + 0.5) / moments:
            shares = np.array([1 - time, time])
            between = np.ones(x.shape, bool)
            for jaws, place, offset in zip(
                (points.x_jaws_cm, points.y_jaws_cm), (x, y), jaw_offsets, strict=True
            ):
                if jaws is not None:
                    low, high = shares @ jaws[k : k + 2]
                    between &= (low - offset < place) & (place < high + offset)
            passed = np.where(between, 1, jaw_transmission)
            for banks in points.leaves:
                along, across = (x, y) if banks.travel == "x" else (y, x)
                blocked = (across < banks.boundaries_cm[0] + leaves.tongue_and_groove_cm) | (
                    across > banks.boundaries_cm[-1] - leaves.tongue_and_groove_cm
                )
                for pair, (low, high) in enumerate(np.tensordot(shares, banks.positions_cm[k : k + 2], 1).T):
                    side1, side2 = banks.boundaries_cm[pair : pair + 2]
                    under = (
                        np.abs(across - (side1 + side2) / 2)
                        < (side2 - side1) / 2 + leaves.tongue_and_groove_cm
                    )
                    tip = leaves.leaf_end_offset_cm
                    blocked |= under & ((along < low - tip) | (along > high + tip))
                passed = passed * np.where(blocked, leaves.transmission, 1)
            fluence += mu / moments * passed
    return fluence.reshape(plane.counts[1], samples, -1, samples).mean(axis=(1, 3))


@pytest.mark.parametrize(("travel", "layers", "x_jaws"), [("x", 1, True), ("y", 1, True), ("x", 2, False)])
def test_moving_leaves_and_jaws_against_the_slow_twin(travel, layers, x_jaws):
    random = np.random.default_rng(layers)
    sides = [np.array([-1.2, -0.7, -0.2, 0.04, 0.5, 1.1]) + 0.24 * layer for layer in range(layers)]
    leaves = [
        LeafBanks(travel, edges, np.sort(random.uniform(-1.8, 1.8, (5, 2, 5)), axis=1)) for edges in sides
    ]
    x, y = (random.uniform(0.3, 1.6, (5, 2)) * [-1, 1] for _ in range(2))
    angles = np.outer([0, 7, 9, 9, 31], [1, 0, 0])
    beam = beam_of([0, 0.2, 0.2, 0.55, 1], *leaves, x=x if x_jaws else None, y=y, angles=angles)
    machine, plane = machine_with(0.08, 0.07, 0.04), Plane((-1.3, -1.5), (0.2, 0.2), (15, 17))
    fast = total(beam, machine, plane, 0.05, (0.03, -0.06))
    slow = slow_twin(beam.points, plane, machine.leaves, 0.05, (0.03, -0.06))
    assert np.abs(fast - slow).max() < 0.25  # of 100 MU; most of it is the twin's own sampling
    assert fast.sum() == pytest.approx(slow.sum(), rel=0.002)


def test_a_sweeping_gap_gives_its_width_plus_the_dosimetric_gap():
    tips = np.array([[[-6.5], [-5.5]], [[5.5], [6.5]]])
    beam = beam_of([0, 1], LeafBanks("x", np.array([-5.0, 5.0]), tips), x=(-5, 5), y=(-5, 5))
    open_share = (1 + 2 * 0.085) / 12
    expected = 100 * (open_share + 0.015 * (1 - open_share))
    np.testing.assert_allclose(total(beam, machine_with(0.015, 0.085)), expected, rtol=1e-3)


def test_tongue_and_groove_is_lost_only_where_neighbours_open_at_different_times():
    edges, plane = np.array([-2.0, 0, 2]), Plane((0, 0), (1, 1), (1, 1))
    one, other, both = [[-2, 9], [2, 9]], [[9, -2], [9, 2]], [[-2, -2], [2, 2]]
    apart = beam_of([0, 0.5, 0.5, 1], LeafBanks("x", edges, np.array([one, one, other, other], float)))
    together = beam_of([0, 1], LeafBanks("x", edges, np.array([both, both], float)))
    assert total(apart, machine_with(groove=0.04), plane) == pytest.approx(50 * (1 - 0.08))
    assert total(together, machine_with(groove=0.04), plane) == pytest.approx(100)


@pytest.mark.parametrize("pixel_cm", [0.07, 0.25, 1.3])
def test_edges_between_pixels_keep_the_area_and_nothing_lies_outside(pixel_cm):
    plane = Plane.covering(-4, 4, -4, 4, pixel_cm)
    values = total(beam_of([0, 1], x=(-1.234, 0.5), y=(0.111, 2)), Machine(), plane)
    assert values.sum() * pixel_cm**2 == pytest.approx(100 * 1.734 * 1.889, rel=1e-5)
    assert not values[plane.y_cm < -pixel_cm].any()


def test_blocks_pass_their_transmission_and_the_trays(tmp_path, said):
    blocks = [
        m.item(BlockType="SHIELDING", BlockData=m.rectangle(5, 15, 5, 10), BlockTransmission=0.1),
        m.item(BlockType="APERTURE", BlockData=m.circle(20, count=360)),
    ]
    field = m.field(BlockSequence=blocks, TotalBlockTrayFactor=0.96)
    beam = read_plan(m.save(m.rtplan(field), tmp_path / "plan")).beams[0]
    values = total(beam, Machine()) / 96
    assert (values[30, 30], values[37, 40], values[40, 37], values[0, 0]) == pytest.approx(
        (1, 0.1, 0.55, 0.035)
    )
    assert said("0.035 is taken")
    opened = total(replace(beam, blocks=beam.blocks[1:]), Machine(block_transmission=0.0)).sum() / 96
    assert opened * 0.01 == pytest.approx(np.pi * 4, rel=1e-3)
