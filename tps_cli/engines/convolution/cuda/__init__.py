"""`convolution.backend.Backend` on an NVIDIA GPU, or on Numba's simulator of one."""

from tps_cli.engines.convolution.cuda.memory import keep, to_host
from tps_cli.engines.convolution.cuda.nodes import finish, release, steepest_steps
from tps_cli.engines.convolution.cuda.pencils import convolve
from tps_cli.engines.convolution.cuda.planes import add_maps, filled_planes, interpolate_planes, merge_planes
from tps_cli.engines.convolution.cuda.recursion import recurse
from tps_cli.engines.convolution.cuda.sampling import add_to_grid, sample_points
from tps_cli.engines.convolution.cuda.stepping import step
from tps_cli.engines.convolution.cuda.tracing import trace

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
