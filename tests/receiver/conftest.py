import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import tps_cli
from tests.receiver import clinic
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.model_file import hash_inputs, write_model


@pytest.fixture(scope="session")
def models(tmp_path_factory, ideal_model):
    root = tmp_path_factory.mktemp("models")
    folder = BeamFolder.named(root, "Demo", ideal_model.energy)
    write_model(folder.model_file, ideal_model, hash_inputs(folder))
    return root


@pytest.fixture(scope="session")
def dose(tmp_path_factory, models):
    with collect_warnings():
        return clinic.right_dose(tmp_path_factory.mktemp("case"), models)


@pytest.fixture
def receiver(tps, models, monkeypatch):
    """Runs a receiver into the folder "checks" in a thread, and yields its port."""
    monkeypatch.setattr("tps_cli.receiver.service.SETTLE_SECONDS", 0.1)
    monkeypatch.setattr("tps_cli.receiver.receive._IDLE_SECONDS", 0.05)

    @contextmanager
    def running(node=None, **options):
        ports, stop = queue.Queue(), threading.Event()
        options = {"beam": tps_cli.BeamChoice(models), "calculation": clinic.QUICK} | options
        with ThreadPoolExecutor(1) as pool:
            node = node or tps_cli.Node(port=0)
            ended = pool.submit(tps_cli.receive, "checks", node, ready=ports.put, stop=stop, **options)
            try:
                clinic.until(lambda: ended.done() or not ports.empty())
                yield ended.result() if ended.done() else ports.get()
            finally:
                stop.set()
            ended.result()

    return running
