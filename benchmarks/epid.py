"""Dose from portal images: a simulated panel, real images, and the cost of converting one.

python -m benchmarks.epid [--beam-data DIR] [--keep DIR]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import find_peaks

from benchmarks.peer_runs import processor_name
from benchmarks.reference_data import reference_path
from tests.dicom import makers
from tests.epid.deliveries import image_of, sliding_window
from tests.epid.simulated_panel import Panel
from tps_cli.checking.check_plan import check_plan
from tps_cli.commissioning.generate_beam_parameters import generate_beam_parameters
from tps_cli.core.notices import collect_warnings
from tps_cli.core.threads import use_threads
from tps_cli.core.timing import timed
from tps_cli.dose.case import CaseChoice
from tps_cli.dose.choices import BeamChoice, Calculation, load_model
from tps_cli.dose.compute_dose import compute_dose
from tps_cli.dose.phantoms import Phantom
from tps_cli.epid.aim import Aim
from tps_cli.epid.conversion import to_fluence
from tps_cli.epid.files.rtimage import read_image
from tps_cli.epid.fit_epid_kernel import fit_epid_kernel
from tps_cli.epid.portal_images import PortalImages
from tps_cli.epid.text import fault_lines
from tps_cli.evaluation.gamma import gamma_index
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.physics.head import TABLE_TANGENTS

SIDES_CM = (3, 5, 10, 15, 20)
FINE = Calculation(spacing_cm=0.25, cache=False, device="cpu")
OPEN, MODULATED = "third-party/dicom/epid-open-fields", "third-party/dicom/epid-modulated"


def simulated(work, choice):
    plan = makers.save(makers.rtplan(sliding_window(), mu=200), work / "plan.dcm")
    planned = compute_dose(Phantom(), plan=plan, beam=choice, calculation=FINE).dose
    high = planned.values > planned.values.max() / 2
    horns = TABLE_TANGENTS, load_model(choice.folder()).head.off_centre_ratio
    panels = {
        "SID 100": Panel(),
        "SID 150, offset, flood-corrected": Panel(sid_cm=150, offset_cm=(1.5, -1), flood=horns),
    }
    print("Panel | worst centre | fit CPU s | 1%/1 mm | max gamma | dose / planned | 5% overdose reads")
    for number, (name, panel) in enumerate(panels.items()):
        kernel, folder = work / f"kernel{number}.json", work / f"open{number}"
        for side_cm in SIDES_CM:
            image_of(side_cm, panel, choice, folder / f"{side_cm}.dcm")
        report = kernel.with_suffix(".pdf")
        fit = fit_epid_kernel(
            [folder], beam=choice, flood_corrected=bool(panel.flood), out=kernel, report=report
        )
        doses = []
        for scale in (1.0, 1.05):
            image = image_of(plan, panel, choice, work / f"beam{number}.dcm", scale=scale)
            delivery = PortalImages([image], [kernel])
            doses.append(compute_dose(Phantom(), delivery, plan=plan, beam=choice, calculation=FINE).dose)
        gamma = gamma_index(planned, doses[0], GammaCriteria(1, 1))
        right, over = (dose.values[high].mean() / planned.values[high].mean() for dose in doses)
        worst = max(abs(field.centre_percent) for field in fit.kernel.fields)
        print(
            f"{name} | {worst:.2f}% | {fit.timing.calculation_cpu_seconds:.1f} | {gamma.pass_rate:.2f}% | "
            f"{gamma.maximum:.2f} | {right:.4f} | {100 * (over - 1):.2f}%"
        )
        speed(read_image(image), fit.kernel, plan, choice)


def speed(image, kernel, plan, choice):
    conversions, doses = [], []
    for _ in range(5):
        with timed() as timing:
            to_fluence(image, kernel)
        conversions.append(timing.calculation_cpu_seconds)
        doses.append(
            compute_dose(Phantom(), plan=plan, beam=choice, calculation=FINE).timing.calculation_cpu_seconds
        )
    print(f"  CPU s, median of 5: conversion {np.median(conversions):.3f}, CC dose {np.median(doses):.3f}")


def stuck_leaf(work, choice):
    case = makers.water_case(work / "case", sliding_window(), counts=(64, 52, 44), mu=200)
    compute_dose(CaseChoice(case), beam=choice, calculation=FINE, out=case / "dose.dcm")
    for name, stuck in (("as-planned", False), ("stuck-leaf", True)):
        plan = makers.save(makers.rtplan(sliding_window(stuck=stuck), mu=200), work / f"{name}-plan.dcm")
        delivery = PortalImages(
            [image_of(plan, Panel(), choice, work / f"{name}.dcm")], [work / "kernel0.json"]
        )
        check = check_plan(
            CaseChoice(case), delivery, beam=choice, calculation=FINE, out=work / f"{name}.pdf"
        )
        (imaged,) = check.imaged
        rates = f"2D {imaged.comparison.gamma.pass_rate:.1f}%, 3D {check.comparison.gamma.pass_rate:.1f}%"
        print(f"{name}: {'pass' if check.passed else 'FAIL'}; {rates}.", *fault_lines(imaged))


def half_widths_cm(fluence):
    """Between the points at half the centre's value, along x and along y."""
    plane, widths = fluence.plane, []
    for along_cm, across_cm, values in (
        (plane.x_cm, plane.y_cm, fluence.values),
        (plane.y_cm, plane.x_cm, fluence.values.T),
    ):
        profile = values[np.abs(across_cm) < 0.5].mean(axis=0)
        half = profile[np.abs(along_cm) < 0.5].mean() / 2
        first, last = np.flatnonzero(profile > half)[[0, -1]]
        low, high = (
            np.interp(half, profile[pair], along_cm[pair]) for pair in ([first - 1, first], [last + 1, last])
        )
        widths.append(high - low)
    return np.array(widths)


