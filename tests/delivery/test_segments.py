from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.delivery.test_fluence import beam_of, total
from tests.dicom import makers as m
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.machine import LEAF_MODELS, Machine
from tps_cli.core.plan import LeafBanks
from tps_cli.fluence.leaves import leaf_model
from tps_cli.fluence.segments import segments
from tps_cli.formats.machine_file import read_machine

FIELD = {"x": (-2, 2), "y": (-2, 2)}


def arc(weights, gantry):
    return beam_of(weights, angles=np.outer(gantry, [1, 0, 0]), **FIELD)


def summary(beam, step):
    return np.array([(s.geometry.gantry_deg, s.mu) for s in segments(beam, Machine(), step)])


def leafed(layers, x=None, y=None):
    """Pairs within 3 cm of the axis open from -1 to 2 cm, and the others all but shut at 9 cm."""
    leaves = []
    for edges in (np.array(edges_mm) / 10 for edges_mm in layers.values()):
        tips = np.where(np.abs(edges[1:] + edges[:-1]) / 2 <= 3, [[-1], [2]], [[9], [9.05]])
        leaves.append(LeafBanks("x", edges, np.array([tips, tips])))
    return beam_of([0, 1], *leaves, x=x, y=y)


def test_one_long_interval_is_split_evenly():
    np.testing.assert_allclose(
        summary(arc([0, 1], [340, 380]), 10), [(345, 25), (355, 25), (5, 25), (15, 25)]
    )


def test_short_intervals_merge_at_their_mu_weighted_angle():
    np.testing.assert_allclose(summary(arc([0, 0.75, 1], [10, 8, 6]), 10), [(8.5, 100)])


def test_no_segment_spans_a_turn_with_the_beam_off():
    np.testing.assert_allclose(summary(arc([0, 0.4, 0.4, 1], [0, 0, 4, 4]), 20), [(0, 40), (4, 60)])
    np.testing.assert_allclose(summary(arc([0, 0.5, 0.5, 1], [0, 6, 90, 96]), 20), [(3, 50), (93, 50)])


@given(st.integers(0, 10_000), st.floats(0.5, 40))
def test_any_cut_conserves_mu_fluence_and_the_mean_angle(seed, step):
    random = np.random.default_rng(seed)
    shares = random.choice([0, 1, 3], 9) + np.eye(9)[4]
    gantry = 180 + np.cumsum(random.choice([-7, 0, 2.5, 10], 10))
    banks = LeafBanks("x", np.arange(-2.0, 3), np.sort(random.uniform(-2, 2, (10, 2, 4)), axis=1))
    weights, y = np.r_[0, np.cumsum(shares)] / shares.sum(), random.uniform(0, 3, (10, 2)) * [-1, 1]
    beam = beam_of(weights, banks, y=y, angles=np.outer(gantry, [1, 0, 0]))
    angles, mu = summary(beam, step).T
    assert mu.sum() == pytest.approx(100) and mu.min() > 0
    assert angles @ mu / 100 == pytest.approx(np.average((gantry[1:] + gantry[:-1]) / 2, weights=shares))
    assert len(mu) >= np.abs(np.diff(gantry))[shares > 0].sum() / step - 1e-6
    assert np.abs(total(beam, Machine(), step=step) - total(beam, Machine(), step=360)).max() < 0.3


def test_a_fixed_beam_is_split_only_where_its_jaws_differ_much():
    halves = np.repeat([10, 2, 9], 2)[:, None] * [-1, 1]
    large, small = segments(beam_of([0, 0.6, 0.6, 0.8, 0.8, 1], x=halves, y=halves), Machine(), 10)
    assert (large.mu, large.jaws.x2_cm, large.reach.x2_cm) == pytest.approx((80, 9.75, 10))
    assert (small.mu, small.jaws.x2_cm) == pytest.approx((20, 2))
    assert small.geometry == large.geometry


