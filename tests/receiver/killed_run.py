"""Shuffled cases from four senders at once, into a `tps receive` that is killed and started again."""

import random
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from pydicom import dcmread

from tests.receiver import clinic

SENDERS, BATCH = 4, 5


class Outcome(NamedTuple):
    objects: int
    acknowledged: int  # before the kill
    lost: int  # of those
    right: int  # verdicts


@contextmanager
def receiving(folder, models):
    """Yield the process and its port."""
    command = [sys.executable, "-m", "tps_cli", "receive", "--into", folder / "checks", "--port", "0"]
    command += ["--beam-data", models, "--algorithm", "pb", "--spacing", "0.6", "--threads", "1"]
    said = folder / "said.txt"
    with said.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            clinic.until(lambda: "listens" in said.read_text() or process.poll() is not None)
            yield process, int(re.findall(r"listens on 127.0.0.1:(\d+)", said.read_text())[0])
        finally:
            process.kill()


def with_pynetdicom(port, files):
    """The files that were acknowledged."""
    return [path for path, status in zip(files, clinic.send(port, files), strict=True) if status == 0]


def killed_run(folder, models, dose, cases, sender=with_pynetdicom, **size):
    """Every second case's dose is 8% high. Only what was not acknowledged is sent again."""
    objects = [
        o for n in range(cases) for o in clinic.export(n, dose, 1 + 0.08 * (n % 2), listed=n % 4 < 2, **size)
    ]
    files, done = clinic.save(objects, folder / "export"), []
    random.Random(0).shuffle(files)

    def send_all(port, pool):
        rest = [path for path in files if path not in done]
        batches = (rest[start : start + BATCH] for start in range(0, len(rest), BATCH))
        return [pool.submit(lambda batch: done.extend(sender(port, batch)), batch) for batch in batches]

    with ThreadPoolExecutor(SENDERS) as pool, receiving(folder, models) as (process, port):
        pending = send_all(port, pool)
        clinic.until(lambda: len(done) >= len(files) / 3)
        for batch in pending:
            batch.cancel()
        process.kill()
    kept = {dcmread(path).SOPInstanceUID for path in (folder / "checks/objects").glob("[!.]*/*.dcm")}
    acknowledged, lost = len(done), sum(path.stem not in kept for path in done)
    with ThreadPoolExecutor(SENDERS) as pool, receiving(folder, models) as (_, port):
        send_all(port, pool)
        clinic.until(lambda: len(clinic.verdicts(folder / "checks")) == cases)
    verdicts = clinic.verdicts(folder / "checks")
    right = sum(verdicts[f"P{n}"] == ("FAIL" if n % 2 else "PASS") for n in range(cases))
    return Outcome(len(files), acknowledged, lost, right)
