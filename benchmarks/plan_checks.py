"""Plan checks on real exports, the arc step and a large case: python -m benchmarks.plan_checks [PART...]"""

import argparse
import json
import multiprocessing
import re
import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.case_reading import peak_memory, write_large_case
from benchmarks.peer_runs import processor_name
from benchmarks.reference_data import reference_path
from tests.dicom import makers
from tps_cli.checking.check_plan import check_plan
from tps_cli.checking.compare_dose import compare_dose
from tps_cli.commissioning.generate_beam_parameters import generate_beam_parameters
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings, listen_to_progress
from tps_cli.core.patient import Patient
from tps_cli.core.threads import use_threads
from tps_cli.dose.case import CaseChoice
from tps_cli.dose.choices import BeamChoice, Calculation
from tps_cli.dose.compute_dose import compute_dose
from tps_cli.dose.deliveries import Planned
from tps_cli.dose.phantoms import Phantom
from tps_cli.evaluation.comparison import Comparison
from tps_cli.evaluation.gamma import gamma_index
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.dicom.dataset import open_dicom
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.model_file import hash_inputs, write_model
from tps_cli.physics.model import BeamModel
from tps_cli.physics.spectrum import PUBLISHED_SPECTRA

FRESH = Calculation(cache=False, device="cpu")


def elekta_beam(work: Path) -> BeamChoice:
    choice = BeamChoice(work / "beams", "elekta-sl25", 6)
    folder = work / "beams" / "elekta-sl25" / "X06"
    if not folder.exists():
        folder.mkdir(parents=True)
        for path in reference_path("third-party/beams/elekta-sl25/X06").iterdir():
            shutil.copyfile(path, folder / path.name)
        generate_beam_parameters(choice)
    return choice


def ideal_beams(work: Path, energies: set[Energy]) -> BeamChoice:
    """Each with the published spectrum that is nearest in energy."""
    for energy in energies:
        folder = BeamFolder.named(work / "beams", "ideal", energy)
        if not folder.model_file.exists():
            spectrum = PUBLISHED_SPECTRA[
                min(PUBLISHED_SPECTRA, key=lambda mv: abs(mv - energy.mv))
            ].spectrum()
            write_model(folder.model_file, BeamModel.ideal(spectrum, energy), hash_inputs(folder))
    return BeamChoice(work / "beams", "ideal")


def pinnacle_case(work: Path) -> CaseChoice:
    """The export has no contours, so its body is the box that its description infers."""
    source, folder = reference_path("third-party/dicom/pinnacle-open-fields"), work / "pinnacle"
    box = json.loads((source / "about.json").read_text())["phantom_to_build"]
    planes = np.arange(box["z_mm"][0] + 2.5, box["z_mm"][1], 5)
    body = makers.roi("BODY", makers.prism(makers.rectangle(*box["x_mm"], *box["y_mm"]), planes), "EXTERNAL")
    plan = open_dicom(source / "rtplan.dcm")
    contours = makers.rtstruct(body, frame=plan.text("FrameOfReferenceUID"), PatientID=plan.text("PatientID"))
    makers.save(contours, folder / "rtstruct.dcm")
    for name in ("rtplan.dcm", "rtdose.dcm"):
        shutil.copyfile(source / name, folder / name)
    return CaseChoice(folder)


def cases(work: Path) -> None:
    brain, pinnacle = reference_path("third-party/dicom/raystation-brain"), pinnacle_case(work)
    print("case | scale | 3%/2 mm | 2%/2 mm | high dose | targets | CPU s | verdict")
    for name, case in {
        "Pinnacle": pinnacle,
        "RayStation IMRT": CaseChoice(brain, "rtplan_imrt.dcm"),
        "RayStation VMAT": CaseChoice(brain, "rtplan_vmat.dcm"),
    }.items():
        result = check_plan(case, beam=elekta_beam(work), calculation=FRESH, rescale=True, rois=["BODY"])
        found, checks = result.comparison, result.verdict.checks
        strict = gamma_index(found.reference, found.evaluated, GammaCriteria(2), mask=found.gamma.counted)
        targets = [check.value for check in checks if check.kind == "target"]
        print(
            f"{name} | {found.scale:.3f} | {found.gamma.pass_rate:.2f} | {strict.pass_rate:.2f}",
            f"| {checks[1].value:+.1f} | {len(targets)}: {min(targets):+.1f} to {max(targets):+.1f}",
            f"| {result.timing.calculation_cpu_seconds:.1f} | {result.verdict.line}",
            _where_it_fails(found) if case is pinnacle else "",
        )


def _where_it_fails(box: Comparison) -> str:
    """Of the Pinnacle box, in per cent of the points counted."""
    x, y, z = box.reference.grid.axes_cm
    z, y, x = np.meshgrid(z, y, x, indexing="ij")
    build_up, edge = (y < 3.56) | (x < -16), np.abs(z) > 3.6
    regions = {"first 1.5 cm": build_up, "Y edges": edge & ~build_up, "elsewhere": ~edge & ~build_up}
    failing = 100 * (box.gamma.values > 1) / box.gamma.points
    return "| fails: " + ", ".join(f"{name} {failing[region].sum():.1f}" for name, region in regions.items())


