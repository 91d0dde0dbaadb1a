"""Logs find their beams and fractions, and what went wrong in them is named."""

import numpy as np
import pytest

from tests.dicom import makers
from tests.logs import writers
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.logs.errors import fraction_errors
from tps_cli.logs.fractions import sort_into_fractions
from tps_cli.logs.reading import read_logs
from tps_cli.logs.report import LogReport

pytestmark = pytest.mark.usefixtures("tps")  # each test works in an empty folder


def sweep(number=1, gantry=181.0, turn=100.0, leaves=makers.MILLENNIUM, **values):
    """An arc in which a slanted gap of 20 mm crosses the field, at an uneven dose rate."""

    def point(weight, share):
        slants = {
            kind: np.linspace(-5, 5, len(edges) - 1) + 3 * (kind == "MLCX2") for kind, edges in leaves.items()
        }
        gaps = {kind: 80 * share + np.array([slant - 50, slant - 30]) for kind, slant in slants.items()}
        jaws = {"ASYMX": (-60, 60), "ASYMY": (-50, 50)}
        return makers.point(
            weight, (gantry + turn * share) % 360, "CW" if turn else "NONE", 10, **gaps, **jaws
        )

    return makers.beam(number, [point(0, 0), point(0.2, 0.5), point(1, 1)], leaves=leaves, **values)


def reported(*beams, only=(), **plan):
    plan = read_plan(makers.save(makers.rtplan(*beams, **{"fractions": 5} | plan), "plan.dcm"))
    with collect_warnings():
        treatment = sort_into_fractions(plan, read_logs([plan.path.parent]), only)
    groups = {group.number: group.fractions for group in plan.fraction_groups}
    return LogReport(fraction_errors(treatment), groups, treatment.strays, {})


def failures(report):
    return {check.name: check.finding for check in report.checks if not check.passed}


FORMATS = {
    "trajectory": lambda name, run: writers.trajectory(f"{name}.bin", run),
    "dynalog": lambda name, run: writers.dynalog(f"A{name}.dlg", run),
    "dynalog by gantry": lambda name, run: writers.dynalog(f"A{name}.dlg", run, by_gantry=True),
    "trf": lambda name, run: writers.trf(f"{name}.trf", run),
    "record": lambda name, run: writers.record(f"{name}.dcm", run),
}


@pytest.fixture(params=FORMATS)
def arc(request):
    """A beam, its faultless run, and the writer of one format."""
    beam = sweep(leaves=makers.AGILITY if request.param == "trf" else makers.MILLENNIUM)
    return beam, writers.deliver(beam, steps=25), FORMATS[request.param]


def test_an_interrupted_beam_adds_up_in_any_order(arc):
    beam, run, write = arc
    write("2", run.part(0, 0.7))
    write("1", run.part(0.7, 1))
    report = reported(beam)
    ((errors,),) = (fraction.beams for fraction in report.fractions)
    assert (failures(report), len(errors.logs)) == ({}, 2)
    assert errors.delivered_mu == pytest.approx(100, abs=0.15)  # an Elekta counts tenths
    assert errors.leaf_mm < 0.06


def test_a_stuck_leaf_is_named(arc):
    beam, run, write = arc
    write("1", run.stuck(1, 33, 0.6, 0.8))
    (finding,) = failures(reported(beam)).values()
    assert finding.startswith("leaf 33 in bank X2")
    assert ("(A33)" in finding) + ("(Y1 leaf 48)" in finding) == (write is not FORMATS["record"])


def test_a_beam_that_stops_early_fails_by_its_mu(arc):
    beam, run, write = arc
    write("1", run.part(0, 0.98))
    (finding,) = failures(reported(beam)).values()
    assert finding.endswith("of its 100.0 MU (-3.2%)")


@pytest.mark.parametrize("factor", [0.96, 1.04, 0.5])
def test_a_whole_arc_with_other_mu_fails_by_them_alone(factor):
    writers.trajectory("1.bin", writers.deliver(sweep(), 100 * factor))
    expected = f"beam 1 (B1) gave {100 * factor:.1f} of its 100.0 MU ({100 * factor - 100:+.1f}%)"
    assert failures(reported(sweep())) == {"logged MU": expected}


@pytest.mark.parametrize(
    ("axis", "column", "name"),
    [("angles", 0, "gantry"), ("angles", 1, "collimator"), ("angles", 2, "couch"), ("jaws", 3, "jaws")],
)
def test_each_axis_has_its_check(axis, column, name):
    run = writers.deliver(sweep(gantry=350))
    getattr(run, axis)[:, column] += 6
    writers.record("1.dcm", run)
    (check,) = (check for check in reported(sweep(gantry=350)).checks if not check.passed)
    assert (check.name, check.value) == (f"logged {name}", pytest.approx(6, abs=0.3))


