import numpy as np
import pytest

from tests.dicom import makers as m
from tests.modifiers.plans import compensator, doses_gy
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.fluence.plan_beams import beam_fluence
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.machine_file import read_machine
from tps_cli.physics.model import BeamModel
from tps_cli.physics.spectrum import Spectrum

# Six pixels of 4 cm along X by 6 cm along Y. The first lies at X1 and Y2.
SHARES, CORNER_MM, PIXEL_MM = [[0.9, 0.8, 0.7], [0.6, 0.5, 0.4]], (-40, 30), (60, 40)
X_CM, Y_CM = np.tile([-4.0, 0, 4], 2), np.repeat([3.0, -3], 3)


@pytest.fixture
def passed(tmp_path, ideal_model, said):
    def at_pixels(beam, machine=None, model=ideal_model, x_cm=X_CM, y_cm=Y_CM):
        planned = read_plan(m.save(m.rtplan(beam), tmp_path / "plan.dcm")).beams[0]
        return beam_fluence(planned, machine or Machine(), model, "cc").at(x_cm, y_cm) / 100

    return at_pixels


def test_the_first_row_lies_at_y2_and_runs_towards_x2(passed, said):
    beam = m.field(TotalCompensatorTrayFactor=0.95, **compensator(SHARES, CORNER_MM, PIXEL_MM))
    assert passed(beam) == pytest.approx(0.95 * np.ravel(SHARES), rel=1e-4)
    assert not said("compensator")


def test_beyond_the_map_its_rim_holds(passed, said):
    beam = m.field(x=(-150, 150), **compensator(SHARES, CORNER_MM, PIXEL_MM))
    assert passed(beam, x_cm=np.array([-12.0, 12]), y_cm=np.array([3.0, -3])) == pytest.approx(
        [0.9, 0.4], 1e-4
    )
    assert said("9.0 cm beyond the compensator") and said("tray has no factor")


def test_a_thickness_attenuates_as_nist_says(passed, said):
    line = BeamModel.ideal(Spectrum(np.array([2.0]), np.ones(1)), Energy(6))
    thickness_mm = 40 * np.array(SHARES)
    values = compensator(thickness_mm, CORNER_MM, PIXEL_MM, "LEAD", CompensatorDivergence="PRESENT")
    # NIST gives lead 0.04606 cm²/g at 2 MeV, of which 0.00076 is coherent scattering.
    expected = np.exp(-11.35 * (0.04606 - 0.00076) * thickness_mm.ravel() / 10)
    assert passed(m.field(**values), model=line) == pytest.approx(expected, rel=2e-3)
    assert said("taken as lead")


def test_the_clinics_own_attenuation_comes_first_and_follows_the_slant(passed, tmp_path, said):
    (tmp_path / "machine.toml").write_text('[compensators.6MV]\n"Brass 360" = 0.4\n')
    beam = m.field(**compensator(np.full((2, 3), 50), CORNER_MM, PIXEL_MM, "BRASS 360"))
    expected = np.exp(-0.4 * 5 * np.sqrt(1 + (X_CM**2 + Y_CM**2) / 100**2))
    assert passed(beam, read_machine(tmp_path / "machine.toml")) == pytest.approx(expected, rel=1e-4)
    assert not said("taken as brass")


def sliding(**values):
    banks = np.outer([-1, 1], np.full(60, 30))
    points = [m.point(0, X=(-50, 50), Y=(-50, 50), MLCX=banks), m.point(1, MLCX=banks + 5)]
    return m.beam(1, points, leaves=m.MILLENNIUM, **values)


def test_the_map_of_what_moving_leaves_deliver_is_not_applied_twice(passed):
    values = compensator(SHARES, CORNER_MM, PIXEL_MM, CompensatorType="DYNAMIC")
    assert passed(sliding(**values)) == pytest.approx(passed(sliding()))


@pytest.mark.parametrize(
    ("beam", "cause"),
    [
        (m.field(**compensator(SHARES, CORNER_MM, PIXEL_MM, "Putty")), r"'Putty'.*\[compensators.X06\]"),
        (m.field(**compensator(100 * np.array(SHARES), CORNER_MM, PIXEL_MM)), "not within 0 and 1"),
        (m.field(**compensator(SHARES, CORNER_MM, (0, 40))), "have no size"),
        (m.field(NumberOfCompensators=1, CompensatorSequence=[m.item(CompensatorID="C1")]), "no map"),
        (sliding(**compensator(SHARES, CORNER_MM, PIXEL_MM)), "both moving leaves and"),
    ],
)
def test_what_is_unclear_is_named(beam, cause, passed):
    with pytest.raises(InputError, match=cause):
        passed(beam)


def test_the_map_turns_with_the_collimator(run):
    """At a collimator angle of 90 the X2 jaw lies towards the gantry, and Y2 towards the patient's right."""
    beam = m.field(collimator=90, **compensator([[1, 0.2], [0.6, 0.2]], (-30, 30), (60, 60)))
    right_feet, left_feet, right_head = doses_gy(run, beam, [(-2.5, 0, -2.5), (2.5, 0, -2.5), (-2.5, 0, 2.5)])
    assert (left_feet / right_feet, right_head / right_feet) == pytest.approx((0.6, 0.2), abs=0.04)
