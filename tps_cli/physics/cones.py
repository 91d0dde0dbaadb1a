"""A spectrum's point kernel, collapsed into cones and fitted with exponentials.

The near kernel holds the charged particles of the first interaction and the first centimetre of the
scattered photons' dose. The far kernel holds the rest, and is smooth enough for a coarse matrix.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from tps_cli.core.settings import PolarBins
from tps_cli.physics.attenuation import TABLE_DEPTHS_CM, attenuation_per_cm
from tps_cli.physics.point_kernels import point_kernels
from tps_cli.physics.spectrum import Spectrum

FORWARD_POLAR_EDGES_DEG = (0, 7.5, 15, 26.25, 41.25, 60, 90, 127.5, 180)
POLAR_EDGES_DEG: dict[PolarBins, tuple[float, ...]] = {
    PolarBins.FORWARD: FORWARD_POLAR_EDGES_DEG,
    PolarBins.EQUAL: (0, 22.5, 45, 67.5, 90, 112.5, 135, 157.5, 180),
}

# The depths whose spectra weight the primary and the scatter kernel: the middle of each one's dose.
_PRIMARY_DEPTH_CM, _SCATTER_DEPTH_CM = 6.0, 10.0
_BUILD_UP_DEPTHS_CM = TABLE_DEPTHS_CM[:61]  # an electron of 12 MeV goes no farther
_NEAR_SCATTER_CM = 0.7  # scattered photons' dose passes from the near to the far kernel over this length
_MAX_TERMS = 4  # as many as a GPU's thread carries at once
_FIT_TOLERANCE = 1.2e-3  # of the whole kernel's energy, in one cone's cumulative kernel
_SHELL_PARTS = 8  # of each simulated shell, within which the kernel is interpolated


@dataclass(frozen=True, eq=False)
class ConeKernel:
    terma_gy: np.ndarray  # [TABLE_DEPTHS_CM], per MU and without the inverse square
    polar_rad: np.ndarray  # [polar bin]: the energy-weighted mean angle
    radius_cm: np.ndarray
    cumulative: np.ndarray  # [polar bin, radius]: the share of the terma absorbed within that radius
    amplitudes: np.ndarray  # [polar bin, term]: cumulative = sum of amplitude (1 - exp(-rate r)); 0 if unused
    rates_per_cm: np.ndarray
    # [the first TABLE_DEPTHS_CM], like the terma. Near the skin the spectrum is softer than the kernel's, and
    # the dose builds up sooner by this much.
    softer_gy: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def built_up(self, depth_cm: np.ndarray) -> np.ndarray:
        """The dose over the terma in a broad beam, below a skin that it meets squarely."""
        forward = self.polar_rad < np.pi / 2
        rates_per_cm = self.rates_per_cm[forward] / np.cos(self.polar_rad[forward, None])
        return 1 - np.exp(-depth_cm[..., None] * rates_per_cm.ravel()) @ self.amplitudes[forward].ravel()


def collapse(
    spectrum: Spectrum, polar_edges_deg: tuple[float, ...] = FORWARD_POLAR_EDGES_DEG
) -> tuple[ConeKernel, ConeKernel]:
    """The near and the far kernel. Each has its own terma, which carries the beam's hardening."""
    kernels = point_kernels()
    radius_cm = kernels.split_shells_cm(_SHELL_PARTS)
    primary_gy, scatter_gy = (lines.sum(axis=1) for lines in spectrum.released_gy(TABLE_DEPTHS_CM))
    to_primary, to_scatter = (
        kernels.share_out(spectrum.energy_mev, spectrum.released_gy(np.array([depth_cm]))[part][0])
        for part, depth_cm in enumerate((_PRIMARY_DEPTH_CM, _SCATTER_DEPTH_CM))
    )
    # Scatter is not normalised to 1: what is missing has left the 60 cm sphere.
    primary_share = kernels.primary.sum(axis=(1, 2))
    primary = np.tensordot(to_primary / primary_share, kernels.primary, 1)
    scatter = np.tensordot(to_scatter / (1 - primary_share), kernels.scatter, 1)
    primary, scatter = (np.diff(kernels.within(shells, radius_cm)) for shells in (primary, scatter))

    # The scatter is scaled to the depth of the primary that it joins.
    near_scatter = scatter * _near_share(radius_cm) / to_scatter.sum()
    near = primary + near_scatter * np.interp(_PRIMARY_DEPTH_CM, TABLE_DEPTHS_CM, scatter_gy)
    cones = _cone_kernel(
        primary_gy + scatter_gy * near_scatter.sum(), near / near.sum(), radius_cm, polar_edges_deg
    )
    sooner = _built_up(spectrum, radius_cm) - cones.built_up(_BUILD_UP_DEPTHS_CM)
    return (
        replace(cones, softer_gy=(sooner - sooner[-1]) * cones.terma_gy[: sooner.size]),
        _cone_kernel(scatter_gy, scatter / to_scatter.sum() - near_scatter, radius_cm, polar_edges_deg),
    )