def test_beams_are_told_apart_by_content_and_images_are_passed_over():
    beams = [sweep(1), sweep(2, gantry=0), makers.field(3, gantry=90), makers.field(4, gantry=270)]
    runs = [writers.deliver(beam) for beam in beams]
    for run in runs:
        run.name = "B1"
    writers.trajectory("1.bin", runs[3], runs[1])
    writers.trajectory("2.bin", runs[0], runs[2])
    writers.trajectory("3.bin", writers.deliver(makers.field(gantry=45), mu=0))
    writers.record("4.dcm", writers.deliver(makers.field(9), mu=2), kind="TRMT_PORTFILM")
    (fraction,) = reported(*beams).fractions
    assert [(beam.logs[0].stem, round(beam.delivered_mu)) for beam in fraction.beams] == [
        (n, 100) for n in "2121"
    ]


def test_a_missing_beam_and_a_stray_field_are_named():
    writers.trajectory("1.bin", writers.deliver(sweep(1)))
    beams = sweep(1), sweep(2, gantry=0)
    assert failures(reported(*beams)) == {"logged beams": "beam 2 (B2) is missing: it has no log"}
    assert failures(reported(*beams, only=[1])) == {}
    writers.trajectory("2.bin", writers.deliver(sweep(7, gantry=90)))
    assert failures(reported(sweep(1))) == {"logged beams": "2.bin (B7, 100.0 MU) fits no beam of the plan"}


def test_another_plans_log_is_refused():
    writers.trajectory("1.bin", writers.deliver(sweep()))
    for other in (sweep(gantry=190), sweep(leaves=makers.AGILITY), makers.field(gantry=181)):
        with pytest.raises(InputError, match="fits no beam of the plan"):
            reported(other)
    writers.trajectory("1.bin", writers.deliver(sweep()), version="4.0", note="Plan UID:\t1.2.3")
    with pytest.raises(InputError, match=r"the log of another plan, 1.2.3"):
        reported(sweep())


def test_beams_that_a_log_cannot_tell_apart_are_not_guessed():
    run = writers.deliver(makers.field(9))
    writers.trajectory("1.bin", run)
    beams = makers.field(1), makers.field(2, energy=10)
    with pytest.raises(InputError, match=r"fits beam 1 \(B1\) and beam 2 \(B2\) alike"):
        reported(*beams)
    assert failures(reported(*beams, only=[2])) == {}
    assert reported(*beams, mu={1: 50, 2: 100}).fractions[0].beams[1].logs
    writers.trajectory("1.bin", run, run)
    assert failures(reported(makers.field(1), makers.field(2))) == {}  # twins stand for one another


def test_the_wrong_energy_and_an_unplanned_wedge_are_named():
    beam = sweep(leaves=makers.AGILITY)
    path = writers.record("1.dcm", writers.deliver(beam), energy=10)
    assert failures(reported(beam)) == {"logged beams": "beam 1 (B1) was given at 10 MV, not at 6 MV"}
    path.unlink()
    writers.trf("1.trf", writers.deliver(beam), wedge=1)
    assert "motorised wedge in for 100.0 MU, not for 0.0" in failures(reported(beam))["logged beams"]


@pytest.mark.parametrize("swapped", [False, True])
def test_either_order_of_a_halcyons_layers_is_found(swapped):
    beam = sweep(leaves=makers.HALCYON)
    run = writers.deliver(beam).stuck(0, 28 + 15, 0.5, 0.8)
    if swapped:
        run.expected, run.actual = (np.roll(leaves, 29, axis=2) for leaves in (run.expected, run.actual))
    writers.trajectory("1.bin", run, version="5.0")
    assert failures(reported(beam))["logged leaves"].startswith("leaf 15 of layer 2 in bank X1 of beam 1")


def test_fractions_follow_the_days_and_a_beam_may_be_resumed_on_the_next():
    beams = [makers.field(1), sweep(2)]
    field, arc = map(writers.deliver, beams)
    days = {
        "0108": [field, arc.part(0, 0.5)],
        "0208": [arc.part(0.5, 1)],
        "0308": [arc],
        "0408": [field.part(0, 0.3), field.part(0.3, 1), arc],
    }
    for day, runs in days.items():
        for minute, run in enumerate(runs):
            writers.trajectory(f"S1_202401{day}{minute:02}00.bin", run, note=day)
    report = reported(*beams)
    assert [fraction.started.day for fraction in report.fractions] == [1, 3, 4]
    assert [round(fraction.mu_percent) for fraction in report.fractions] == [0, -50, 0]
    assert failures(report) == {"logged beams": "beam 1 (B1) in fraction 2 is missing: it has no log"}
    assert (
        "3 fractions are logged, and the plan has 2"
        in failures(reported(*beams, fractions=2))["logged beams"]
    )


def test_a_record_does_not_double_the_linacs_own_log():
    run = writers.deliver(sweep())
    writers.record("1.dcm", run)
    writers.trajectory("S1_20240102080200.bin", run)
    (fraction,) = reported(sweep()).fractions
    assert [path.suffix for path in fraction.beams[0].logs] == [".bin"]


def test_a_beam_of_two_fraction_groups_is_held_against_the_one_given():
    writers.trajectory("1.bin", writers.deliver(sweep(), 60))
    report = reported(sweep(), groups=[(5, {1: 100}), (2, {1: 60})])
    assert (report.fractions[0].group, failures(report)) == (2, {})
