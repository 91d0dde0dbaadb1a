import pytest

from tps_cli.engines.convolution.devices import is_simulated

pytest.importorskip("numba_cuda")
if is_simulated():
    pytest.skip("the simulator has no compiler", allow_module_level=True)

from benchmarks.cuda_kernels import compile_ptx, float64_lines
from tps_cli.engines.convolution.cuda.launching import KERNELS, Floats1, Items


@pytest.mark.parametrize("work", KERNELS, ids=lambda work: work.__name__)
def test_a_kernel_compiles_in_single_precision(work):
    ptx = compile_ptx(work)
    assert ".entry" in ptx and ".target sm_80" in ptx
    assert "st.global" in ptx or "red.global" in ptx or "atom.global" in ptx
    assert float64_lines(ptx) == []


def _with_a_python_literal(items: Items, values: Floats1) -> None:
    for n in range(*items):
        values[n] = 0.3 * values[n] + 0.1


def test_stray_double_precision_is_found():
    assert float64_lines(compile_ptx(_with_a_python_literal))
