import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.beam_data.exports import depth_dose, own_csv, profile
from tps_cli.commissioning.folder.reading import read_measurements
from tps_cli.commissioning.scan_checks import field_edges_cm
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.beam_folder import BeamFolder, list_beams
from tps_cli.physics.measurements import Calibration

FILES = {
    "pdd.csv": own_csv([depth_dose(10), depth_dose(4)]).decode(),
    "profiles.csv": own_csv([profile(), profile("diagonal", (20, 20))]).decode(),
    "output_factors.csv": "field_x_cm,field_y_cm,ssd_cm,depth_cm,factor\n"
    "4,4,90,10,0.87\n10,10,90,10,1\n5,30,90,10,0.96\n20,20,90,10,1.1\n40,40,90,10,1.17\n",
    "in_air.csv": "distance_cm,position_cm,ratio\n100,-10,1.02\n100,0,1\n100,10,1.04\n100,20,1.06\n",
    "Calibration06": "1\n10\n100\n10\n0.667\n",
}


def read(root: Path, changes=None):
    folder = BeamFolder(root / "linac" / "X06", Energy(6))
    folder.path.mkdir(parents=True, exist_ok=True)
    for name, text in (FILES | (changes or {})).items():
        if text is not None:
            folder.file(name).write_text(text)
    with collect_warnings() as warnings:
        return read_measurements(folder), warnings


def edited(name, line, column, value):
    rows = [row.split(",") for row in FILES[name].splitlines()]
    rows[line - 1][column] = value
    return "\n".join(map(",".join, rows))


def mapped(name, column, change):
    heading, *rows = (row.split(",") for row in FILES[name].splitlines())
    for row in rows:
        row[column] = str(change(float(row[column])))
    return "\n".join(map(",".join, [heading, *rows]))


def test_a_whole_folder_is_read_without_a_warning(tmp_path):
    measured, warnings = read(tmp_path)
    assert not warnings
    assert measured.calibration == Calibration(10, 100, 10, 0.667)
    assert [curve.field_cm for curve in measured.depth_doses] == [(4, 4), (10, 10)]
    assert measured.depth_doses[1].dose == pytest.approx(depth_dose(10).dose)
    assert [p.axis for p in measured.profiles] == ["x", "diagonal"]
    assert len(measured.output_factors) == 5
    assert measured.in_air.tangent == pytest.approx([0, 0.1, 0.2])
    assert measured.in_air.ratio == pytest.approx([1, 1.03, 1.06])
    names = {path.name for path in BeamFolder(tmp_path / "linac" / "X06", Energy(6)).input_files}
    assert {name for name in names if not name.startswith(("wedge_", "cone_"))} == {
        *FILES,
        "machine.toml",
        "sweeping_gaps.csv",
    }


def test_optional_files_may_be_absent(tmp_path):
    measured, warnings = read(tmp_path, dict.fromkeys(["profiles.csv", "output_factors.csv", "in_air.csv"]))
    assert (measured.profiles, measured.output_factors, measured.in_air, warnings) == ((), (), None, [])


def test_order_scale_repeats_and_points_in_air_do_not_matter(tmp_path):
    curve = depth_dose()
    order = np.random.default_rng(1).permutation(2 * curve.dose.size + 2)
    expected = curve.dose * 1e-9
    curve.position_cm = np.r_[-0.5, -0.1, curve.position_cm, curve.position_cm][order]
    curve.dose = np.r_[0, -1e-12, 0.99 * expected, 1.01 * expected][order]
    (found,) = read(tmp_path, {"pdd.csv": own_csv([curve]).decode()})[0].depth_doses
    assert found.depth_cm == pytest.approx(depth_dose().position_cm)
    assert found.dose == pytest.approx(expected, rel=1e-5, abs=0)


def first_lines(name, count):
    return "\n".join(FILES[name].splitlines()[:count])


