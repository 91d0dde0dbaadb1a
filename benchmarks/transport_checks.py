"""Monte Carlo against what must hold whatever the reference: energy, Fano's theorem and its own noise."""

from dataclasses import replace

import numpy as np

from tps_cli.core.energy import Energy
from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.materials import Material
from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.core.threads import use_threads
from tps_cli.engines.monte_carlo import cpu, tables
from tps_cli.engines.monte_carlo.engine import MONTE_CARLO
from tps_cli.engines.monte_carlo.photons import PRIMARY_MEV
from tps_cli.engines.monte_carlo.problem import Problem
from tps_cli.engines.monte_carlo.voxels import Voxels
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.direction import GivenDirection
from tps_cli.fluence.maps import Fluence
from tps_cli.physics.model import BeamModel
from tps_cli.physics.phantom import Slab, make_phantom, phantom_geometry
from tps_cli.physics.spectrum import PUBLISHED_SPECTRA

FANO_DENSITIES = (0.001, 0.01, 0.26, 2.0)
_BATCHES = 10


def _model(mv):
    return BeamModel.ideal(PUBLISHED_SPECTRA[mv].spectrum(), Energy(mv))


def _energies(phantom, geometry, side_cm, model, histories, change=lambda problem: problem):
    """Per batch: the share of the source's energy that each voxel takes."""
    fluence = Fluence(FluenceMap(Plane((0, 0), (side_cm, side_cm), (1, 1)), np.ones((1, 1))))
    voxels, count = Voxels.of(phantom, phantom.grid), histories // _BATCHES
    problem = change(Problem.of(voxels, [GivenDirection(geometry, fluence)], model))
    for key in range(_BATCHES):
        yield voxels.without_rim(cpu.run_batch(problem, count, 7919 * key)) / np.float64(count * PRIMARY_MEV)


def absorbed_share(mv, material, histories):
    """Of a source in the middle of a block from which nothing escapes."""
    block = make_phantom((100, 100, 100), 2, [Slab(0, 100, 8, material)])
    batches = _energies(block, BeamGeometry((0, 150, 0)), 10, _model(mv), histories)
    return float(np.mean([energy.sum() for energy in batches]))


def fano_percent(histories):
    """The dose in a random mosaic of `FANO_DENSITIES` against that in the water among them, and its 1 σ.

    The beam is parallel and never weakens, so electrons are set going evenly in every gram.
    """

    def unattenuated(problem):
        counts, per_cm, ladder, photons, electrons = problem.physics
        photons, electrons = photons.copy(), electrons.copy()
        photons[..., tables.ATTENUATION] = 0
        electrons[:, tables.RADIATIVE_SHARE] = 0  # photons would carry it out of the phantom
        return problem._replace(physics=(counts, per_cm, ladder, photons, electrons))

    phantom, far = make_phantom((9, 9, 12), 0.5), BeamGeometry((0, 6, 0), sad_cm=20_000)
    kinds = np.full(phantom.grid.shape, -1)  # the water round the middle brings it into equilibrium
    kinds[4:14, 6:22, 4:14] = np.random.default_rng(1).integers(5, size=(10, 16, 10))
    phantom.density[:] = np.array([*FANO_DENSITIES, 1])[kinds]
    regions = [kinds == kind for kind in range(5)]
    density = Voxels.of(phantom, phantom.grid).density
    batches = _energies(phantom, far, 9, replace(_model(6), sad_cm=far.sad_cm), histories, unattenuated)
    doses = np.array([[(energy / density)[region].mean() for region in regions] for energy in batches])
    percent = 100 * (doses[:, :-1] / doses[:, -1:] - 1)
    return percent.mean(axis=0), percent.std(axis=0, ddof=1) / np.sqrt(_BATCHES)


def reported_over_scatter(seeds, uncertainty_percent):
    """The mean reported uncertainty, over the scatter between seeds in the voxels above half the maximum."""
    model, phantom = _model(6), make_phantom((8, 8, 10), 0.4, [Slab(3.2, 6.4, 0.26, Material.LUNG)])
    directions = [GivenDirection(phantom_geometry(100, 100), open_field(Jaws.centred(3, 3), 1, model, "mc"))]
    settings = [Settings(Algorithm.MC, uncertainty_percent=uncertainty_percent, seed=n) for n in range(seeds)]
    runs = [MONTE_CARLO.dose(phantom, directions, model, own, phantom.grid) for own in settings]
    doses = np.array([run.values_gy for run in runs])
    high = doses.mean(axis=0) > doses.mean(axis=0).max() / 2
    scatter = 100 * np.sqrt(np.mean(doses[:, high].var(axis=0, ddof=1) / doses[:, high].mean(axis=0) ** 2))
    return np.mean([run.used["uncertainty_percent"] for run in runs]) / scatter


def main():
    for mv, material in ((6, Material.WATER), (18, Material.BONE), (18, Material.TITANIUM)):
        print(f"{mv} MV in {material}: {absorbed_share(mv, material, 500_000):.4f} of the energy is absorbed")
    for density, percent, sigma in zip(FANO_DENSITIES, *fano_percent(2_000_000), strict=True):
        print(f"Fano, density {density:g}: {percent:+.2f} ± {sigma:.2f}%")
    print(f"Reported uncertainty over the scatter between 12 seeds: {reported_over_scatter(12, 2):.3f}")


if __name__ == "__main__":
    with use_threads(1):
        main()
