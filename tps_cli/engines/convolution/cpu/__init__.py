"""`backend.Backend` on the CPU: compiled functions behind wrappers that allocate and spread the work."""

import numpy as np

from tps_cli.engines.convolution.cpu.nodes import add_resampled, finish
from tps_cli.engines.convolution.cpu.pencils import convolve
from tps_cli.engines.convolution.cpu.recursion import superpose
from tps_cli.engines.convolution.cpu.sampling import add_to_grid, sample_points
from tps_cli.engines.convolution.cpu.stepping import step
from tps_cli.engines.convolution.cpu.tracing import round_matter, trace

__all__ = [
    "add_resampled",
    "add_to_grid",
    "convolve",
    "finish",
    "keep",
    "round_matter",
    "sample_points",
    "step",
    "superpose",
    "to_host",
    "trace",
]


def keep(values: np.ndarray) -> np.ndarray:
    return values


def to_host(values: np.ndarray) -> np.ndarray:
    return values