def real(work, choice):
    folder, modulated = reference_path(OPEN), reference_path(MODULATED)
    panels = {"as1200_sid100": False, "as1200_sid150": True, "as1000": False}  # is it flood-corrected?
    print("Image | width - jaws in mm, x and y | centre | inside rms")
    for name, flood in panels.items():
        images = sorted(folder.glob(f"{name}*.dcm"))
        kernel = fit_epid_kernel(images, beam=choice, flood_corrected=flood, out=work / name).kernel
        for field in kernel.fields:
            image = read_image(folder / field.image)
            x_mm, y_mm = 10 * (
                half_widths_cm(to_fluence(image, kernel).fluence) - image.acquisition.jaws.size_cm
            )
            print(
                f"{field.image} | {x_mm:+.2f}, {y_mm:+.2f} | "
                f"{field.centre_percent:+.2f}% | {field.inside_rms_percent:.1f}%"
            )

    def dose_gy(mu):
        delivery = PortalImages(
            [folder / f"as1200_sid100_10x10_{mu}mu.dcm"], [work / "as1200_sid100"], aim=Aim(90)
        )
        return compute_dose(Phantom(), delivery, beam=choice, points=np.array([[0, 10, 0]])).point_doses_gy[0]

    print(f"100 MU over 20 MU, in dose at 10 cm: {dose_gy(100) / dose_gy(20):.4f}")
    print("Beam | peaks | furthest from its planned peak | correlation | measured / planned | 2D gamma")
    for name, number, panel in (("picket_fence", 26, "as1200_sid150"), ("mlc_speed", 0, "as1000")):
        delivery = PortalImages([modulated], [work / panel], [number])
        result = compute_dose(Phantom(), delivery, plan=modulated / f"{name}_rtplan.dcm", beam=choice)
        found = result.imaged[0].comparison
        planned_cm, measured_cm = (peaks_cm(fluence) for fluence in (found.planned, found.measured))
        apart_mm = 10 * np.abs(planned_cm[:, None] - measured_cm).min(axis=1).max()
        shown = np.abs(found.planned.plane.x_cm) <= 7.5
        r = np.corrcoef(x_profile(found.planned)[shown], x_profile(found.measured)[shown])[0, 1]
        print(
            f"{name} | {len(planned_cm)} | {apart_mm:.2f} mm | {r:.3f} | "
            f"{found.ratio:.3f} | {found.gamma.pass_rate:.1f}%"
        )


def x_profile(fluence):
    return fluence.values[np.abs(fluence.plane.y_cm) < 2].mean(axis=0)


def peaks_cm(fluence):
    """Each at the vertex of a parabola through its three highest pixels."""
    profile, plane = x_profile(fluence), fluence.plane
    peaks = find_peaks(profile, prominence=0.12 * profile.max())[0]
    before, top, after = (profile[peaks + step] for step in (-1, 0, 1))
    return plane.x_cm[peaks] + plane.pixel_cm[0] * (before - after) / (before - 2 * top + after) / 2


def commissioned(beams):
    """A measured Varian beam, with horns, head scatter and leakage."""
    choice, folder = BeamChoice(beams, "clinac21ex", 6), beams / "clinac21ex" / "X06"
    if not folder.exists():
        folder.mkdir(parents=True)
        for path in reference_path("third-party/beams/clinac21ex/X06").iterdir():
            shutil.copyfile(path, folder / path.name)
        generate_beam_parameters(choice)
    return choice


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beam-data", type=Path, help="keep the commissioned beam here, for the next run")
    parser.add_argument("--keep", type=Path, help="keep the images and reports in this new folder")
    arguments = parser.parse_args()
    print(f"{processor_name()}, one thread")
    with tempfile.TemporaryDirectory() as scratch, collect_warnings(), use_threads(1):
        work = arguments.keep or Path(scratch)
        choice = commissioned(arguments.beam_data or work / "beams")
        simulated(work, choice)
        stuck_leaf(work, choice)
        real(work, choice)


if __name__ == "__main__":
    main()
