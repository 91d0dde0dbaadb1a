"""Beams as the tasks of a Dask cluster. Only this module needs the `cluster` extra."""

import hashlib
import logging
import os
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib.util import find_spec
from ipaddress import ip_address
from itertools import islice
from pathlib import Path
from queue import Empty, SimpleQueue
from types import ModuleType
from typing import Any, NamedTuple

import dask
from distributed import Client, KilledWorker, Nanny, Scheduler, SpecCluster, WorkerPlugin, get_worker
from distributed.comm import get_address_host, parse_address

import beamdata
from tps_cli.beamlets.beam_doses import beam_doses
from tps_cli.beamlets.job import BeamDoses, BeamletBeam, Job
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.settings import Device
from tps_cli.core.threads import thread_count, use_threads
from tps_cli.core.timing import Timing, pauses, timed
from tps_cli.core.version import VERSION
from tps_cli.engines.convolution.devices import resolve_device

CONNECT_SECONDS = 4.0
NO_WORKER_SECONDS = 60.0
_FETCH_SECONDS = 3600.0  # a result that is lost with its worker must first be made again
_TASKS_PER_THREAD = 2  # under way at a time, so that results never pile up behind the disk
_LOOPBACK = "127.0.0.1"
_RESUME = "The finished beams are kept: go on with --resume."


def _release() -> str:
    """With a hash of the code and the packaged physics, which may differ between checkouts of one version."""
    code = sorted(path.read_bytes() for path in Path(__file__).parents[1].rglob("*.py"))
    data = sorted(path.read_bytes() for path in Path(beamdata.__file__).parent.glob("water/*.*"))
    content = b"".join(code + data).replace(b"\r\n", b"\n")  # as a checkout on Windows may end its lines
    return f"{VERSION} ({hashlib.sha256(content).hexdigest()[:8]})"


_RELEASE = _release()


class _Shared(WorkerPlugin):
    """The scheduler gives it once to each worker, also to one that joins or restarts later."""

    def __init__(self, job: Job) -> None:
        self.job = replace(job)  # without what it has cached


class _Done(NamedTuple):
    doses: BeamDoses
    cpu_seconds: float
    worker: str
    compiling_seconds: float
    warnings: list[str]


def _compute(plugin: str, version: str, beam: BeamletBeam, threads: int) -> _Done:
    if version != _RELEASE:
        raise InputError(f"a worker has tps {_RELEASE}, not {version}", "Install one release everywhere.")
    shared = get_worker().plugins[plugin]
    settings = shared.job.settings
    with collect_warnings(isolated=True) as warnings:
        if (device := resolve_device(settings.device)) != settings.device:
            shared.job = replace(shared.job, settings=replace(settings, device=device))
        start, paused = time.thread_time(), pauses.seconds
        with use_threads(threads), timed() as timing:
            doses = beam_doses(shared.job, beam)
    # The process's clock would also count the other tasks of a worker with several threads.
    own_seconds = time.thread_time() - start if threads == 1 else timing.calculation_cpu_seconds
    cpu_seconds = min(own_seconds, timing.calculation_cpu_seconds)
    return _Done(doses, cpu_seconds, get_worker().address, pauses.seconds - paused, warnings)


