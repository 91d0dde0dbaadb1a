"""`convolution.backend.Backend` on an NVIDIA GPU, or on Numba's simulator of one."""

from tps_cli.engines.convolution.cuda.memory import keep
from tps_cli.engines.convolution.cuda.nodes import add_resampled, finish
from tps_cli.engines.convolution.cuda.pencils import convolve
from tps_cli.engines.convolution.cuda.recursion import superpose
from tps_cli.engines.convolution.cuda.sampling import add_to_grid, sample_points
from tps_cli.engines.convolution.cuda.stepping import step
from tps_cli.engines.convolution.cuda.stream import to_host
from tps_cli.engines.convolution.cuda.tracing import round_matter, trace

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
