"""A folder that other systems export to. Its files are copied into the store, and are never changed."""

import os
import sqlite3
import stat
import time
from collections.abc import Iterator
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.formats.dicom.dataset import modality_of, open_header
from tps_cli.formats.files import read_bytes
from tps_cli.logs.reading import reader_of
from tps_cli.logs.record import read_record
from tps_cli.receiver.store import Store, token

_SHORTEST_PAUSE_SECONDS, _RETRY_SECONDS = 0.5, 30.0


class Watcher:
    """A file is taken once it is the same at two looks, and again whenever it changes."""

    def __init__(self, folder: Path, store: Store, memory: sqlite3.Connection) -> None:
        self._folder, self._store, self._memory = folder, store, memory
        self._changing: dict[Path, str] = {}
        self._failed: dict[Path, tuple[str, float, str]] = {}  # its state, when to try again, and why
        self._next_look = 0.0
        memory.execute("CREATE TABLE IF NOT EXISTS taken (path TEXT PRIMARY KEY, state TEXT)")

    @property
    def problems(self) -> list[str]:
        absent = [] if self._folder.is_dir() else [f"The watched folder {self._folder} cannot be reached."]
        return absent + [problem for _, _, problem in self._failed.values()]

    def look(self) -> None:
        started = time.monotonic()
        if started < self._next_look:
            return
        new = dict(self._new_files())
        self._next_look = started + max(_SHORTEST_PAUSE_SECONDS, 10 * (time.monotonic() - started))
        steady = [path for path, state in new.items() if self._changing.get(path) == state]
        self._failed = {p: f for p, f in self._failed.items() if new.get(p) == f[0] and started < f[1]}
        self._changing = new
        with self._memory:
            for path in sorted(
                steady, key=lambda path: float(new[path].split()[0])
            ):  # a correction comes last
                if path not in self._failed:
                    self._try(path, new[path])

    def _new_files(self) -> Iterator[tuple[Path, str]]:
        for parent, folders, names in os.walk(self._folder):
            folders[:] = [name for name in folders if not name.startswith(".")]
            for path in (Path(parent, name) for name in names if not name.startswith(".")):
                try:
                    found = path.lstat()
                except OSError:
                    continue
                state = f"{found.st_mtime} {found.st_size}"
                known = self._memory.execute("SELECT state FROM taken WHERE path = ?", [token(str(path))])
                if stat.S_ISREG(found.st_mode) and known.fetchone() != (state,):  # a link could lead anywhere
                    yield path, state

    def _try(self, path: Path, state: str) -> None:
        try:
            self._take(path)
        except (InputError, OSError) as error:
            cause = error.cause if isinstance(error, InputError) else error.strerror
            self._failed[path] = state, time.monotonic() + _RETRY_SECONDS, f"{path} was not taken: {cause}."
        else:
            self._memory.execute("REPLACE INTO taken VALUES (?, ?)", [token(str(path)), state])

    def _take(self, path: Path) -> None:
        reader = reader_of(path)
        if reader and reader is not read_record:
            log = reader(path)
            if any(file.is_symlink() for file in log.files):
                raise InputError("one of its files is a link")
            if any(field.treats for field in log.fields):
                self._store.add_log(log)
            for file in log.files:  # the other bank of a Dynalog waited for this one
                self._failed.pop(file, None)
        elif (header := open_header(path)) and modality_of(header):
            self._store.add_dicom(read_bytes(path, self._store.max_object_bytes))
        elif path.suffix.lower() == ".dcm":
            raise InputError("it is empty, cut short or no DICOM file")
        elif path.suffix.lower() == ".txt":  # it may name the plan of a trajectory log that came before it
            for sibling in path.parent.iterdir():
                if sibling.suffix.lower() == ".bin" and sibling.stem[:-4] == path.stem[:-4]:
                    self._memory.execute("DELETE FROM taken WHERE path = ?", [token(str(sibling))])
