"""What has arrived, on disk. The folders are the index, so nothing is held in memory or lost with it.

A shelf is a folder of objects that belong together, named KIND-LINK-FRAME-PATIENT. Each name is a digest,
so nothing that arrives chooses a path. The link is the UID by which a plan leads to the shelf. A file's name
holds a digest of its content, so that a list of names says whether anything has changed.
"""

import errno
import hashlib
import os
import shutil
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from enum import StrEnum
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.formats.dicom.dataset import Item, modality_of, open_dicom
from tps_cli.formats.dicom.folder import Entry
from tps_cli.formats.files import read_bytes
from tps_cli.logs import dynalog, record, trajectory, trf
from tps_cli.logs.log import Log, time_in_name
from tps_cli.logs.reading import digest_of

_RESERVE_BYTES = 200_000_000  # kept free for the reports, or a twentieth of a small disk
_LOG_NAMES = {  # of a log's files, in their order
    trajectory.FORMAT: ("{}.bin", "{}.txt"),
    dynalog.FORMAT: ("A{}.dlg", "B{}.dlg"),
    trf.FORMAT: ("{}.trf",),
    record.FORMAT: ("{}.dcm",),
}


class Kind(StrEnum):
    PLAN = "plan"
    STRUCTURES = "structures"
    CT = "ct"
    DOSE = "dose"
    LOG = "log"
    UNPLACED = "unplaced"  # a log that names no plan, and has not been found to fit one
    OTHER = "other"


