"""Which errors a plan's check catches: python -m benchmarks.injected_errors [PLAN...]

Three plans lie on the demo's thorax. Each error goes into the planned dose, directly or through the plan or
the anatomy that it is computed from, and the unchanged plan is checked against it. An error's true effect is
measured apart from the verdict's code, in the spheres that the targets were made from. The run fails if an
effect beyond the limits passes, or if an unchanged plan or one that is 1% off does not.
"""

import argparse
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import tps_cli as tps
from tests.dicom import makers
from tps_cli.core.energy import Energy
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.dicom.dataset import open_dicom
from tps_cli.formats.model_file import hash_inputs, write_model
from tps_cli.physics.model import BeamModel
from tps_cli.physics.spectrum import PUBLISHED_SPECTRA
from tps_cli.starter import thorax
from tps_cli.starter.workspace import DEMO_MACHINE, init

EDGES_MM = makers.MILLENNIUM["MLCX"]
GRID = tps.Grid.covering((-16, -11, -7.5), (16, 11, 7.5), 0.25)
WRONG_MV = 10
SOUND = ("unchanged", "output +1%", "output −1%")


@dataclass(frozen=True)
class Design:
    spheres_cm: list  # each target's centre and radius; the last is the smallest
    beams_deg: list  # each beam's gantry angles: two equal ones, or those of an arc
    margin_cm: float
    in_lung: bool = False  # then each target holds a tumour
    slit_cm: float = 40.0  # an arc's leaves sweep a slit this wide across the targets

    @property
    def targets(self) -> dict[str, tuple]:
        margins_cm = {"PTV": 0.0, "GTV": 0.4} if self.in_lung else {"PTV": 0.0}
        return {
            f"{kind}{number}": (centre_cm, radius_cm - margin_cm)
            for number, (centre_cm, radius_cm) in enumerate(self.spheres_cm, 1)
            for kind, margin_cm in margins_cm.items()
        }


DESIGNS = {
    "stereotactic": Design(
        [((-7.5, 0.5, -1.5), 1.3), ((-6.5, -1.0, 2.5), 0.9)], [[g, g] for g in range(180, 400, 30)], 0.1, True
    ),
    "arc": Design(
        [((0, -1, -2), 4.5), ((1, 0, 4.8), 1.3)], [range(182, 359, 4), range(2, 179, 4)], 0.7, slit_cm=4.0
    ),
    "static": Design([((-1, -1, -1.5), 3.5), ((-1, -1, 4), 1.5)], [[g, g] for g in (0, 100, 180, 260)], 0.8),
}


def leaves_mm(design: Design, isocentre_cm, gantry_deg: float, phase: float) -> np.ndarray:
    """[bank, pair] round the targets as the source sees them."""
    low, high = np.full(60, np.inf), np.full(60, -np.inf)
    for centre_cm, radius_cm in design.spheres_cm:
        x, y, depth = BeamGeometry(isocentre_cm, gantry_deg).to_beam(np.array(centre_cm))
        x, y, radius = 1000 / depth * np.array([x, y, radius_cm + design.margin_cm])
        half = np.sqrt(np.maximum(radius**2 - ((EDGES_MM[1:] + EDGES_MM[:-1]) / 2 - y) ** 2, 0))
        low, high = (
            np.where(half, np.minimum(low, x - half), low),
            np.where(half, np.maximum(high, x + half), high),
        )
    is_open = low < high
    slit = 10 * design.slit_cm * np.array([[-0.5], [0.5]]) + 50 * (2 * abs(phase % 2 - 1) - 1)
    return np.where(is_open, np.clip(slit, np.where(is_open, low, 0), np.where(is_open, high, 0)), -100)


def write_plan(design: Design, folder: Path, path: Path, *, bank_mm: float = 0, energy: int = 6) -> Path:
    isocentre_cm = tuple(np.mean([centre for centre, _ in design.spheres_cm], axis=0))
    beams = []
    for number, angles in enumerate(design.beams_deg, 1):
        points, turns = [], len(angles) > 2
        for k, gantry in enumerate(angles):
            tips = leaves_mm(design, isocentre_cm, gantry % 360, turns * k / 4)
            tips[1] += bank_mm * (tips[1] > tips[0])
            jaws = {"ASYMX": (-70, 70), "ASYMY": (-90, 70)} if k == 0 else {}
            points.append(
                makers.point(
                    k / (len(angles) - 1), gantry % 360, "CW" if turns else "NONE", MLCX=tips, **jaws
                )
            )
        own = {
            "isocentre": tuple(np.multiply(isocentre_cm, 10)),
            "energy": energy,
            "TreatmentMachineName": DEMO_MACHINE,
        }
        beams.append(makers.beam(number, points, leaves=makers.MILLENNIUM, **own))
    structures = open_dicom(folder / "structures.dcm").text("SOPInstanceUID")
    return makers.save(makers.rtplan(*beams, structures=structures, **identity(folder)), path)


