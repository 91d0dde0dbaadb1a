"""All that a batch needs, as plain arrays: what goes to a kernel, a GPU or another computer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32, int32
from scipy.integrate import cumulative_trapezoid

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.grid import Grid
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.core.settings import Algorithm
from tps_cli.engines.monte_carlo.histories import CUMULATIVE_BITS, Emitter
from tps_cli.engines.monte_carlo.photons import PRIMARY_MEV
from tps_cli.engines.monte_carlo.tables import electron_table, photon_table
from tps_cli.engines.monte_carlo.voxels import Voxels
from tps_cli.fluence.direction import Direction
from tps_cli.fluence.maps import tangents
from tps_cli.physics.attenuation import DEPTH_STEP_CM
from tps_cli.physics.head import TABLE_TANGENTS
from tps_cli.physics.model import CONTAMINATION_SIGMAS_CM, BeamModel
from tps_cli.physics.spectrum import Spectrum

_QUANTILES = 4096


class _Map(NamedTuple):
    """Photons from one direction."""

    geometry: BeamGeometry
    plane: Plane
    mu_cm2: np.ndarray  # [pixel]: the fluence times the area across the rays
    energy_scale: np.ndarray  # [pixel]: it changes the photons' energies, and not their sum


class Problem(NamedTuple):
    cells: np.ndarray  # `Voxels.cells`
    source: Emitter
    # The cells' counts, voxels a cm, the ladder and the two tables.
    physics: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
    gy_g: float  # dose x mass, for each unit of energy that the mean history leaves
    peak_gy: float  # roughly, if the directions' hottest rays all met
    area_cm2: float  # of the even field that has the same energy and peak

    @classmethod
    def of(cls, voxels: Voxels, directions: Sequence[Direction], model: BeamModel) -> "Problem | None":
        """None for a beam that is shut."""
        own, maps, peak_mu = model.corrections(Algorithm.MC), list[_Map](), 0.0
        for direction in directions:
            fluence = direction.fluence()
            parts = [part for part in (fluence.sharp, fluence.smooth) if part and part.values.max() > 0]
            maps += [
                _map(direction.geometry, part, fluence.hardening_on(part.plane), model) for part in parts
            ]
            peak_mu += max((float(part.values.max()) for part in parts), default=0)
        if not maps:
            return None
        grid, spectrum, (pixels, mu_cm2) = voxels.grid, model.spectrum, _pixels(maps)
        ladder, per_mu = voxels.ladder, float(spectrum.energy_fluence.sum())
        physics = (
            np.array(grid.counts, int32) + 2,
            1 / np.array(grid.spacing_cm, float32),
            np.array(ladder, float32),
            photon_table(ladder),
            electron_table(ladder),
        )
        source = (
            *pixels,
            np.array([_frame(part, grid) for part in maps], float32),
            _energies_mev(spectrum),
            _contamination(model.contamination_of(own) / per_mu, model.sad_cm),
        )
        gy_g = own.calibration_constant * mu_cm2 * per_mu / float(PRIMARY_MEV)
        peak_gy = own.calibration_constant * peak_mu * float(spectrum.released_gy(np.zeros(1))[0].sum())
        return cls(voxels.cells, source, physics, gy_g, peak_gy, mu_cm2 / peak_mu)


def _map(geometry: BeamGeometry, fluence: FluenceMap, hardening: np.ndarray, model: BeamModel) -> _Map:
    plane, own, hardening = fluence.plane, model.corrections(Algorithm.MC), hardening.ravel()
    tangent = tangents(plane, geometry.sad_cm).ravel()
    factor = np.interp(tangent, TABLE_TANGENTS, own.off_axis[:, 0] / np.hypot(1, TABLE_TANGENTS))
    hardening = hardening + np.interp(tangent, TABLE_TANGENTS, own.hardening)
    if hardening.any():
        factor *= model.hardening_response.energy_fluence(hardening)
    mu_cm2 = np.maximum(fluence.values.ravel(), 0) * factor * np.prod(plane.pixel_cm)
    return _Map(geometry, plane, mu_cm2.astype(float32), np.exp(hardening).astype(float32))


def _pixels(maps: Sequence[_Map]) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], float]:
    """Every map's pixels in a row: the fluence before each, its energy scale, and where each map starts."""
    before = np.concatenate([[0], *(part.mu_cm2 for part in maps)], dtype=float).cumsum()
    cumulative = np.rint(before * (2**CUMULATIVE_BITS / before[-1])).astype(int32)
    firsts = np.cumsum([0] + [part.mu_cm2.size for part in maps[:-1]])
    layout = np.array([firsts, [part.plane.counts[0] for part in maps]], int32)
    return (cumulative, np.concatenate([part.energy_scale for part in maps]), layout), float(before[-1])


def _frame(part: _Map, grid: Grid) -> np.ndarray:
    geometry, plane = part.geometry, part.plane
    source = (geometry.source_cm - grid.bounds_cm[0]) / grid.spacing_cm + 1
    corner = np.array([[*plane.bounds_cm[::2], 0], [*plane.pixel_cm, 0]]) / geometry.sad_cm
    return np.vstack([source, geometry.axes, corner])


def _energies_mev(spectrum: Spectrum) -> np.ndarray:
    """Each carries the same share of the energy fluence."""
    order = np.argsort(spectrum.energy_mev)
    below = spectrum.energy_fluence[order].cumsum()
    lines = np.searchsorted(below, below[-1] * (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    return spectrum.energy_mev[order][lines].astype(float32)


def _contamination(per_cm: np.ndarray, sad_cm: float) -> np.ndarray:
    """[term]: its width as a tangent, then the energy that one of its rays leaves above each depth."""
    terms, depths = (np.flatnonzero(per_cm.any(axis=axis)) for axis in (1, 0))
    used = per_cm[terms, : depths.max(initial=0) + 3] * (terms.size * PRIMARY_MEV)
    above = cumulative_trapezoid(used, dx=DEPTH_STEP_CM, initial=0) if terms.size else used
    return np.column_stack([CONTAMINATION_SIGMAS_CM[terms] / sad_cm, above]).astype(float32)