def token(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


class Store:
    """Any thread may add to it. An OSError is the fault of the disk, and an InputError that of the object."""

    def __init__(self, folder: Path, max_object_bytes: int) -> None:
        self.folder, self.max_object_bytes = folder, max_object_bytes
        self._scratch = folder / ".arriving"
        self._touched: dict[str, float] = {}
        self._lock = threading.Lock()
        shutil.rmtree(self._scratch, ignore_errors=True)  # what a kill left half written
        self._scratch.mkdir(parents=True)
        _sync(folder.parent)

    def add_dicom(self, content: bytes) -> None:
        """When this returns, the object would outlast a power cut. It replaces one with its UID."""
        with self._written(content) as scratch:
            try:
                item = open_dicom(scratch)
                shelf, instance = self._shelf_of(item), item.text("SOPInstanceUID")
                if not instance:
                    raise item.error("it has no SOPInstanceUID")
            except InputError as error:
                raise InputError(error.cause, error.remedy) from None
            name = f"{token(instance)}-{hashlib.sha256(content).hexdigest()[:16]}.dcm"
            self._put(scratch, shelf / name, replacing=f"{token(instance)}-*")

    def add_log(self, log: Log) -> None:
        """Its name keeps the time of the delivery, or else that at which its file was written."""
        contents = [read_bytes(path, self.max_object_bytes) for path in log.files]
        digest = digest_of(log)
        shelf = self.shelf(Kind.LOG, log.plan_uid) if log.plan_uid else self.shelf(Kind.UNPLACED, digest)
        started = (
            log.started or self._time_of_copy(digest) or datetime.fromtimestamp(log.path.stat().st_mtime)
        )
        for content, name in zip(contents, _LOG_NAMES[log.format], strict=False):
            with self._written(content) as scratch:
                self._put(scratch, shelf / name.format(f"{started:%Y%m%d%H%M%S}-{digest}"))
        if log.plan_uid:  # it may have come before the file that names its plan
            self.remove(self.shelf(Kind.UNPLACED, digest))

    def _time_of_copy(self, digest: str) -> datetime | None:
        """Or a log that is copied in again would count as a later fraction."""
        shelves = (*self.folder.glob(f"{Kind.LOG}-*"), self.shelf(Kind.UNPLACED, digest))
        return next((time_in_name(path) for shelf in shelves for path in shelf.glob(f"*-{digest}.*")), None)

    def place(self, unplaced: Path, plan_uid: str) -> None:
        """Move a log to the shelf of the plan that it was found to fit."""
        for path in files_on(unplaced):
            with self._written(path.read_bytes()) as scratch:
                self._put(scratch, self.shelf(Kind.LOG, plan_uid) / path.name)
        self.remove(unplaced)

    def shelf(self, kind: Kind, link: str, frame: str = "", patient: str = "") -> Path:
        return self.folder / "-".join([kind, token(link), token(frame), token(patient)])

    def shelves(
        self, kind: Kind | None = None, link: str | None = None, frame: str | None = None
    ) -> list[Path]:
        """Those that hold something. None stands for any."""
        parts = ("*" if text is None else token(text) for text in (link, frame))
        return [
            shelf for shelf in self.folder.glob("-".join([kind or "*", *parts, "*"])) if any(shelf.iterdir())
        ]

    def remove(self, shelf: Path, unless_newer_than: float = float("inf")) -> None:
        with self._lock:
            if shelf.exists() and last_arrival(shelf) <= unless_newer_than:
                shutil.rmtree(shelf)

    def settled(self, seconds: float) -> set[str]:
        """The names of the shelves that have changed and then been quiet. Each change is told once."""
        with self._lock:
            quiet = {name for name, touched in self._touched.items() if time.monotonic() - touched >= seconds}
            self._touched = {name: touched for name, touched in self._touched.items() if name not in quiet}
            return quiet

    def is_changing(self, tokens: set[str]) -> bool:
        """Whether `settled` has still to tell of a shelf with one of these."""
        with self._lock:
            return any(tokens & tokens_of(name) for name in self._touched)

    def _shelf_of(self, item: Item) -> Path:
        modality, own = modality_of(item), item.text("SOPInstanceUID")
        frame, patient = min(Entry(modality, own, (item,)).frame_uids, default=""), item.text("PatientID")
        plan = next((p.text("ReferencedSOPInstanceUID") for p in item.items("ReferencedRTPlanSequence")), "")
        if item.has("Rows") and not item.has("PixelData"):
            raise item.error("the file is cut short before its pixels")
        if modality == record.MODALITY:
            record.read_record(item.path)
            return self.shelf(Kind.LOG, plan) if plan else self.shelf(Kind.UNPLACED, own)
        kind, link = {
            "RTPLAN": (Kind.PLAN, own),
            "RTSTRUCT": (Kind.STRUCTURES, own),
            "CT": (Kind.CT, item.text("SeriesInstanceUID")),
            "RTDOSE": (Kind.DOSE, plan),
        }.get(modality, (Kind.OTHER, item.text("SeriesInstanceUID")))
        return self.shelf(kind, link, "" if kind is Kind.PLAN else frame, patient)

    @contextmanager
    def _written(self, content: bytes) -> Iterator[Path]:
        disk = shutil.disk_usage(self.folder)
        if disk.free < len(content) + min(_RESERVE_BYTES, disk.total / 20):
            raise OSError(errno.ENOSPC, "the disk is full")
        scratch = self._scratch / uuid.uuid4().hex
        try:
            with scratch.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            yield scratch
        finally:
            with suppress(OSError):
                scratch.unlink()

    def _put(self, scratch: Path, target: Path, replacing: str = "") -> None:
        with self._lock:
            target.parent.mkdir(exist_ok=True)
            scratch.replace(target)
            _sync(target.parent)
            _sync(self.folder)
            for older in set(target.parent.glob(replacing or target.name)) - {target}:
                older.unlink()
            self._touched[target.parent.name] = time.monotonic()


def tokens_of(shelf_name: str) -> set[str]:
    """Its link's and its frame's."""
    return set(shelf_name.split("-")[1:3]) - {token("")}


def files_on(shelf: Path) -> list[Path]:
    return sorted(shelf.glob("[!.]*"))


def last_arrival(shelf: Path) -> float:
    times = [0.0]
    for path in files_on(shelf):
        with suppress(FileNotFoundError):  # a newer export has just replaced it
            times.append(path.stat().st_mtime)
    return max(times)


def _sync(folder: Path) -> None:
    """A file's name is safe only once its folder is written too. Windows does that by itself."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
