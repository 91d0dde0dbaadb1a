"""The Monte Carlo engine's absolute dose against EGSnrc, with nothing fitted. `--plot FILE` draws it."""

import argparse
import json
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.reference_data import REFERENCE_DATA, reference_path
from tps_cli.commissioning.folder.spectrum_file import read_spectrum
from tps_cli.core.energy import Energy
from tps_cli.core.grid import Grid
from tps_cli.core.materials import Material
from tps_cli.core.patient import Patient
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Algorithm, DoseTo, Settings
from tps_cli.core.threads import use_threads
from tps_cli.engines.registry import find_engine
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.direction import GivenDirection
from tps_cli.physics.head import TABLE_TANGENTS, Head
from tps_cli.physics.media import medium_of
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import Box, make_phantom, phantom_geometry
from tps_cli.physics.spectrum import PHOTONS_PER_CM2_MU
from tps_cli.reports.pages import plot_file

PACKAGED = Path(__file__).parent / "monte-carlo-cases"
JUDGED_CM, SHIFT_CM, VOXEL_CM = (0.5, 25.0), 0.05, 0.25
PICTURED = {
    "varian6_bone_5x5": "6 MV, 5x5 cm: bone, then lung",
    "varian6_tumour_3x3": "6 MV, 3x3 cm: a 2 cm tumour in lung",
    "mohan15_lung_5x5": "15 MV, 5x5 cm: lung",
    "mohan6_airgap_3x3": "6 MV, 3x3 cm: an air gap",
}


def isotropic_model(spectrum_name):
    """A point source that shines equally in all directions, as EGSnrc's does."""
    name = f"{spectrum_name}.csv"
    path = PACKAGED / name if (PACKAGED / name).exists() else reference_path(f"third-party/spectra/{name}")
    head = Head(off_centre_ratio=1 / (1 + TABLE_TANGENTS**2))
    return replace(BeamModel.ideal(read_spectrum(path), Energy(6)), head=head)


def means(values, grid, axis, lows_cm, highs_cm):
    """Over bins along one axis. Where they cut voxels, a spline through the running sum shares those out."""
    edges_cm = grid.bounds_cm[0][axis] + grid.spacing_cm[axis] * np.arange(grid.counts[axis] + 1)
    values = np.moveaxis(values, 2 - axis, -1)
    below = np.insert(values.cumsum(axis=-1, dtype=float), 0, 0, axis=-1) * grid.spacing_cm[axis]
    spline, lows_cm, highs_cm = CubicSpline(edges_cm, below, axis=-1), *np.atleast_1d(lows_cm, highs_cm)
    return np.moveaxis((spline(highs_cm) - spline(lows_cm)) / (highs_cm - lows_cm), -1, 2 - axis)


@dataclass
class Case:
    """A simulated phantom. Doses are to medium, in per cent of its depth dose's maximum."""

    folder: Path

    def __post_init__(self):
        self.about = about = json.loads((self.folder / "about.json").read_text())
        self.depth_cm, dose, sigma = self._table("depth_dose.csv")
        self.full = dose.max()
        self.dose, self.sigma = 100 * dose / self.full, 100 * sigma * dose / self.full
        self.judged = (self.depth_cm >= JUDGED_CM[0]) & (self.depth_cm <= JUDGED_CM[1])
        boxes = [[-50, 50, -50, 50, *slab, "water"] for slab in about["slabs"]] + about.get("boxes", [])
        self.boxes = [
            Box(*box[:6], box[6] / medium_of(Material.named(box[7])).grams_per_cm3, Material.named(box[7]))
            for box in boxes
        ]

    def _table(self, name):
        return np.loadtxt(self.folder / name, delimiter=",", skiprows=1).T

    def phantom(self):
        """Voxels of 2.5 mm, or finer along an axis where the reference's bins are."""
        across_cm = min(self.about["depth_dose_lateral_bin_cm"] / 2, VOXEL_CM)
        down_cm = min(*np.diff(self.about["depth_edges_cm"]).round(6), VOXEL_CM)
        if (across_cm, down_cm) == (VOXEL_CM, VOXEL_CM):
            return make_phantom(self.about["phantom_cm"], VOXEL_CM, (), self.boxes)
        assert not self.boxes
        width_cm, _, depth_cm = self.about["phantom_cm"]
        across_cm, width_cm = (2 * VOXEL_CM, width_cm) if across_cm == VOXEL_CM else (across_cm, width_cm / 2)
        side, layers = round(width_cm / across_cm), round(depth_cm / down_cm)
        first_cm = (across_cm - width_cm) / 2
        grid = Grid((first_cm, down_cm / 2, first_cm), (across_cm, down_cm, across_cm), (side, layers, side))
        return Patient(grid, np.ones(grid.shape, np.float32), np.ones(grid.shape, bool))

    def compute(self, algorithm, noise_percent=0.3, seed=1):
        """The grid and the dose. Monte Carlo leaves about that noise in the depth dose's bins."""
        model, phantom = isotropic_model(self.about["spectrum"]), self.phantom()
        voxels_across = self.about["depth_dose_lateral_bin_cm"] / phantom.grid.spacing_cm[0]
        settings = Settings(
            algorithm,
            spacing_across_cm=VOXEL_CM,
            spacing_along_cm=VOXEL_CM,
            uncertainty_percent=noise_percent * voxels_across**0.8,
            seed=seed,
            dose_to=DoseTo.MEDIUM,
        )
        fluence = open_field(Jaws.centred(*self.about["field_cm"]), 1, model, algorithm)
        direction = GivenDirection(phantom_geometry(self.about["ssd_cm"], 100), fluence)
        dose = find_engine(algorithm).dose(phantom, [direction], model, settings, phantom.grid)
        return phantom.grid, dose.values_gy * (100 / self.full / PHOTONS_PER_CM2_MU)

    def depth_dose(self, grid, dose):
        half_cm, edges_cm = (
            self.about["depth_dose_lateral_bin_cm"] / 2,
            np.array(self.about["depth_edges_cm"]),
        )
        for axis in (2, 0):
            dose = means(dose, grid, axis, -half_cm, half_cm)
        return means(dose, grid, 1, edges_cm[:-1], edges_cm[1:]).ravel()

    def profile_errors(self, grid, dose):
        """In each bin, the least difference that a shift of up to 0.5 mm leaves, and EGSnrc's noise."""
        if not (self.folder / "profiles.csv").exists():
            return np.zeros((2, 0))
        half_cm, thick_cm = self.about["profile_strip_cm"] / 2, self.about["profile_depth_bin_cm"] / 2
        strip, errors = means(dose, grid, 2, -half_cm, half_cm), []
        for depth_cm, low_cm, high_cm, wanted, sigma in self._table("profiles.csv").T:
            line, wanted = (
                means(strip, grid, 1, depth_cm - thick_cm, depth_cm + thick_cm),
                100 * wanted / self.full,
            )
            shifts_cm = np.linspace(-SHIFT_CM, SHIFT_CM, 21)
            folded = means((line + line[..., ::-1]) / 2, grid, 0, low_cm + shifts_cm, high_cm + shifts_cm)
            errors.append((np.abs(folded - wanted).min(), sigma * wanted))
        return np.array(errors).T


