"""Real worker processes, all on the loopback interface."""

import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.beamlets.runs import assert_same, small_run
from tps_cli.core.errors import InputError
from tps_cli.core.notices import listen_to_progress, warn

distributed = pytest.importorskip("distributed")
LOCAL = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def local(ideal_model, tmp_path_factory):
    return small_run(ideal_model, tmp_path_factory.mktemp("local") / "b.h5").file


@pytest.fixture
def scheduler():
    with distributed.SpecCluster(
        scheduler={"cls": distributed.Scheduler, "options": {**LOCAL, "port": 0}}
    ) as own:
        yield own


@pytest.fixture
def closed_port():
    with socket.socket() as released:
        released.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{released.getsockname()[1]}"


def test_local_workers_give_the_local_result(ideal_model, local, tmp_path):
    result = small_run(ideal_model, tmp_path / "b.h5", workers=1)
    assert_same(result.file, local)
    assert result.timing.calculation_cpu_seconds > 0 and result.timing.calculation_seconds > 0


def test_a_worker_killed_in_mid_run_loses_nothing(ideal_model, local, scheduler, tmp_path):
    """It is the only one, so the worker that joins later must be sent the patient too."""
    command = [
        sys.executable,
        "-m",
        "dask",
        "worker",
        scheduler.scheduler_address,
        "--no-nanny",
        "--nthreads=1",
    ]
    command += ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL)]

    def replace_the_worker(description, done, _):
        if (description, done) == ("Computing the beams", 2):
            workers[0].kill()
            workers.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

    try:
        with listen_to_progress(replace_the_worker):
            result = small_run(ideal_model, tmp_path / "b.h5", scheduler=scheduler.scheduler_address)
        assert len(workers) == 2 and not any(
            name.startswith("tps") for name in scheduler.scheduler.worker_plugins
        )
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    assert_same(result.file, local)


def test_a_killed_command_resumes(tps, demo_beams, tmp_path):
    command = ["compute-beamlets", "--beam-data", str(demo_beams), "--phantom", "6x6x4", "--voxel", "1"]
    command += ["--field", "1x1", "--beamlet", "1", "--spacing", "1", "--four-pi", "20", "--json"]
    with subprocess.Popen([sys.executable, "-m", "tps_cli", *command, "--out", "b.h5"]) as run:
        while run.poll() is None and not (tmp_path / "b.h5.partial" / "00001.h5").exists():
            time.sleep(0.005)
        run.kill()
    assert not (tmp_path / "b.h5").exists()
    resumed = tps(*command, "--out", "b.h5", "--resume").json
    assert resumed["resumed_beams"] >= 2 and resumed["beamlets"] == 20


def test_an_unreachable_scheduler_is_a_clear_error(tps, demo_beams, closed_port, monkeypatch):
    monkeypatch.setattr("tps_cli.core.cluster.CONNECT_SECONDS", 0.3)
    command = [
        "compute-beamlets",
        "--beam-data",
        demo_beams,
        "--field",
        "2x2",
        "--out",
        "b.h5",
        "--scheduler",
        closed_port,
    ]
    run = tps(*command)
    assert run.code == 2 and f"no Dask scheduler answers at {closed_port}" in run.err
    assert "exclude" in tps(*command, "--workers", 2).err


def test_a_scheduler_that_stops_in_mid_run_leaves_a_run_to_resume(ideal_model, local, tmp_path, monkeypatch):
    monkeypatch.setattr("tps_cli.core.cluster.CONNECT_SECONDS", 1.0)
    with distributed.SpecCluster(
        {0: {"cls": distributed.Worker, "options": {**LOCAL, "nthreads": 1}}},
        {"cls": distributed.Scheduler, "options": {**LOCAL, "port": 0}},
    ) as cluster:

        def stop(description, done, _):
            if (description, done) == ("Computing the beams", 1):
                cluster.close()

        with listen_to_progress(stop), pytest.raises(InputError, match="`resume`"):
            small_run(ideal_model, tmp_path / "b.h5", scheduler=cluster.scheduler_address)
    result = small_run(ideal_model, tmp_path / "b.h5", resume=True)
    assert result.resumed >= 1
    assert_same(result.file, local)


def test_a_cluster_without_workers_is_a_clear_error(ideal_model, scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr("tps_cli.core.cluster.NO_WORKER_SECONDS", 0.1)
    with pytest.raises(InputError, match="no workers"):
        small_run(ideal_model, tmp_path / "b.h5", scheduler=scheduler.scheduler_address)


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_tls_is_set_up_by_dask_s_own_configuration(ideal_model, local, tmp_path):
    import dask

    key, certificate = str(tmp_path / "key.pem"), str(tmp_path / "cert.pem")
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=tps"]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    roles = {role: {"cert": certificate, "key": key} for role in ("client", "scheduler", "worker")}
    secure = {**LOCAL, "protocol": "tls"}
    with (
        dask.config.set(
            {
                "distributed.comm.tls": {
                    "ca-file": certificate,
                    **roles,
                    "min-version": 1.2,
                    "max-version": None,
                    "ciphers": None,
                },
                "distributed.comm.require-encryption": True,
            }
        ),
        distributed.SpecCluster(
            {0: {"cls": distributed.Worker, "options": {**secure, "nthreads": 2}}},
            {"cls": distributed.Scheduler, "options": {**secure, "port": 0}},
        ) as cluster,
    ):
        assert cluster.scheduler_address.startswith("tls://")
        assert_same(
            small_run(ideal_model, tmp_path / "b.h5", scheduler=cluster.scheduler_address).file, local
        )


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from tps_cli.core import cluster\nprint('ran')\n"
        "with cluster.started(1) as started:\n    print(started._worker_threads())\n"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert (run.stdout.split(), run.stderr) == (["ran", "1"], "")


def test_a_worker_s_warnings_reach_the_client(ideal_model, scheduler, tmp_path, monkeypatch):
    def resolve_device(_):
        warn("The GPU is not used.")
        return "cpu"

    monkeypatch.setattr("tps_cli.beamlets.compute_beamlets.resolve_device", resolve_device)
    options = {**LOCAL, "nthreads": 1}
    scheduler.worker_spec[0] = {"cls": distributed.Worker, "options": options}
    scheduler.scale(1)
    result = small_run(ideal_model, tmp_path / "b.h5", scheduler=scheduler.scheduler_address)
    assert "The GPU is not used." in result.warnings


def test_a_scheduler_without_tps_is_named(ideal_model, scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr("tps_cli.core.cluster.find_spec", {}.get)
    with pytest.raises(InputError, match=r"the scheduler at \S+ has no tps"):
        small_run(ideal_model, tmp_path / "b.h5", scheduler=scheduler.scheduler_address)


@pytest.mark.parametrize("changed", ["core/grid.py", "attenuation.csv", "photons.csv"])
def test_the_release_covers_all_that_a_dose_depends_on(monkeypatch, changed):
    from tps_cli.core import cluster

    before, read = cluster._release(), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * path.match(changed))
    assert cluster._release() != before
