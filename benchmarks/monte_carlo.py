"""An ideal source's absolute dose against EGSnrc. `--plot FILE` draws the curves."""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.reference_data import REFERENCE_DATA, reference_path
from tps_cli.commissioning.folder.spectrum_file import read_spectrum
from tps_cli.core.energy import Energy
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.engines.convolution.beam_dose import beam_dose
from tps_cli.engines.convolution.cpu.sampling import sample_points
from tps_cli.fluence.apertures import open_field
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import Slab, make_phantom, phantom_geometry, phantom_points
from tps_cli.physics.spectrum import PHOTONS_PER_CM2_MU
from tps_cli.reports.pages import plot_file

ALGORITHMS = Algorithm.CC, Algorithm.PB
PACKAGED = Path(__file__).parent / "monte-carlo-cases"
BEHIND_INTERFACE_CM, DEEPEST_CM, AIR = 2.0, 25.0, 0.05
WITHIN = np.linspace(-0.5, 0.5, 9)[1::2]  # of a bin


@dataclass
class Case:
    """A simulated phantom. Doses are in per cent of its depth dose's maximum."""

    folder: Path

    def __post_init__(self):
        self.about = json.loads((self.folder / "about.json").read_text())
        self.depth_cm, dose, sigma = np.loadtxt(self.folder / "depth_dose.csv", delimiter=",", skiprows=1).T
        self.full_gy = dose.max() * PHOTONS_PER_CM2_MU
        self.dose, self.sigma = 100 * dose / dose.max(), 100 * sigma * dose / dose.max()
        self.slabs = [Slab(*slab) for slab in self.about["slabs"]]

    def _dose(self, settings):
        name = f"{self.about['spectrum']}.csv"
        spectrum = (
            PACKAGED / name if (PACKAGED / name).exists() else reference_path(f"third-party/spectra/{name}")
        )
        model = BeamModel.ideal(read_spectrum(spectrum), Energy(6))
        fluence = open_field(Jaws.centred(*self.about["field_cm"]), 1, model, settings.algorithm)
        phantom = make_phantom(self.about["phantom_cm"], 0.5, self.slabs)
        return beam_dose(phantom, phantom_geometry(self.about["ssd_cm"], 100), fluence, model, settings)

    def edge_mm(self, settings):
        """The worst difference of a profile's 50% edge, with both doses averaged over the same bins."""
        rows, dose = np.loadtxt(self.folder / "profiles.csv", delimiter=",", skiprows=1), self._dose(settings)
        aside_cm, worst_cm = self.about["profile_strip_cm"] * WITHIN[:, None, None], 0.0
        for depth_cm in np.unique(rows[:, 0]):
            _, low_cm, high_cm, wanted, _ = rows[rows[:, 0] == depth_cm].T
            x_cm = (low_cm + high_cm) / 2
            points_cm = phantom_points(x_cm + WITHIN[:, None] * (high_cm - low_cm), aside_cm, depth_cm)
            ours = sample_points(dose, points_cm).reshape(-1, x_cm.size).mean(axis=0)
            edges_cm = [np.interp(-0.5, -profile / profile[0], x_cm) for profile in (ours, wanted)]
            worst_cm = max(worst_cm, np.ptp(edges_cm))
        return 10 * worst_cm

    def compute(self, settings):
        """Our dose, averaged over the same volumes."""
        dose = self._dose(settings)
        aside_cm = self.about["depth_dose_lateral_bin_cm"] * WITHIN
        depth_cm = self.depth_cm + WITHIN[:, None] * np.diff(self.about["depth_edges_cm"])
        points_cm = phantom_points(aside_cm[:, None, None, None], aside_cm[:, None, None], depth_cm)
        return (
            100 * sample_points(dose, points_cm).reshape(-1, self.depth_cm.size).mean(axis=0) / self.full_gy
        )

    @property
    def from_dmax(self):
        return (self.depth_cm >= self.depth_cm[self.dose.argmax()]) & (self.depth_cm <= DEEPEST_CM)

    @property
    def awkward(self):
        """In air, or just behind an interface."""
        found = np.zeros(self.depth_cm.size, bool)
        for slab in self.slabs:
            found |= (slab.density < AIR) & (self.depth_cm > slab.from_cm) & (self.depth_cm < slab.to_cm)
            for face_cm in (slab.from_cm, slab.to_cm):
                found |= (self.depth_cm > face_cm) & (self.depth_cm < face_cm + BEHIND_INTERFACE_CM)
        return found

    def worst(self, computed, where, sigmas=0.0):
        """The largest difference, less so many standard deviations of the simulation's noise."""
        excess = (np.abs(computed - self.dose) - sigmas * self.sigma)[where]
        return float(np.maximum(excess, 0).max(initial=0))


def cases():
    """The packaged ones, and those whose spectra may not be shipped where they are at hand."""
    folders = [*(REFERENCE_DATA / "monte-carlo" / "cases").glob("mohan*/"), *PACKAGED.glob("*/")]
    found = [Case(folder) for folder in sorted(folders, key=lambda folder: folder.name)]
    return [case for case in found if not case.about.get("boxes")]  # transport.py has those with materials


def draw(path, results):
    with plot_file(path, (12, 2.9 * -(-len(results) // 3))) as figure:
        for n, (case, computed) in enumerate(results, 1):
            axes = figure.add_subplot(-(-len(results) // 3), 3, n)
            axes.plot(case.depth_cm, case.dose, "k.", ms=3, label="EGSnrc")
            for algorithm, line in zip(ALGORITHMS, ("-", "--"), strict=True):
                axes.plot(case.depth_cm, computed[algorithm], line, label=algorithm.upper())
            for slab in case.slabs:
                axes.axvspan(slab.from_cm, slab.to_cm, color="0.92", lw=0)
            axes.set(title=case.folder.name, xlabel="depth (cm)", ylabel="dose (% of EGSnrc's maximum)")
            axes.legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path)
    arguments, results = parser.parse_args(), []
    default = {algorithm: Settings(algorithm, refine_small_fields=True) for algorithm in ALGORITHMS}
    print("| case | CC | CC beyond 2 σ of noise | CC in air or behind an interface | PB |")
    print("|---|---|---|---|---|")
    for case in cases():
        computed = {algorithm: case.compute(default[algorithm]) for algorithm in ALGORITHMS}
        cc, judged = computed[Algorithm.CC], case.from_dmax & ~case.awkward
        awkward = f"{case.worst(cc, case.awkward):.1f}" if case.slabs else ""
        figures = f"{case.worst(cc, judged):.1f} | {case.worst(cc, judged, 2):.1f} | {awkward}"
        print(f"| {case.folder.name} | {figures} | {case.worst(computed[Algorithm.PB], judged):.1f} |")
        results.append((case, computed))
    for algorithm, settings in default.items():
        surface, narrow = Case(PACKAGED / "varian6_surface_10x10"), Case(PACKAGED / "varian6_water_1x1")
        worst = surface.worst(surface.compute(settings), surface.depth_cm >= 0.1)
        print(
            f"{algorithm}: {worst:.1f}% from 1 mm down; a 1x1 field's edge {narrow.edge_mm(settings):.2f} mm"
        )
    if arguments.plot:
        draw(arguments.plot, results)


if __name__ == "__main__":
    main()