def identity(folder: Path) -> dict[str, str]:
    contours = open_dicom(folder / "structures.dcm")
    return {key: contours.text(key) for key in ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID")}


def write_case(design: Design, folder: Path) -> None:
    organs = {name: organ for name, organ in thorax.ORGANS.items() if name not in ("GTV", "PTV")}
    for name, sphere_cm in design.targets.items():
        kind = name[:3]
        organs[name] = thorax.Organ(thorax.ellipsoid(*sphere_cm), 30 if kind == "GTV" else None, kind)
    thorax.write_thorax(folder, organs)
    write_plan(design, folder, folder / "plan.dcm")


def write_dose(folder: Path, values: np.ndarray, path: Path) -> Path:
    origin_mm, offsets_mm = np.multiply(GRID.origin_cm, 10), 2.5 * np.arange(len(values))
    return makers.save(makers.rtdose(values, origin_mm, (2.5, 2.5), offsets_mm, **identity(folder)), path)


def commission(work: Path) -> tuple[tps.BeamChoice, float]:
    """The demo beam, and an ideal one of the wrong energy with the factor that equals their peak doses."""
    beam = tps.BeamChoice(init(work).beam_data, DEMO_MACHINE)
    tps.generate_beam_parameters(replace(beam, energy=6), detector_mm=2.5)
    folder = BeamFolder.named(beam.root, DEMO_MACHINE, Energy(WRONG_MV))
    model = BeamModel.ideal(PUBLISHED_SPECTRA[WRONG_MV].spectrum(), Energy(WRONG_MV))
    write_model(folder.model_file, model, hash_inputs(folder))
    axis_cm, field = np.outer(np.arange(1, 4, 0.1), (0, 1, 0)), tps.Field(tps.Jaws.centred(10, 10))
    right, wrong = (
        tps.compute_dose(
            tps.Phantom(), field, beam=replace(beam, energy=mv), points=axis_cm
        ).point_doses_gy.max()
        for mv in (6, WRONG_MV)
    )
    return beam, right / wrong


def sphere(centre_cm, radius_cm: float) -> np.ndarray:
    z, y, x = np.meshgrid(
        *(u - c for u, c in zip(GRID.axes_cm[::-1], centre_cm[::-1], strict=True)), indexing="ij"
    )
    return x**2 + y**2 + z**2 <= radius_cm**2


def planned_doses(design: Design, folder: Path, beam, calibration: float) -> Iterator[tuple[str, np.ndarray]]:
    like = write_dose(folder, np.ones(GRID.shape), folder.parent / "grid.dcm")

    def dose(*delivery, densities=None, **changes) -> np.ndarray:
        plan = write_plan(design, folder, folder.parent / "changed.dcm", **changes)
        case = tps.CaseChoice(folder, plan, densities=densities or {})
        return tps.compute_dose(case, *delivery, beam=beam, grid_like=like).dose.values

    right = dose()
    yield "unchanged", right
    for percent in (1, -1, 4, -4):
        yield f"output {percent:+}%".replace("-", "−"), right * (1 + percent / 100)
    for percent in (6, -6):
        yield (
            f"one target {percent:+}%".replace("-", "−"),
            right * (1 + percent / 100 * sphere(*design.spheres_cm[-1])),
        )
    yield "a beam left out", dose(tps.Planned(range(2, len(design.beams_deg) + 1)))
    yield f"{WRONG_MV} MV for 6 MV", calibration * dose(energy=WRONG_MV)
    yield "shifted by 3 mm", 0.8 * np.roll(right, 1, axis=0) + 0.2 * np.roll(right, 2, axis=0)
    yield "a leaf bank 1 mm wide", dose(bank_mm=1)
    yield "lung taken as water", dose(densities={"Lung_R": 1, "Lung_L": 1})


def run(name: str, work: Path, beam: tps.BeamChoice, calibration: float) -> Iterator[bool]:
    """Print a row for each error, and yield whether its verdict is right."""
    design, folder, right = DESIGNS[name], work / name, None
    shutil.rmtree(folder, ignore_errors=True)
    write_case(design, folder)
    for error, planned in planned_doses(design, folder, beam, calibration):
        right = planned if right is None else right
        regions = [planned >= 0.7 * planned.max(), *(sphere(*target) for target in design.targets.values())]
        high, *targets = (100 * (right[region].mean() / planned[region].mean() - 1) for region in regions)
        target = max(targets, key=abs)
        write_dose(folder, planned, folder / "dose.dcm")
        result = tps.check_plan(folder, beam=beam, rois=["PTV1"])
        failed = ", ".join(dict.fromkeys(check.kind for check in result.verdict.failures))
        sound = (
            result.passed if error in SOUND else not result.passed or (abs(high) <= 3 and abs(target) <= 5)
        )
        gamma = result.verdict.checks[0].value_text
        print(f"| {name} | {error} | {high:+z.1f} | {target:+z.1f} | {gamma[:-1]} |", end=" ")
        print(f"{f'FAIL: {failed}' if failed else 'pass'} |{'' if sound else ' WRONG'}", flush=True)
        yield sound


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "plans", nargs="*", metavar="PLAN", help=f"among {', '.join(DESIGNS)}; by default all"
    )
    parser.add_argument("--work", type=Path, help="a folder that keeps the cases and their doses")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, collect_warnings(), tps.use_threads(1):
        work = arguments.work or Path(scratch)
        os.environ["TPS_DOSE_CACHE_DIR"] = str(work / "doses")  # each plan is checked a dozen times
        beam, calibration = commission(work)
        print("| plan | the planned dose | high dose, % | worst target, % | gamma, % | verdict |")
        print("|---" * 6 + "|")
        sound = [each for name in arguments.plans or DESIGNS for each in run(name, work, beam, calibration)]
    sys.exit(0 if all(sound) else f"{sound.count(False)} verdicts are wrong")


if __name__ == "__main__":
    main()
