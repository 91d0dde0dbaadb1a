import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("numba_cuda")

TOLERANCE = 1e-3  # of the maximum dose


def test_every_kernel_agrees_with_the_cpu():
    """One test, so that the simulator runs once however the tests are shared out."""
    environment = {**os.environ, "NUMBA_ENABLE_CUDASIM": "1"}
    program = [sys.executable, Path(__file__).with_name("simulated.py")]
    run = subprocess.run(program, env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)

    assert found["unused_kernels"] == 0
    for name, case in [
        *found["whole"].items(),
        *found["stepping"].items(),
        *found["short of memory"].items(),
    ]:
        assert case["grid"] < TOLERANCE and case["points"] < TOLERANCE, name
    assert found["numpy"] < TOLERANCE
    assert found["transport"] < 0.02  # two seeds would differ by 0.2

    for name, case in found["whole"].items():  # values and body are each copied once, for both beams
        assert (case["whole_patients"], case["whole_grids"]) == (2, 2), name
    for name in ("recursion", "pb"):
        assert (
            found["short of memory"][name]["peak_mb"]
            <= found["short of memory"][name]["limit_mb"]
            < found["whole"][name]["peak_mb"]
        )
    for name, counts in found["arc"].items():  # launches, uploads and allocations
        (launches, uploads, allocations), alone = counts["seven"], counts["one"]
        assert launches <= 7 * 15 and uploads <= 7 * 3 and allocations <= alone[2], name

    assert found["auto"] == "cpu"
    benchmark = found["benchmark"]
    assert benchmark["passed"] and "simulator" in benchmark["gpu"] and "simulator" in benchmark["warnings"][0]
    assert [row["difference_percent"] < 0.1 for row in benchmark["workloads"]] == [True, True]
