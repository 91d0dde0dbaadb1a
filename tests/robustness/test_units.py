"""Units and number formats in the small tables: the clean file's values, or a refusal by line."""

from functools import partial

import numpy as np
import pytest

from tps_cli.beamlets.files.tables import read_angles, read_weights
from tps_cli.commissioning.folder.spectrum_file import read_spectrum
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.density_curve import read_density_curve
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.points import read_points
from tps_cli.formats.tables import read_table

POINTS, ANGLES = "x_cm,y_cm,depth_cm\n", "gantry_deg,couch_deg,collimator_deg\n"
two_weights = partial(read_weights, count=2)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "input").write_text(text, encoding="utf-8")
        return tmp_path / "input"

    return save


@pytest.mark.parametrize(
    "text",
    [
        POINTS + "cm,cm,cm\n-1.5,2,10",
        POINTS + "-1.5 cm,2cm,10 CM",
        "name;X (cm);Y (cm);Depth (cm)\n-;[cm];[cm];(cm)\nA;-1,500 cm;2 cm;10",
    ],
)
def test_a_unit_that_repeats_the_heading_is_passed_over(saved, text):
    assert read_points(saved(text)).tolist() == [[-1.5, 10, 2]]


def test_degree_signs_and_thousands_set_off_by_spaces(saved):
    assert read_angles(saved(ANGLES + "90°,10 deg,0")).tolist() == [[90, 10, 0]]
    assert two_weights(saved("weight_mu\n1\xa0200\n3'000")).tolist() == [1200, 3000]


@pytest.mark.parametrize(
    ("read", "text", "said"),
    [
        (read_points, POINTS + "cm,cm,mm\n0,0,100", "line 2: depth_cm is given in mm"),
        (read_points, POINTS + "0,0,5\n0,0,100 mm", "line 3: depth_cm is given in mm"),
        (read_points, POINTS + "0,0,10 in", "no number"),
        (read_points, POINTS + "a,b,c\n0,0,10", "no number"),
        (read_points, POINTS + "cm,cm,cm", "no number"),
        (read_angles, ANGLES + "rad,rad,rad\n1,0,0", "given in rad"),
        (read_spectrum, "energy_low_mev,energy_high_mev,photons\n500,1000,1", "unit"),
        (read_spectrum, "energy_low_mev;energy_high_mev;photons\n0,5;1;1.200,5\n1;2;3.000", "thousands"),
        (read_density_curve, "ct_number,relative_electron_density\n-1000,0\n0,100", "unit"),
        (read_density_curve, "ct_number,relative_electron_density\n0,0\n1000,1", "HU"),
        (read_machine, "sad_cm = 1000", "50 to 200"),
        (read_machine, "[leaves]\ntransmission = 1.5", "0 to 0.1"),
        (two_weights, "beam,beamlet,weight_mu\n2,1,5\n1,1,3", "ascending"),
        (two_weights, "beam,beamlet,weight_mu\nAP,2,5\nAP,1,3", "ascending"),
    ],
)
def test_another_unit_or_a_doubtful_number_is_refused(saved, read, text, said):
    with pytest.raises(InputError, match=said):
        read(saved(text))


def test_beamlets_may_be_counted_anew_in_each_beam(saved):
    assert two_weights(saved("beam,beamlet,weight_mu\n9,1,5\n10,1,3")).tolist() == [5, 3]


def test_readings_do_not_take_thousands_for_decimals(saved):
    with pytest.raises(InputError, match="thousands"):
        read_table(saved("depth_mm;dose\n0,5;950\n1,5;1.020"), ["dose"]).readings(1)
    assert np.allclose(read_table(saved("depth_mm;dose\n0.5;1.020"), ["dose"]).readings(1), 1.02)


@pytest.mark.parametrize(("rows", "warned"), [("0,0,0\n1.571,0,0", True), ("0,0,0\n72.5,0,0", False)])
def test_angles_that_look_like_radians_are_warned_of(saved, rows, warned):
    with collect_warnings() as warnings:
        read_angles(saved(ANGLES + rows))
    assert ("radians" in str(warnings)) == warned
