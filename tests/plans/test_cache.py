import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.dicom import makers as m
from tps_cli.core.notices import warn
from tps_cli.core.settings import Algorithm
from tps_cli.dose import cache as cache_module
from tps_cli.dose.cache import CachedDose, DoseCache, digest
from tps_cli.engines.convolution import engine as convolution

DOSE = CachedDose(np.arange(4000, dtype=np.float32).reshape(10, 20, 20), np.ones(2), ("said",))
LEAVES = np.repeat([[-20.0], [20.0]], 60, 1)


def write_case(leaves=LEAVES, **plan):
    shaped = m.beam(
        2, [m.point(0, 90, ASYMX=(-30, 30), ASYMY=(-30, 30), MLCX=leaves), m.point(1)], leaves=m.MILLENNIUM
    )
    m.water_case("case", m.field(1), shaped, counts=(20, 16, 10), voxel=(8, 8, 8), **plan)


@pytest.fixture
def hits(run):
    write_case()

    def compute(*arguments):
        return [
            beam["cached"] for beam in run("compute-dose", "case", "--spacing", 1, *arguments).json["beams"]
        ]

    assert compute() == [False, False]
    return compute


def test_a_changed_beam_alone_is_recomputed(hits):
    assert hits() == [True, True]
    assert hits("--beam", 2) == [True]
    write_case(mu={1: 101, 2: 100}, SOPInstanceUID="1.2.3")
    assert hits() == [False, True]
    write_case(LEAVES + 0.1 * (np.arange(60) == 30))
    assert hits() == [True, False]


def test_all_that_a_dose_depends_on_is_in_its_key(hits, install, ideal_model, monkeypatch):
    Path("points.csv").write_text("x_mm,y_mm,z_mm\n0,0,0\n")
    for option in (
        ("--algorithm", "pb"),
        ("--spacing", 1.1),
        ("--density", "BODY=0.9"),
        ("--points", "points.csv"),
    ):
        assert hits(*option) == [False, False]
    folder = install(ideal_model.corrected(Algorithm.CC, calibration_constant=1.01))
    assert hits() == [False, False]
    folder.machine_file.write_text("[leaves]\ntransmission = 0.02\n")
    assert not hits()[1]
    monkeypatch.setattr(cache_module, "_program_digest", lambda: b"other code")
    assert hits() == [False, False]


def test_no_cache_neither_reads_nor_writes(hits, dose_cache):
    before = set(dose_cache.iterdir())
    assert hits("--no-cache") == hits("--no-cache", "--algorithm", "pb") == [False, False]
    assert set(dose_cache.iterdir()) == before


def test_a_hit_gives_the_same_result_and_warnings(run, monkeypatch):
    write_case()
    engine = convolution.sum_dose
    monkeypatch.setattr(convolution, "sum_dose", lambda *given: warn("From the engine.") or engine(*given))
    first, second = (run("compute-dose", "case").json for _ in range(2))
    assert second["beams"][0]["cached"] and "From the engine." in second["warnings"]
    assert all(first[key] == second[key] for key in ("warnings", "max_dose_gy", "max_at"))


def test_no_damage_goes_unnoticed(tmp_path):
    store = DoseCache(tmp_path, 1e6)
    store.put("key", DOSE)
    (path,) = tmp_path.iterdir()
    whole, random = path.read_bytes(), np.random.default_rng(0)
    path.with_name(path.name.replace("key", "other")).write_bytes(whole)
    assert store.get("key").warnings == DOSE.warnings and store.get("other") is None
    for place in [*random.integers(len(whole), size=100), *range(0, 600, 3)]:
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            found = store.get("key")
            assert found is None or digest(found) == digest(DOSE)


def test_the_least_recently_used_go_first_and_strangers_stay(tmp_path):
    store = DoseCache(tmp_path, 2.5 * DOSE.values_gy.nbytes)
    (tmp_path / "notes.txt").write_bytes(bytes(100_000))
    for age, key in enumerate("ab"):
        store.put(key, DOSE)
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    assert store.get("a")
    store.put("c", DOSE)
    store.put("huge", replace(DOSE, values_gy=np.ones(100_000)))
    assert sorted(path.name.split(".")[0] for path in tmp_path.iterdir()) == ["a", "c", "notes"]


def test_a_cache_that_cannot_be_used_costs_only_time(hits, run, monkeypatch):
    monkeypatch.setenv("TPS_DOSE_CACHE_DIR", "case/plan.dcm/doses")
    assert hits() == hits() == [False, False]
    monkeypatch.setenv("TPS_DOSE_CACHE_MB", "plenty")
    assert "TPS_DOSE_CACHE_MB" in run("compute-dose", "case").err
