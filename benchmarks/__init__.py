"""The measurements behind the figures in docs/. Run one as `python -m benchmarks.NAME`."""

import os

for _library in ("OPENBLAS", "MKL", "OMP"):  # as the `tps` program does
    os.environ.setdefault(f"{_library}_NUM_THREADS", "1")
