"""Tasks on a Dask cluster. Only this module needs the `cluster` extra."""

import hashlib
import logging
import os
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from ipaddress import ip_address
from itertools import count, islice
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import dask
from distributed import Client, KilledWorker, Nanny, Scheduler, SpecCluster, WorkerPlugin, get_worker
from distributed.comm import get_address_host, parse_address

import beamdata
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.threads import thread_count, use_threads
from tps_cli.core.timing import pauses, timed
from tps_cli.core.version import VERSION
from tps_cli.core.workers import GPU_SHARERS_VARIABLE

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 4.0
NO_WORKER_SECONDS = 60.0
_FETCH_SECONDS = 3600.0  # a result that is lost with its worker must first be made again
_TASKS_PER_THREAD = 2  # under way at a time, so that results never pile up behind the disk
_LOOPBACK = "127.0.0.1"


def _release() -> str:
    """With a hash of the code and the packaged physics, which may differ between checkouts of one version."""
    code = sorted(path.read_bytes() for path in Path(__file__).parents[1].rglob("*.py"))
    tables = (path for name in ("water", "materials") for path in (beamdata.FOLDER / name).glob("*.*"))
    data = sorted(path.read_bytes() for path in tables)
    content = b"".join(code + data).replace(b"\r\n", b"\n")  # as a checkout on Windows may end its lines
    return f"{VERSION} ({hashlib.sha256(content).hexdigest()[:8]})"


_RELEASE = _release()


class _Shared(WorkerPlugin):
    """The scheduler gives it once to each worker, also to one that joins or restarts later."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self.work = work


class _Done(NamedTuple):
    result: Any
    cpu_seconds: float
    worker: str
    compiling_seconds: float
    warnings: list[str]


def _run(plugin: str, version: str, task: object, threads: int) -> _Done:
    if version != _RELEASE:
        raise InputError(f"a worker has tps {_RELEASE}, not {version}", "Install one release everywhere.")
    start, paused = time.thread_time(), pauses.seconds
    with collect_warnings(isolated=True) as warnings, use_threads(threads), timed() as timing:
        result = get_worker().plugins[plugin].work(task)
    # The process's clock would also count the other tasks of a worker with several threads.
    own_seconds = time.thread_time() - start if threads == 1 else timing.calculation_cpu_seconds
    cpu_seconds = min(own_seconds, timing.calculation_cpu_seconds)
    return _Done(result, cpu_seconds, get_worker().address, pauses.seconds - paused, warnings)


class Cluster:
    def __init__(self, client: Client, threads_per_task: int) -> None:
        self._client, self._threads_per_task = client, threads_per_task

    @contextmanager
    def running(
        self, work: Callable[[T], R], advice: str = ""
    ) -> Iterator[Callable[[Iterable[T]], Iterator[R]]]:
        """Send `work` to the workers once, and give a `map` of it over tasks, whose results come in order.

        A `timed` block gains the workers' CPU time, and loses their compiling. `advice` ends any error.
        """
        name, running = f"tps-{uuid.uuid4().hex}", deque[Any]()
        compiling, numbers = dict[str, float](), count()

        def results(tasks: Iterable[T]) -> Iterator[R]:
            waiting, changed = iter(tasks), threading.Event()
            while True:
                with _explained(advice):
                    room = max(_TASKS_PER_THREAD * self._worker_threads() - len(running), 0)
                    for task in islice(waiting, room):
                        arguments = name, _RELEASE, task, self._threads_per_task
                        running.append(self._client.submit(_run, *arguments, key=(name, next(numbers))))
                        running[-1].add_done_callback(lambda _: changed.set())
                    if not running:
                        return
                    changed.clear()
                    if not running[0].done():
                        changed.wait(1)  # and then look for workers again
                        continue
                    done: _Done = running.popleft().result(timeout=_FETCH_SECONDS)
                longest = max(compiling.values(), default=0)
                compiling[done.worker] = max(compiling.get(done.worker, 0), done.compiling_seconds)
                pauses.add(max(compiling.values()) - longest, -done.cpu_seconds)
                for message in done.warnings:
                    warn(message)
                yield done.result

        try:
            with _explained(advice):
                self._client.register_plugin(_Shared(work), name=name)
            yield results
        finally:
            with suppress(Exception):
                if self._client.status == "running":
                    self._client.cancel(list(running))
                    self._client.unregister_worker_plugin(name)

    def _worker_threads(self) -> int:
        deadline = time.monotonic() + NO_WORKER_SECONDS
        if not (threads := sum(self._client.nthreads().values())):
            logging.getLogger("tps_cli").info("Waiting up to %g s for a worker.", NO_WORKER_SECONDS)
        while not threads:
            if time.monotonic() > deadline:
                raise InputError("the cluster has no workers", "Start some with `dask worker`.")
            time.sleep(0.2)
            threads = sum(self._client.nthreads().values())
        return threads


@contextmanager
def _explained(advice: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:  # a worker knows nothing of how the settings are worded here
        remedy = f"{error.remedy} {advice}".strip()
        raise InputError(error.cause, remedy, file=error.file, line=error.line) from None
    except MemoryError:
        raise
    except KilledWorker:
        raise InputError(
            "one task ended several workers in turn", f"Give them more memory. {advice}"
        ) from None
    except Exception as error:  # Dask passes on whatever a worker or a connection raised
        raise InputError(
            f"the cluster failed ({type(error).__name__}: {error})",
            f"Check that it runs, with this tps on the scheduler and every worker. {advice}",
        ) from error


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
def started(workers: int, on_gpus: bool = False) -> Iterator[Cluster]:
    """Worker processes on this computer, which share out its threads and its GPUs."""
    gpus = _gpu_count() if on_gpus else 0
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")

    def worker(number: int) -> dict[str, Any]:
        own = {"CUDA_VISIBLE_DEVICES": visible[number % gpus]} if gpus else {}
        own |= {GPU_SHARERS_VARIABLE: str(-(-workers // gpus))} if gpus else {}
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
