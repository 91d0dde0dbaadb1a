"""Compile every CUDA kernel for a real GPU, with none present: `python -m benchmarks.cuda_kernels`.

Prints each kernel's float64 instructions and, where NVIDIA's ptxas is installed, its registers and spills.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numba
from numba import cuda

from tps_cli.engines.convolution.cuda.launching import KERNELS, argument_types, kernel_of
from tps_cli.engines.monte_carlo import cuda as _transport  # noqa: F401  (its kernels join the list)

CAPABILITY = (8, 0)
_USAGE = {
    "registers": r"Used (\d+) registers",
    "stack bytes": r"(\d+) bytes stack frame",
    "spilled bytes": r"(\d+) bytes spill stores",
}


def compile_ptx(work, capability=CAPABILITY):
    signature = numba.int64, numba.types.Tuple(argument_types(work))
    device = SimpleNamespace(compute_capability=capability)  # device functions ask for the current one
    with patch("numba.cuda.dispatcher.get_current_device", lambda: device):
        return cuda.compile_ptx(kernel_of(work).py_func, signature, cc=capability, fastmath=True)[0]


def float64_lines(ptx):
    return [line.strip() for line in ptx.splitlines() if re.search(r"\.f64\b", line)]


def find_ptxas():
    wheels = find_spec("nvidia")
    folders = [
        f for root in (wheels.submodule_search_locations if wheels else ()) for f in Path(root).glob("*/bin")
    ]
    return next(filter(None, (shutil.which("ptxas", path=folder) for folder in [*folders, None])), None)


def usage(ptxas, ptx, capability=CAPABILITY):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "-v", "-arch=sm_{}{}".format(*capability), "kernel.ptx", "-o", "kernel.cubin"]
        report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {name: int(re.search(pattern, report)[1]) for name, pattern in _USAGE.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sm", type=int, default=80, help="the architecture: 80 is an A100, 89 an RTX 40")
    capability, ptxas = divmod(parser.parse_args().sm, 10), find_ptxas()
    columns = ["kernel", "float64 instructions", *(_USAGE if ptxas else ())]
    print("| " + " | ".join(columns) + " |\n|" + "---|" * len(columns))
    for work in KERNELS:
        ptx = compile_ptx(work, capability)
        figures = [len(float64_lines(ptx)), *(usage(ptxas, ptx, capability).values() if ptxas else ())]
        print(f"| {work.__name__.strip('_')} | " + " | ".join(map(str, figures)) + " |", flush=True)
    if not ptxas:
        print("ptxas is not installed, so registers and spills are unknown.")


if __name__ == "__main__":
    main()
