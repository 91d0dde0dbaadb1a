"""From a case's files to the dose, against points worked out from directions in the room."""

from pathlib import Path

import numpy as np
import pytest

from tests.delivery.test_geometry import in_patient
from tests.dicom import makers as m
from tps_cli.evaluation.sampling import values_at
from tps_cli.formats.dicom.rtdose import read_dose

ISOCENTRE_CM = np.array([0.6, -0.4, 0.8])
# Each edge of the field, as a point on it and the direction out of the field.
EDGES_CM = [((-1, -1.5), (-1, 0)), ((3, -1.5), (1, 0)), ((1, -3.5), (0, -1)), ((1, 0.5), (0, 1))]


@pytest.mark.parametrize("position", ["HFS", "HFP", "FFS", "FFP"])
@pytest.mark.parametrize("angles", [(37, 21, 334), (251, 305, 48)])
def test_an_asymmetric_field_lands_where_the_room_puts_it(position, angles, run):
    field = m.field(1, (-10, 30), (-35, 5), *angles, isocentre=tuple(10 * ISOCENTRE_CM))
    m.water_case("case", field, counts=(50, 50, 40), position=position)
    across_cm = np.linspace(-1, 1, 21)
    lines = [[(*np.add(at, s * np.array(out)), 0) for s in across_cm] for at, out in EDGES_CM]
    in_beam = [*(point for line in lines for point in line), (1, -1.5, -2), (1, -1.5, 2)]
    points_cm = np.array([in_patient(*point, *angles, position) for point in in_beam]) + ISOCENTRE_CM
    np.savetxt("points.csv", 10 * points_cm, delimiter=",", header="x_mm,y_mm,z_mm", comments="")

    result = run(
        "compute-dose", "case", "--points", "points.csv", "--spacing", 0.25, "--out", "dose.dcm"
    ).json
    at_points = np.array([point["dose_gy"] for point in result["points"]])
    for doses in (at_points, values_at(read_dose(Path("dose.dcm")).volume, points_cm)):
        assert doses[-2] > 1.15 * doses[-1]  # it comes from the source's side
        for profile in doses[:-2].reshape(4, -1):
            half = (profile[0] + profile[-1]) / 2
            assert profile[-1] < 0.1 * profile[0]
            assert np.interp(-half, -profile, across_cm) == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize("algorithm", ["cc", "pb", "mc"])
def test_enhanced_jaws_on_a_pitched_patient_who_lies_on_the_left_side(algorithm, run):
    """The source is above the right side, and the raised head leans 20° towards it."""
    field = m.enhanced(m.field(1, (5, 25), (-25, -5)))
    field.ControlPointSequence[0].TableTopPitchAngle = 20
    m.water_case("case", field, position="HFDL", counts=(40, 32, 30))
    sin, cos = np.sin(np.radians(20)), np.cos(np.radians(20))
    room_axes = np.array([(0, -1, 0), (sin, 0, cos), (-cos, 0, sin)])  # right, to the gantry, up
    in_room = [(15, -15, 35), (15, -15, -35), (-15, -15, 35), (15, 2, -35), (15, -32, 35)]
    np.savetxt("points.csv", in_room @ room_axes, delimiter=",", header="x_mm,y_mm,z_mm", comments="")
    options = ["--uncertainty", 3] * (algorithm == "mc")
    result = run("compute-dose", "case", "--points", "points.csv", "--algorithm", algorithm, *options).json
    near, far, *outside = (point["dose_gy"] for point in result["points"])
    assert 1.25 < near / far < 1.75 and max(outside) < 0.1 * far
