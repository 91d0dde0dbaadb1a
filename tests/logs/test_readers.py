"""Each format gives back the delivery that was written, and a damaged file is refused by name."""

import json
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.dicom import makers
from tests.logs import writers
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.logs.inspect_logs import inspect_log
from tps_cli.logs.reading import read_log, read_logs

HALCYON_ORDER = (43, 40, 41, 1, 0, 2, 3, 4, 5, 9, 50)
WRITERS = {
    "2.1": lambda folder, run: writers.trajectory(folder / "a.bin", run, version="2.1"),
    "3.0": lambda folder, run: writers.trajectory(folder / "a.bin", run),
    "4.0": lambda folder, run: writers.trajectory(folder / "a.bin", run, version="4.0", scale=2),
    "5.1": lambda folder, run: writers.trajectory(folder / "a", run, version="5.1", order=HALCYON_ORDER),
    "dynalog": lambda folder, run: writers.dynalog(folder / "A1.dlg", run),
    "trf 1": lambda folder, run: writers.trf(folder / "a.trf", run),
    "trf 3": lambda folder, run: writers.trf(folder / "a.trf", run, version=3),
    "trf 4": lambda folder, run: writers.trf(folder / "a", run, version=4),
    "record": lambda folder, run: writers.record(folder / "a.dcm", run),
}


def lopsided(kind):
    """A delivery in which no two axes, banks or ends of a bank could be swapped unseen."""
    pairs = 80 if kind.startswith("trf") else 60
    leaves = np.array([np.linspace(-90, 10, pairs), np.linspace(15, 140, pairs)])
    first = makers.point(0, 350, "CW", 20, 30, ASYMX=(-70, 40), ASYMY=(-30, 60), MLCX=leaves)
    run = writers.deliver(makers.beam(3, [first, makers.point(1, 40, MLCX=leaves + 4)]), steps=5)
    run.actual[:, 1, 6] += 0.5
    return run


@pytest.mark.parametrize("kind", WRITERS)
def test_a_log_reads_as_it_was_delivered(kind, tmp_path):
    run = lopsided(kind)
    (field,) = read_log(WRITERS[kind](tmp_path, run)).fields
    assert field.reading == pytest.approx(run.mu / (100 if kind == "dynalog" else 1))
    assert 10 * field.actual.leaves_cm == pytest.approx(run.actual, abs=0.051)
    assert kind == "record" or 10 * field.expected.leaves_cm == pytest.approx(run.expected, abs=0.051)
    angles, jaws = 3 - kind.startswith(("trf", "dyn")), slice(2 * kind.startswith("trf"), 4)
    assert field.actual.angles_deg[:, :angles] == pytest.approx(run.angles[:, :angles], abs=1e-4)
    assert 10 * field.actual.jaws_cm[:, jaws] == pytest.approx(run.jaws[:, jaws], abs=1e-4)


def test_a_trajectory_log_names_its_plan_in_its_header_or_in_the_text_beside_it(tmp_path):
    note, run = "Patient ID:\tS1\r\nPlan UID:\t1.2.3\r\nEnergy:\t10xFFF\r\n", lopsided("")
    new = writers.trajectory(tmp_path / "new.bin", run, version="5.0", note=note)
    old = writers.trajectory(tmp_path / "S1_B3_20240102080059.bin", run)
    (tmp_path / "S1_B3_20240102080100.txt").write_text(note, encoding="utf-16")
    for log in map(read_log, (new, old)):
        assert (log.patient_id, log.plan_uid, log.fields[0].energy_mv) == ("S1", "1.2.3", 10)
    assert log.started == datetime(2024, 1, 2, 8, 0, 59)


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("kept", [0.01, 0.3, 0.7, 0.999])
def test_a_cut_file_is_named(kind, kept, tmp_path):
    path = WRITERS[kind](tmp_path, lopsided(kind))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut short|no delivery log") as raised:
        read_log(path)
    assert raised.value.file == path


def test_a_file_cut_between_rows_is_named(tmp_path):
    path = writers.trf(tmp_path / "a.trf", lopsided("trf"))
    path.write_bytes(path.read_bytes()[: -2 * (3 + 8 + 320)])
    with pytest.raises(InputError, match=r"cut short: it ends in the middle of the delivery, after 80.0 MU"):
        read_log(path)
    path = writers.dynalog(tmp_path / "A1.dlg", lopsided(""))
    path.write_text("\n".join(path.read_text().splitlines()[:-1]))
    with pytest.raises(InputError, match=r"A1.dlg: the file is cut short: it has 5 of the other bank's 6"):
        read_log(tmp_path / "B1.dlg")
    with pytest.raises(InputError, match="marked this log as truncated"):
        read_log(writers.trajectory(tmp_path / "a.bin", lopsided(""), truncated=1))


def test_one_changed_bit_fails_the_checksum(tmp_path):
    path = writers.trajectory(tmp_path / "a.bin", lopsided(""))
    content = bytearray(path.read_bytes())
    content[3000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="checksum"):
        read_log(path)