def plans(work: Path) -> None:
    """That each computes, so coarsely."""
    print("plan | beams computed | refused | directions | CPU s")
    for path in sorted(reference_path("third-party/dicom/plans").glob("*.dcm")):
        beams = read_plan(path).beams
        chosen = [beam for beam in beams if not beam.unsupported]
        refused = "; ".join(f"{beam.number}: {beam.unsupported[0]}" for beam in beams if beam.unsupported)
        try:
            result = compute_dose(
                Phantom(voxel_cm=0.5),
                Planned([beam.number for beam in chosen], 20),
                plan=path,
                beam=ideal_beams(work, {beam.energy for beam in chosen}),
                calculation=replace(FRESH, spacing_cm=1),
            )
        except InputError as error:
            print(f"{path.stem} | 0 | {error.cause}")
            continue
        assert np.isfinite(result.dose.values).all() and result.dose.values.max() > 0
        print(
            f"{path.stem} | {len(result.beams)} | {refused} | {sum(beam.directions for beam in result.beams)}"
            f" | {result.timing.calculation_cpu_seconds:.1f}",
            *(warning for warning in result.warnings if "no dose" in warning),
        )


def arcs(work: Path) -> None:
    """The default step, and a coarser one, against steps of half a degree."""
    folder, beam = reference_path("third-party/dicom/plans"), replace(elekta_beam(work), energy=None)
    conformal = [makers.point(0, 0, "CW", 0, 0, ASYMX=(-10, 10), ASYMY=(-10, 10)), makers.point(1, 60)]
    criteria = GammaCriteria(0.5, 0.5, cutoff_percent=0)
    print("arc | step | directions | passing 0.5%/0.5 mm | worst gamma | the same below 1 cm | CPU s")
    for name, path in {
        "Monaco VMAT": folder / "monaco_agility_vmat.dcm",
        "2x2 conformal arc": makers.save(makers.rtplan(makers.beam(1, conformal)), work / "arc.dcm"),
        "Eclipse VMAT": folder / "eclipse_millennium_vmat.dcm",
    }.items():
        converged = None
        for step_deg in (0.5, None, 5):
            result = compute_dose(Phantom(), Planned([1], step_deg), plan=path, beam=beam, calculation=FRESH)
            converged = converged or result.dose
            gamma = gamma_index(converged, result.dose, criteria)
            deep = gamma.values[4:-4, 4:-4, 4:-4]
            print(
                f"{name} | {step_deg or 'default'} | {result.beams[0].directions} | {gamma.pass_rate:.3f}",
                f"| {gamma.maximum:.2f} | {100 * np.mean(deep <= 1):.3f}, {deep.max():.2f}",
                f"| {result.timing.calculation_cpu_seconds:.1f}",
            )


def _compute_large(folder: Path, beam: BeamChoice, threads: int) -> None:
    shown = [time.monotonic()]
    with (
        collect_warnings(),
        use_threads(threads),
        listen_to_progress(lambda *_: shown.append(time.monotonic())),
    ):
        calculation = replace(FRESH, spacing_cm=0.25)
        result = compute_dose(CaseChoice(folder), beam=beam, calculation=calculation, out=folder / "dose.dcm")
    print(
        f"{result.dose.grid.counts} voxels, {sum(beam.directions for beam in result.beams)} directions, "
        f"{threads} threads: peak {peak_memory()}, {result.timing.calculation_seconds:.0f} s, "
        f"{result.timing.calculation_cpu_seconds:.0f} CPU s, "
        f"progress at most {np.diff(shown).max():.1f} s apart"
    )


def large(work: Path) -> None:
    """In a fresh process. Memory grows with the threads, so four are used whatever the cores."""
    folder = work / "large" if (work / "large").exists() else write_large_case(work / "large")
    arguments = folder, elekta_beam(work), 4
    process = multiprocessing.get_context("spawn").Process(target=_compute_large, args=arguments)
    process.start()
    process.join()


def page(work: Path) -> None:
    """The HTML report of a 512 x 512 x 340 CT that a noisy body fills, with 30 ROIs and noisy doses."""
    random = np.random.default_rng(0)
    grid = Grid((-25, -25, -34), (0.098, 0.098, 0.2), (512, 512, 340))
    body = np.hypot(grid.axes_cm[0] / 24, grid.axes_cm[1][:, None] / 18) < 1
    density = np.array([body * random.normal(1, 0.03, body.shape) for _ in range(340)], np.float32)
    doses = Grid.covering(*grid.bounds_cm, 0.25)
    z, y, x = np.meshgrid(*doses.axes_cm[::-1], indexing="ij", sparse=True)
    smooth = 60 * np.exp(-(x**2 + y**2) / 150 - z**2 / 600)
    pair = [Volume(doses, (smooth * random.normal(1, s, doses.shape)).astype(np.float32)) for s in (0.01, 0)]
    planes_mm, angles = 10 * grid.axes_cm[2], np.linspace(0, 2 * np.pi, 30, endpoint=False)
    outlines = [makers.circle(40, 100 * np.cos(angle), 100 * np.sin(angle), 200) for angle in angles]
    rois = [makers.roi(f"ROI {n}", makers.prism(outline, planes_mm)) for n, outline in enumerate(outlines)]
    result = compare_dose(*pair, structures=makers.save(makers.rtstruct(*rois), work / "rois.dcm"))
    start, path = time.process_time(), work / "large.html"
    replace(result, patient=Patient(grid, density, np.broadcast_to(body, grid.shape))).save(path)
    print(f"{path.stat().st_size / 1e6:.1f} MB, written in {time.process_time() - start:.1f} CPU s")
    print(re.findall(r'"resolution":"(.*?)"', path.read_text("utf-8"))[0].encode().decode("unicode_escape"))


def main() -> None:
    parts = {part.__name__: part for part in (cases, plans, arcs, large, page)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"among {', '.join(parts)}; by default all")
    parser.add_argument("--work", type=Path, help="a folder that keeps the models and cases between runs")
    arguments = parser.parse_args()
    print(processor_name())
    with tempfile.TemporaryDirectory() as scratch, collect_warnings(), use_threads(1):
        for name in arguments.parts or parts:
            parts[name](arguments.work or Path(scratch))


if __name__ == "__main__":
    main()