BAD = [
    ("pdd.csv", None, None, "import-beam-data"),
    ("pdd.csv", "", 1, "empty"),
    ("pdd.csv", edited("pdd.csv", 20, 4, "abc"), 20, "no number"),
    ("pdd.csv", edited("pdd.csv", 20, 4, "nan"), 20, "no number"),
    ("pdd.csv", edited("pdd.csv", 20, 4, "-60"), 20, "above zero"),
    ("pdd.csv", edited("pdd.csv", 20, 4, "0"), 20, "above zero"),
    *(("pdd.csv", edited("pdd.csv", line, 4, "500"), line, "jumps") for line in (2, 4, 8, 20, 41)),
    *(("pdd.csv", edited("pdd.csv", line, 4, "5"), line, "jumps") for line in (8, 20, 41)),
    ("pdd.csv", edited("pdd.csv", 20, 0, "-10"), 20, "from 0.3 to 60"),
    ("pdd.csv", edited("pdd.csv", 20, 0, "11"), 20, "too few"),
    ("pdd.csv", mapped("pdd.csv", 2, lambda ssd: 10 * ssd), 2, "not mm"),
    ("pdd.csv", mapped("pdd.csv", 3, lambda depth: 10 * depth), 19, "not mm"),
    ("pdd.csv", mapped("pdd.csv", 3, lambda depth: depth / 10), 41, "too short"),
    ("pdd.csv", mapped("pdd.csv", 4, lambda _: 100), 16, "is flat"),
    ("pdd.csv", mapped("pdd.csv", 4, lambda dose: 1 / min(dose, 50)), 16, "rises with depth"),
    ("pdd.csv", first_lines("pdd.csv", 4), 2, "too few"),
    ("pdd.csv", first_lines("pdd.csv", 20), 20, "too short"),
    ("Calibration06", None, None, "1 10 100 10 0.667"),
    ("Calibration06", "", 1, "1 10 100 10 0.667"),
    ("Calibration06", "1\n10\n100\n10\n", 4, "five values"),
    ("Calibration06", "10\n100\n10\n0.667\n", 4, "five values"),
    ("Calibration06", "2\n10\n100\n10\n0.667\n3", 1, "newer"),
    *(("Calibration06", f"1\n10\n100\n10\n{v}", 5, "cGy/MU") for v in ("0.00667", "66.7", "0", "-1", "x")),
    ("Calibration06", "1\n10\n1000\n10\n0.667", 3, "not mm"),
    ("Calibration06", "1\n10\n100\n100\n0.667", 4, "not mm"),
    ("output_factors.csv", "", 1, "empty"),
    ("output_factors.csv", mapped("output_factors.csv", 4, lambda f: 100 * f), 2, "per cent"),
    ("output_factors.csv", edited("output_factors.csv", 3, 4, "0"), 3, "ratio"),
    ("output_factors.csv", edited("output_factors.csv", 5, 4, "0.9"), 5, "must not fall"),
    ("output_factors.csv", edited("output_factors.csv", 6, 4, "1.71"), 6, "so fast"),
    ("output_factors.csv", edited("output_factors.csv", 2, 3, "-1"), 2, "depth in water"),
    ("output_factors.csv", FILES["output_factors.csv"] + "10,10,90,10,1.05", 7, "Keep one"),
    ("profiles.csv", edited("profiles.csv", 30, 4, "z"), 30, "x, y or diagonal"),
    ("profiles.csv", edited("profiles.csv", 30, 6, "0"), 30, "neighbours"),
    ("profiles.csv", edited("profiles.csv", 5, 6, "-20"), 5, "neighbours"),
    ("profiles.csv", edited("profiles.csv", 2, 6, "900"), 2, "neighbours"),
    ("profiles.csv", mapped("profiles.csv", 5, lambda position: 10 * position), 2, "not mm"),
    ("profiles.csv", mapped("profiles.csv", 5, lambda position: position / 10), 2, "in cm"),
    ("profiles.csv", mapped("profiles.csv", 0, lambda side: 2 * side), 2, "field size"),
    ("profiles.csv", mapped("profiles.csv", 6, lambda _: 100), 2, "no edge"),
    ("profiles.csv", first_lines("profiles.csv", 20), 2, "beam axis"),
    ("profiles.csv", own_csv([profile(slope=0.04)]).decode(), 2, "wedge"),
    ("in_air.csv", edited("in_air.csv", 4, 2, "104"), 4, "rule out"),
    ("in_air.csv", edited("in_air.csv", 3, 2, "0"), 3, "rule out"),
    ("in_air.csv", edited("in_air.csv", 2, 0, "1000"), 2, "not mm"),
    ("in_air.csv", first_lines("in_air.csv", 2), 2, "too short"),
]


