"""Sweeping gaps, the rounded leaf end, and fields that leaves shape."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.commissioning.test_commission import DEMO
from tests.dicom import makers as m
from tps_cli.commissioning import agreement
from tps_cli.commissioning.folder.reading import read_output_factors
from tps_cli.commissioning.folder.sweeping_gaps import read_sweeping_gaps
from tps_cli.commissioning.head_fit import TYPICAL_HEAD
from tps_cli.commissioning.leaf_fit import with_fitted_leaves
from tps_cli.commissioning.outputs import with_leaf_outputs
from tps_cli.commissioning.tank import tank_dose, tank_fluence
from tps_cli.core.errors import InputError
from tps_cli.core.machine import LeafSettings, Machine
from tps_cli.core.notices import collect_warnings
from tps_cli.core.settings import Settings
from tps_cli.formats.machine_file import read_machine
from tps_cli.physics.measurements import LeafField, OutputFactor, Profile
from tps_cli.physics.phantom import phantom_points

GAPS_MM, DLG_MM, TRANSMISSION = (2, 4, 6, 10, 14, 16, 20), 1.3, 0.018
SHARES = {gap: TRANSMISSION + (1 - TRANSMISSION) * (gap + DLG_MM) / 120 for gap in GAPS_MM}
SWEEPS = "gap_mm,reading\nopen,20\nclosed A,0.35\nclosed B,0.37\n" + "".join(
    f"{gap},{20 * share:.4f}\n" for gap, share in SHARES.items()
)
MILLENNIUM = Machine(leaf_model="millennium120")


def read(tmp_path, text, machine=MILLENNIUM):
    (tmp_path / "sweeping_gaps.csv").write_text(text)
    return read_sweeping_gaps(tmp_path / "sweeping_gaps.csv", machine)


def test_a_plan_of_sweeping_gaps_gives_back_the_readings_that_were_commissioned(tps, demo_beams, tmp_path):
    (demo_beams / "demo-machine/X06/sweeping_gaps.csv").write_text(SWEEPS)
    (demo_beams / "demo-machine/machine.toml").write_text('[leaves]\nmodel = "Millennium 120"')
    assert "sweeping_gaps.csv is new" in tps("compute-dose", "--field", "5x5", "--beam-data", demo_beams).err
    made = tps("generate-beam-parameters", "--beam-data", demo_beams, "--detector-mm", 2.5, "--json").json
    assert made["leaves"]["dlg_mm"] == pytest.approx(DLG_MM, abs=0.02)
    assert made["leaves"]["transmission"] == pytest.approx(TRANSMISSION, rel=0.01)
    assert made["warnings"] == []

    def dose_gy(name, start_mm, stop_mm):
        jaws, ones = {"ASYMX": (-50, 50), "ASYMY": (-50, 50)}, np.ones(60)
        points = [m.point(0, **jaws, MLCX=np.outer(start_mm, ones)), m.point(1, MLCX=np.outer(stop_mm, ones))]
        plan = m.save(m.rtplan(m.beam(1, points, leaves=m.MILLENNIUM)), tmp_path / name)
        options = "--plan", plan, "--phantom", "20x20x20", "--voxel", 1, "--points", "p.csv", "--json"
        return tps("compute-dose", "--beam-data", demo_beams, *options).json["points"][0]["dose_gy"]

    Path("p.csv").write_text("x_cm,y_cm,depth_cm\n0,0,10\n")
    open_gy = dose_gy("open", (-70, 70), (-70, 70))
    for gap in (2, 20):
        tips = np.array([-gap, gap]) / 2
        assert dose_gy(f"gap{gap}", tips - 60, tips + 60) / open_gy == pytest.approx(SHARES[gap], rel=0.005)


def test_machine_toml_overrules_the_fit_and_says_so(ideal_model, tmp_path):
    (tmp_path / "machine.toml").write_text('[leaves]\nmodel = "agility"\n[leaves.X06]\ndlg_mm = 0.4')
    machine = read_machine(tmp_path / "machine.toml")
    measured = replace(DEMO, machine=machine, sweeping_gaps=read(tmp_path, SWEEPS, machine))
    with collect_warnings() as warnings:
        model = with_fitted_leaves(ideal_model, measured, [])
    assert len(warnings) == 1 and "sets dlg_mm = 0.4" in warnings[0] and "give dlg_mm = 1.3" in warnings[0]
    leaves = replace(machine, fitted_leaves=model.leaves).own_leaves(model.energy)
    assert (leaves.leaf_end_offset_cm, leaves.transmission) == pytest.approx((0.02, TRANSMISSION), rel=0.01)


def test_readings_as_a_clinic_types_them(tmp_path):
    rows = [("Open field", 100, 20), ("Blocked", 400, 4 * 0.36)]
    rows += [(f"{gap} mm", 200, 40 * share) for gap, share in SHARES.items()]
    text = "DLG, May\nGap (mm);MU;Reading\n" + "".join(f"{g};{mu};-{r:.4f}\n" for g, mu, r in rows[::-1])
    typed, clean = read(tmp_path, text.replace(".", ",")), read(tmp_path, SWEEPS)
    assert [s.field for s in typed] == [s.field for s in clean]
    assert [s.factor for s in typed] == pytest.approx([s.factor for s in clean], rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("open,20\n", "", "needs the open field"),
        ("open,20", "open,10", "a sweep of 5.89 cm, not 12"),
        ("0.35", "35", "line 3: the closed leaves read 88%"),
        ("0.37", "-0.37", "line 4: reading is -0.37"),
        ("\n2,", "\n0.2,", "line 5: gap_mm is 0.2"),
        ("\n2,", "\ntwo,", "line 5"),
    ],
)
def test_impossible_readings_are_refused_by_line(tmp_path, old, new, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, SWEEPS.replace(old, new))


@given(st.integers(0, len(SWEEPS)), st.integers(0, 9), st.text("0123456789.,;-e\n ox", max_size=5))
def test_damaged_readings_are_refused_or_stay_possible(tmp_path_factory, start, length, text):
    try:
        found = read(tmp_path_factory.getbasetemp(), SWEEPS[:start] + text + SWEEPS[start + length :])
    except InputError:
        return
    assert all(0 < sweep.factor <= 1 for sweep in found)


def test_a_rounded_end_passes_what_rays_through_a_round_tip_do(ideal_model):
    """Tungsten of 0.8 per cm, a radius of 8 cm, and leaves 51 cm from the source."""
    depth_cm = np.linspace(0, 3, 30001)[1:]
    passed = np.maximum(np.exp(-0.8 * 2 * np.sqrt(2 * 8 * 0.51 * depth_cm)) - 0.015, 0) / 0.985
    beyond_cm = np.cumsum(passed[::-1])[::-1] * 1e-4  # what passes beyond each depth, as a width of opening
    assert beyond_cm[0] == pytest.approx(0.075, abs=0.005)

    def beyond(rounded_end_cm, from_cm):
        leaves = LeafSettings(0.0, 0.075, 0.0, rounded_end_cm=rounded_end_cm)
        sharp = tank_fluence(ideal_model, "cc", LeafField((2, 4), (10, 10), Machine(leaves=leaves))).sharp
        return 0.1 * sharp.values[sharp.values.shape[0] // 2, sharp.plane.x_cm > from_cm].sum()

    assert beyond(0.075, 0.01) == pytest.approx(beyond(0.0, 0.01), abs=1e-4)  # the gap stays what it was
    assert beyond(0.0, 1.15) == 0
    for depth in (0.05, 0.15, 0.25):
        assert beyond(0.075, 1 + depth) == pytest.approx(np.interp(depth, depth_cm, beyond_cm), abs=0.006)


def test_the_edges_of_fields_that_leaves_shape_give_the_leaves(ideal_model):
    model, truth = (
        replace(ideal_model, head=TYPICAL_HEAD),
        LeafSettings(0.015, 0.04, 0.01, rounded_end_cm=0.04),
    )
    field, position_cm = (
        LeafField((2, 2), (10, 10), replace(MILLENNIUM, leaves=truth)),
        np.linspace(-3, 3, 121),
    )
    dose = tank_dose(model, Settings("pb", spacing_across_cm=0.1), field, 90)
    profiles = [
        Profile((2, 2), 90, 10, axis, position_cm, dose(phantom_points(*at, 10)), 0, field)
        for axis, at in (("x", (position_cm, 0)), ("y", (0, position_cm)))
    ]
    found = with_fitted_leaves(model, replace(DEMO, machine=MILLENNIUM), profiles).leaves
    assert (found.leaf_end_offset_cm, found.tongue_and_groove_cm) == pytest.approx((0.04, 0.01), abs=0.015)
    assert found.transmission is None


def test_output_factors_of_leaves_come_back_and_leave_those_of_jaws_alone(demo_model, tmp_path):
    (tmp_path / "factors.csv").write_text(
        "field_x_cm,field_y_cm,ssd_cm,depth_cm,factor,shaped_by\n"
        "1,1,100,10,0.72,MLC\n3,3,100,10,0.86,leaves\n3,3,100,10,0.8735,\n10,10,100,10,1,jaws\n"
    )
    with collect_warnings() as warnings:
        factors = read_output_factors(tmp_path / "factors.csv", MILLENNIUM)
    assert "so 10 cm is taken" in warnings[0]
    assert OutputFactor((3, 3), 100, 10, 0.86, LeafField((3, 3), (10, 10))) in factors
    model = with_leaf_outputs(demo_model, "pb", factors)
    for found in agreement.compare_outputs(model, factors, "pb"):
        assert abs(found.difference_percent) < 1
    assert model.pb.leaf_output(1, 10) != pytest.approx(1, abs=0.01) and model.pb.leaf_output(1, 1) == 1
