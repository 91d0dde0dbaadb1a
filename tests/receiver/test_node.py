"""The DICOM node, with pynetdicom's and DCMTK's senders on loopback."""

import shutil
import socket
import ssl
import subprocess
from pathlib import Path

import pytest
from pydicom import dcmread
from pynetdicom import _config

import tps_cli
from tests.receiver.clinic import associate, export, save, send, until, verdicts
from tests.receiver.killed_run import killed_run


def stored():
    return {dcmread(path).SOPInstanceUID for path in Path("checks/objects").rglob("*.dcm")}


def program(name):
    """pynetdicom installs programs with DCMTK's names, so look beside one that only DCMTK has."""
    found = shutil.which("dcmdump" if name == "storescu" else name)
    return Path(found).with_name(name) if found else pytest.skip(f"{name} is not installed")


def test_only_the_allowed_senders_are_accepted(receiver):
    with receiver(tps_cli.Node(port=0, allow=["ECLIPSE"])) as port:
        assert associate(port, "OTHER").is_rejected
        assert send(port, export(0)[:1], title="ECLIPSE") == [0]
        until(lambda: "OTHER at 127.0.0.1 was turned away" in Path("checks/index.html").read_text())


def test_beyond_loopback_the_senders_must_be_named():
    with pytest.raises(tps_cli.InputError, match="Name each sender's AE title with `allow`"):
        tps_cli.Node("0.0.0.0")  # only the settings are made; nothing listens


def test_a_taken_port_and_bad_options_are_refused_at_the_start(tps, models):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        start = ("receive", "--into", "checks", "--beam-data", models, "--port", taken.getsockname()[1])
        assert "Choose another --port" in tps(*start).err
        assert "lies in the watched folder" in tps(*start, "--watch", ".").err
        assert "is no AE title" in tps(*start, "--ae-title", "x" * 17).err
        assert "cannot be used" in tps(*start, "--tls-cert", "absent.pem").err


def test_an_oversized_or_cut_object_is_refused_and_the_next_is_taken(receiver, monkeypatch):
    (small, *_), (large, *_) = export(0), export(1, pixels=1400, slices=1)
    (cut,) = save(export(2)[:1], ".")
    cut.write_bytes(cut.read_bytes()[:-100])
    monkeypatch.setattr(_config, "STORE_SEND_CHUNKED_DATASET", True)  # the file goes as it is
    with receiver(max_object_mb=0.1) as port:
        assert send(port, [large, cut, small]) == [0xA700, 0xC000, 0]
    assert stored() == {small.SOPInstanceUID}


@pytest.mark.parametrize("fails", ["shutil.disk_usage", "os.fsync"])
def test_a_full_disk_is_no_success_and_the_work_goes_on_once_there_is_room(
    fails, receiver, dose, monkeypatch
):
    usage = shutil.disk_usage(".")._replace(free=0)

    def full(argument):
        if fails == "os.fsync":
            raise OSError(28, "No space left on device")
        return usage

    monkeypatch.setattr("tps_cli.receiver.service._RETRY_SECONDS", 0.1)
    *others, planned = export(0, dose)
    with receiver() as port:
        send(port, others)
        with monkeypatch.context() as patch:
            patch.setattr(fails, full)
            assert send(port, [planned]) == [0xA700]
        assert planned.SOPInstanceUID not in stored()
        assert send(port, [planned]) == [0]
        until(lambda: verdicts("checks") == {"P0": "PASS"})


def test_tls_takes_a_sender_with_the_clinics_certificate_and_no_other(receiver):
    made = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=tps"
    subprocess.run([program("openssl"), *made.split()], check=True, capture_output=True)
    known, unknown = (ssl.create_default_context(cafile="cert.pem") for _ in range(2))
    known.load_cert_chain("cert.pem", "key.pem")
    node = tps_cli.Node(port=0, tls_cert="cert.pem", tls_key="key.pem", tls_ca="cert.pem")
    with receiver(node) as port, socket.create_connection(("127.0.0.1", port)):  # this one stays silent
        assert send(port, export(0)[:1], tls_args=(known, "tps")) == [0]
        assert not associate(port, tls_args=(unknown, "tps")).is_established
        assert not associate(port).is_established


def test_dcmtk_sends_a_case(receiver, dose):
    files = save(export(0, dose), "export")
    with receiver() as port:
        subprocess.run([program("storescu"), "127.0.0.1", str(port), *files], check=True)
        until(lambda: verdicts("checks") == {"P0": "PASS"})


def test_shuffled_cases_from_four_senders_outlast_a_kill(tmp_path, models, dose):
    """benchmarks/receiver.py does this with 20 cases, and with DCMTK too."""
    outcome = killed_run(tmp_path, models, dose, cases=4)
    assert 0 < outcome.acknowledged < outcome.objects
    assert (outcome.lost, outcome.right) == (0, 4)
