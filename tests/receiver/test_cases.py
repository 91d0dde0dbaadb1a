"""What arrives, in any order, becomes a verdict and a row of the index."""

import json
import os
import sys
import time
from pathlib import Path

import pytest

import tps_cli
from tests.dicom import makers
from tests.logs import writers
from tests.receiver.clinic import beams, cases, export, save, send, until, verdicts


def index():
    return Path("checks/index.html").read_text("utf-8")


def case(key="P0"):
    return cases("checks").get(key, {})


def result(key="P0"):
    return json.loads(Path("checks", case(key)["name"], "result.json").read_text())


def test_a_case_is_checked_once_it_is_whole_and_the_index_says_what_it_lacks(receiver, dose, tps, models):
    *ct, structures, plan, planned = export(0, dose)
    steps = [
        ([planned, *ct[2:]], "the plan"),
        ([plan], "the structure set"),
        ([structures], "2 of the CT&#x27;s 8 slices"),
    ]
    with receiver() as port:
        for objects, lacking in steps:
            assert set(send(port, objects)) == {0}
            until(lambda: f"Still missing: {lacking}." in index())  # noqa: B023
        assert not list(Path("checks").glob("*/result.json"))
        send(port, ct[:2])
        until(lambda: verdicts("checks") == {"P0": "PASS"})
    folder = Path("checks", case()["name"])
    assert f'href="{folder.name}/report.html"' in index() and (folder / "report.html").exists()
    by_hand = tps(
        "check-plan", folder / "dicom", "--beam-data", models, "--algorithm", "pb", "--spacing", 0.6, "--json"
    ).json
    assert (set(result()), result()["checks"]) == (set(by_hand), by_hand["checks"])


@pytest.mark.parametrize(("withheld", "where"), [(3, "between z = -12 and 4 mm"), (7, "above z = 20 mm")])
def test_slices_that_no_list_names_are_missed_by_their_places(withheld, where, receiver, dose):
    objects = export(0, dose, listed=False)
    del objects[withheld]
    with receiver() as port:
        send(port, objects)
        until(lambda: case().get("missing") == [f"CT slices {where}"])
    assert verdicts("checks") == {}
    with receiver(wait_minutes=0):
        until(lambda: verdicts("checks"))
    assert f"The receiver waited in vain for CT slices {where}." in result()["warnings"]


def test_doses_by_beam_are_awaited_one_by_one(receiver, dose):
    halves = [export(0, dose, 0.5)[-1] for _ in range(2)]
    for number, half in enumerate(halves, 1):
        half.DoseSummationType = "BEAM"
        group = makers.item(
            ReferencedFractionGroupNumber=1, ReferencedBeamSequence=[makers.item(ReferencedBeamNumber=number)]
        )
        half.ReferencedRTPlanSequence[0].ReferencedFractionGroupSequence = [group]
    with receiver() as port:
        send(port, [*export(0), halves[0]])
        until(lambda: case().get("missing") == ["the dose of beam 2"])
        send(port, halves[1:])
        until(lambda: verdicts("checks") == {"P0": "PASS"})


def test_a_corrected_export_is_checked_again_and_an_unchanged_one_is_not(receiver, dose):
    Path("told.py").write_text(
        "import json, os, sys\n"
        "print(os.environ['TPS_VERDICT'], json.load(sys.stdin)['passed'], file=open('told', 'a'))"
    )
    command, objects = f'"{sys.executable}" told.py', export(0, dose, 1.1)
    with receiver(on_result=command) as port:
        send(port, objects)
        until(lambda: verdicts("checks") == {"P0": "FAIL"})
        send(port, export(0, dose)[-1:])  # a dose with a new UID
        until(lambda: verdicts("checks") == {"P0": "PASS"})
    with receiver(on_result=command) as port:
        gathered = case()["gathered"]
        send(port, objects[:-1])
        until(lambda: case()["gathered"] > gathered)
        objects[-2].FractionGroupSequence[0].NumberOfFractionsPlanned = 6  # a plan with its old UID
        send(port, objects[-2:-1])
        until(lambda: verdicts("checks") == {"P0": "FAIL"})
    assert Path("told").read_text().splitlines() == ["FAIL False", "PASS True", "FAIL False"]


