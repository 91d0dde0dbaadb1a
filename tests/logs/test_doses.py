"""The dose of a logged delivery, through the commands."""

from pathlib import Path

import numpy as np
import pytest

import beamdata
import tps_cli
from tests.dicom import makers
from tests.logs import writers
from tests.logs.test_fractions import sweep
from tests.modifiers.plans import wedge
from tests.plans.conftest import install, run  # noqa: F401
from tps_cli.formats.dicom.rtdose import read_dose
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.logs.delivered import delivered_beam
from tps_cli.logs.errors import fraction_errors
from tps_cli.logs.fractions import sort_into_fractions
from tps_cli.logs.reading import read_logs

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
    limit = 0.025 if log.suffix == ".trf" else 0.01  # the Elekta's leaves really were up to 2.5 mm off
    assert np.abs(logged.dose.values - planned.dose.values).max() < limit * planned.dose.values.max()


def test_a_dynamic_wedge_is_made_by_the_logged_jaw(dose):
    """The log follows Varian's golden table for 6 MV, which at 60° needs no open part mixed in."""
    beam = makers.field(x=(-40, 40), y=(-50, 40), **wedge("EDW60IN"))
    makers.save(makers.rtplan(beam), "plan.dcm")
    delivered = writers.deliver(beam, steps=400)
    writers.trajectory("open.bin", delivered)
    at_cm, relative_mu = np.loadtxt(
        beamdata.FOLDER / "modifiers/golden_tables.csv", delimiter=",", skiprows=1, usecols=(0, 1)
    ).T
    reached = np.log(np.maximum(delivered.mu / 100, 1e-9)) + np.interp(3.5, at_cm, np.log(relative_mu))
    delivered.jaws[:, 2] = 10 * np.maximum(np.interp(reached, np.log(relative_mu), at_cm), -5)
    writers.trajectory("swept.bin", delivered)
    (planned, _), (logged, found) = dose(), dose("--log", "swept.bin")
    # The plan's wedge has the whole field's head scatter, and the log that of a field that narrows.
    assert np.abs(logged - planned).max() < 0.01 * planned.max() and found["log"]["passed"]
    assert "its jaw Y1 stopped 9.0 cm from the other" in str(dose("--log", "open.bin")[1]["warnings"])


def test_a_motorised_wedge_is_in_for_the_logged_mu(tps):
    points = [
        makers.point(0, ASYMY=(-50, 50), MLCX=np.repeat([-50, 50], 80)),
        *map(makers.point, (0.6, 0.6, 1)),
    ]
    for index, position in ((0, "IN"), (2, "OUT")):
        points[index].WedgePositionSequence = [makers.item(ReferencedWedgeNumber=1, WedgePosition=position)]
    beam = makers.beam(1, points, leaves=makers.AGILITY, **wedge("60", kind="MOTORIZED"))
    plan = read_plan(makers.save(makers.rtplan(beam), "plan.dcm"))
    for wedged_mu, faults in ((60, ()), (50, ("had the motorised wedge in for 50.0 MU, not for 60.0",))):
        runs = writers.deliver(beam, wedged_mu), writers.deliver(beam, 100 - wedged_mu)
        treatment = sort_into_fractions(plan, read_logs([writers.trf("1.trf", *runs, wedge=[1, 2])]))
        assert fraction_errors(treatment)[0].beams[0].faults == faults
        given, mu = delivered_beam(treatment.fractions[0].parts, 100)
        assert mu * np.diff(given.points.weights) @ given.accessories.wedges[0].inserted == pytest.approx(
            wedged_mu
        )


def test_a_logs_checks_join_the_plans_verdict(run):  # noqa: F811
    beams = sweep(1), sweep(2, gantry=300)
    makers.water_case("case", *beams, groups=[(5, {1: 100}), (2, {2: 100})])
    assert run("compute-dose", "case", *QUICK, "--out", "case/dose.dcm").code == 0
    delivered = writers.deliver(beams[0])
    writers.trajectory("good.bin", delivered)
    writers.trajectory("stuck.bin", delivered.stuck(0, 31, 0.7, 0.8))
    good, stuck = (
        run("check-plan", "case", *QUICK, "--log", f"{name}.bin", "--out", "page.html")
        for name in ("good", "stuck")
    )
    assert (good.code, stuck.code) == (0, 1)
    assert "The fraction group of beam 2 has no log, and is taken as planned." in good.json["warnings"]
    assert [check["name"] for check in stuck.json["checks"] if not check["passed"]] == ["logged leaves"]
    assert "leaf 31 in bank X1 (B31)" in Path("page.html").read_text("utf-8")