@pytest.mark.parametrize(("name", "text", "line", "words"), BAD, ids=[f"{b[0]}-{b[3]}" for b in BAD])
def test_bad_input_is_refused_by_file_line_and_remedy(tmp_path, name, text, line, words):
    with pytest.raises(InputError, match=words) as refusal:
        read(tmp_path, {name: text})
    assert (refusal.value.file.name, refusal.value.line) == (name, line)
    assert refusal.value.remedy


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pdd.csv": own_csv([depth_dose(fall=0.041)]).decode()}, "does not fit its energy"),
        ({"pdd.csv": edited("pdd.csv", 21, 4, "68.5")}, "off its own trend"),
        ({"profiles.csv": own_csv([profile(shift_cm=0.3)]).decode()}, "off-centre"),
        ({"Calibration06": "1 10 100 10 3"}, "unusual"),
        ({"output_factors.csv": edited("output_factors.csv", 6, 4, "1.09")}, "must not fall"),
    ],
)
def test_odd_but_possible_input_is_read_with_a_warning(tmp_path, changes, words):
    (warning,) = read(tmp_path, changes)[1]
    assert words in warning


@given(st.sampled_from([1, 2, 3, 10, 40]), st.floats(0, 0.003), st.floats(-0.1, 0.1), st.integers(1, 4))
def test_flattened_and_unflattened_profiles_pass_and_show_their_edges(
    tmp_path_factory, side, peak, shift_cm, stride
):
    curve = profile(field_cm=(side, side), peak=peak, shift_cm=shift_cm)
    if side >= 3:
        edges = (shift_cm - 0.55 * side, shift_cm + 0.55 * side)
        assert field_edges_cm(curve.position_cm, curve.dose) == pytest.approx(edges, abs=0.06)
    curve.position_cm, curve.dose = curve.position_cm[::stride], curve.dose[::stride] - 2.2
    root = tmp_path_factory.getbasetemp() / "profiles"
    assert read(root, {"profiles.csv": own_csv([curve]).decode()})[0].profiles


def test_the_faint_corner_of_an_unflattened_diagonal_is_its_edge():
    position = np.linspace(-32, 32, 257)
    dose = 1 + 99 / (1 + (position / 10) ** 2) / (1 + np.exp((abs(position) - 26) / 0.3))
    assert field_edges_cm(position, dose) == pytest.approx((-26, 26), abs=0.2)


CELLS = st.sampled_from(["", "0", "-1", "1e-320", "1e29", "x", "5", "70"]) | st.floats(-99, 300).map(str)


@settings(max_examples=80)
@given(st.sampled_from(sorted(FILES)), st.integers(0, 150), st.integers(0, 6), CELLS)
@pytest.mark.filterwarnings("error")
def test_any_one_changed_cell_is_refused_or_leaves_sound_data(tmp_path_factory, name, line, column, cell):
    rows = FILES[name].splitlines()
    text = edited(name, line % len(rows) + 1, column % len(rows[0].split(",")), cell)
    try:
        measured, _ = read(tmp_path_factory.getbasetemp() / "cells", {name: text})
    except InputError as error:
        assert error.file.name == name and error.line
    else:
        assert all((np.diff(c.depth_cm) > 0).all() and (c.dose > 0).all() for c in measured.depth_doses)
        assert np.isfinite(measured.in_air.ratio).all()


def test_real_beams_pass_untouched(reference_data, tmp_path):
    shutil.copytree(reference_data("monte-carlo/demo-machine"), tmp_path / "demo")
    beams = list_beams(reference_data("third-party/beams")) + list_beams(tmp_path)
    assert len(beams) >= 6
    for beam in beams:
        with collect_warnings() as warnings:
            measured = read_measurements(beam)
        assert not warnings
        stored = np.loadtxt(beam.file("pdd.csv"), delimiter=",", skiprows=1, usecols=4)
        assert np.array_equal(
            np.sort(np.concatenate([c.dose for c in measured.depth_doses])), np.sort(stored)
        )