class Cluster:
    def __init__(self, client: Client, threads_per_task: int) -> None:
        self._client, self._threads_per_task = client, threads_per_task

    def compute(
        self, job: Job, beams: Mapping[int, BeamletBeam], timing: Timing
    ) -> Iterator[tuple[int, BeamDoses]]:
        """The beams as they finish. `timing` gains the workers' CPU time, and loses their compiling."""
        client, name = self._client, f"tps-{uuid.uuid4().hex}"
        waiting, running, finished = iter(beams.items()), dict[Any, int](), SimpleQueue[Any]()
        compiling: dict[str, float] = {}
        try:
            client.register_plugin(_Shared(job), name=name)
            while True:
                room = max(_TASKS_PER_THREAD * self._worker_threads() - len(running), 0)
                for number, beam in islice(waiting, room):
                    task = name, _RELEASE, beam, self._threads_per_task
                    future = client.submit(_compute, *task, key=(name, number))
                    running[future] = number
                    future.add_done_callback(finished.put)
                if not running:
                    timing.calculation_seconds -= max(compiling.values(), default=0)
                    return
                with suppress(Empty):  # look for workers now and then
                    future = finished.get(timeout=1)
                    done: _Done = future.result(timeout=_FETCH_SECONDS)
                    timing.calculation_cpu_seconds += done.cpu_seconds
                    compiling[done.worker] = max(compiling.get(done.worker, 0), done.compiling_seconds)
                    for message in done.warnings:
                        warn(message)
                    yield running.pop(future), done.doses
        except (InputError, MemoryError):
            raise
        except KilledWorker:
            raise InputError(
                "one beam ended several workers in turn", f"Give them more memory. {_RESUME}"
            ) from None
        except Exception as error:  # Dask passes on whatever a worker or a connection raised
            cause = f"the cluster failed ({type(error).__name__}: {error})"
            raise InputError(
                cause, f"Check that it runs, with this tps on the scheduler and every worker. {_RESUME}"
            ) from error
        finally:
            with suppress(Exception):
                if client.status == "running":
                    client.cancel(list(running))
                    client.unregister_worker_plugin(name)

    def _worker_threads(self) -> int:
        deadline = time.monotonic() + NO_WORKER_SECONDS
        if not (threads := sum(self._client.nthreads().values())):
            logging.getLogger("tps_cli").info("Waiting up to %g s for a worker.", NO_WORKER_SECONDS)
        while not threads:
            if time.monotonic() > deadline:
                raise InputError("the cluster has no workers", f"Start some with `dask worker`. {_RESUME}")
            time.sleep(0.2)
            threads = sum(self._client.nthreads().values())
        return threads


@contextmanager
def joined(address: str) -> Iterator[Cluster]:
    try:
        scheme, host = parse_address(address)[0], get_address_host(address)
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error})",
            "Start one with `dask scheduler`, and give the address that it prints, such as tcp://HOST:8786.",
        ) from None
    if scheme not in ("tls", "wss") and not _is_loopback(host):
        warn(f"The patient's data goes to {address} unencrypted. A tls:// address protects it.")
    with client:
        _require_tps_on_scheduler(client, address)
        yield Cluster(client, threads_per_task=1)


def _require_tps_on_scheduler(client: Client, address: str) -> None:
    """It unpacks every task that it passes on."""
    try:
        found = client.run_on_scheduler(find_spec, "tps_cli")
    except Exception:  # it may forbid such questions, and then the first task tells
        return
    if not found:
        raise InputError(
            f"the scheduler at {address} has no tps",
            "It needs the same release as the workers: install that there, and start it again.",
        )


@contextmanager
def _without_main_script() -> Iterator[None]:
    """A new process would run the caller's script again, unless that has a guard. Workers need none of it."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


@contextmanager
def started(workers: int, device: Device) -> Iterator[Cluster]:
    """Worker processes on this computer, which share out its threads and its GPUs."""
    gpus = _gpu_count() if device == Device.CUDA else 0
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")

    def worker(number: int) -> dict[str, Any]:
        own = {"CUDA_VISIBLE_DEVICES": visible[number % gpus]} if gpus else {}
        options = {
            "host": _LOOPBACK,
            "nthreads": 1,
            "memory_limit": 0,
            "env": own,
            "silence_logs": logging.CRITICAL,
        }
        return {
            "cls": Nanny,
            "options": {**options, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        }

    options = {"host": _LOOPBACK, "port": 0, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    no_pages = {f"distributed.{role}.http.routes": () for role in ("scheduler", "worker")}
    with ExitStack() as stack:
        stack.enter_context(_without_main_script())
        stack.enter_context(dask.config.set({**no_pages, "distributed.worker.profile.enabled": False}))
        cluster = SpecCluster(
            {number: worker(number) for number in range(workers)},
            {"cls": Scheduler, "options": options},
            silence_logs=logging.CRITICAL,
        )
        client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
        yield Cluster(client, threads_per_task=max(thread_count() // workers, 1))


def _gpu_count() -> int:
    from numba import cuda

    return len(cuda.gpus)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"
