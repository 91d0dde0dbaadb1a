"""The dose of a logged delivery, through the commands."""

from pathlib import Path

import numpy as np
import pytest

import tps_cli
from tests.dicom import makers
from tests.logs import writers
from tests.logs.test_fractions import sweep
from tests.plans.conftest import install, run  # noqa: F401
from tps_cli.formats.dicom.rtdose import read_dose

QUICK = ("--algorithm", "pb", "--arc-step", 25)
PHANTOM = ("--phantom", "16x16x16", "--voxel", 0.5, "--plan", "plan.dcm", *QUICK)


@pytest.fixture
def dose(run):  # noqa: F811
    def compute(*arguments):
        found = run("compute-dose", *PHANTOM, *arguments, "--out", "dose.dcm").json
        return read_dose(Path("dose.dcm")).volume.values, found

    return compute


@pytest.mark.parametrize("kind", ["trajectory", "by gantry", "sparse record"])
def test_a_faultless_fraction_gives_the_plans_dose(kind, dose):
    makers.save(makers.rtplan(sweep(), fractions=3), "plan.dcm")
    delivered = writers.deliver(sweep(), steps=50)
    if kind == "sparse record":  # its first and last control points alone
        vars(delivered).update(
            {k: v[[0, -1]] for k, v in vars(delivered).items() if isinstance(v, np.ndarray)}
        )
        path = writers.record("1.dcm", delivered)
    else:
        path = (
            writers.trajectory("1.bin", delivered)
            if kind == "trajectory"
            else writers.dynalog("A.dlg", delivered, by_gantry=True)
        )
    (planned, _), (logged, found) = dose(), dose("--log", path)
    assert np.abs(logged - planned).max() < 1e-3 * planned.max()  # a Dynalog rounds leaves to 0.02 mm
    assert (found["mu"], found["log"]["passed"]) == (pytest.approx(300), True)


def test_the_dose_is_that_of_the_logged_leaves_and_mu(dose):
    wide = sweep()
    for point in wide.ControlPointSequence:
        leaves = point.BeamLimitingDevicePositionSequence[0]
        leaves.LeafJawPositions = [mm + 5 * (index >= 60) for index, mm in enumerate(leaves.LeafJawPositions)]
    delivered = writers.deliver(sweep(), 96)
    delivered.actual[:, 1] += 5
    writers.trajectory("1.bin", delivered)
    makers.save(makers.rtplan(wide, mu=96), "plan.dcm")
    expected, _ = dose()
    makers.save(makers.rtplan(sweep()), "plan.dcm")
    logged, found = dose("--log", "1.bin")
    assert np.abs(logged - expected).max() < 1e-4 * expected.max()
    assert [warning for warning in found["warnings"] if "gave 96.0 of its 100.0 MU" in warning]


def test_a_folder_of_fractions_gives_a_trend_and_the_dose_so_far(dose):
    makers.save(makers.rtplan(sweep(), fractions=10), "plan.dcm")
    for day, mu in enumerate((100, 99.5, 97.5), 1):
        writers.trajectory(f"logs/S1_2024010{day}080000.bin", writers.deliver(sweep(), mu))
    (planned, plan), (mean, found), (so_far, _) = (
        dose(),
        dose("--log", "logs"),
        dose("--log", "logs", "--so-far"),
    )
    assert np.abs(mean - 0.99 * planned).max() < 1e-4 * planned.max()
    assert np.abs(so_far - 0.297 * planned).max() < 1e-4 * planned.max()
    assert [fraction["mu_percent"] for fraction in found["log"]["fractions"]] == pytest.approx(
        [0, -0.5, -2.5]
    )
    assert found["log"]["isocentre_so_far_gy"] == pytest.approx(
        0.297 * plan["beams"][0]["isocentre_dose_gy"], 1e-4
    )
    assert found["beams"][0]["directions"] == plan["beams"][0]["directions"]


def test_a_log_needs_its_plan_and_is_never_overwritten(run):  # noqa: F811
    makers.save(makers.rtplan(sweep()), "plan.dcm")
    writers.record("1.dcm", writers.deliver(sweep()))
    assert "would replace an input" in run("compute-dose", *PHANTOM, "--log", "1.dcm", "--out", "1.dcm").err
    assert "Give the RTPLAN as --plan" in run("compute-dose", "--log", "1.dcm").err
    assert "--log" in run("compute-dose", "--field", "10x10", "--log", "1.dcm").err
    assert "--so-far needs logs" in run("compute-dose", *PHANTOM, "--so-far").err


@pytest.mark.parametrize(
    ("log", "plan", "beams"),
    [
        ("trajectory/v21_mlc_speed_m120.bin", "trajectory/mlc_speed_m120_rtplan.dcm", [0]),
        ("trajectory/v3_picket_fence_error_hd120.bin", "trajectory/picket_fence_error_hd120_rtplan.dcm", [0]),
        ("trf/v1_imrt_three_beams.trf", "trf/imrt_rtplan.dcm", [4, 5, 6]),
    ],
)
def test_a_real_log_gives_its_plans_dose(log, plan, beams, reference_data, demo_beams):
    """At a coarse spacing. benchmarks/delivery_logs.py does the same at the default one."""
    log, plan = (reference_data(f"third-party/logs/{name}") for name in (log, plan))
    planned, logged = (
        tps_cli.compute_dose(
            tps_cli.Phantom((24, 24, 24), 0.6),
            delivery,
            plan=plan,
            beam=tps_cli.BeamChoice(demo_beams, "demo-machine"),
            calculation=tps_cli.Calculation("pb", spacing_cm=0.6),
        )
        for delivery in (tps_cli.Planned(beams, 20), tps_cli.Logged(log, beams, 20))
    )
    assert [str(check) for check in logged.records[0].checks if not check.passed] == []
    limit = 0.02 if log.suffix == ".trf" else 0.01  # the Elekta's leaves really were up to 2.5 mm off
    assert np.abs(logged.dose.values - planned.dose.values).max() < limit * planned.dose.values.max()
