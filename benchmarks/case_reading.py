"""Time and memory of reading a large case, and of an arc's fluence: python -m benchmarks.case_reading"""

import multiprocessing
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.dicom import makers
from tps_cli.core.machine import Machine
from tps_cli.core.notices import collect_warnings
from tps_cli.core.plane import Plane
from tps_cli.dose.case import build_patient, load_case
from tps_cli.fluence.segments import segments
from tps_cli.formats.dicom.rtplan import read_plan


def write_large_case(folder: Path) -> Path:
    """A CT of 512 x 512 x 340 with a body 40 cm across, a couch wider than the CT, and two arcs."""
    couch = makers.prism(makers.rectangle(-265, 265, 205, 255), [z - 169.5 for z in range(340)])
    arcs = makers.vmat(1), makers.vmat(2, start=179, turn=-358, collimator=330, seed=1)
    rois = [makers.roi("Couch", couch, "SUPPORT", 0.1)]
    return makers.water_case(folder, *arcs, rois=rois, counts=(512, 512, 340), voxel=(0.98, 0.98, 1), mu=300)


def peak_memory() -> str:
    if sys.platform == "win32":
        return "not measured"
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak * (1 if sys.platform == 'darwin' else 1024) / 1e6:.0f} MB"


def read(folder: Path, label: str) -> None:
    with collect_warnings():
        start = time.process_time()
        patient = build_patient(load_case(folder)).patient
    kept = (patient.density.nbytes + patient.body.nbytes) / 1e6
    print(f"{label}: {time.process_time() - start:.1f} CPU s, peak {peak_memory()}, patient {kept:.0f} MB")


def read_afresh(folder: Path, label: str) -> None:
    process = multiprocessing.get_context("spawn").Process(target=read, args=(folder, label))
    process.start()
    process.join()


def time_arc(plan_file: Path) -> None:
    beam, plane = read_plan(plan_file).beams[0], Plane.covering(-20, 20, -20, 20, 0.1)
    with collect_warnings():
        segments(beam, Machine(), 360)[0].fluence(plane)  # compiles
        for step_deg in (10, 2):
            start = time.process_time()
            for segment in segments(beam, Machine(), step_deg):
                segment.fluence(plane, 0.002)
            print(
                f"{len(beam.points)} control points at {step_deg}°: {time.process_time() - start:.2f} CPU s"
            )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = write_large_case(Path(name))
        time_arc(folder / "plan.dcm")
        read_afresh(folder, "CT and RTSTRUCT")
        structures = (folder / "structures.dcm").rename(folder / ".structures")
        read_afresh(folder, "CT alone")
        structures.rename(folder / "structures.dcm")
        shutil.rmtree(folder / "ct")
        read_afresh(folder, "RTSTRUCT alone")


if __name__ == "__main__":
    main()
