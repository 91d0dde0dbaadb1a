"""The receiver under load: 20 shuffled cases with a kill, from each of two senders' programs; and its memory.

python -m benchmarks.receiver
"""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import beamdata
import tps_cli as tps
from tests.receiver import clinic
from tests.receiver.killed_run import killed_run, receiving, with_pynetdicom
from tps_cli.core.notices import collect_warnings

SIZE = {"slices": 16, "pixels": 128}
MEMORY_CASES = 100


def with_dcmtk(port: int, files: list[Path]) -> list[Path]:
    storescu = Path(shutil.which("dcmdump") or "").with_name(
        "storescu"
    )  # pynetdicom has one of that name too
    said = subprocess.run([storescu, "-v", "127.0.0.1", str(port), *files], capture_output=True, text=True)
    return files[: (said.stdout + said.stderr).count("Received Store Response (Success)")]


def resident_mb(process: subprocess.Popen) -> float:
    return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0]) / 1000


def main() -> None:
    with tempfile.TemporaryDirectory() as name, collect_warnings():
        folder, models = Path(name), Path(name, "models")
        shutil.copytree(beamdata.FOLDER / "demo-machine", models / "Demo")
        tps.generate_beam_parameters(tps.BeamChoice(models))
        dose = clinic.right_dose(folder / "case", models, **SIZE)
        for sender in (with_pynetdicom, with_dcmtk):
            print(sender.__name__, killed_run(folder / sender.__name__, models, dose, 20, sender, **SIZE))
        with receiving(folder, models) as (process, port):
            for count in range(10, MEMORY_CASES + 1, 10):
                started = time.monotonic()
                for number in range(count - 10, count):
                    clinic.send(port, clinic.export(number, dose, **SIZE))
                clinic.until(lambda: len(clinic.verdicts(folder / "checks")) == count)  # noqa: B023
                seconds = time.monotonic() - started
                print(f"{count} cases: {resident_mb(process):.0f} MB; the last ten took {seconds:.1f} s")


if __name__ == "__main__":
    main()
