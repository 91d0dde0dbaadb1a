"""How wide a context must be to hold the charged particles that its beamlet sets in motion."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from tps_cli.engines.convolution.matrix import Matrix
from tps_cli.physics.cones import ConeKernel

SMALLEST_CM, LARGEST_CM = 2.0, 5.0
PENCIL_REACH_CM = 2.0  # its kernel does not widen in low density
_STEP_CM = 0.5  # few different radii make large batches
_HELD = 0.975  # of the near kernel's energy
_STRETCH_CM = 3.0  # a shorter gap does not let the particles get far sideways


def lateral_reach_cm(cones: ConeKernel) -> float:
    """The radius of the cylinder of water, about a ray, that holds nearly all of the kernel's energy."""
    radii_cm = np.linspace(0, 10, 501)
    held = sum(
        np.interp(radii_cm / np.sin(polar_rad), cones.radius_cm, curve)
        for polar_rad, curve in zip(cones.polar_rad, cones.cumulative, strict=True)
    )
    return float(np.interp(_HELD * cones.cumulative[:, -1].sum(), held, radii_cm))


def reach_by_ray_cm(matrix: Matrix, cones: ConeKernel) -> np.ndarray:
    """[y, x]: that reach in the lightest stretch of the body along each ray."""
    planes = max(round(_STRETCH_CM / matrix.fan.step_cm), 1)
    density = uniform_filter1d(np.where(matrix.inside, matrix.density, np.float32(1)), planes, axis=0)
    return lateral_reach_cm(cones) / np.clip(density.min(axis=0), 0.01, 1)


def automatic_radii_cm(reach_cm: np.ndarray) -> np.ndarray:
    return np.clip(_STEP_CM * np.ceil(reach_cm / _STEP_CM), SMALLEST_CM, LARGEST_CM)
