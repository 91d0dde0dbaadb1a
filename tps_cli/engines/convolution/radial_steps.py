"""What the stepping integrators need: the cones' directions, the radial steps and the kernel's tables."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tps_cli.core.numerics import running_integral
from tps_cli.core.settings import Integrator, Settings
from tps_cli.engines.convolution.cone_lines import azimuths_rad
from tps_cli.physics.cones import ConeKernel

DK, CK, CCK = range(3)
ROWS_PER_CM = np.float32(100)
_KERNEL_RADIUS_CM = 60.0
_LONGEST_LINE_CM = 150.0  # in low density the kernel reaches beyond its radius in water


class StepPlan(NamedTuple):
    form: int
    directions: np.ndarray  # [cone, (along, y, x)]: the way that the energy travels
    bins: np.ndarray  # [cone]: its polar bin
    edges_cm: np.ndarray  # of the radial steps
    tables: (
        np.ndarray
    )  # [form, polar bin, radius] for one cone; CCK's is that of K(r) - K(reach), to keep digits
    reach_cm: np.ndarray  # [polar bin]: the radius beyond which nothing is left


def radial_edges_cm(first_step_cm: float, last_step_cm: float) -> np.ndarray:
    """The step is raised at 2.5 cm and then every 5 cm, to reach `last_step_cm` at 60 cm."""
    raised_at_cm = np.arange(2.5, _KERNEL_RADIUS_CM, 5.0)
    edges_cm = [0.0]
    while edges_cm[-1] < _LONGEST_LINE_CM:
        ramp = np.searchsorted(raised_at_cm, edges_cm[-1] + 1e-9) / raised_at_cm.size
        edges_cm.append(edges_cm[-1] + first_step_cm + ramp * (last_step_cm - first_step_cm))
    return np.array(edges_cm)


@lru_cache(maxsize=8)
def plan_steps(cones: ConeKernel, settings: Settings) -> StepPlan:
    azimuth = np.array([azimuths_rad(settings.azimuth_angles, n) for n in range(cones.polar_rad.size)])
    polar = np.broadcast_to(cones.polar_rad[:, None], azimuth.shape)
    directions = np.stack(
        [np.cos(polar), np.sin(polar) * np.sin(azimuth), np.sin(polar) * np.cos(azimuth)], axis=-1
    )
    bins = np.repeat(np.arange(cones.polar_rad.size), settings.azimuth_angles)

    radius_cm = np.arange(_KERNEL_RADIUS_CM * ROWS_PER_CM + 1) / ROWS_PER_CM
    cumulative = np.array([np.interp(radius_cm, cones.radius_cm, curve) for curve in cones.cumulative])
    reach = np.argmax(cumulative >= cumulative[:, -1:] - 3e-4, axis=1)  # the last trace is put there
    cumulative = np.where(np.arange(radius_cm.size) < reach[:, None], cumulative, cumulative[:, -1:])
    cumulative /= settings.azimuth_angles
    differential = np.gradient(cumulative, radius_cm, axis=1)
    twice = running_integral(cumulative - cumulative[:, -1:], radius_cm)

    form = {Integrator.DK: DK, Integrator.CK: CK, Integrator.CCK: CCK}[settings.integrator]
    edges_cm = radial_edges_cm(settings.first_step_cm, settings.last_step_cm)
    return StepPlan(
        form,
        directions.reshape(-1, 3).astype(np.float32),
        bins,
        edges_cm.astype(np.float32),
        np.array([differential, cumulative, twice], np.float32),
        radius_cm[reach].astype(np.float32),
    )
