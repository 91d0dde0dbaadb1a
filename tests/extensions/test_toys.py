"""An engine, a modifier and a delivery are one file each, and nothing else has to know of them."""

from pathlib import Path

import numpy as np
import pytest

import tps_cli as tps
from tests.extensions.toy_delivery import Listed
from tests.extensions.toy_engine import InverseSquare
from tests.extensions.toy_modifier import HalfPlate
from tests.plans.conftest import install  # noqa: F401
from tps_cli.engines import registry

TANK = tps.Phantom((16, 16, 10), 0.5)
POINTS_CM = np.array([(-2, 5, 0), (2, 5, 0)])


@pytest.fixture
def compute(install, ideal_model, tmp_path, monkeypatch):  # noqa: F811
    install(ideal_model)
    monkeypatch.setattr(registry, "ENGINES", dict(registry.ENGINES))
    registry.register_engine(InverseSquare())

    def run(delivery, algorithm, beam_data=tmp_path / "models", **options):
        how = {"beam": tps.BeamChoice(beam_data), "calculation": tps.Calculation(algorithm)}
        return tps.compute_dose(TANK, delivery, points=POINTS_CM, **how, **options)

    return run


def test_an_engine_gives_its_own_dose_under_its_own_name(compute):
    result = compute(tps.Field((8, 8), mu=200, ssd_cm=90), "toy")
    assert result.point_doses_gy == pytest.approx([2 * (100 / 95) ** 2] * 2, rel=1e-4)
    assert result.dose.values.max() == pytest.approx(2 * (100 / 90.25) ** 2, rel=1e-4)
    assert result.to_dict()["settings"]["algorithm"]["value"] == "toy"


def test_an_engine_that_was_not_commissioned_says_whose_corrections_it_takes(compute):
    result = compute(tps.Field((8, 8)), "toy", Path(__file__).parents[1] / "stored/beam-v1/beams")
    assert any("takes the corrections of cc" in warning for warning in result.warnings)


def test_an_unknown_algorithm_is_refused_and_a_known_one_cannot_be_replaced(compute):
    with pytest.raises(tps.InputError, match=r"the algorithm is 'aaa'\. Choose among cc, pb, mc, toy"):
        compute(tps.Field((8, 8)), "aaa")
    with pytest.raises(tps.InputError, match="already"):
        registry.register_engine(InverseSquare())


@pytest.mark.parametrize(("algorithm", "scattered"), [("toy", 0.001), ("cc", 0.03), ("pb", 0.03)])
def test_a_modifier_serves_every_engine_and_the_cache_tells_two_apart(algorithm, scattered, compute):
    for passed in (0.5, 0.8):
        field = tps.Field((8, 8), modifiers=[HalfPlate(passed)])
        beside, under = compute(field, algorithm).point_doses_gy
        assert passed - 0.001 < under / beside < passed + scattered


def test_a_delivery_is_computed_afresh_when_its_file_changes_and_that_file_is_safe(compute, tmp_path):
    record = tmp_path / "record.csv"
    each = [compute(tps.Field((6, 6), 100, 95, gantry_deg), "pb").point_doses_gy for gantry_deg in (0, 90)]
    for mu in (30, 60):
        record.write_text(f"0 100\n90 {mu}\n")
        assert compute(Listed(record), "pb").point_doses_gy == pytest.approx(each[0] + mu / 100 * each[1])
    with pytest.raises(tps.InputError, match="input"):
        compute(Listed(record), "pb", curves=record)
