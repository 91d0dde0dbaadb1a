"""From a plan file to a point in the patient, against directions in the room and cardinal cases."""

import numpy as np
import pytest

from tests.dicom import makers as m
from tps_cli.core.machine import Machine
from tps_cli.fluence.segments import segments
from tps_cli.formats.dicom.rtplan import read_plan

# The room, as one sees it from the foot of the couch.
RIGHT, TO_GANTRY, UP = np.eye(3)


def turned(vector, axis, degrees):
    """Anticlockwise, looking at the tip of `axis` (Rodrigues)."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return vector * cos + np.cross(axis, vector) * sin + axis * (axis @ vector) * (1 - cos)


def in_patient(x, y, below, gantry, collimator, couch, position):
    """A point on the jaws' axes, `below` the isocentre, along the patient's left, back and head."""
    # Seen from the foot the gantry turns clockwise; collimator and couch turn anticlockwise seen from above.
    to_source, across = (turned(v, -TO_GANTRY, -gantry) for v in (UP, RIGHT))
    x_jaws, y_jaws = (turned(v, to_source, collimator) for v in (across, TO_GANTRY))
    head = turned(TO_GANTRY, UP, couch) * (1 if position.startswith("HF") else -1)
    back = -UP if position.endswith("S") else UP
    return np.array([np.cross(back, head), back, head]) @ (x * x_jaws + y * y_jaws - below * to_source)


def geometry_of(tmp_path, position, gantry, collimator, couch):
    field = m.field(1, (10, 50), (-70, -20), gantry, collimator, couch, isocentre=(12, -34, 56))
    plan = read_plan(m.save(m.rtplan(field, position=position), tmp_path / "plan"))
    (segment,) = segments(plan.beams[0], Machine(), 10)
    assert segment.jaws.centre_cm == (3, -4.5)
    return segment.geometry


@pytest.mark.parametrize("position", ["HFS", "HFP", "FFS", "FFP"])
@pytest.mark.parametrize("angles", [(37, 21, 334), (251, 305, 48), (118, 163, 281)])
def test_gantry_collimator_and_couch_all_turned(position, angles, tmp_path):
    geometry = geometry_of(tmp_path, position, *angles)
    for x, y, below in [(0, 0, -100), (3, -4.5, 0), (1, -7, 12)]:
        expected = in_patient(x, y, below, *angles, position) + np.array([1.2, -3.4, 5.6])
        np.testing.assert_allclose(geometry.to_patient([x, y, 100 + below]), expected, atol=1e-9)
        np.testing.assert_allclose(geometry.to_beam(expected), [x, y, 100 + below], atol=1e-9)


@pytest.mark.parametrize(
    ("position", "angles", "source", "x2", "y2"),
    [
        ("HFS", (0, 0, 0), "anterior", "left", "head"),
        ("HFS", (90, 0, 0), "left", "posterior", "head"),
        ("HFS", (0, 90, 0), "anterior", "head", "right"),
        ("HFS", (90, 0, 270), "head", "posterior", "right"),  # the vertex field
        ("HFS", (90, 90, 90), "feet", "left", "anterior"),
        ("HFP", (90, 0, 0), "right", "anterior", "head"),
        ("FFS", (90, 0, 0), "right", "posterior", "feet"),
        ("FFP", (0, 0, 0), "posterior", "left", "feet"),
    ],
)
def test_cardinal_cases(position, angles, source, x2, y2, tmp_path):
    names = ["left", "posterior", "head", "right", "anterior", "feet"]
    towards = dict(zip(names, np.vstack([np.eye(3), -np.eye(3)]), strict=True))
    axes = geometry_of(tmp_path, position, *angles).axes
    np.testing.assert_allclose(axes, [towards[x2], towards[y2], -towards[source]], atol=1e-12)