def cases():
    """The packaged ones, and those whose spectra may not be shipped where they are at hand."""
    folders = [*(REFERENCE_DATA / "monte-carlo" / "cases").glob("*/"), *PACKAGED.glob("*/")]
    return [Case(folder) for _, folder in sorted({folder.name: folder for folder in folders}.items())]


def draw(path, results):
    with plot_file(path, (11, 7)) as figure:
        for n, (case, curve) in enumerate(results, 1):
            axes = figure.add_subplot(2, 2, n)
            for box in case.boxes:
                shade = "0.8" if box.density > 1 else "1" if box.density == 1 else "0.93"
                axes.axvspan(box.from_cm, box.to_cm, color=shade, lw=0)
            for algorithm, label in ((Algorithm.PB, "pencil beam"), (Algorithm.CC, "collapsed cone")):
                axes.plot(case.depth_cm, case.depth_dose(*case.compute(algorithm)), label=label)
            axes.plot(case.depth_cm, curve, label="Monte Carlo")
            axes.plot(case.depth_cm, case.dose, "k.", ms=4, label="EGSnrc")
            axes.set(title=PICTURED[case.folder.name], xlabel="depth (cm)", xlim=(0, 20), ylim=(30, 105))
            axes.set_ylabel("dose (% of EGSnrc's maximum)")
        axes.legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose names hold one of these")
    parser.add_argument("--noise", type=float, default=0.3, help="our own, in per cent")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--curves", action="store_true", help="print the difference at every depth")
    arguments, pictured = parser.parse_args(), []
    print("| case | mean | worst | worst beyond EGSnrc's 2 σ | profiles, beyond 0.5 mm | CPU s |")
    print("|---|---|---|---|---|---|")
    for case in cases():
        if arguments.names and not any(name in case.folder.name for name in arguments.names):
            continue
        start = time.process_time()
        computed = case.compute(Algorithm.MC, arguments.noise)
        curve, profiles = case.depth_dose(*computed), case.profile_errors(*computed)[0]
        errors, sigma = (curve - case.dose)[case.judged], case.sigma[case.judged]
        figures = [f"{errors.mean():+.2f}", f"{abs(errors).max():.1f}"]
        figures += [
            f"{(abs(errors) - 2 * sigma).max():.1f}",
            f"{profiles.max():.1f}" if profiles.size else "",
        ]
        print(
            f"| {case.folder.name} | {' | '.join(figures)} | {time.process_time() - start:.0f} |", flush=True
        )
        if arguments.curves:
            print(*(f"{d:g}:{e:+.1f}" for d, e in zip(case.depth_cm, curve - case.dose, strict=True)))
        if case.folder.name in PICTURED:
            pictured.append((case, curve))
    if arguments.plot:
        draw(arguments.plot, pictured)


if __name__ == "__main__":
    with use_threads(1):
        main()