@pytest.mark.parametrize(
    ("beam", "name", "edges_cm"),
    [
        (leafed(m.MILLENNIUM, (-5, 5), (-4, 4)), "Millennium 120", (-5, 5, -4, 4)),
        (leafed(m.HD120, (-5, 5), (-4, 4)), "HD120", (-5, 5, -4, 4)),
        (leafed(m.AGILITY, None, (-4, 4)), "Agility", (-1, 2, -4, 4)),
        (leafed(m.AGILITY, (-20, 20), (-4, 4)), "Agility", (-1, 2, -4, 4)),  # jaws that the head lacks
        (leafed(m.HALCYON, (-14, 14), (-14, 14)), "Halcyon", (-1, 2, -3, 3)),
        (leafed({"MLCX": m.boundaries((40, 10))}, (-5, 5), (-4, 4)), "generic", (-5, 5, -4, 4)),
    ],
)
def test_leaves_are_known_by_their_widths_and_stand_in_for_missing_jaws(beam, name, edges_cm, said):
    assert leaf_model(beam, Machine()).name == name
    assert tuple(vars(segments(beam, Machine(), 10)[0].jaws).values()) == edges_cm
    assert said("unknown leaves (40 pairs) take generic values") == (name == "generic")


def test_a_beam_must_fit_the_machine_and_have_an_isocentre():
    beam = beam_of([0, 1], **FIELD)
    with pytest.raises(InputError, match=r"SAD of 143\.5"):
        segments(replace(beam, sad_cm=143.5), Machine(), 10)
    with pytest.raises(InputError, match="no isocentre"):
        segments(replace(beam, isocentre_cm=None), Machine(), 10)


def test_machine_values_hold_by_energy_and_only_for_the_leaves_they_describe(tmp_path, said):
    path = tmp_path / "machine.toml"
    path.write_text('[leaves]\nmodel = "HD120"\ntransmission = 0.02\n[leaves.X10FFF]\ntransmission = 0.03')
    machine, beam = read_machine(path), leafed(m.HD120)
    assert leaf_model(beam, machine).transmission == 0.02
    assert leaf_model(replace(beam, energy=Energy(10, True)), machine).transmission == 0.03
    assert leaf_model(leafed(m.AGILITY), machine) == LEAF_MODELS["agility"]
    assert said("has Agility leaves, but machine.toml describes hd120")


def test_the_sample_machine_file_states_the_defaults():
    path = Path(__file__).parents[2] / "sample_configs/machine.toml"
    assert read_machine(path) == Machine()
    rows = [line.split()[1:] for line in path.read_text().splitlines()]
    for key, model in LEAF_MODELS.items():
        values = model.transmission, 20 * model.leaf_end_offset_cm, model.rounded_end_cm
        assert [key, *(f"{v:g}" for v in (*values, model.tongue_and_groove_cm))] in [r[:5] for r in rows]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sad = 100", "key sad is unknown"),
        ("sad_cm = nan", "sad_cm is nan"),
        ("version = 2", "version is 2"),
        ("leaves = 3", "no table"),
        ("[leaves]\ntransmision = 0.01", "leaves.transmision is unknown"),
        ("[leaves]\ntransmission = 1.5", "from 0 to 0.1"),
        ("[leaves]\ndlg_mm = 17", "from -6 to 6"),
        ("[leaves]\ndlg_mm = 1.7\nleaf_end_offset_cm = 0.17", "means a leaf_end_offset_cm of 0.085"),
        ("[leaves]\nx_jaws = 0", "true or false"),
        ("[leaves.X06]\ngap = 1", "leaves.X06.gap"),
        ("[leaves.soft]", "no photon energy"),
        ("[leaves", "no TOML"),
    ],
)
def test_a_faulty_machine_file_is_refused(text, cause, tmp_path):
    (tmp_path / "machine.toml").write_text(text)
    with pytest.raises(InputError, match=f"machine.toml: .*{cause}"):
        read_machine(tmp_path / "machine.toml")
