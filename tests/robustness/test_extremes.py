"""Options at and beyond their limits give a finite dose or a cause."""

import pydicom
import pytest

from tests.robustness.conftest import DOSE, SMALL

pytestmark = pytest.mark.usefixtures("workspace")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--phantom 200x200x200 --voxel 0.02 --field 5x5", "larger voxels"),
        ("--phantom 200x200x200 --voxel 5 --field 5x5 --gantry 180", "of the source"),
        ("--field 5x5 --mu nan", "the MU is nan"),
        ("--jaws 20:25:20:25 --prescribe 2", "the field"),
    ],
)
def test_refused(tps, options, said):
    run = tps("compute-dose", *SMALL, *options.split(), "--points", "points.csv", "--json")
    assert (run.code, run.out) == (2, "") and said in run.err


@pytest.mark.parametrize("algorithm", ["pb", "cc"])
@pytest.mark.parametrize("options", ["--slab 0:8:0", "--slab 0:8:20", "--ssd 30", "--ssd 300 --gantry 90"])
def test_computed(tps, options, algorithm):
    found = tps(*DOSE, *options.split(), "--algorithm", algorithm, "--points", "points.csv", "--json").json
    dose_gy = found["points"][0]["dose_gy"]
    assert 0 <= dose_gy < 12  # 1 Gy at 100 cm, by the inverse square at 30 cm
    assert ("misses the body" in str(found["warnings"])) == ("--gantry" in options)


@pytest.mark.parametrize("options", ["--size nan", "--size 61", "--spacing 0", "--threads -1"])
def test_a_benchmark_that_is_refused(tps, options):
    run = tps("benchmark", *options.split(), "--json")
    assert (run.code, run.out) == (2, "") and "Give a value from" in run.err


def test_a_benchmark_on_a_cube_of_hardly_two_rays(tps):
    found = tps("benchmark", "--size", 3.1, "--spacing", 2, "--device", "cpu", "--json").json
    assert [workload["seconds_on_cpu"] > 0 for workload in found["workloads"]] == [True, True]


def test_a_fluence_image_of_zeros_is_refused(tps):
    tps("generate-field-dose-image", "--field", "2x2", "--out", "image.dcm")
    image = pydicom.dcmread("image.dcm")
    image.PixelData = bytes(len(image.PixelData))
    image.save_as("image.dcm")
    run = tps("compute-dose", *SMALL, "--fluence", "image.dcm", "--json")
    assert (run.code, run.out) == (2, "") and "image.dcm: its values run from 0 to 0" in run.err


@pytest.mark.parametrize("sign", ["", "-"])
def test_a_whole_number_beyond_any_float_is_refused(tps, sign):
    run = tps("compute-dose", "--field", "4x4", f"--threads={sign}{'9' * 400}")
    assert run.code == 2 and f"threads is {sign}inf" in run.err