def _near_share(radius_cm: np.ndarray) -> np.ndarray:
    return np.exp(-(radius_cm[1:] + radius_cm[:-1]) / 2 / _NEAR_SCATTER_CM)


def _built_up(spectrum: Spectrum, radius_cm: np.ndarray) -> np.ndarray:
    """`ConeKernel.built_up` from each energy's own near kernel, with the spectrum at each depth."""
    kernels, depth_cm = point_kernels(), _BUILD_UP_DEPTHS_CM
    primary, scatter = (
        np.diff(kernels.within(shells, radius_cm)) for shells in (kernels.primary, kernels.scatter)
    )
    ahead_cm = np.outer(np.cos(kernels.polar_centres_rad), radius_cm[1:] + radius_cm[:-1]).ravel() / 2
    order, cells = (
        np.argsort(ahead_cm),
        (primary + scatter * _near_share(radius_cm)).reshape(len(primary), -1),
    )
    reached = np.cumsum(cells[:, order], axis=1)[:, np.searchsorted(ahead_cm[order], depth_cm) - 1]
    mu = attenuation_per_cm(kernels.energy_mev)[:, None]
    terma = (
        kernels.share_out(spectrum.energy_mev, spectrum.energy_fluence)[:, None] * mu * np.exp(-mu * depth_cm)
    )
    return (terma * reached).sum(axis=0) / (cells.sum(axis=1) @ terma)


def _cone_kernel(
    terma_gy: np.ndarray, cells: np.ndarray, radius_cm: np.ndarray, polar_edges_deg: tuple[float, ...]
) -> ConeKernel:
    kernels = point_kernels()
    firsts = np.searchsorted(kernels.polar_edges_deg, polar_edges_deg[:-1])
    cumulative = np.cumulative_sum(np.add.reduceat(cells, firsts), axis=1, include_initial=True)
    polar_rad = np.add.reduceat(cells.sum(axis=1) * kernels.polar_centres_rad, firsts) / cumulative[:, -1]
    amplitudes, rates = np.zeros((firsts.size, _MAX_TERMS)), np.ones((firsts.size, _MAX_TERMS))
    tabulated = slice(_SHELL_PARTS, None, _SHELL_PARTS // 2)
    for cone, curve in enumerate(cumulative):
        for terms in range(1, _MAX_TERMS + 1):
            fit = fit_exponentials(radius_cm[tabulated], curve[tabulated], terms)
            amplitudes[cone, :terms], rates[cone, :terms], worst = fit
            if worst < _FIT_TOLERANCE:
                break
    return ConeKernel(terma_gy, polar_rad, radius_cm, cumulative, amplitudes, rates)


def fit_exponentials(
    radius_cm: np.ndarray, cumulative: np.ndarray, terms: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Amplitudes, rates and the worst error of sum(amplitude (1 - exp(-rate r))), exact at the last radius.

    An amplitude may be negative, as a kernel that builds up needs. A slight penalty on their size keeps
    the terms from cancelling, which single precision could not follow.
    """
    weights = np.append(np.ones(radius_cm.size - 1), 1e3)
    target = np.append(weights * cumulative, np.zeros(terms)) / cumulative[-1]

    def solve(log_rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shapes = -np.expm1(-np.outer(radius_cm, np.exp(log_rates)))
        design = np.vstack([weights[:, None] * shapes, 2e-3 * np.eye(terms)])
        amplitudes = np.linalg.lstsq(design, target)[0]
        return amplitudes, design @ amplitudes - target

    median_cm = np.interp(0.5, cumulative / cumulative[-1], radius_cm)
    bounds = np.log([1.5 / radius_cm[-1], 5 / radius_cm[0]])
    start = np.clip(
        np.log(0.7 / median_cm) + 1.2 * (np.arange(terms) - (terms - 1) / 2), *(bounds + [0.1, -0.1])
    )
    log_rates = scipy.optimize.least_squares(lambda x: solve(x)[1], start, bounds=bounds, ftol=1e-5).x
    amplitudes, errors = solve(log_rates)
    worst = np.abs(errors[: radius_cm.size] / weights).max()
    return amplitudes * cumulative[-1], np.exp(log_rates), float(worst * cumulative[-1])
