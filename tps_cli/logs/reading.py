"""Finding logs by their content, in a file or below a folder."""

import hashlib
from collections.abc import Callable, Iterable
from datetime import datetime
from itertools import chain
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.core.notices import track, warn
from tps_cli.formats.dicom.dataset import modality_of, open_header
from tps_cli.formats.files import files_in, read_bytes
from tps_cli.logs import dynalog, record, trajectory, trf
from tps_cli.logs.log import Log

KINDS = "Varian trajectory logs (.bin), Dynalog pairs (.dlg), Elekta .trf files or DICOM treatment records"
Reader = Callable[[Path], Log]


def reader_of(path: Path) -> Reader | None:
    """None for a file that is no log. A damaged one with a log's suffix is left to its reader to refuse."""
    try:
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror})", file=path) from None
    suffix = path.suffix.lower()
    if start.startswith(trajectory.SIGNATURE) or (
        suffix == ".bin" and trajectory.SIGNATURE.startswith(start)
    ):
        return trajectory.read_trajectory_log
    if trf.SIGNATURE.match(start) or suffix == ".trf":
        return trf.read_trf
    if suffix == ".dlg":
        return dynalog.read_dynalog
    header = open_header(path)
    return record.read_record if header and modality_of(header) == record.MODALITY else None


def read_log(path: Path) -> Log:
    if not (reader := reader_of(path)):
        raise InputError("this is no delivery log", f"Give {KINDS}.", file=path)
    return reader(path)


def read_logs(places: Iterable[Path]) -> list[Log]:
    """The logs in these files and folders, in the order of delivery if that is known. Copies count once."""
    logs: dict[str, list[Log]] = {}
    read: set[Path] = set()
    for place in places:
        found = [place] if place.is_file() else [path for path in files_in(place) if reader_of(path)]
        if not found:
            raise InputError("it holds no delivery log", f"Give {KINDS}.", file=place)
        for path in track(found, "Reading the logs"):
            if path not in read:
                log = read_log(path)
                read.update(log.files)
                alike = logs.setdefault(digest_of(log), [])
                if first := next((other for other in alike if not _differ_in_time(log, other)), None):
                    warn(f"{log.path} is a copy of {first.path}, and counts once.")
                else:
                    alike.append(log)
    return sorted(chain(*logs.values()), key=lambda log: log.started or datetime.max)


def _differ_in_time(log: Log, other: Log) -> bool:
    """Varian's logs hold no clock, so two deliveries of a beam in which nothing moves can read the same."""
    return bool(log.started and other.started and log.started != other.started)


def digest_of(log: Log) -> str:
    """Of what was recorded, and so not of the text that names a trajectory log's plan."""
    recorded = log.files if log.format is dynalog.FORMAT else [log.path]
    return hashlib.sha256(b"".join(map(read_bytes, recorded))).hexdigest()[:16]