def test_what_arrives_stays_text_and_chooses_no_path(receiver, dose):
    text = "<b>$(echo x)../../x"
    objects = export(0, dose, patient=text, listed=False)
    objects[-2].RTPlanLabel = "<i>'&"
    with pytest.warns(UserWarning, match="Invalid value for VR UI"):
        objects[0].SOPInstanceUID = "../../../x"
    save(objects[1:], "watched")
    makers.save(objects[0], "watched/slice")
    with receiver(watch="watched"):
        until(lambda: verdicts("checks") == {text: "PASS"})
    assert "&lt;b&gt;$(echo x)" in index() and "&lt;i&gt;&#x27;&amp;" in index() and "<i>" not in index()
    assert sorted(path.name for path in Path().iterdir()) == ["checks", "watched"]


def test_a_case_that_cannot_be_checked_harms_no_other(receiver, dose):
    electrons, damaged = export(1, dose), export(2, dose)
    electrons[-2].BeamSequence[0].RadiationType = "ELECTRON"
    damaged[-2].BeamSequence[0].NumberOfControlPoints = 7
    with receiver(on_result="exit 3") as port:
        send(port, [*electrons, *damaged, *export(0, dose)])
        until(lambda: verdicts("checks") == {"P0": "PASS", "P1": "ERROR", "P2": "ERROR"})
    assert "electron beams are not modelled" in index() and "2 of its 7 control points" in index()
    assert "returned non-zero exit status 3" in index()
    assert len(list(Path("checks").glob("*/result.json"))) == 1


def test_a_case_that_keeps_ending_the_process_is_given_up(receiver, dose, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("tps_cli.receiver.receive.check_plan", interrupt)
    save(export(0, dose), "watched")
    for attempts in (1, 2, 3):
        with receiver(watch="watched"):
            until(lambda: case().get("attempts") == attempts)  # noqa: B023
    with receiver():
        until(lambda: verdicts("checks") == {"P0": "ERROR"})
    assert "stopped 3 times" in index()


def test_logs_are_checked_against_their_plan_as_they_come(receiver, dose):
    first, second = map(writers.deliver, beams())
    objects = export(0, dose)
    writers.trajectory("watched/P0_20240102080000.bin", first)  # it names no plan, and comes before it
    with receiver(watch="watched") as port:
        until(lambda: "names no plan, and fits none that has arrived" in index())
        send(port, objects)
        until(lambda: "Still missing: the log of beam 2." in index())
        assert verdicts("checks") == {"P0": "PASS"} and not result("P0 logs")["passed"]
        writers.trajectory("watched/P0_20240102080200.bin", second)
        until(lambda: verdicts("checks") == {"P0": "PASS", "P0 logs": "PASS"})
        plan_uid = objects[-2].SOPInstanceUID
        send(port, [writers.record("record.dcm", first, second.part(0, 0.9), plan=plan_uid, date="20240103")])
        until(lambda: verdicts("checks") == {"P0": "PASS", "P0 logs": "FAIL"})
    assert "beam 2 (B2) in fraction 2 gave 90.0 of its 100.0 MU" in index()
    assert result("P0 logs")["log"]["fractions_logged"] == 2


def test_a_log_that_fits_two_plans_is_not_guessed_and_a_missing_bank_is_awaited(receiver):
    save([export(number)[-1] for number in (0, 1)], "watched")
    run = writers.deliver(beams()[0])
    writers.trajectory("watched/1.bin", run)
    writers.dynalog("A2.dlg", run, plan=export(1)[-1].SOPInstanceUID)
    Path("A2.dlg").rename("watched/A2.dlg")
    with receiver(watch="watched"):
        until(lambda: "fits 2 plans alike" in index() and "bank B is missing" in index())
        Path("B2.dlg").rename("watched/B2.dlg")
        until(lambda: set(cases("checks")) == {"P0", "P1", "P1 logs"} and "bank B" not in index())


def test_old_cases_are_cleared_and_do_not_come_back_from_the_watched_folder(receiver, dose):
    originals = save(export(0, dose), "watched")
    with receiver(watch="watched"):
        until(lambda: verdicts("checks"))
    for path in Path("checks/objects").rglob("*.dcm"):
        os.utime(path, (time.time() - 31 * 86400,) * 2)
    save(export(1, dose), "watched")
    with receiver(watch="watched", keep_days=30):
        until(lambda: verdicts("checks") == {"P1": "PASS"})
    assert not [path for path in Path("checks").rglob("*.dcm") if b"P0" in path.read_bytes()[:1000]]
    assert "P0" not in index() and all(path.exists() for path in originals)


def test_a_folder_serves_one_receiver(receiver, models):
    with receiver(), pytest.raises(tps_cli.InputError, match="another receiver uses it"):
        tps_cli.receive("checks", tps_cli.Node(port=0), beam=tps_cli.BeamChoice(models))
