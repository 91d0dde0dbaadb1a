"""`convolution.backend.Backend` on the CPU: kernels behind wrappers that allocate and spread the work."""

import numpy as np

from tps_cli.engines.convolution.cpu.nodes import finish, release, steepest_steps
from tps_cli.engines.convolution.cpu.pencils import convolve
from tps_cli.engines.convolution.cpu.planes import add_maps, filled_planes, interpolate_planes, merge_planes
from tps_cli.engines.convolution.cpu.recursion import recurse
from tps_cli.engines.convolution.cpu.sampling import add_to_grid, sample_points
from tps_cli.engines.convolution.cpu.stepping import step
from tps_cli.engines.convolution.cpu.tracing import trace

__all__ = [
    "add_maps",
    "add_to_grid",
    "convolve",
    "filled_planes",
    "finish",
    "interpolate_planes",
    "keep",
    "merge_planes",
    "recurse",
    "release",
    "sample_points",
    "steepest_steps",
    "step",
    "to_host",
    "trace",
]


def keep(values: np.ndarray) -> np.ndarray:
    return values


def to_host(values: np.ndarray) -> np.ndarray:
    return values
