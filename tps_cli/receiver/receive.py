"""Starting the receiver, and keeping it going until it is told to stop."""

import inspect
import logging
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tps_cli.checking.check_plan import PlanCheck, check_plan
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.timing import Timing
from tps_cli.dose.case import CaseChoice
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.deliveries import Planned
from tps_cli.formats.density_curve import read_density_curve
from tps_cli.formats.material_table import read_material_table
from tps_cli.logs.logged import Logged
from tps_cli.receiver.cases import VERSION, Status
from tps_cli.receiver.checker import Check, Rules
from tps_cli.receiver.index import INDEX
from tps_cli.receiver.node import Node, listening
from tps_cli.receiver.service import Service
from tps_cli.receiver.store import Store
from tps_cli.receiver.watching import Watcher

_MEMORY = "receiver.sqlite"
_IDLE_SECONDS = 0.2
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Received:
    """What a receiver did until it was stopped: how many checks `passed`, `failed` or ended in `errors`.

    `index` is the page that lists them, and `timing` the sum of their calculations.
    """

    index: Path
    passed: int
    failed: int
    errors: int
    timing: Timing


def receive(
    into: AnyPath,
    node: Node | None = None,
    *,
    watch: AnyPath | None = None,
    on_result: str | None = None,
    keep_days: float | None = None,
    wait_minutes: float = 15.0,
    max_object_mb: float = 1000.0,
    body: str | None = None,
    densities: Mapping[str, float] | None = None,
    density_curve: AnyPath | None = None,
    material_table: AnyPath | None = None,
    arc_step_deg: float | None = None,
    ready: Callable[[int], None] | None = None,
    stop: threading.Event | None = None,
    **options: Any,
) -> Received:
    """Take plans and logs from the DICOM `node` and the folder `watch`, and check each in the folder `into`.

    `on_result` is a shell command to run after each verdict. Cases are cleared `keep_days` after their last
    object. CT slices that seem to be missing, and a fraction's other logs, are awaited for `wait_minutes`.
    Objects over `max_object_mb` are refused. `body`, `densities`, `density_curve` and `material_table` are
    as in `CaseChoice`, `arc_step_deg` is as in `Planned`, and the other `options` are those of `check_plan`.

    `ready` is called with the port once the node listens. It runs until `stop` is set, or Ctrl+C is pressed.
    """
    root, watch, node, stop = as_path(into), as_path(watch), node or Node(), stop or threading.Event()
    require_range("`wait_minutes`", wait_minutes, 0, 1440)
    require_range("`max_object_mb`", max_object_mb, 1e-3, 2000)
    if keep_days is not None:
        require_range("`keep_days`", keep_days, 1e-6, 36500)
    if watch and not watch.is_dir():
        raise InputError("there is no such folder", "Make it, or give another as `watch`.", file=watch)
    if watch and root.resolve().is_relative_to(watch.resolve()):
        raise InputError("it lies in the watched folder", "Give another as `into`.", file=root)
    check = _check(
        CaseChoice(
            root,
            body=body,
            densities=densities or {},
            density_curve=density_curve,
            material_table=material_table,
        ),
        arc_step_deg,
        options,
    )
    with _memory(root) as memory:
        store = Store(root / "objects", int(1e6 * max_object_mb))
        watcher = Watcher(watch, store, memory) if watch else None
        service = Service(root, store, watcher, Rules(check, wait_minutes, on_result, keep_days))
        with listening(node, store, service.note) as port, suppress(KeyboardInterrupt):
            service.state = (
                f"{node.ae_title} listens on {node.host}:{port}{' with TLS' * bool(node.tls_cert)}"
            )
            service.state += f", and watches {watch}." if watch else "."
            service.publish()
            _logger.info("%s The cases are listed in %s.", service.state, root / INDEX)
            if ready:
                ready(port)
            while not stop.is_set():
                if not service.round():
                    stop.wait(_IDLE_SECONDS)
        service.state = "The receiver is stopped."
        service.publish()
    counts, timing = service.checker.results, service.checker.timing
    return Received(root / INDEX, counts[Status.PASS], counts[Status.FAIL], counts[Status.ERROR], timing)


def _check(case: CaseChoice, arc_step_deg: float | None, options: dict[str, Any]) -> Check:
    """What would fail every case is refused now. No dose is cached, so that patients' data has one place."""
    inspect.signature(check_plan).bind(case, None, out=None, **options)
    calculation = replace(options.get("calculation") or Calculation(), cache=False)
    calculation.settings()
    beam = replace(options.get("beam") or BeamChoice(), chooser=None)  # nobody is there to answer
    if not beam.root.is_dir():
        raise InputError(
            "there is no such folder", "Give the beam data folder as `beam_data`.", file=beam.root
        )
    if case.density_curve:
        read_density_curve(as_path(case.density_curve))
    if case.material_table:
        read_material_table(as_path(case.material_table))
    options = options | {"calculation": calculation, "beam": beam}

    def check(folder: Path, logs: Path | None, report: Path) -> PlanCheck:
        delivery = Logged(logs, (), arc_step_deg) if logs else Planned((), arc_step_deg)
        return check_plan(replace(case, folder=folder), delivery, out=report, **options)

    return check


@contextmanager
def _memory(root: Path) -> Iterator[sqlite3.Connection]:
    """It holds the folder's version and the watched files' states. Its lock ends with the process."""
    root.mkdir(parents=True, exist_ok=True)
    if not (root / _MEMORY).exists() and (root / INDEX).exists():
        raise InputError("the receiver would replace it", "Give a new folder as `into`.", file=root / INDEX)
    try:
        memory = sqlite3.connect(root / _MEMORY, timeout=1)
        memory.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError("another receiver uses it", "Stop that one first.", file=root) from None
        raise InputError(f"it cannot be opened ({error})", file=root / _MEMORY) from None
    with closing(memory):
        if memory.execute("PRAGMA user_version").fetchone()[0] > VERSION:
            raise InputError("a newer version of tps wrote it", "Upgrade tps.", file=root)
        memory.execute(f"PRAGMA user_version = {VERSION}")
        yield memory