def test_a_dynalog_needs_both_of_its_own_banks(tmp_path):
    a, b = writers.dynalog(tmp_path / "A1.dlg", lopsided("")), tmp_path / "B1.dlg"
    assert len(read_logs([tmp_path])) == 1
    writers.dynalog(tmp_path / "A2.dlg", lopsided("").part(0.2, 1))
    (tmp_path / "B2.dlg").replace(b)
    with pytest.raises(InputError, match="not of the same delivery"):
        read_log(a)
    b.unlink()
    with pytest.raises(InputError, match=r"bank B is missing. Put B1.dlg beside it"):
        read_log(a)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-16"),
        lambda text: ("\ufeff\n" + text.replace(",", ";").replace("\n", ";;\r")).encode(),
        lambda text: "".join('"' + line.replace(",", '", "') + '"\n' for line in text.splitlines()).encode(),
    ],
)
def test_a_dynalog_that_went_through_a_spreadsheet_reads_the_same(saved, tmp_path):
    path = writers.dynalog(tmp_path / "A1.dlg", lopsided(""))
    clean = inspect_log(path).facts
    path.write_bytes(saved(path.read_text()))
    assert inspect_log(path).facts == clean


def test_a_copy_counts_once(tmp_path):
    for name in ("a.bin", "again/a.bin"):
        writers.trajectory(tmp_path / name, lopsided(""))
    with collect_warnings() as warnings:
        assert len(read_logs([tmp_path])) == 1
    assert "counts once" in warnings[0]


def test_logs_that_read_the_same_are_two_deliveries_if_their_names_give_two_times(tmp_path):
    for name in ("a_20240102080000.bin", "a_20240103080000.bin", "b_20240103080000.bin", "copy.bin"):
        writers.trajectory(tmp_path / name, lopsided(""))
    with collect_warnings():
        assert [log.started.day for log in read_logs([tmp_path])] == [2, 3]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["3.0", "5.1", "dynalog", "trf 1", "trf 4", "record"])
def test_any_damage_gives_a_log_or_a_clear_error(kind, tmp_path):
    path = WRITERS[kind](tmp_path, lopsided(kind))
    whole = path.read_bytes()
    places = st.integers(0, 160) | st.integers(0, len(whole) - 1)

    @given(st.lists(st.tuples(places, st.binary(min_size=1, max_size=4)), min_size=1, max_size=4))
    def survives(changes):
        content = bytearray(whole)
        for place, new in changes:
            content[place : place + len(new)] = new
        path.write_bytes(writers.with_checksum(content[:-2]) if kind[0].isdigit() else content)
        try:
            with collect_warnings():
                found = inspect_log(path)
        except InputError as error:
            assert error.file
        else:
            assert found is None or found.facts["snapshots"] > 0

    survives()


@pytest.mark.parametrize("folder", ["trajectory", "dynalog", "trf", "treatment-record"])
def test_real_logs_read_as_pylinac_pymedphys_and_pydicom_read_them(folder, reference_data, tps):
    folder = reference_data(f"third-party/logs/{folder}")
    manifest = json.loads((folder / "manifest.json").read_text())["files"]
    for name, expected in (
        (name, entry["expected"]) for name, entry in manifest.items() if "expected" in entry
    ):
        found = tps("inspect", folder / name, "--json").json
        assert found["snapshots"] == expected.get("snapshots", expected.get("control_points"))
        mu = expected.get("mu_expected_actual", [expected.get("mu", expected.get("delivered_mu"))])[-1]
        assert found["mu"] == (None if isinstance(mu, str) else pytest.approx(mu, abs=1e-3))
        # pylinac leaves out the round leaf ends of a Dynalog, which change an error by up to 0.3%.
        if mean_mm := expected.get("rms_leaf_error_mean_mm"):
            assert found["mean_leaf_rms_mm"] == pytest.approx(mean_mm, rel=5e-3)
            assert found["worst_leaves"][0]["rms_mm"] == pytest.approx(
                expected["rms_leaf_error_max_mm"], rel=5e-3
            )
        if pooled_mm := expected.get("rms_leaf_error_radiation_on_mm"):
            assert found["leaf_rms_mm"] == pytest.approx(pooled_mm, abs=1e-3)
            assert sum(f["wedged_mu"] for f in found["fields"]) == pytest.approx(expected["mu_with_wedge_in"])
        if sub_beams := expected.get("subbeams"):
            assert [f["mu"] for f in found["fields"]] == pytest.approx([s["mu"] for s in sub_beams], abs=0.02)


def test_a_real_dynalogs_leaves_come_out_at_round_planned_places(reference_data):
    (field,) = read_log(reference_data("third-party/logs/dynalog/A_short_qa.dlg")).fields
    assert field.expected.leaves_cm[0, :, 29] == pytest.approx([-7.5, 7.5], abs=0.003)
